/* Giving the agent a copy of each OAM packet, for `ping` and `trace`. A full ring drops the copy. */
#pragma once

#include "packet.h"

MAP(oam_queue, RINGBUF, 0, 0, 512 << 10, 0);

static __always_inline void queue_oam_in(struct __sk_buff *skb, __u32 header, __u32 is_passing, const __u32 room)
{
	struct oam_record *record = bpf_ringbuf_reserve(&oam_queue, sizeof(*record) + room, 0);

	if (!record)
		return;

	__u64 length = AT_MOST(skb->len - 1, room - 1) + 1;

	*record = (struct oam_record){ skb->ifindex, length, header, is_passing };
	if (bpf_skb_load_bytes(skb, 0, record + 1, length))
		bpf_ringbuf_discard(record, 0);
	else
		bpf_ringbuf_submit(record, 0);
}

/* The size of a reservation must be a constant. forward/oam.rs has the larger one too. */
VERIFIED_ALONE int queue_oam(struct __sk_buff *skb, __u32 header, __u32 is_passing)
{
	if (skb->len <= 400)
		queue_oam_in(skb, header, is_passing, 400);
	else
		queue_oam_in(skb, header, is_passing, 4000);
	return 0;
}
