/* Looking things up, by way of each CPU's copies of what it used last. The kernel inlines a lookup in an
 * array, but not the hashing of a key. A cell never changes, so its copy is never stale. A root or a
 * prefix does, and its copy holds for one epoch. */
#pragma once

#include "context.h"
#include "maps.h"

#define RECENT_ROOTS 256
#define RECENT_ADDRESSES 512
/* For sets, and as many for lists of ports, since one of each may be in use. */
#define RECENT_SMALL_CELLS 128
/* Pages have slots of their own, for one is in use while its branches are looked up. */
#define RECENT_PAGES 32
#define RECENT_BRANCHES 128

struct large_cell {
	__u64 words[LARGE_CELL / 8];
};

struct recent_cell {
	__u64 id;
	__u64 index;
	struct large_cell cell;
};

MAP(recent_cells, PERCPU_ARRAY, 4, sizeof(struct recent_cell), RECENT_PAGES + RECENT_BRANCHES, 0);

struct recent_small_cell {
	__u64 id;
	__u64 index;
	struct {
		__u64 words[SMALL_CELL / 8];
	} cell;
};

struct recent_root {
	__u64 epoch;
	__u64 key;
	__u64 target;
};

struct recent_address {
	__u64 epoch;
	__u64 key;
	__u64 address[2];
	__u64 is_listed;
};

MAP(recent_smalls, PERCPU_ARRAY, 4, sizeof(struct recent_small_cell), 2 * RECENT_SMALL_CELLS, 0);
MAP(recent_roots, PERCPU_ARRAY, 4, sizeof(struct recent_root), RECENT_ROOTS, 0);
MAP(recent_sources, PERCPU_ARRAY, 4, sizeof(struct recent_address), RECENT_ADDRESSES, 0);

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

static __always_inline __u64 root(__u32 kind, __u32 id)
{
	__u32 index = (id + kind * 83) % RECENT_ROOTS;
	struct recent_root *slot = bpf_map_lookup_elem(&recent_roots, &index);
	__u64 now = epoch_now(), key = (__u64)kind << 32 | id;

	if (!slot)
		return 0;
	if (slot->epoch != now || slot->key != key) {
		struct root_key wanted = { kind, id };

		*slot = (struct recent_root){ now, key, target_of(look_up(roots, &wanted)) };
	}
	return slot->target;
}

static __always_inline int listed(__u32 role, __u32 ifindex, __u32 version, const union address *address)
{
	__u64 high = (__u64)address->words[0] << 32 | address->words[1], low = (__u64)address->words[2] << 32 | address->words[3];
	__u64 now = epoch_now(), key = (__u64)ifindex << 32 | role << 8 | version;
	__u32 index = (((high ^ low ^ role) * 0x9e3779b97f4a7c15 >> 55) + ifindex) % RECENT_ADDRESSES;
	struct recent_address *slot = bpf_map_lookup_elem(&recent_sources, &index);

	if (!slot)
		return 0;
	if ((slot->epoch ^ now) | (slot->key ^ key) | (slot->address[0] ^ high) | (slot->address[1] ^ low)) {
		struct prefix_key wanted = { 64 + 128, ifindex, role, version, *address };

		*slot = (struct recent_address){ now, key, { high, low } };
		if (bpf_map_lookup_elem(&prefixes, &wanted))
			slot->is_listed = 1;
	}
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

static __always_inline const void *recent_small_cell(__u64 id, __u32 index, __u32 first_slot)
{
	__u32 key = first_slot + ((id >> 1) + index) % RECENT_SMALL_CELLS;
	struct recent_small_cell *slot = bpf_map_lookup_elem(&recent_smalls, &key);

	if (!slot || !id)
		return 0;
	if ((slot->id ^ id) | (slot->index ^ index)) {
		const typeof(slot->cell) *found = small_cell(id, index);

		if (!found)
			return 0;
		slot->id = id;
		slot->index = index;
		slot->cell = *found;
	}
	return &slot->cell;
}

/* Each of these two is valid until it is called again. */
static __always_inline const struct set *small_set(__u64 tree, __u32 index)
{
	return recent_small_cell(tree, index, 0);
}

static __always_inline const struct list *first_ports(__u64 id)
{
	return recent_small_cell(id, 0, RECENT_SMALL_CELLS);
}

VERIFIED_ALONE int fetch_cell(struct recent_cell *slot, __u64 id, __u32 index)
{
	const struct large_cell *found = large_cell(id, index);

	if (!slot || !found)
		return 0;
	slot->id = id;
	slot->index = index;
	slot->cell = *found;
	return 1;
}

/* The cells of one BIFT take consecutive slots. */
static __always_inline const void *recent_cell(__u64 id, __u32 index, __u32 first_slot, __u32 slots)
{
	__u32 key = first_slot + ((id >> 1) + index) % slots;
	struct recent_cell *slot = bpf_map_lookup_elem(&recent_cells, &key);

	if (!slot || !id || ((slot->id != id || slot->index != index) && !fetch_cell(slot, id, index)))
		return 0;
	return &slot->cell;
}

/* Valid until the next page is asked for. */
static __always_inline const struct page *page_of(__u64 table, __u32 index)
{
	return recent_cell(table, index, 0, RECENT_PAGES);
}

static __always_inline const struct branch *branch_of(__u64 table, __u32 index)
{
	return recent_cell(table, index, RECENT_PAGES, RECENT_BRANCHES);
}
