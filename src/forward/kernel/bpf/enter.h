/* What tc does with a packet from a source LAN. */
#pragma once

#include "emit.h"
#include "ingress.h"
#include "leave.h"
#include "offload.h"
#include "order.h"

/* Flows that have no tree. The agent empties it as it reads. */
MAP(unwatched, HASH, sizeof(struct flow_key), sizeof(struct traffic), 256, 0);

static long impose_set(__u32 index, struct round *round)
{
	struct packet *p = round->p;
	const struct set *set = load_set(p, round->id, index);

	if (!set) {
		add(COUNT_NO_ADJACENCY, p->segments);
		return 1;
	}
	if (!index && needs_treatment(set) && !treat(round->ctx, round->id))
		return 1;

	const struct page *first = finish_header(p, set, root(p, ROOT_BIFT, set->bift_id));

	if (first)
		replicate(round->ctx, p, first, SCAN_ALONE);
	else
		add(page_of(p, p->table, 0) ? COUNT_WRONG_BSL : COUNT_UNKNOWN_BIFT_ID, p->segments);
	return index + 1 >= set->total;
}

static __always_inline void count_watched(const struct flow_key *flow)
{
	struct root_key key = { ROOT_WATCH, entropy_of(flow) ^ flow->label << 20 };
	struct entry *watch = look_up(roots, &key);

	if (watch)
		__sync_fetch_and_add(&watch->packets, 1);
}

VERIFIED_ALONE int count_unwanted(void)
{
	struct packet *p = packet_in_hand();

	if (!p)
		return 0;

	struct traffic *seen = bpf_map_lookup_elem(&unwatched, &p->key), first = { p->segments, p->length };

	if (seen) {
		__sync_fetch_and_add(&seen->packets, p->segments);
		__sync_fetch_and_add(&seen->bytes, p->length);
	} else {
		bpf_map_update_elem(&unwatched, &p->key, &first, BPF_NOEXIST);
	}
	add(COUNT_NO_FLOW, p->segments);
	count_watched(&p->key);
	p->probe = p->key;
	p->probe.source = (union address){};
	count_watched(&p->probe);
	return 0;
}

/* Sends a LAN's packet down its flow's tree. Says whether the skb was changed. */
VERIFIED_ALONE int enter(struct __sk_buff *skb, __u64 arrival)
{
	struct packet *p = packet_in_hand();

	if (!p)
		return 0;
	note_vpn_and_tag(p, arrival);
	if (skb->gso_size && !count_segments(skb, p)) {
		count(COUNT_COALESCED);
		return 0;
	}

	int allowed = is_allowed_source(skb, p);
	struct entry *flow;
	__u64 tree = find_flow(p, &flow);

	if (!flow || !tree) {
		if (allowed)
			count_unwanted();
		return 0;
	}
	if (!allowed) {
		/* What we deliver on lo arrives there. */
		if (!(arrival & ARRIVAL_LOOPBACK))
			add(COUNT_SOURCE_NOT_ALLOWED, p->segments);
		return 0;
	}
	if (arrival & ARRIVAL_SHARES_SOURCES && !is_chosen_port(skb->ifindex)) {
		add(COUNT_OTHER_INTERFACE, p->segments);
		return 0;
	}
	if (expires(flow, p))
		return 0;
	if ((!skb->gso_size && finish_checksum(skb, p)) || copy_ethernet(p->ethernet, in_place(skb, 0, ETH_HLEN)) ||
	    step_ttl(skb, p, -1)) {
		count(COUNT_SEND_FAILED);
		return 0;
	}
	count_entering(flow, p);
	p->at.follows = must_follow(flow);
	begin_header(p);

	struct round round = { skb, p, tree };

	bpf_loop(512, impose_set, &round, 0);
	if (p->at.too_big)
		__sync_fetch_and_add(&flow->too_big, p->segments);
	if (p->at.decap)
		leave(skb);
	note_punts(flow, p);
	count_port(skb->ifindex, 0);
	return 1;
}

/* Gives the stack and later filters the packet as it came. */
VERIFIED_ALONE int restore(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return -1;
	send_staged(skb, p);
	return reshape(skb, p, 0, payload_protocol(p)) || copy_ethernet(in_place(skb, 0, ETH_HLEN), p->ethernet) ||
	       step_ttl(skb, p, 1) || (p->at.own_dscp && set_dscp(skb, p, p->at.own_dscp - 1));
}
