/* Turning the skb into one copy after another.
 *
 * A copy is staged in the skb and is cloned out only when the skb is needed again, so the last
 * one leaves without a clone. */
#pragma once

#include "replicate.h"
#include "share.h"

VERIFIED_ALONE int send_inward(struct __sk_buff *skb, __u32 ifindex)
{
	__u32 mark = skb->mark;

	skb->mark = INWARD_MARK;
	if (bpf_clone_redirect(skb, ifindex, BPF_F_INGRESS))
		count(COUNT_SEND_FAILED);
	skb->mark = mark;
	return 0;
}

static __always_inline void send_staged(struct __sk_buff *skb, struct packet *p)
{
	if (p->at.staged & INWARD)
		send_inward(skb, p->at.staged & ~INWARD);
	else if (p->at.staged && bpf_clone_redirect(skb, p->at.staged, 0))
		count(COUNT_SEND_FAILED);
	p->at.staged = 0;
}

/* No helper sets skb->protocol, but popping a VLAN tag reads it afresh from the frame. */
static __always_inline long set_protocol(struct __sk_buff *skb, __be16 protocol)
{
	struct ethhdr *ethernet = in_place(skb, 0, ETH_HLEN);

	if (!ethernet)
		return -1;
	ethernet->h_proto = protocol;
	return bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) || bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) ||
	       bpf_skb_vlan_pop(skb) || bpf_skb_vlan_pop(skb);
}

/* Makes room for `head` bytes before the payload. bpf_skb_adjust_room works only on IP packets. */
VERIFIED_ALONE int reshape(struct __sk_buff *skb, struct packet *p, __u32 head, __u32 protocol)
{
	if (!p)
		return -1;
	if (head != p->at.head) {
		__be16 ip = bpf_htons(ETH_P_IP);

		if (protocol == bpf_htons(ETH_P_IPV6) || (skb->protocol == bpf_htons(ETH_P_IPV6) && head > p->at.head))
			ip = bpf_htons(ETH_P_IPV6);
		if (skb->protocol != ip && set_protocol(skb, ip))
			return -1;
		if (bpf_skb_adjust_room(skb, head - p->at.head, BPF_ADJ_ROOM_MAC, 0))
			return -1;
		p->at.head = head;
	}
	return skb->protocol != protocol && set_protocol(skb, protocol);
}

/* Adds 1 or -1 to the payload's TTL or hop limit. */
static __always_inline long step_ttl(struct __sk_buff *skb, struct packet *p, int step)
{
	p->at.punt = PUNT_NOT_YET;
	change_ttl(p, step);
	if (p->key.version == 6)
		return bpf_skb_store_bytes(skb, payload_offset(p) + 6, &p->ip.v6.nexthdr, 2, BPF_F_RECOMPUTE_CSUM);

	__u32 *fields = in_place(skb, payload_offset(p) + 8, 4);

	if (!fields)
		return bpf_skb_store_bytes(skb, payload_offset(p) + 8, &p->ip.v4.ttl, 4, 0);
	*fields = *(__u32 *)&p->ip.v4.ttl;
	return 0;
}

static __always_inline int punt_payload_in(struct __sk_buff *skb, struct packet *p, const __u32 room)
{
	if (!take_share(skb, room))
		return PUNT_FAILED;

	struct payload_record *record = bpf_ringbuf_reserve(&slow_path, sizeof(*record) + room, 0);

	if (!record)
		return PUNT_FAILED;
	__u64 length = AT_MOST(p->length - 1, room - 1) + 1;

	if (bpf_skb_load_bytes(skb, payload_offset(p), record + 1, length)) {
		bpf_ringbuf_discard(record, 0);
		return PUNT_FAILED;
	}
	record->kind = RECORD_PAYLOAD;
	record->cpu = bpf_get_smp_processor_id();
	record->time = bpf_ktime_get_ns();
	record->length = length;
	record->segment_size = skb->gso_size;
	record->is_uncut = p->at.is_uncut;
	record->arrival = p->at.entering ? skb->ifindex : 0;
	__builtin_memcpy(record->sender, p->ethernet + ETH_ALEN, ETH_ALEN);
	bpf_ringbuf_submit(record, 0);
	return PUNT_DONE;
}

/* The size of a reservation must be a constant. */
static __always_inline int punt_payload(struct __sk_buff *skb, struct packet *p)
{
	if (p->length <= 2048)
		return punt_payload_in(skb, p, 2048);
	if (p->length <= 16384)
		return punt_payload_in(skb, p, 16384);
	return punt_payload_in(skb, p, 65536 + sizeof(struct ipv6hdr));
}

