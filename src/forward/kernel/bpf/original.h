/* Whether anything else on the router wants a packet that enters the domain. */
#pragma once

#include "packet.h"

/* On a port in `unshared_ports`, only a socket could: see sharing.rs. The port that a socket is bound to
 * is not in a later fragment. */
static __always_inline int is_original_wanted(CONTEXT *ctx, const struct packet *p)
{
	__u32 ifindex = arrival_port(ctx), slot = ifindex % PORT_SLOTS;
	const __u32 *unshared = bpf_map_lookup_elem(&unshared_ports, &slot);

	if (!unshared || *unshared != ifindex || !is_whole_udp(p))
		return 1;

	const struct udphdr *udp = in_place(ctx, payload_offset(p) + p->ip_bytes, sizeof(*udp));
	struct bpf_sock_tuple tuple;
	struct bpf_sock *socket;

	if (!udp)
		return 1;
	if (p->key.version == 4) {
		tuple.ipv4.saddr = p->key.source.words[0];
		tuple.ipv4.daddr = p->key.group.words[0];
		tuple.ipv4.sport = udp->source;
		tuple.ipv4.dport = udp->dest;
		socket = bpf_sk_lookup_udp(ctx, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
	} else {
		*(union address *)tuple.ipv6.saddr = p->key.source;
		*(union address *)tuple.ipv6.daddr = p->key.group;
		tuple.ipv6.sport = udp->source;
		tuple.ipv6.dport = udp->dest;
		socket = bpf_sk_lookup_udp(ctx, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
	}
	if (!socket)
		return 0;
	bpf_sk_release(socket);
	return 1;
}
