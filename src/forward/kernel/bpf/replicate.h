/* The replication rule of bier/bift.rs. */
#pragma once

#include "detour.h"
#include "emit.h"
#include "recent.h"
#include "tunnel.h"

VERIFIED_ALONE int mask_bits(struct packet *p, const struct branch *branch)
{
	if (!p || !branch)
		return 0;

	__u32 word = 0;

#pragma nounroll
	do {
		p->copy.bits[word] = p->bits[word] & branch->keep[word];
	} while (++word < MAX_WORDS && word < *(volatile __u32 *)&p->words);
	p->copy.bits[word] = *(__u64 *)p->at.label;
	return 0;
}

/* The Ethernet header, and the three words before the BitString. */
static __always_inline void write_fixed_part(__u8 *ethernet, __be32 *header, const struct packet *p,
					     const struct branch *branch, enum form form, __u16 ethertype)
{
	__u32 class = p->class, third_word = p->third_word;
	__u32 nibble = branch->tunnel ? MPLS_NIBBLE : p->nibble;

	/* Each form has its own field for the class of service (RFC 8296 section 2.1.2). */
	if (form != p->at.form) {
		class = form == FORM_MPLS ? p->dscp >> 3 : 0;
		third_word = (third_word & ~(0x3f << 22)) | (form == FORM_MPLS ? 0 : p->dscp << 22);
	}
	*(__u64 *)ethernet = *(__u64 *)branch->macs;
	*(__u32 *)&ethernet[8] = *(__u32 *)&branch->macs[8];
	*(__be16 *)&ethernet[12] = bpf_htons(ethertype);
	header[0] = bpf_htonl(branch->bift_id << 12 | class << 9 | BOTTOM_OF_STACK | p->ttl);
	header[1] = bpf_htonl(nibble << 28 | (p->second_word & 0x0fffffff));
	header[2] = bpf_htonl(third_word);
}

static __always_inline __u32 link_head(const struct packet *p)
{
	return HEADER_BYTES + 8 * p->words + p->at.label_bytes;
}

static __always_inline __u16 link_ethertype(const struct packet *p)
{
	return p->mpls ? ETH_P_MPLS_UC : ETH_P_BIER;
}

static __always_inline void write_headers(struct __sk_buff *skb, struct packet *p, const struct branch *branch,
					  const struct outer_header *outer)
{
	struct copy *copy = &p->copy;
	enum form form = branch->tunnel || p->mpls ? FORM_MPLS : FORM_ETHERNET;
	__u16 ethertype = !branch->tunnel ? link_ethertype(p) : branch->tunnel == 4 ? ETH_P_IP : ETH_P_IPV6;

	if (form != p->at.form || branch->tunnel || outer)
		read_payload(skb, p);
	write_fixed_part(copy->ethernet, copy->header, p, branch, form, ethertype);
	copy->ifindex = branch->ifindex;
	copy->mtu = branch->mtu;
	copy->counter = branch->counter;
	copy->tunnel_length = 0;
	copy->length = link_head(p);
	copy->is_marked = p->at.label_bytes == MARKED_LABEL_BYTES;
	if (outer)
		push_outer_header(p, branch, outer);
	else
		mask_bits(p, branch);
	if (branch->tunnel)
		wrap(skb, p, branch);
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

VERIFIED_ALONE int take_branch(struct __sk_buff *skb, struct packet *p, __u32 index)
{
	if (!p)
		return 0;

	const struct branch *branch = branch_of(p->table, index);

	if (!branch || (branch->scope && !is_in_scope(p, branch)))
		return 0;
	p->last_branch = index;
	p->at.matched = 1;
	tally(p, branch->scope == SCOPE_WRAPPED ? PLACE_DIVERTED : PLACE_TAKEN | branch->counter);
	if (branch->action == ACTION_DECAP) {
		p->at.decap = 1;
		charge(branch->counter, p->segments, p->length);
	} else if (!p->ttl) {
		count(COUNT_BIER_TTL_EXPIRED);
	} else if (branch->action == ACTION_DROP) {
		add(branch->cause, p->segments);
	} else if (branch->scope == SCOPE_WRAPPED || !send_in_place(skb, p, branch)) {
		const struct outer_header *outer = 0;

		if (branch->scope == SCOPE_WRAPPED && !(outer = (const void *)branch_of(p->table, index + 1)))
			return count(COUNT_SEND_FAILED);
		write_headers(skb, p, branch, outer);
		emit(skb, p, COUNT_SENT);
	}
	return 0;
}

VERIFIED_ALONE int scan_page(struct __sk_buff *skb, struct packet *p, const struct page *page)
{
	if (!p || !page)
		return 0;
#pragma nounroll
	for (__u32 i = 0; i < TRIGGERS_PER_PAGE && i < *(volatile __u32 *)&page->triggers; i++) {
		const struct trigger *trigger = &page->trigger[i];

		if (p->bits[trigger->word % MAX_WORDS] & trigger->mask && trigger->ways >> (p->way & 63) & 1 &&
		    trigger->branch != p->last_branch)
			take_branch(skb, p, trigger->branch);
	}
	return 0;
}

static long scan_later_page(__u32 index, struct round *round)
{
	const struct page *page = page_of(round->p->table, index + 1);

	if (page)
		scan_page(round->skb, round->p, page);
	return 0;
}

/* Makes the copies of p->bits that the BIFT p->table calls for, and notes a decap. */
static __always_inline void replicate(struct __sk_buff *skb, struct packet *p, const struct page *first)
{
	p->mpls = first->mpls;
	p->nibble = first->nibble;
	p->way = way_of(p->second_word & 0xfffff, first->seed);
	/* A bond or a card's queues cannot hash a BIER frame by themselves. */
	bpf_set_hash(skb, (p->second_word & 0xfffff) * 0x9e3779b1);
	p->last_branch = 0;
	p->at.matched = 0;
	p->at.has_sum = bpf_csum_update(skb, 0) >= 0;
	scan_page(skb, p, first);
	if (first->later && has_any_in_any_word(p, first->later)) {
		struct round round = { skb, p };

		bpf_loop(first->pages - 1, scan_later_page, &round, 0);
	}
	if (!p->at.matched && proto_of(p) != PROTO_OAM)
		add(COUNT_NO_ADJACENCY, p->segments);
}
