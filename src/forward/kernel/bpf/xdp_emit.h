/* Making copies in XDP.
 *
 * The kernel clones a frame only after the program has returned, once for each entry of a device map,
 * and then runs `finish_copy` on each clone. So each copy's headers wait in a queue of its outlet,
 * on this CPU, and the frame carries the serial number that finds them. */
#pragma once

#include "replicate.h"

/* NULL unless it has the flag. */
static __always_inline const struct xdp_link *link_with(__u32 flag, __u32 ifindex)
{
	__u32 slot = ifindex % XDP_LINKS;
	const struct xdp_link *link = bpf_map_lookup_elem(&xdp_links, &slot);

	return link && link->ifindex == ifindex && link->flags & flag ? link : 0;
}

static __always_inline __u32 outlet_of(__u32 ifindex)
{
	const struct xdp_link *link = link_with(LINK_HAS_OUTLET, ifindex);

	return link ? link->outlet : OUTLETS;
}

static __always_inline struct waiting_copies *queue_of(struct packet *p, __u32 outlet)
{
	return outlet < OUTLETS ? &p->waiting[AT_MOST(outlet, OUTLETS - 1)] : 0;
}

static __always_inline __u8 *bytes_at(struct waiting_copies *queue, __u32 place, __u32 length)
{
	return length <= SHORT_HEADERS ? queue->copy[place].bytes : queue->long_bytes[place];
}

/* The room for the headers of one more copy on a link. Eight bytes past them may be written too. */
static __always_inline __u8 *add_copy(struct packet *p, __u32 outlet, __u32 replaced, __u32 length)
{
	struct waiting_copies *queue = queue_of(p, outlet);

	if (!queue)
		return 0;
	/* Starting over keeps to the places that are in the processor's cache. */
	if (queue->first == queue->end)
		queue->first = queue->end = 0;
	/* The kernel never made the oldest. */
	if (queue->end - queue->first >= WAITING_COPIES) {
		queue->first++;
		count(COUNT_SEND_FAILED);
	}

	__u32 place = queue->end++ % WAITING_COPIES;
	struct waiting_copy *copy = &queue->copy[place];

	copy->serial = p->plan.serial;
	copy->replaced = ETH_HLEN + replaced;
	copy->length = ETH_HLEN + length;
	p->plan.so_far.emitted++;
	return bytes_at(queue, place, ETH_HLEN + length);
}

VERIFIED_ALONE int emit_sent(struct packet *p)
{
	if (!p)
		return 0;

	const struct copy *copy = &p->copy;
	__u8 *out = add_copy(p, outlet_of(copy->ifindex), p->at.head, copy->length);
	const __u8 *from = copy->tunnel + AT_MOST(TUNNEL_ROOM - copy->tunnel_length, TUNNEL_ROOM);

	if (!out)
		return count(COUNT_SEND_FAILED);
	copy_ethernet(out, copy->ethernet);
#pragma nounroll
	for (__u32 at = 0; at < LONGEST_XDP_HEAD && at < *(volatile __u32 *)&copy->length; at += 8)
		*(__u64 *)&out[ETH_HLEN + at] = *(__u64 *)&from[at];
	charge(copy->counter, 1, ETH_HLEN + copy->length + p->length);
	return count(COUNT_SENT);
}

/* A delivery brings its own TTL, for the copies that go on in BIER keep theirs. */
static __always_inline int emit(struct xdp_md *ctx, struct packet *p, enum count stage)
{
	KEEP(ctx);
	if (stage == COUNT_SENT)
		return emit_sent(p);

	__u8 *out = add_copy(p, outlet_of(p->copy.ifindex), p->at.head + CHANGING_BYTES, CHANGING_BYTES);

	if (!out)
		return count(COUNT_SEND_FAILED);
	copy_ethernet(out, p->copy.ethernet);
	*(__u64 *)&out[ETH_HLEN] = *(__u64 *)&p->ip;
	*(__u32 *)&out[ETH_HLEN + 8] = *((__u32 *)&p->ip + 2);
	return count(COUNT_DELIVERED);
}

static __always_inline int keeps_its_class(const struct packet *p)
{
	return p->at.payload != PAYLOAD_UNREAD || p->at.form == (p->mpls ? FORM_MPLS : FORM_ETHERNET);
}

