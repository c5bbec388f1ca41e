/* Reading and checking the headers of a BIER packet (RFC 8296 section 2). Nothing here counts a packet
 * or changes it. A fault is the cause to count, or 0. */
#pragma once

#include "packet.h"


static __always_inline int looks_like_bier(const __be32 *header)
{
	return header[0] & bpf_htonl(BOTTOM_OF_STACK) && bpf_ntohl(header[1]) >> 28 == MPLS_NIBBLE;
}

/* These two read in place where the header follows the Ethernet header in the frame's first buffer. */
static __always_inline long load_header(CONTEXT *ctx, struct packet *p)
{
	__be32 *header = frame_start(ctx) + ETH_HLEN;
	if (p->at.head || (void *)(header + 3) > linear_end(ctx))
		return load_bytes(ctx, payload_offset(p), p->copy.header, HEADER_BYTES);
	for (int i = 0; i < 3; i++)
		p->copy.header[i] = header[i];
	return 0;
}

static __always_inline long load_bits(CONTEXT *ctx, struct packet *p)
{
	__u64 *bits = frame_start(ctx) + ETH_HLEN + HEADER_BYTES;
	if (p->at.head != HEADER_BYTES || p->words > COMMON_WORDS || (void *)(bits + COMMON_WORDS) > linear_end(ctx))
		return load_bytes(ctx, payload_offset(p), p->bits,
					  AT_MOST(8 * p->words - 1, sizeof(p->bits) - 1) + 1);
	for (int i = 0; i < COMMON_WORDS; i++)
		p->bits[i] = bits[i];
	return 0;
}

/* The BIFT of the header that load_header() has read, if it is for this encapsulation. */
static __always_inline const struct page *find_bift(struct packet *p)
{
	p->table = root(p, ROOT_BIFT, bpf_ntohl(p->copy.header[0]) >> 12);

	const struct page *first = page_of(p, p->table, 0);

	return first && (p->at.head || first->mpls == (p->at.form == FORM_MPLS)) ? first : 0;
}

/* Reads on to the end of the BitString. */
static __always_inline enum count fault_in_header(CONTEXT *ctx, struct packet *p, const struct page *first)
{
	int is_mpls = p->at.form == FORM_MPLS, is_routed = p->at.head != 0;

	p->second_word = bpf_ntohl(p->copy.header[1]);
	p->third_word = bpf_ntohl(p->copy.header[2]);
	if (is_mpls && !(p->copy.header[0] & bpf_htonl(BOTTOM_OF_STACK)))
		return COUNT_MALFORMED;
	if (is_mpls && p->second_word >> 28 != MPLS_NIBBLE && (is_routed || p->second_word >> 28 != first->nibble))
		return COUNT_WRONG_NIBBLE;
	if (p->second_word >> 24 & 0xf)
		return COUNT_WRONG_VERSION;
	if ((p->second_word >> 20 & 0xf) != first->bsl)
		return COUNT_WRONG_BSL;
	p->words = 1 << first->bsl >> 1;
	p->at.head += HEADER_BYTES;
	if (load_bits(ctx, p))
		return COUNT_MALFORMED;
	p->at.head += 8 * p->words;
	return 0;
}

/* Reads on to the payload. */
static __always_inline enum count fault_behind_header(CONTEXT *ctx, struct packet *p)
{
	__u32 first_word = bpf_ntohl(p->copy.header[0]);

	if (proto_of(p) == PROTO_UPSTREAM_LABEL) {
		int is_long = !load_bytes(ctx, payload_offset(p), p->at.label, MARKED_LABEL_BYTES);

		if (!is_long && load_bytes(ctx, payload_offset(p), p->at.label, 4))
			return COUNT_MALFORMED;
		/* IP starts with 4 or 6, and a control word with 0. */
		p->at.label_bytes = is_long && !(bpf_ntohl(p->at.label[1]) >> 28) ? MARKED_LABEL_BYTES : 4;
		p->at.head += p->at.label_bytes;
	}
	if (!(first_word & 0xff))
		return COUNT_BIER_TTL_EXPIRED;
	p->ttl = (first_word & 0xff) - 1;
	p->class = first_word >> 9 & 7;
	p->length = frame_length(ctx) - payload_offset(p);
	p->at.payload = PAYLOAD_UNREAD;
	return 0;
}

/* At the end of its BitString: whether this is a detour's tunnel around an OAM packet. */
static __always_inline int is_tunnel_of_oam(CONTEXT *ctx, const struct packet *p)
{
	__u8 proto;

	return proto_of(p) == PROTO_DOWNSTREAM_LABEL && !p->at.unwrapped &&
	       !load_bytes(ctx, payload_offset(p) + 9, &proto, 1) && (proto & 0x3f) == PROTO_OAM;
}

/* Whether an IP packet that is no flow's is MPLS in UDP for this router. */
static __always_inline int is_routed_copy(CONTEXT *ctx, struct packet *p, struct udphdr *udp)
{
	return is_whole_udp(p) && !load_bytes(ctx, ETH_HLEN + p->ip_bytes, udp, sizeof(*udp)) &&
	       udp->dest == bpf_htons(MPLS_IN_UDP) &&
	       (listed(p, ROLE_SELF, 0, p->key.version, &p->key.group) ||
		listed(p, ROLE_SELF, arrival_port(ctx), p->key.version, &p->key.group));
}

static __always_inline int is_admitted(struct packet *p, __u32 arrival)
{
	/* On a core link that carries only IP, this is how the neighbours send. */
	return (arrival & ARRIVAL_BARE && arrival & ARRIVAL_CORE) ||
	       (arrival & ARRIVAL_ROUTED && listed(p, ROLE_PEER, 0, p->key.version, &p->key.source));
}

static __always_inline int has_bad_udp_header(const struct packet *p, const struct udphdr *udp)
{
	return p->ip_bytes + bpf_ntohs(udp->len) != p->length || (p->key.version == 6 && !udp->check);
}

/* Takes the frame for IP, of the version that its ethertype gives. */
static __always_inline enum payload read_ip(CONTEXT *ctx, struct packet *p, __be16 protocol)
{
	p->length = frame_length(ctx) - ETH_HLEN;
	p->third_word = (protocol == bpf_htons(ETH_P_IP) ? 4 : 6) << 16;
	return parse_payload(ctx, p);
}
