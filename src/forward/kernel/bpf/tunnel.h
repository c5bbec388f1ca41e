/* Routed copies: MPLS in UDP (RFC 7510). */
#pragma once

#include "checksum.h"

/* A UDP datagram sums to the complement of its pseudo-header. That spares reading it, and also
 * holds for a checksum that a device has yet to finish. */
static __always_inline int sum_from_headers(CONTEXT *ctx, struct packet *p)
{
	struct udphdr udp;

	if (p->at.payload < PAYLOAD_OTHER_IP || !is_whole_udp(p) ||
	    load_bytes(ctx, payload_offset(p) + p->ip_bytes, &udp, sizeof(udp)) || !udp.check ||
	    p->ip_bytes + bpf_ntohs(udp.len) != p->length)
		return 0;
	/* An IPv4 header sums to zero. */
	p->sum = (__u16)~pseudo_header_sum(p, &udp);
	if (p->key.version == 6)
		p->sum = sum_of(&p->ip.v6, sizeof(p->ip.v6), p->sum);
	return 1;
}

static __always_inline void sum_payload(CONTEXT *ctx, struct packet *p)
{
	if (!p->at.summed && !sum_from_headers(ctx, p))
		sum_part(ctx, p, 0, p->length);
	p->at.summed = 1;
}

/* Puts IP and UDP headers before the BIER header in p->copy. IPv6 needs sum_payload() first. */
VERIFIED_ALONE int wrap(struct packet *p, const struct branch *branch)
{
	if (!p || !branch)
		return 0;

	struct copy *copy = &p->copy;
	struct udphdr *udp = (struct udphdr *)copy->header - 1;
	__u32 entropy = p->second_word & 0xfffff, inner = copy->length;
	__u32 length = sizeof(*udp) + inner + p->length;

	udp->source = bpf_htons(0xc000 | (entropy & 0x3fff));
	udp->dest = bpf_htons(MPLS_IN_UDP);
	udp->len = bpf_htons(length);
	udp->check = 0;
	if (branch->tunnel == 4) {
		struct iphdr *ip = (struct iphdr *)udp - 1;

		*ip = (struct iphdr){
			.version = 4,
			.ihl = 5,
			.tos = p->dscp << 2,
			.tot_len = bpf_htons(sizeof(*ip) + length),
			.frag_off = bpf_htons(DONT_FRAGMENT),
			.ttl = FIRST_TTL,
			.protocol = IPPROTO_UDP,
			.saddr = branch->local.words[0],
			.daddr = branch->remote.words[0],
		};
		ip->check = ~fold(sum_of(ip, sizeof(*ip), 0));
		copy->tunnel_length = sizeof(*ip) + sizeof(*udp);
	} else {
		struct ipv6hdr *ip = (struct ipv6hdr *)udp - 1;

		*(__be32 *)ip = bpf_htonl(6 << 28 | p->dscp << 22 | entropy);
		ip->payload_len = udp->len;
		ip->nexthdr = IPPROTO_UDP;
		ip->hop_limit = FIRST_TTL;
		*(union address *)&ip->saddr = branch->local;
		*(union address *)&ip->daddr = branch->remote;

		__u32 rest = inner - HEADER_BYTES - 4;
		__u32 sum = sum_of(&ip->saddr, 32 + sizeof(*udp) + HEADER_BYTES + 4, p->sum);

		/* bpf_csum_diff takes at most 512 bytes, and there may be two BitStrings and a label. */
#pragma unroll
		for (int i = 0; i < 3; i++) {
			__u64 piece = AT_MOST(rest, 512);

			sum = sum_of((__u8 *)copy->bits + 4 + 512 * i, piece, sum);
			rest -= piece;
		}
		udp->check = (__u16)~fold((__u64)sum + udp->len + bpf_htons(IPPROTO_UDP)) ?: 0xffff;
		copy->tunnel_length = sizeof(*ip) + sizeof(*udp);
	}
	copy->length += copy->tunnel_length;
	return 0;
}
