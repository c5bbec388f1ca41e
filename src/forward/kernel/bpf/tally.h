/* Counting the packets of one flow while `why` examines it (RFC 9341). A transit router knows no
 * flows, so it goes by the header's entropy and OAM bits, which make the tag of forward/tally.rs. */
#pragma once

#include "packet.h"

#define TAG_IN_USE (1 << 31)
#define COLOUR_SHIFT 20

static __always_inline __u32 is_examining(void)
{
	__u32 zero = 0, *flag = bpf_map_lookup_elem(&examining, &zero);

	return flag ? *flag : 0;
}

/* The header's tag if that is counted, or 0. A detour's tunnel counts only where it ends. */
static __always_inline __u32 counted_tag(__u32 second_word, __u32 third_word)
{
	__u32 tag = TAG_IN_USE | third_word >> 30 << COLOUR_SHIFT | (second_word & 0xfffff), proto = third_word >> 16 & 0x3f;
	__u64 key = (__u64)tag << 32 | PLACE_COUNTED;

	return proto != PROTO_DOWNSTREAM_LABEL && proto != PROTO_OAM && bpf_map_lookup_elem(&marks, &key) ? tag : 0;
}

VERIFIED_ALONE int add_to_tally(__u32 tag, __u32 place, __u32 packets)
{
	__u64 key = (__u64)tag << 32 | place, zero = 0, *value = bpf_map_lookup_elem(&marks, &key);

	if (!value) {
		bpf_map_update_elem(&marks, &key, &zero, BPF_NOEXIST);
		value = bpf_map_lookup_elem(&marks, &key);
	}
	if (value)
		__sync_fetch_and_add(value, packets);
	return 0;
}

static __always_inline void tally(const struct packet *p, __u32 place)
{
	if (p->at.tag)
		add_to_tally(p->at.tag, place, p->segments);
}

/* A packet's drops are what this CPU counts while it has the packet. With `is_end` they are tallied. */
VERIFIED_ALONE int compare_drops(struct packet *p, int is_end)
{
	if (!p)
		return 0;
#pragma nounroll
	for (__u32 cause = COUNT_MALFORMED; cause < COUNTS; cause++) {
		__u32 *before = &p->drops_before[AT_MOST(cause, COUNTS - 1)];
		__u64 *counter = counter_of(cause);
		__u32 now = counter ? *counter : 0;

		if (is_end && now != *before)
			add_to_tally(p->at.tag, PLACE_DROPPED | cause, now - *before);
		*before = now;
	}
	return 0;
}

static __always_inline void begin_tally(struct packet *p, __u32 tag)
{
	p->at.tag = tag;
	if (tag)
		compare_drops(p, 0);
}
