/* Looking things up, by way of each CPU's copies of what it used last. That spares
 * hashing a key. A cell never changes, so its copy is never stale. A root or a
 * prefix does, and its copy holds for one epoch. */
#pragma once

#include "state.h"

static __always_inline __u64 target_of(const struct entry *entry)
{
	return entry ? *(volatile __u64 *)&entry->target : 0;
}

/* It is read before what it vouches for. */
static __always_inline __u64 epoch_now(void)
{
	__u32 zero = 0;
	const __u64 *now = bpf_map_lookup_elem(&epoch, &zero);

	return now ? *(volatile __u64 *)now : 0;
}

VERIFIED_ALONE int fetch_root(struct recent_root *slot, __u64 now, __u64 key)
{
	struct root_key wanted = { key >> 32, key };

	if (slot)
		*slot = (struct recent_root){ now, key, target_of(look_up(roots, &wanted)) };
	return 0;
}

static __always_inline __u64 root(struct packet *p, __u32 kind, __u32 id)
{
	struct recent_root *slot = &p->roots[(id + kind * 83) % RECENT_ROOTS];
	__u64 now = epoch_now(), key = (__u64)kind << 32 | id;

	if ((slot->epoch ^ now) | (slot->key ^ key))
		fetch_root(slot, now, key);
	return slot->target;
}

VERIFIED_ALONE int fetch_address(struct recent_address *slot, __u64 now, __u64 key, __u64 high, __u64 low)
{
	struct prefix_key wanted = { 64 + 128, key >> 32, (__u8)(key >> 8), (__u8)key, { { high >> 32, high, low >> 32, low } } };

	if (!slot)
		return 0;
	*slot = (struct recent_address){ now, key, { high, low } };
	if (bpf_map_lookup_elem(&prefixes, &wanted))
		slot->is_listed = 1;
	return 0;
}

static __always_inline int listed(struct packet *p, __u32 role, __u32 ifindex, __u32 version, const union address *address)
{
	__u64 high = (__u64)address->words[0] << 32 | address->words[1], low = (__u64)address->words[2] << 32 | address->words[3];
	__u64 now = epoch_now(), key = (__u64)ifindex << 32 | role << 8 | version;
	__u32 index = (((high ^ low ^ role) * 0x9e3779b97f4a7c15 >> 55) + ifindex) % RECENT_ADDRESSES;
	struct recent_address *slot = &p->addresses[index];

	if ((slot->epoch ^ now) | (slot->key ^ key) | (slot->address[0] ^ high) | (slot->address[1] ^ low))
		fetch_address(slot, now, key, high, low);
	return slot->is_listed;
}

static __always_inline void *small_cell(__u64 id, __u32 index)
{
	struct cell_key key = { id, id >> 32, index };

	return look_up(small_cells, &key);
}

static __always_inline void *large_cell(__u64 id, __u32 index)
{
	struct cell_key key = { id, id >> 32, index };

	return look_up(large_cells, &key);
}

VERIFIED_ALONE int fetch_small_cell(struct recent_small_cell *slot, __u64 id, __u32 index)
{
	const typeof(slot->cell) *found = small_cell(id, index);

	if (!slot || !found)
		return 0;
	slot->id = id;
	slot->index = index;
	slot->cell = *found;
	return 1;
}

static __always_inline const void *recent_small_cell(struct packet *p, __u64 id, __u32 index, __u32 first_slot)
{
	struct recent_small_cell *slot = &p->small_cells[first_slot + ((id >> 1) + index) % RECENT_SMALL_CELLS];

	if (!id || ((slot->id ^ id) | (slot->index ^ index) && !fetch_small_cell(slot, id, index)))
		return 0;
	return &slot->cell;
}

/* Each of these two is valid until it is called again. */
static __always_inline const struct set *small_set(struct packet *p, __u64 tree, __u32 index)
{
	return recent_small_cell(p, tree, index, 0);
}

static __always_inline const struct list *first_ports(struct packet *p, __u64 id)
{
	return recent_small_cell(p, id, 0, RECENT_SMALL_CELLS);
}

VERIFIED_ALONE int fetch_cell(struct recent_cell *slot, __u64 id, __u32 index)
{
	const struct large_cell *found = large_cell(id, index);

	if (!slot || !found)
		return 0;
	slot->id = id;
	slot->index = index;
	slot->scope = ((const struct branch *)found)->scope;
	slot->cell = *found;
	return 1;
}

/* The cells of one BIFT take consecutive slots. */
static __always_inline const void *recent_cell(struct packet *p, __u64 id, __u32 index, __u32 first_slot, __u32 slots)
{
	struct recent_cell *slot = &p->cells[first_slot + ((id >> 1) + index) % slots];

	if (!id || ((slot->id != id || slot->index != index) && !fetch_cell(slot, id, index)))
		return 0;
	return &slot->cell;
}

/* Valid until the next page is asked for. */
static __always_inline const struct page *page_of(struct packet *p, __u64 table, __u32 index)
{
	return recent_cell(p, table, index, 0, RECENT_PAGES);
}

static __always_inline const struct branch *branch_of(struct packet *p, __u64 table, __u32 index)
{
	return recent_cell(p, table, index, RECENT_PAGES, RECENT_BRANCHES);
}

/* For one from branch_of(). */
static __always_inline enum scope scope_of(const struct branch *branch)
{
	return ((const struct recent_cell *)((const void *)branch - __builtin_offsetof(struct recent_cell, cell)))->scope;
}
