/* Entering the domain: a packet's flow, and the header that each set of its tree gives it. */
#pragma once

#include "egress.h"
#include "replicate.h"
#include "treatment.h"

#define SMALL_SET_WORDS 4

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

/* Tries each pair of prefix lengths that some flow has, the most specific first. Says whether p->probe
 * has been filled. */
VERIFIED_ALONE int probe_longest_match(void)
{
	struct packet *p = packet_in_hand();

	if (!p)
		return 0;

	struct round round = { 0, p, root(p, ROOT_SHAPES, p->key.version) };

	if (!round.id)
		return 0;
	p->probe = p->key;
	bpf_loop(129 * 129, try_shape, &round, 0);
	return 1;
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

/* Returns the id of the flow's tree, or 0. */
static __always_inline __u64 find_flow(struct packet *p, struct entry **flow)
{
	__u64 tree = target_of(*flow = look_up(flows, &p->key));

	return tree || !probe_longest_match() ? tree : target_of(*flow = look_up(flows, &p->probe));
}

static __always_inline void note_vpn_and_tag(struct packet *p, __u64 arrival)
{
	p->key.label = arrival >> 32;
	if (p->is_examining) {
		const __u32 *tag = bpf_map_lookup_elem(&marked, &p->key);

		begin_tally(p, tag ? *tag : 0);
	}
}

static __always_inline int is_allowed_source(CONTEXT *ctx, struct packet *p)
{
	return listed(p, ROLE_SOURCE, arrival_port(ctx), p->key.version, &p->key.source);
}

/* The part of the header that is the same in every set. */
static __always_inline void begin_header(struct packet *p)
{
	p->at.entering = 1;
	p->second_word = entropy_of(&p->key);
	if (p->key.label) {
		p->at.label[0] = bpf_htonl(p->key.label << 12 | p->dscp >> 3 << 9 | BOTTOM_OF_STACK | 255);
		p->at.label_bytes = 4;
		p->third_word = PROTO_UPSTREAM_LABEL << 16;
	}
}

static __always_inline void count_entering(struct entry *flow, const struct packet *p)
{
	charge_entry(flow, p);
	add(COUNT_INGRESS, p->segments);
	tally(p, PLACE_ENTERED);
}

/* Fills p->bits. NULL if the tree has no such set. */
static __always_inline const struct set *load_set(struct packet *p, __u64 tree, __u32 index)
{
	const struct set *set;

	if (tree & 1) {
		set = large_cell(tree, index);
		load_large_set(p, set);
	} else {
		set = small_set(p, tree, index);
		if (set)
			__builtin_memcpy(p->bits, set->bits, 8 * SMALL_SET_WORDS);
	}
	return set && set->total ? set : 0;
}

static __always_inline int needs_treatment(const struct set *first)
{
	return first->police || first->dscp || first->marking >= MARKING_FIRST_TREE;
}

/* What is done once for a packet, by its tree's first set. Says whether the packet goes on. */
VERIFIED_ALONE int treat(CONTEXT *ctx, __u64 tree)
{
	struct packet *p = packet_in_hand();

	if (!p)
		return 0;

	const struct set *first = tree & 1 ? large_cell(tree, 0) : small_set(p, tree, 0);

	if (!first)
		return 0;
	if (first->police && !is_within_rate(p, first)) {
		add(COUNT_POLICED, p->segments);
		return 0;
	}
	if (first->dscp) {
		p->at.own_dscp = p->dscp + 1;
		set_dscp(ctx, p, first->dscp - 1);
		if (p->at.label_bytes)
			p->at.label[0] = (p->at.label[0] & ~bpf_htonl(7 << 9)) | bpf_htonl(p->dscp >> 3 << 9);
	}
	if (first->marking >= MARKING_FIRST_TREE)
		take_numbers(p);
	return 1;
}

/* Completes the header for one set, whose BIFT is `table`. NULL if that has no BIFT of its size. */
static __always_inline const struct page *finish_header(struct packet *p, const struct set *set, __u64 table)
{
	const struct page *first = page_of(p, table, 0);

	p->table = table;
	p->words = set->words;
	p->ttl = set->ttl ? set->ttl : FIRST_TTL;
	p->third_word = (p->third_word & ~0xffff) | set->bfir_id;
	if (set->marking)
		put_mark(p, set->marking);
	if (!first || p->words * 2 != 1 << first->bsl)
		return 0;
	p->second_word = first->bsl << 20 | (p->second_word & 0xfffff);
	p->third_word |= p->at.tag >> COLOUR_SHIFT << 30;
	return first;
}
