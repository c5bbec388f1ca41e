/* Local repair: the branches of a diverted adjacency, and their tunnels. See bier/detour.rs. */
#pragma once

#include "packet.h"

#define TUNNEL_TTL 255

/* A tunnel is never diverted, so no packet has more than two headers. */
static __always_inline int is_in_scope(const struct packet *p, const struct branch *branch)
{
	if (proto_of(p) == PROTO_DOWNSTREAM_LABEL)
		return branch->scope == SCOPE_TUNNELS;
	return branch->scope != SCOPE_TUNNELS && p->bits[branch->guard_word % MAX_WORDS] & branch->guard_mask;
}

/* Turns the BIER header in p->copy into the outer one, and puts the packet's own behind it. That
 * one takes the MPLS form, which is what Proto 1 carries (RFC 8296 section 2.1.2). */
VERIFIED_ALONE int push_outer_header(struct packet *p, const struct branch *branch, const struct outer_header *outer)
{
	if (!p || !branch || !outer)
		return 0;

	struct copy *copy = &p->copy;
	__be32 *inner = (__be32 *)copy->bits + 2 * AT_MOST(p->words, MAX_WORDS);
	__u32 is_mpls = p->at.form == FORM_MPLS, word = 0;
	__u32 class = is_mpls ? p->class : p->dscp >> 3;

	copy->header[0] |= bpf_htonl(TUNNEL_TTL);
	copy->header[2] = (copy->header[2] & bpf_htonl(~(0x3f << 16))) | bpf_htonl(PROTO_DOWNSTREAM_LABEL << 16);
	inner[0] = bpf_htonl(outer->inner_bift_id << 12 | class << 9 | BOTTOM_OF_STACK | p->ttl);
	inner[1] = bpf_htonl(MPLS_NIBBLE << 28 | (p->second_word & 0x0fffffff));
	inner[2] = bpf_htonl(is_mpls ? p->third_word : p->third_word & ~(0x3f << 22));

	__u64 *bits = (__u64 *)(inner + 3);
#pragma nounroll
	do {
		copy->bits[word] = outer->bits[word];
		*bits++ = p->bits[word] & branch->keep[word];
	} while (++word < MAX_WORDS && word < *(volatile __u32 *)&p->words);
	*bits = *(__u64 *)p->at.label;
	copy->length += HEADER_BYTES + 8 * p->words;
	return 0;
}

/* A tunnel ends where it arrives with no bit left, so it needs no decap bit. */
static __always_inline int ends_here(const struct packet *p)
{
	return proto_of(p) == PROTO_DOWNSTREAM_LABEL && !p->at.unwrapped && !has_any_in_any_word(p, ~0ULL);
}
