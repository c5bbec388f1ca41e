/* What tc does with a packet that has this router's decap bit. */
#pragma once

#include "egress.h"
#include "emit.h"

#define LOOPBACK 1

/* Other vendors' "ping bier" is an ICMP echo request for our BFR-prefix. The stack answers it, by unicast. */
VERIFIED_ALONE int pass_ping(struct __sk_buff *skb, struct packet *p)
{
	__u8 type;

	if (!p)
		return 0;

	int is_v4 = p->key.version == 4;

	if (p->at.payload != PAYLOAD_OTHER_IP || p->at.label_bytes ||
	    (is_v4 ? p->ip.v4.protocol != IPPROTO_ICMP || p->ip.v4.frag_off & bpf_htons(FRAGMENT_BITS) :
		     p->ip.v6.nexthdr != IPPROTO_ICMPV6) ||
	    bpf_skb_load_bytes(skb, payload_offset(p) + p->ip_bytes, &type, 1) || type != (is_v4 ? 8 : 128) ||
	    !listed(p, ROLE_SELF, 0, p->key.version, &p->key.group))
		return count(COUNT_BAD_PAYLOAD);
	__builtin_memset(p->copy.ethernet, 0, 2 * ETH_ALEN);
	*(__be16 *)&p->copy.ethernet[12] = payload_protocol(p);
	p->copy.ifindex = LOOPBACK;
	p->copy.mtu = 0xffff;
	p->copy.tunnel_length = p->copy.length = 0;
	return emit(skb, p, COUNT_DELIVERED);
}

VERIFIED_ALONE int leave(struct __sk_buff *skb)
{
	struct packet *p = packet_in_hand();

	if (!p)
		return 0;
	if ((p->at.payload ?: parse_payload(skb, p)) != PAYLOAD_FLOW)
		return pass_ping(skb, p);
	if (has_bad_label(p))
		return count(COUNT_BAD_PAYLOAD);
	return deliver(skb, p, find_delivery(p));
}
