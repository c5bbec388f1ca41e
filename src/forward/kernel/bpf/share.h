/* Each port's share of the slow path's ring, so that a flood on one costs the others nothing. A port
 * may hold no more than is free: half of the ring, if it is alone. */
#pragma once

#include "packet.h"

/* The port's entry follows what it holds as two batches: `packets` bytes that end at the ring's
 * position `mark`, and `bytes` more that end at `queued`. A batch counts until all of it is read. */
VERIFIED_ALONE int take_share(struct __sk_buff *skb, __u32 size)
{
	struct root_key key = { ROOT_ARRIVAL, skb->ifindex };
	struct entry *port = look_up(roots, &key);

	if (!port)
		return 1;

	__u64 done = bpf_ringbuf_query(&slow_path, BPF_RB_CONS_POS), end = bpf_ringbuf_query(&slow_path, BPF_RB_PROD_POS);

	if (done >= port->mark) {
		port->packets = done >= port->queued ? 0 : port->bytes;
		port->mark = port->queued;
		port->bytes = 0;
	}
	if (AT_MOST(port->packets + port->bytes, end - done) + size + (end - done) > SLOW_PATH_BYTES)
		return 0;
	port->bytes += size;
	port->queued = end + size;
	return 1;
}
