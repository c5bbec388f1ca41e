/* What programs and containers on the router itself send on a LAN. */
#pragma once

#include "packet.h"

/* In tc_index. The stack has already seen to the packet that such a clone was made of. */
#define FROM_ROUTER 0xab37

static __always_inline int is_allowed_flow(struct __sk_buff *skb, struct packet *p, __u32 offset)
{
	union address source = {};
	struct ipv6hdr v6;
	struct iphdr v4;

	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		if (bpf_skb_load_bytes(skb, offset, &v4, sizeof(v4)) || !is_flow_v4(&v4))
			return 0;
		source.words[0] = v4.saddr;
		return listed(p, ROLE_SOURCE, skb->ifindex, 4, &source);
	}
	return skb->protocol == bpf_htons(ETH_P_IPV6) && !bpf_skb_load_bytes(skb, offset, &v6, sizeof(v6)) &&
	       is_flow_v6(&v6) && listed(p, ROLE_SOURCE, skb->ifindex, 6, (union address *)&v6.saddr);
}

/* At tc egress on a source LAN: has a clone arrive there, as any host's packet does. */
SEC("classifier")
int local_sources(struct __sk_buff *skb)
{
	struct packet *p = packet_in_hand();
	__u32 index = skb->tc_index;

	if (!p || skb->ingress_ifindex || skb->vlan_present ||
	    !is_allowed_flow(skb, p, root(p, ROOT_ARRIVAL, skb->ifindex) & ARRIVAL_BARE ? 0 : ETH_HLEN))
		return TC_ACT_UNSPEC;
	skb->tc_index = FROM_ROUTER;
	if (bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS))
		count(COUNT_QUEUE_FULL);
	skb->tc_index = index;
	return TC_ACT_UNSPEC;
}
