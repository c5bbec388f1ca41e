/* The rest of the program knows only plain Ethernet. This makes that of the frames that are ours. */
#pragma once

#include "packet.h"

#define VLAN_ID 0xfff
#define MOST_TAGS 8

static __always_inline int is_tag(__be16 protocol)
{
	return protocol == bpf_htons(ETH_P_8021Q) || protocol == bpf_htons(ETH_P_8021AD);
}

/* Whether the packet at this offset is BIER, MPLS, IP multicast or MPLS in UDP. forward/filter.rs
 * has the same test. */
VERIFIED_ALONE int is_of_interest(struct __sk_buff *skb, __u32 offset, __u32 protocol)
{
	__u8 ip[sizeof(struct ipv6hdr)];
	__be16 port;

	if (protocol == bpf_htons(ETH_P_IP)) {
		if (bpf_skb_load_bytes(skb, offset, ip, sizeof(struct iphdr)))
			return 0;
		if (ip[16] >= 224 || ip[9] != IPPROTO_UDP)
			return ip[16] >= 224;
		offset += 4 * (ip[0] & 0xf);
	} else if (protocol == bpf_htons(ETH_P_IPV6)) {
		if (bpf_skb_load_bytes(skb, offset, ip, sizeof(ip)))
			return 0;
		if (ip[24] == 0xff || ip[6] != IPPROTO_UDP)
			return ip[24] == 0xff;
		offset += sizeof(ip);
	} else {
		return protocol == bpf_htons(ETH_P_BIER) || protocol == bpf_htons(ETH_P_MPLS_UC);
	}
	return !bpf_skb_load_bytes(skb, offset + 2, &port, sizeof(port)) && port == bpf_htons(MPLS_IN_UDP);
}

/* Tags of VLAN 0 only give a priority, and the stack takes off any number of them. The kernel holds
 * the first apart from the frame. Says whether the frame is now plain. */
VERIFIED_ALONE int remove_tags(struct __sk_buff *skb)
{
	__u32 offset = ETH_HLEN;
	__be16 tag[2] = { 0, skb->protocol };

	for (int i = 1; i < MOST_TAGS && is_tag(tag[1]); i++, offset += sizeof(tag))
		if (bpf_skb_load_bytes(skb, offset, tag, sizeof(tag)) || tag[0] & bpf_htons(VLAN_ID))
			return 0;
	if (!is_of_interest(skb, offset, tag[1]))
		return 0;
	for (int i = 0; i < MOST_TAGS && skb->vlan_present; i++)
		bpf_skb_vlan_pop(skb);
	return !skb->vlan_present;
}

static __always_inline int is_ip_at(struct __sk_buff *skb, __u32 offset)
{
	__u64 there[2], ip[2];

	return !bpf_skb_load_bytes_relative(skb, 0, ip, sizeof(ip), BPF_HDR_START_NET) &&
	       !bpf_skb_load_bytes(skb, offset, there, sizeof(there)) && there[0] == ip[0] && there[1] == ip[1];
}

/* For a link that carries bare IP. The stack ignores the header, and a redirect to such a link drops
 * it. Some, such as xfrm's, leave that of the link beneath them. Says whether the frame is now plain. */
VERIFIED_ALONE int lend_header(struct __sk_buff *skb)
{
	__be16 protocol = skb->protocol;

	if (!is_ip_at(skb, 0))
		return is_ip_at(skb, ETH_HLEN) && is_of_interest(skb, ETH_HLEN, protocol);
	if (!is_of_interest(skb, 0, protocol))
		return 0;
	if (bpf_skb_change_head(skb, ETH_HLEN, 0) || bpf_skb_store_bytes(skb, 2 * ETH_ALEN, &protocol, sizeof(protocol), 0))
		return count(COUNT_SEND_FAILED);
	return 1;
}
