/* Making copies in XDP.
 *
 * The kernel clones a frame only after the program has returned, once for each entry of a device map,
 * and then runs `finish_copy` on each clone. So each copy's headers wait in a queue of its outlet,
 * on this CPU, and the frame carries the serial number that finds them. */
#pragma once

#include "replicate.h"

/* The kernel holds back 16 frames for a link, and one packet may add 15. */
#define WAITING_COPIES 32
#define LONGEST_XDP_HEAD 608

struct waiting_copy {
	__u32 serial;
	__u16 replaced; /* the bytes at the frame's start that give way to these */
	__u16 length;
	__u8 bytes[ETH_HLEN + LONGEST_XDP_HEAD + 10];
};

struct waiting_copies {
	__u32 first;
	__u32 end;
	struct waiting_copy copy[WAITING_COPIES];
};

MAP(waiting, PERCPU_ARRAY, 4, sizeof(struct waiting_copies), OUTLETS, 0);

/* NULL unless it has the flag. */
static __always_inline const struct xdp_link *link_with(__u32 flag, __u32 ifindex)
{
	__u32 slot = ifindex % XDP_LINKS;
	const struct xdp_link *link = bpf_map_lookup_elem(&xdp_links, &slot);

	return link && link->ifindex == ifindex && link->flags & flag ? link : 0;
}

static __always_inline struct waiting_copies *queue_of(__u32 ifindex)
{
	const struct xdp_link *link = link_with(LINK_HAS_OUTLET, ifindex);
	__u32 outlet = link ? link->outlet : OUTLETS;

	return bpf_map_lookup_elem(&waiting, &outlet);
}

/* The place for one more copy on a link, with its length and its serial number filled in. */
static __always_inline struct waiting_copy *add_copy(struct packet *p, __u32 ifindex, __u32 replaced, __u32 length)
{
	struct waiting_copies *queue = queue_of(ifindex);

	if (!queue)
		return 0;
	/* The kernel never made the oldest. */
	if (queue->end - queue->first >= WAITING_COPIES) {
		queue->first++;
		count(COUNT_SEND_FAILED);
	}

	struct waiting_copy *copy = &queue->copy[queue->end++ % WAITING_COPIES];

	copy->serial = p->plan.serial;
	copy->replaced = ETH_HLEN + replaced;
	copy->length = ETH_HLEN + length;
	p->plan.so_far.emitted++;
	return copy;
}

VERIFIED_ALONE int emit_sent(struct packet *p)
{
	if (!p)
		return 0;

	const struct copy *copy = &p->copy;
	struct waiting_copy *out = add_copy(p, copy->ifindex, p->at.head, copy->length);
	const __u8 *from = copy->tunnel + AT_MOST(TUNNEL_ROOM - copy->tunnel_length, TUNNEL_ROOM);

	if (!out)
		return count(COUNT_SEND_FAILED);
	copy_ethernet(out->bytes, copy->ethernet);
#pragma nounroll
	for (__u32 at = 0; at < LONGEST_XDP_HEAD && at < *(volatile __u32 *)&copy->length; at += 8)
		*(__u64 *)&out->bytes[ETH_HLEN + at] = *(__u64 *)&from[at];
	charge(copy->counter, 1, ETH_HLEN + copy->length + p->length);
	return count(COUNT_SENT);
}

/* A delivery brings its own TTL, for the copies that go on in BIER keep theirs. */
static __always_inline int emit(struct xdp_md *ctx, struct packet *p, enum count stage)
{
	KEEP(ctx);
	if (stage == COUNT_SENT)
		return emit_sent(p);

	struct waiting_copy *out = add_copy(p, p->copy.ifindex, p->at.head + CHANGING_BYTES, CHANGING_BYTES);

	if (!out)
		return count(COUNT_SEND_FAILED);
	copy_ethernet(out->bytes, p->copy.ethernet);
	*(__u64 *)&out->bytes[ETH_HLEN] = *(__u64 *)&p->ip;
	*(__u32 *)&out->bytes[ETH_HLEN + 8] = *((__u32 *)&p->ip + 2);
	return count(COUNT_DELIVERED);
}

