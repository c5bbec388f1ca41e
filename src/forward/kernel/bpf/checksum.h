/* UDP checksums: those that a sender left to its card, and those around routed copies. */
#pragma once

#include "packet.h"

/* More than any IP header and the Ethernet header together, and what must be left behind that. */
#define FRONT_BYTES 80
#define LEAST_TO_CUT (FRONT_BYTES + sizeof(struct ipv6hdr))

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
	bpf_skb_load_bytes(round->skb, payload_offset(p) + start + done, p->chunk, length);
	p->sum = sum_of(p->chunk, sizeof(p->chunk), p->sum);
	return 0;
}

/* Sums a part of the payload, into p->sum too. */
VERIFIED_ALONE int sum_part(struct __sk_buff *skb, struct packet *p, __u32 start, __u32 length)
{
	struct round round = { skb, p, (__u64)start << 32 | length };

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

/* No helper tells the kernel that a checksum needs no finishing, but it takes that for granted once
 * the start of what is summed has been cut off. So the packet's front is cut off, and put back. */
static __always_inline long withdraw_offload(struct __sk_buff *skb, struct packet *p)
{
	__u32 length = skb->len;
	int is_short = p->length < LEAST_TO_CUT;

	return (is_short && bpf_skb_change_tail(skb, ETH_HLEN + LEAST_TO_CUT, 0)) ||
	       bpf_skb_load_bytes(skb, ETH_HLEN, p->chunk, FRONT_BYTES) ||
	       bpf_skb_adjust_room(skb, -FRONT_BYTES, BPF_ADJ_ROOM_MAC, 0) ||
	       bpf_skb_adjust_room(skb, FRONT_BYTES, BPF_ADJ_ROOM_MAC, 0) ||
	       bpf_skb_store_bytes(skb, ETH_HLEN, p->chunk, FRONT_BYTES, BPF_F_RECOMPUTE_CSUM) ||
	       (is_short && bpf_skb_change_tail(skb, length, 0));
}

/* A card cannot find a checksum behind our headers. An unfinished one holds the pseudo-header's sum,
 * and if a finished one happens to be equal, computing it again does no harm. */
VERIFIED_ALONE int finish_checksum(struct __sk_buff *skb, struct packet *p)
{
	struct udphdr udp;

	if (!p || !is_whole_udp(p))
		return 0;

	const struct udphdr *found = in_place(skb, ETH_HLEN + p->ip_bytes, sizeof(udp));

	if (found)
		udp = *found;
	else if (bpf_skb_load_bytes(skb, ETH_HLEN + p->ip_bytes, &udp, sizeof(udp)))
		return 0;
	if (udp.check != pseudo_header_sum(p, &udp) || p->ip_bytes + bpf_ntohs(udp.len) != p->length ||
	    bpf_csum_update(skb, 0) >= 0)
		return 0;

	__u32 sum = sum_part(skb, p, p->ip_bytes, p->length - p->ip_bytes);

	/* This helper leaves the field alone if the kernel still means to finish it. */
	return withdraw_offload(skb, p) ||
	       bpf_l4_csum_replace(skb, checksum_offset(p), 0, fold(sum + udp.check), 2 | BPF_F_MARK_MANGLED_0);
}

/* RFC 7510 section 3. The packet may be spoilt if the answer is yes. */
VERIFIED_ALONE int has_bad_checksum(struct __sk_buff *skb, struct packet *p, const struct udphdr *udp)
{
	__u16 check;

	if (!p || !udp)
		return 0;
	if (p->key.version == 4 &&
	    (p->ip.v4.ihl == 5 ? fold(sum_of(&p->ip.v4, sizeof(p->ip.v4), 0)) : sum_part(skb, p, 0, p->ip_bytes)) != 0xffff)
		return 1;
	/* The query succeeds if the card has checked it. */
	if (!udp->check || bpf_csum_level(skb, BPF_CSUM_LEVEL_QUERY) >= 0 ||
	    fold((__u16)sum_part(skb, p, p->ip_bytes, p->length - p->ip_bytes) + pseudo_header_sum(p, udp)) == 0xffff)
		return 0;
	/* Over a virtual link some checksum may still be unfinished, and this helper then does nothing. */
	return bpf_l4_csum_replace(skb, checksum_offset(p), 0, 1, 2) ||
	       bpf_skb_load_bytes(skb, checksum_offset(p), &check, sizeof(check)) || check != udp->check;
}
