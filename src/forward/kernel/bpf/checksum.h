/* Summing payloads, and checking UDP checksums. */
#pragma once

#include "packet.h"

static __always_inline __u32 sum_of(const void *data, __u32 length, __u32 seed)
{
	return bpf_csum_diff(0, 0, (__be32 *)data, length, seed);
}

static long sum_chunk(__u32 index, struct round *round)
{
	struct packet *p = round->p;
	__u32 done = index * sizeof(p->chunk), start = round->id >> 32, total = round->id;
	__u64 length = AT_MOST(total - done - 1, sizeof(p->chunk) - 1) + 1;

	if (length < sizeof(p->chunk))
		__builtin_memset(p->chunk, 0, sizeof(p->chunk));
	load_bytes(round->ctx, payload_offset(p) + start + done, p->chunk, length);
	p->sum = sum_of(p->chunk, sizeof(p->chunk), p->sum);
	return 0;
}

/* Sums a part of the payload, into p->sum too. */
VERIFIED_ALONE int sum_part(CONTEXT *ctx, struct packet *p, __u32 start, __u32 length)
{
	struct round round = { ctx, p, (__u64)start << 32 | length };

	if (!p)
		return 0;
	p->sum = 0;
	bpf_loop((length + sizeof(p->chunk) - 1) / sizeof(p->chunk), sum_chunk, &round, 0);
	return fold(p->sum);
}

static __always_inline __u16 pseudo_header_sum(const struct packet *p, const struct udphdr *udp)
{
	__u64 sum = udp->len + bpf_htons(IPPROTO_UDP);

	for (int i = 0; i < 4; i++)
		sum += (__u64)p->key.source.words[i] + p->key.group.words[i];
	return fold(sum);
}

static __always_inline __u32 checksum_offset(const struct packet *p)
{
	return payload_offset(p) + p->ip_bytes + __builtin_offsetof(struct udphdr, check);
}

/* A checksum that a sender left to its card holds the pseudo-header's sum. If a finished one happens
 * to be equal, computing it again does no harm. */
static __always_inline int is_left_unfinished(CONTEXT *ctx, const struct packet *p, struct udphdr *udp)
{
	if (!is_whole_udp(p))
		return 0;

	const struct udphdr *found = in_place(ctx, payload_offset(p) + p->ip_bytes, sizeof(*udp));

	if (found)
		*udp = *found;
	else if (load_bytes(ctx, payload_offset(p) + p->ip_bytes, udp, sizeof(*udp)))
		return 0;
	return udp->check == pseudo_header_sum(p, udp) && p->ip_bytes + bpf_ntohs(udp->len) == p->length;
}

static __always_inline int has_bad_ip_checksum(CONTEXT *ctx, struct packet *p)
{
	return p->key.version == 4 &&
	       (p->ip.v4.ihl == 5 ? fold(sum_of(&p->ip.v4, sizeof(p->ip.v4), 0)) : sum_part(ctx, p, 0, p->ip_bytes)) != 0xffff;
}

static __always_inline int has_good_udp_checksum(CONTEXT *ctx, struct packet *p, const struct udphdr *udp)
{
	return fold((__u16)sum_part(ctx, p, p->ip_bytes, p->length - p->ip_bytes) + pseudo_header_sum(p, udp)) == 0xffff;
}
