/* Numbering packets at the ingress, and keeping the first copy of each at the egress. bier/merge.rs
 * has the mark, and userspace/merges.rs explains the window. No lock is taken. */
#pragma once

#include <asm-generic/errno-base.h>

#include "packet.h"

#define SEQUENCE_MASK 0x0fffffff
#define SECOND_TREE 0x80
#define EPOCH_MASK 0x7f
#define WINDOW_WORDS 2048
#define TICK_SHIFT 28
#define STALE_TICKS 8
#define LATE_LAPS 16
#define IDLE_NS 2000000000
#define RTP_HEADER 12

/* Each word is: a tick, 12 bits; an epoch, 8; a lap of the window, 12; and a bit for each of 32 packets. */
struct window {
	__u64 words[WINDOW_WORDS];
};

MAP(streams, HASH, sizeof(struct merge_key), sizeof(struct merge), MAX_MERGES, BPF_F_NO_PREALLOC);
MAP(windows, HASH, sizeof(struct merge_key), sizeof(struct window), MAX_MERGES, BPF_F_NO_PREALLOC);
/* What a new entry of either is copied from. */
MAP(zeros, ARRAY, 4, sizeof(struct window), 1, 0);

static __always_inline __u32 mark_of(const struct packet *p)
{
	return bpf_ntohl(p->at.label[0]) & 0xff;
}

static __always_inline int is_marked(const struct packet *p)
{
	return p->at.label_bytes == MARKED_LABEL_BYTES;
}

/* Takes a number for each segment, from a counter of the packet's own source and group. */
static __always_inline void take_numbers(struct packet *p)
{
	p->probe = p->key;
	p->probe.purpose = KEY_COUNTER;

	__u64 *counter = look_up(ingresses, &p->probe);

	if (!counter) {
		p->number = (__u64)bpf_get_prandom_u32() << 57 | (bpf_get_prandom_u32() & SEQUENCE_MASK);
		add_to_ingresses(&p->probe, &p->number);
		counter = look_up(ingresses, &p->probe);
	}
	if (counter)
		p->number = __sync_fetch_and_add(counter, p->segments);
}

/* Gives the copies of one set their mark. */
static __always_inline void put_mark(struct packet *p, enum marking marking)
{
	__u32 entry = p->key.label << 12 | p->dscp >> 3 << 9 | BOTTOM_OF_STACK;

	if (marking != MARKING_RTP) {
		entry |= (p->number >> 57 ?: 1) | (marking == MARKING_SECOND_TREE ? SECOND_TREE : 0);
		p->at.label[1] = bpf_htonl(p->number & SEQUENCE_MASK);
	}
	p->at.label[0] = bpf_htonl(entry);
	p->at.label_bytes = MARKED_LABEL_BYTES;
	p->third_word = PROTO_UPSTREAM_LABEL << 16 | (p->third_word & 0xffff);
}

/* Fills p->stream and p->number, if the packet has a number. RTCP has types 192 to 223 (RFC 5761). */
VERIFIED_ALONE int read_number(CONTEXT *ctx, struct packet *p)
{
	struct {
		struct udphdr udp;
		__u8 version, type;
		__be16 sequence;
		__be32 timestamp, ssrc;
	} rtp;

	if (!p)
		return 0;
	p->stream = (struct merge_key){ .flow = p->key, .id = p->third_word & 0xffff };
	p->number = bpf_ntohl(p->at.label[1]);
	if (mark_of(p) & EPOCH_MASK)
		return 1;
	if (!is_whole_udp(p) || load_bytes(ctx, payload_offset(p) + p->ip_bytes, &rtp, sizeof(rtp)) ||
	    bpf_ntohs(rtp.udp.len) < sizeof(rtp) || rtp.version >> 6 != 2 || rtp.type >> 5 == 6)
		return 0;
	p->stream.id = bpf_ntohl(rtp.ssrc);
	p->stream.port = bpf_ntohs(rtp.udp.dest);
	p->stream.is_rtp = 1;
	p->number = bpf_ntohs(rtp.sequence);
	return 1;
}

