/* Returning a neighbour's echo by the port that it came in on. See bier/echo.rs. */
#pragma once

#include <linux/if_packet.h>
#include <linux/pkt_sched.h>

#include "tunnel.h"

#define ECHO_MARK 0x00454301
#define REQUEST_TTL 2
#define RETURN_TTL 1

struct echo {
	__be32 mark;
	__be32 other_word;
	__u32 for_the_sender[4];
};

/* One that is refused is no lost traffic, and its sender will say that it does not return. */
static __always_inline int looks_like_echo(const __be32 *header)
{
	return (bpf_ntohl(header[2]) >> 16 & 0x3f) == PROTO_OAM && (bpf_ntohl(header[0]) & 0xff) <= REQUEST_TTL;
}

static __always_inline long swap_ip_addresses(struct __sk_buff *skb, struct packet *p)
{
	if (p->key.version == 4) {
		struct iphdr *ip = &p->ip.v4;

		ip->saddr = p->key.group.words[0];
		ip->daddr = p->key.source.words[0];
		ip->ttl = FIRST_TTL;
		ip->check = 0;
		ip->check = ~fold(sum_of(ip, sizeof(*ip), 0));
		return ip->ihl != 5 || bpf_skb_store_bytes(skb, ETH_HLEN, ip, sizeof(*ip), BPF_F_RECOMPUTE_CSUM);
	}
	*(union address *)&p->ip.v6.saddr = p->key.group;
	*(union address *)&p->ip.v6.daddr = p->key.source;
	p->ip.v6.hop_limit = FIRST_TTL;
	return bpf_skb_store_bytes(skb, ETH_HLEN, &p->ip.v6, sizeof(p->ip.v6), BPF_F_RECOMPUTE_CSUM);
}

/* Says whether the packet is an echo, which is not counted as traffic. `head` is the bytes before
 * its BIER header. The agent has its own copy of one that returns. */
VERIFIED_ALONE int take_echo(struct __sk_buff *skb, struct packet *p, __u32 head)
{
	struct echo echo;
	__u8 macs[2 * ETH_ALEN];

	if (!p || p->at.unwrapped || bpf_skb_load_bytes(skb, payload_offset(p), &echo, sizeof(echo)) ||
	    echo.mark != bpf_htonl(ECHO_MARK))
		return 0;
	if ((bpf_ntohl(p->copy.header[0]) & 0xff) != REQUEST_TTL || (bpf_ntohl(echo.other_word) & 0xff) != RETURN_TTL ||
	    skb->pkt_type != PACKET_HOST)
		return 1;
	if (bpf_skb_load_bytes(skb, 0, macs + ETH_ALEN, ETH_ALEN) || bpf_skb_load_bytes(skb, ETH_ALEN, macs, ETH_ALEN) ||
	    (head && swap_ip_addresses(skb, p)) || bpf_skb_store_bytes(skb, 0, macs, sizeof(macs), 0) ||
	    bpf_skb_store_bytes(skb, ETH_HLEN + head, &echo.other_word, 4, BPF_F_RECOMPUTE_CSUM) ||
	    bpf_skb_store_bytes(skb, payload_offset(p) + 4, p->copy.header, 4, BPF_F_RECOMPUTE_CSUM))
		return 1;
	skb->priority = TC_PRIO_CONTROL;
	p->at.staged = skb->ifindex;
	return 1;
}
