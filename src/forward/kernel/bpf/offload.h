/* What a socket buffer leaves to a card: checksums, and cutting into segments. */
#pragma once

#include "checksum.h"

/* More than any IP header and the Ethernet header together, and what must be left behind that. */
#define FRONT_BYTES 80
#define LEAST_TO_CUT (FRONT_BYTES + sizeof(struct ipv6hdr))
#define ENOTSUPP 524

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

/* A card cannot find a checksum behind our headers. */
VERIFIED_ALONE int finish_checksum(struct __sk_buff *skb, struct packet *p)
{
	struct udphdr udp;

	if (!p || !is_left_unfinished(skb, p, &udp) || bpf_csum_update(skb, 0) >= 0)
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
	if (has_bad_ip_checksum(skb, p))
		return 1;
	/* The query succeeds if the card has checked it. */
	if (!udp->check || bpf_csum_level(skb, BPF_CSUM_LEVEL_QUERY) >= 0 || has_good_udp_checksum(skb, p, udp))
		return 0;
	/* Over a virtual link some checksum may still be unfinished, and this helper then does nothing. */
	return bpf_l4_csum_replace(skb, checksum_offset(p), 0, 1, 2) ||
	       bpf_skb_load_bytes(skb, checksum_offset(p), &check, sizeof(check)) || check != udp->check;
}

/* Counts the packets that a GSO packet stands for. The kernel will resize one of UDP only if it is a
 * run of datagrams, which is the one way to tell it from a single datagram that is left uncut. */
static __always_inline int count_segments(struct __sk_buff *skb, struct packet *p)
{
	if (!is_whole_udp(p) || p->length <= p->ip_bytes + sizeof(struct udphdr))
		return 0;
	p->at.is_uncut = bpf_skb_adjust_room(skb, 0, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) == -ENOTSUPP;
	if (!p->at.is_uncut)
		return p->segments = (p->length - p->ip_bytes - sizeof(struct udphdr) - 1) / skb->gso_size + 1;
	return skb->gso_size >= 8 && (p->segments = (p->length - p->ip_bytes - 1) / (skb->gso_size & ~7) + 1);
}