/* The sum of the steps between a feed's numbers is right in any order, and on any CPU. */
static __always_inline void count_arrival(struct merge *merge, struct packet *p, __u64 now)
{
	struct feed *first = &merge->feeds[0], *second = &merge->feeds[1];
	__u64 run = mark_of(p) & EPOCH_MASK;
	int is_second = mark_of(p) & SECOND_TREE;

	if ((__s64)(now - merge->time) > IDLE_NS) {
		first->last = second->last = 0;
		first->time = second->time = now;
		first->delivered_then = second->delivered_then = merge->delivered;
	}
	merge->time = now;
	if (p->stream.is_rtp) {
		/* RFC 3550 appendix A.1 extends the 16 bits in the same way. */
		__u32 highest = merge->highest;
		__s16 ahead = p->number - highest;

		p->number = (highest + ahead) & SEQUENCE_MASK;
		if (ahead > 0)
			merge->highest = p->number;
		run = 0x10000 | (p->third_word & 0xffff);
		is_second = first->last && first->last >> 32 != run &&
			    (!second->last || second->last >> 32 == run || second->time < first->time);
	}

	struct feed *feed = is_second ? second : first;
	__u64 last = __sync_lock_test_and_set(&feed->last, run << 32 | p->number);
	__s64 missed = ((__s32)((p->number - last) << 4) >> 4) - 1;

	if (last >> 32 == run && missed)
		__sync_fetch_and_add(&feed->missed, missed);
	feed->time = now;
	feed->delivered_then = merge->delivered;
}

enum copy_order { COPY_FIRST, COPY_SECOND, COPY_LATE };

VERIFIED_ALONE int note_in_window(struct window *window, __u32 epoch, __u32 number, __u64 now)
{
	if (!window)
		return COPY_LATE;

	__u64 *word = &window->words[(number >> 5) % WINDOW_WORDS], bit = 1ULL << (number & 31);
	__u32 tick = now >> TICK_SHIFT & 0xfff, lap = number >> 16 & 0xfff;
	__u64 tag = (__u64)(tick << 20 | (0x80 | epoch) << 12 | lap) << 32;

	/* Each failed exchange means that another CPU has set one of the 32 bits. */
#pragma nounroll
	for (int attempt = 0; attempt <= 32; attempt++) {
		__u64 old = *(volatile __u64 *)word, new = tag | bit;
		/* Another CPU may be a tick ahead. */
		int is_fresh = ((tick + 1 - (old >> 52)) & 0xfff) <= STALE_TICKS + 1;

		if (is_fresh && (__u8)(old >> 44) == (0x80 | epoch)) {
			__u32 laps_behind = ((old >> 32) - lap) & 0xfff;

			if (!laps_behind && old & bit)
				return COPY_SECOND;
			if (!laps_behind)
				new |= (__u32)old;
			else if (laps_behind <= LATE_LAPS)
				return COPY_LATE;
		}
		if (__sync_val_compare_and_swap(word, old, new) == old)
			return COPY_FIRST;
	}
	return COPY_LATE;
}

static __always_inline void *find_or_add(void *map, struct packet *p, long *error)
{
	void *entry = bpf_map_lookup_elem(map, &p->stream), *blank;
	__u32 zero = 0;

	if (entry || !(blank = bpf_map_lookup_elem(&zeros, &zero)))
		return entry;
	*error = bpf_map_update_elem(map, &p->stream, blank, BPF_NOEXIST);
	return bpf_map_lookup_elem(map, &p->stream);
}

/* `top` goes on past 28 bits. Two CPUs can leave it behind, and the next packet puts that right. */
static __always_inline void count_first_copy(struct merge *merge, __u32 number)
{
	if (!__sync_fetch_and_add(&merge->delivered, 1)) {
		merge->first = number;
		merge->top = number;
		return;
	}

	__u64 top = *(volatile __u64 *)&merge->top;
	__s32 step = (__s32)((number - (__u32)top) << 4) >> 4;

	if (step > 0)
		merge->top = top + step;
}

/* Says whether to deliver the packet. `is_chosen` decides once the table of windows is full. */
VERIFIED_ALONE int is_first_copy(int is_chosen)
{
	struct packet *p = packet_in_hand();

	if (!p)
		return 0;

	long error = 0;
	struct merge *merge = find_or_add(&streams, p, &error);
	struct window *window = merge ? find_or_add(&windows, p, &error) : 0;
	__u64 now = p->now;

	if (!merge || !window) {
		if ((int)error != -E2BIG)
			return count(COUNT_QUEUE_FULL);
		if (is_chosen && !(mark_of(p) & SECOND_TREE))
			return 1;
		return count(COUNT_OTHER_INGRESS);
	}
	count_arrival(merge, p, now);

	enum copy_order order = note_in_window(window, mark_of(p) & EPOCH_MASK, p->number, now);

	if (order == COPY_FIRST)
		count_first_copy(merge, p->number);
	else if (order == COPY_SECOND)
		__sync_fetch_and_add(&merge->discarded, 1);
	else
		__sync_fetch_and_add(&merge->late, 1);
	return order == COPY_FIRST;
}
