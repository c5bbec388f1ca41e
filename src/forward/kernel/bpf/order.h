/* Keeps a flow in order when some of its packets take the slow path: those behind them take it too,
 * until the agent has caught up. Positions are those of the ring, whose reader moves on only once
 * it has sent a copy. */
#pragma once

#include "packet.h"

/* Past this lag, or with the ring half full, order gives way: late is better than lost. */
#define LONGEST_LAG_NS 100000000

static __always_inline int must_follow(struct entry *flow)
{
	if (!flow->queued)
		return 0;
	__u64 done = bpf_ringbuf_query(&slow_path, BPF_RB_CONS_POS), now = bpf_ktime_get_ns();
	if (done >= flow->queued) {
		flow->queued = 0;
		return 0;
	}
	if (done >= flow->mark) {
		flow->mark = flow->queued;
		flow->marked_at = now;
	}
	return now - flow->marked_at < LONGEST_LAG_NS &&
	       bpf_ringbuf_query(&slow_path, BPF_RB_AVAIL_DATA) < SLOW_PATH_BYTES / 2;
}

static __always_inline void note_punts(struct entry *flow, const struct packet *p)
{
	if (p->at.punted)
		flow->queued = bpf_ringbuf_query(&slow_path, BPF_RB_PROD_POS);
}