/* Hands a copy to the agent, to segment, fragment or answer with Packet Too Big. */
VERIFIED_ALONE int punt(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return 0;
	if (p->at.payload != PAYLOAD_FLOW)
		return count(COUNT_TOO_BIG);

	__u32 unit = skb->gso_size ? p->ip_bytes + sizeof(struct udphdr) + skb->gso_size : p->length;
	int is_v4 = p->key.version == 4;
	int may_fragment = is_v4 && !(p->ip.v4.frag_off & bpf_htons(DONT_FRAGMENT)) && !p->copy.is_marked;

	if (p->copy.length + unit > p->copy.mtu && !may_fragment) {
		p->at.too_big = 1;
		if (!skb->gso_size && (is_v4 || !p->at.entering))
			return count(COUNT_TOO_BIG);
	}
	if (p->at.punt == PUNT_NOT_YET) {
		p->at.punt = punt_payload(skb, p);
		if (p->at.punt == PUNT_DONE)
			count(COUNT_SLOW_PATH);
	}
	p->at.punted = 1;
	p->copy.kind = RECORD_COPY;
	p->copy.cpu = bpf_get_smp_processor_id();
	__u64 size = sizeof(p->copy);

	if (p->copy.length - p->copy.tunnel_length > HEADER_BYTES + sizeof(p->copy.bits))
		size += sizeof(p->rest_of_copy);
	if (p->at.punt != PUNT_DONE || !take_share(skb, size) || bpf_ringbuf_output(&slow_path, &p->copy, size, 0))
		add(COUNT_QUEUE_FULL, p->segments);
	return 0;
}

/* Sends the payload behind the headers in p->copy. */
static __always_inline int emit(struct __sk_buff *skb, struct packet *p, enum count stage)
{
	struct copy *copy = &p->copy;

	if (skb->gso_size || p->at.follows || copy->length + p->length > copy->mtu) {
		read_payload(skb, p);
		return punt(skb, p);
	}
	send_staged(skb, p);

	__be16 protocol = *(__be16 *)&copy->ethernet[2 * ETH_ALEN];

	if ((copy->length != p->at.head || protocol != skb->protocol) && reshape(skb, p, copy->length, protocol))
		return count(COUNT_SEND_FAILED);
	if (copy_ethernet(in_place(skb, 0, ETH_HLEN), copy->ethernet))
		return count(COUNT_SEND_FAILED);
	if (stage == COUNT_SENT) {
		const __u8 *start = copy->tunnel + AT_MOST(TUNNEL_ROOM - copy->tunnel_length, TUNNEL_ROOM);
		__u64 length = AT_MOST(copy->length - 1, TUNNEL_ROOM + HEADER_BYTES + sizeof(copy->bits) + sizeof(p->rest_of_copy)) + 1;

		if (bpf_skb_store_bytes(skb, ETH_HLEN, start, length, BPF_F_RECOMPUTE_CSUM))
			return count(COUNT_SEND_FAILED);
		charge(copy->counter, 1, skb->len);
	}
	p->at.staged = copy->ifindex;
	return count(stage);
}

/* Most copies can be written straight into the skb, and calls of helpers are most of what a copy
 * costs. Returns whether this one was dealt with. */
static __always_inline int send_in_place(struct __sk_buff *skb, struct packet *p, const struct branch *branch)
{
	__be16 protocol = bpf_htons(link_ethertype(p));

	if (p->at.entering && p->at.label_bytes == MARKED_LABEL_BYTES)
		return 0;
	if (branch->tunnel || p->at.has_sum || p->at.follows || skb->gso_size || link_head(p) + p->length > branch->mtu ||
	    (p->at.payload == PAYLOAD_UNREAD && p->at.form != (p->mpls ? FORM_MPLS : FORM_ETHERNET)))
		return 0;
	send_staged(skb, p);
	if (p->at.head != link_head(p) || skb->protocol != protocol) {
		if (p->at.label_bytes)
			return 0;
		if (reshape(skb, p, link_head(p), protocol))
			return !count(COUNT_SEND_FAILED);
	}

	__u8 *frame = frame_start(skb), *end = linear_end(skb);
	__u64 *bits = (__u64 *)(frame + ETH_HLEN + HEADER_BYTES);
	__u32 word = 0;
#pragma nounroll
	do {
		if ((__u8 *)(bits + 1) > end)
			return 0;
		*bits++ = p->bits[word] & branch->keep[word];
	} while (++word < MAX_WORDS && word < *(volatile __u32 *)&p->words);
	write_fixed_part(frame, (__be32 *)(frame + ETH_HLEN), p, branch, p->mpls ? FORM_MPLS : FORM_ETHERNET,
			 link_ethertype(p));
	charge(branch->counter, 1, skb->len);
	count(COUNT_SENT);
	p->at.staged = branch->ifindex;
	return 1;
}

static __always_inline void meet_branch(struct __sk_buff *skb, struct packet *p, __u32 index)
{
	take_branch(skb, p, index);
}

/* Makes the copies of p->bits that the BIFT p->table calls for, and notes a decap. */
static __always_inline void replicate(struct __sk_buff *skb, struct packet *p, const struct page *first, const enum scanning how)
{
	/* A bond or a card's queues cannot hash a BIER frame by themselves. */
	bpf_set_hash(skb, (p->second_word & 0xfffff) * 0x9e3779b1);
	p->at.has_sum = bpf_csum_update(skb, 0) >= 0;
	scan(skb, p, first, how);
	if (!p->at.matched && proto_of(p) != PROTO_OAM)
		add(COUNT_NO_ADJACENCY, p->segments);
}
