/* Entering the domain. */
#pragma once

#include "egress.h"
#include "order.h"
#include "replicate.h"
#include "treatment.h"

#define SMALL_SET_WORDS 4
#define ENOTSUPP 524

/* The flows that are marked as they enter, each with its tag. */
MAP(marked, HASH, sizeof(struct flow_key), 4, 64, BPF_F_NO_PREALLOC);
/* Flows that have no tree. The agent empties it as it reads. */
MAP(unwatched, HASH, sizeof(struct flow_key), sizeof(struct traffic), 256, 0);

/* As bier::header::entropy. */
static __always_inline __u32 entropy_of(const struct flow_key *key)
{
	__u32 hash = 0;

#pragma unroll
	for (int i = 0; i < 4; i++) {
		hash = (hash ^ bpf_ntohl(key->source.words[i])) * 0x9e3779b1;
		hash = (hash ^ hash >> 15 ^ bpf_ntohl(key->group.words[i])) * 0x85ebca6b;
	}
	return hash >> 12;
}

VERIFIED_ALONE int keep_prefix(union address *to, const union address *from, int length)
{
	if (!to || !from)
		return 0;
#pragma unroll
	for (int i = 0; i < 4; i++, length -= 32) {
		__u32 mask = length >= 32 ? ~0U : length <= 0 ? 0 : ~0U << (32 - length);

		to->words[i] = from->words[i] & bpf_htonl(mask);
	}
	return 0;
}

static long try_shape(__u32 index, struct round *round)
{
	const struct list *shapes = small_cell(round->id, index / ITEMS_PER_LIST);
	struct packet *p = round->p;

	if (!shapes || index >= shapes->total)
		return 1;

	__u32 shape = shapes->items[AT_MOST(index % ITEMS_PER_LIST, ITEMS_PER_LIST - 1)];

	p->probe.group_length = shape >> 8;
	p->probe.source_length = shape;
	keep_prefix(&p->probe.group, &p->key.group, p->probe.group_length);
	keep_prefix(&p->probe.source, &p->key.source, p->probe.source_length);
	return target_of(look_up(flows, &p->probe)) != 0;
}

/* Tries each pair of prefix lengths that some flow has, the most specific first. */
static __always_inline struct entry *longest_match(struct __sk_buff *skb, struct packet *p)
{
	struct round round = { skb, p, root(ROOT_SHAPES, p->key.version) };

	if (!round.id)
		return 0;
	p->probe = p->key;
	bpf_loop(129 * 129, try_shape, &round, 0);
	return look_up(flows, &p->probe);
}

VERIFIED_ALONE int load_large_set(struct packet *p, const struct set *set)
{
	if (!p || !set)
		return 0;
#pragma nounroll
	for (__u32 word = 0; word < MAX_WORDS && word < *(volatile __u16 *)&set->words; word++)
		p->bits[word] = set->bits[word];
	return 0;
}

static long impose_set(__u32 index, struct round *round)
{
	struct packet *p = round->p;
	const struct set *set;

	if (round->id & 1) {
		set = large_cell(round->id, index);
		load_large_set(p, set);
	} else {
		set = small_cell(round->id, index);
		if (set)
			__builtin_memcpy(p->bits, set->bits, 8 * SMALL_SET_WORDS);
	}
	if (!set || !set->total) {
		add(COUNT_NO_ADJACENCY, p->segments);
		return 1;
	}
	if (!index && set->police && !is_within_rate(p, set)) {
		add(COUNT_POLICED, p->segments);
		return 1;
	}
	if (!index && set->dscp) {
		p->at.own_dscp = p->dscp + 1;
		set_dscp(round->skb, p, set->dscp - 1);
		if (p->at.label_bytes)
			p->at.label[0] = (p->at.label[0] & ~bpf_htonl(7 << 9)) | bpf_htonl(p->dscp >> 3 << 9);
	}
	p->words = set->words;
	p->ttl = set->ttl ? set->ttl : FIRST_TTL;
	p->third_word = (p->third_word & ~0xffff) | set->bfir_id;
	if (set->marking >= MARKING_FIRST_TREE && !index)
		take_numbers(p);
	if (set->marking)
		put_mark(p, set->marking);
	p->table = root(ROOT_BIFT, set->bift_id);

	const struct page *first = page_of(p->table, 0);

	if (!first) {
		add(COUNT_UNKNOWN_BIFT_ID, p->segments);
	} else if (p->words * 2 != 1 << first->bsl) {
		add(COUNT_WRONG_BSL, p->segments);
	} else {
		p->second_word = first->bsl << 20 | (p->second_word & 0xfffff);
		p->third_word |= p->at.tag >> COLOUR_SHIFT << 30;
		replicate(round->skb, p, first);
	}
	return index + 1 >= set->total;
}

static __always_inline void count_watched(const struct flow_key *flow)
{
	struct root_key key = { ROOT_WATCH, entropy_of(flow) ^ flow->label << 20 };
	struct entry *watch = look_up(roots, &key);

	if (watch)
		__sync_fetch_and_add(&watch->packets, 1);
}

static __always_inline void count_unwanted(struct packet *p)
{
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

/* Sends a LAN's packet down its flow's tree. Returns the flow if the skb was changed. */
static __always_inline struct entry *enter(struct __sk_buff *skb, struct packet *p, __u64 arrival)
{
	__u32 label = arrival >> 32;

	p->key.label = label;
	if (p->is_examining) {
		const __u32 *tag = bpf_map_lookup_elem(&marked, &p->key);

		begin_tally(p, tag ? *tag : 0);
	}
	if (skb->gso_size && !count_segments(skb, p)) {
		count(COUNT_COALESCED);
		return 0;
	}

	int allowed = listed(ROLE_SOURCE, skb->ifindex, p->key.version, &p->key.source);
	struct entry *flow = look_up(flows, &p->key);
	struct round round = { skb, p, target_of(flow) };

	if (!round.id) {
		flow = longest_match(skb, p);
		round.id = target_of(flow);
	}
	if (!flow || !round.id) {
		if (allowed)
			count_unwanted(p);
		return 0;
	}
	if (!allowed) {
		/* What we deliver on lo arrives there. */
		if (!(arrival & ARRIVAL_LOOPBACK))
			add(COUNT_SOURCE_NOT_ALLOWED, p->segments);
		return 0;
	}
	if (arrival & ARRIVAL_SHARES_SOURCES && !is_chosen_port(p, skb->ifindex)) {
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
	charge_entry(flow, p);
	add(COUNT_INGRESS, p->segments);
	tally(p, PLACE_ENTERED);
	p->at.entering = 1;
	p->at.follows = must_follow(flow);
	p->second_word = entropy_of(&p->key);
	if (label) {
		p->at.label[0] = bpf_htonl(label << 12 | p->dscp >> 3 << 9 | BOTTOM_OF_STACK | 255);
		p->at.label_bytes = 4;
		p->third_word = PROTO_UPSTREAM_LABEL << 16;
	}
	bpf_loop(512, impose_set, &round, 0);
	if (p->at.too_big)
		__sync_fetch_and_add(&flow->too_big, p->segments);
	return flow;
}

/* Gives the stack and later filters the packet as it came. */
static __always_inline long restore(struct __sk_buff *skb, struct packet *p)
{
	send_staged(skb, p);
	return reshape(skb, p, 0, payload_protocol(p)) || copy_ethernet(in_place(skb, 0, ETH_HLEN), p->ethernet) ||
	       step_ttl(skb, p, 1) || (p->at.own_dscp && set_dscp(skb, p, p->at.own_dscp - 1));
}