/* A plain copy is written straight into its place in the queue. */
static __always_inline int send_in_place(struct xdp_md *ctx, struct packet *p, const struct branch *branch)
{
	enum form form = p->mpls ? FORM_MPLS : FORM_ETHERNET;

	if (branch->tunnel || (p->at.payload == PAYLOAD_UNREAD && p->at.form != form))
		return 0;

	struct waiting_copy *out = add_copy(p, branch->ifindex, p->at.head, link_head(p));

	if (!out)
		return !count(COUNT_SEND_FAILED);

	__u64 *bits = (__u64 *)&out->bytes[ETH_HLEN + HEADER_BYTES];
	__u32 word = 0;

#pragma nounroll
	do {
		*bits++ = p->bits[word] & branch->keep[word];
	} while (++word < MAX_WORDS && word < *(volatile __u32 *)&p->words);
	*bits = *(__u64 *)p->at.label;
	write_fixed_part(out->bytes, (__be32 *)&out->bytes[ETH_HLEN], p, branch, form, link_ethertype(p));
	charge(branch->counter, 1, ETH_HLEN + link_head(p) + p->length);
	count(COUNT_SENT);
	return 1;
}

static __always_inline long step_ttl(struct xdp_md *ctx, struct packet *p, int step)
{
	change_ttl(p, step);
	if (!p->at.entering)
		return 0;

	__u32 *header = in_place(ctx, payload_offset(p), CHANGING_BYTES);

	if (!header)
		return -1;
	header[1] = ((__u32 *)&p->ip)[1];
	header[2] = ((__u32 *)&p->ip)[2];
	return 0;
}

static __always_inline void send_staged(struct xdp_md *ctx, struct packet *p)
{
}

/* NULL for a spare clone, which no headers wait for. */
static __always_inline const struct waiting_copy *take_copy(struct xdp_md *ctx)
{
	struct waiting_copies *queue = queue_of(ctx->egress_ifindex);
	const __u32 *carried = in_place(ctx, 0, 4);

	if (!queue || !carried)
		return 0;

	__u32 serial = *carried;

#pragma nounroll
	for (int i = 0; i < WAITING_COPIES && queue->first != queue->end; i++) {
		struct waiting_copy *copy = &queue->copy[queue->first % WAITING_COPIES];

		if ((__s32)(copy->serial - serial) > 0)
			break;
		queue->first++;
		if (copy->serial == serial)
			return copy;
		count(COUNT_SEND_FAILED);
	}
	return 0;
}

/* The last word overlaps the one before it. */
static __always_inline int put_headers(struct xdp_md *ctx, const struct waiting_copy *copy)
{
	__u64 last = AT_MOST(copy->length - 8, sizeof(copy->bytes) - 8);
	__u8 *frame = frame_start(ctx), *end = linear_end(ctx);

#pragma nounroll
	for (__u32 at = 0; at < sizeof(copy->bytes) - 8 && at + 8 < *(volatile __u16 *)&copy->length; at += 8) {
		if (frame + at + 8 > end)
			return 0;
		*(__u64 *)&frame[at] = *(__u64 *)&copy->bytes[at];
	}
	frame += last;
	if (frame + 8 > end)
		return 0;
	*(__u64 *)frame = *(__u64 *)&copy->bytes[last];
	return 1;
}

SEC("xdp/devmap")
int finish_copy(struct xdp_md *ctx)
{
	const struct waiting_copy *copy = take_copy(ctx);

	if (!copy)
		return XDP_DROP;

	int growth = copy->length - copy->replaced;

	if ((!growth || !bpf_xdp_adjust_head(ctx, -growth)) && put_headers(ctx, copy))
		return XDP_PASS;
	count(COUNT_SEND_FAILED);
	return XDP_DROP;
}
