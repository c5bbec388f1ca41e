/* A veth leaves a local sender's UDP checksum to be finished later, and XDP would forget that. Our own
 * ingress finishes it, but that of version 0.1.0 does not. */
#pragma once

#include "packet.h"

#define LONGEST_HEADERS (2 * (HEADER_BYTES + 8 * MAX_WORDS) + 128)

/* Such a checksum holds only the sum of the pseudo-header. */
static __always_inline int is_unfinished_at(struct xdp_md *ctx, __u32 offset)
{
	struct iphdr *v4 = frame_start(ctx) + AT_MOST(offset, LONGEST_HEADERS);
	struct ipv6hdr *v6 = (void *)v4;
	void *end = linear_end(ctx);
	__u64 sum = bpf_htons(IPPROTO_UDP);
	struct udphdr *udp;

	if ((void *)(v4 + 1) > end)
		return 0;
	if (v4->version == 4) {
		udp = (void *)v4 + 4 * v4->ihl;
		sum += (__u64)v4->saddr + v4->daddr;
	} else {
		udp = (void *)(v6 + 1);
		if ((void *)udp > end)
			return 0;
		for (int i = 0; i < 4; i++)
			sum += (__u64)v6->saddr.in6_u.u6_addr32[i] + v6->daddr.in6_u.u6_addr32[i];
	}
	return (void *)(udp + 1) <= end && fold(sum + udp->len) == udp->check;
}

/* `offset` is that of a BIER header. Version 0.1.0 has labels, and no marks. */
static __always_inline int carries_unfinished_checksum(struct xdp_md *ctx, __u32 offset)
{
#pragma unroll
	for (int depth = 0; depth < 2; depth++) {
		const __be32 *header = in_place(ctx, offset, HEADER_BYTES);

		if (!header)
			return 0;

		__u32 proto = bpf_ntohl(header[2]) >> 16 & 0x3f;

		offset += HEADER_BYTES + (4 << (bpf_ntohl(header[1]) >> 20 & 7));
		if (proto != PROTO_DOWNSTREAM_LABEL)
			return is_unfinished_at(ctx, offset + (proto == PROTO_UPSTREAM_LABEL ? 4 : 0));
	}
	return 0;
}
