/* Each CPU's copies of the BIFT cells that it used last. The kernel inlines a lookup in an array,
 * but not the hashing of a key. A cell never changes, so a copy is never stale. */
#pragma once

#include "packet.h"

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