/* A plain copy is written straight into its place in the queue. `words` is COMMON_WORDS, or 0 for any number. */
static __always_inline int queue_plain_copy(struct packet *p, const struct branch *branch, __u32 outlet, const int words)
{
	__u32 head = link_head(p), word = 0;
	__u8 *out = add_copy(p, outlet, p->at.head, head);

	if (!out)
		return count(COUNT_SEND_FAILED);

	__u64 *bits = (__u64 *)&out[ETH_HLEN + HEADER_BYTES];

	if (words) {
#pragma unroll
		for (; word < words; word++)
			*bits++ = p->bits[word] & branch->keep[word];
	} else {
#pragma nounroll
		do {
			*bits++ = p->bits[word] & branch->keep[word];
		} while (++word < MAX_WORDS && word < *(volatile __u32 *)&p->words);
	}
	*bits = *(__u64 *)p->at.label;
	write_fixed_part(out, (__be32 *)&out[ETH_HLEN], p, branch, p->mpls ? FORM_MPLS : FORM_ETHERNET,
			 link_ethertype(p));
	charge(branch->counter, 1, ETH_HLEN + head + p->length);
	return count(COUNT_SENT);
}

static __always_inline int send_in_place(struct xdp_md *ctx, struct packet *p, const struct branch *branch)
{
	if (branch->tunnel || !keeps_its_class(p))
		return 0;
	queue_plain_copy(p, branch, outlet_of(branch->ifindex), 0);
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

/* The place of the frame's headers, or -1 for a spare clone, which none wait for. */
static __always_inline int take_copy(struct xdp_md *ctx, struct waiting_copies *queue)
{
	const __u32 *carried = in_place(ctx, 0, 4);

	if (!carried)
		return -1;

	__u32 serial = *carried;

#pragma nounroll
	for (int i = 0; i < WAITING_COPIES && queue->first != queue->end; i++) {
		__u32 place = queue->first % WAITING_COPIES;
		__s32 later = queue->copy[place].serial - serial;

		if (later > 0)
			break;
		queue->first++;
		if (!later)
			return place;
		count(COUNT_SEND_FAILED);
	}
	return -1;
}

static __always_inline int put_so_many(__u8 *frame, const __u8 *end, const __u8 *bytes, const int length)
{
	if (frame + length > end)
		return 0;
#pragma unroll
	for (int at = 0; at + 8 < length; at += 8)
		*(__u64 *)&frame[at] = *(__u64 *)&bytes[at];
	*(__u64 *)&frame[length - 8] = *(__u64 *)&bytes[length - 8];
	return 1;
}

/* The last word overlaps the one before it. */
static __always_inline int put_headers(struct xdp_md *ctx, struct waiting_copies *queue, __u32 place)
{
	const struct waiting_copy *copy = &queue->copy[place];
	__u8 *frame = frame_start(ctx), *end = linear_end(ctx);

	if (copy->length == ETH_HLEN + HEADER_BYTES + 8 * COMMON_WORDS)
		return put_so_many(frame, end, copy->bytes, ETH_HLEN + HEADER_BYTES + 8 * COMMON_WORDS);
	if (copy->length == ETH_HLEN + CHANGING_BYTES)
		return put_so_many(frame, end, copy->bytes, ETH_HLEN + CHANGING_BYTES);

	const __u8 *bytes = bytes_at(queue, place, copy->length);
	__u64 last = AT_MOST(copy->length - 8, sizeof(queue->long_bytes[0]) - 8);

#pragma nounroll
	for (__u32 at = 0; at < sizeof(queue->long_bytes[0]) - 8 && at + 8 < *(volatile __u16 *)&copy->length; at += 8) {
		if (frame + at + 8 > end)
			return 0;
		*(__u64 *)&frame[at] = *(__u64 *)&bytes[at];
	}
	frame += last;
	if (frame + 8 > end)
		return 0;
	*(__u64 *)frame = *(__u64 *)&bytes[last];
	return 1;
}

SEC("xdp/devmap")
int finish_copy(struct xdp_md *ctx)
{
	struct packet *p = packet_in_hand();
	struct waiting_copies *queue = p ? queue_of(p, outlet_of(ctx->egress_ifindex)) : 0;
	int place = queue ? take_copy(ctx, queue) : -1;

	if (place < 0)
		return XDP_DROP;

	int growth = queue->copy[place].length - queue->copy[place].replaced;

	if ((!growth || !bpf_xdp_adjust_head(ctx, -growth)) && put_headers(ctx, queue, place))
		return XDP_PASS;
	count(COUNT_SEND_FAILED);
	return XDP_DROP;
}
