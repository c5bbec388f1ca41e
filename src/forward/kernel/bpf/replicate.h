/* The replication rule of bier/bift.rs. */
#pragma once

#include "detour.h"
#include "tally.h"
#include "tunnel.h"

/* tc takes each branch as it meets it. XDP first finds out whether it can take them all. */
static __always_inline void meet_branch(CONTEXT *ctx, struct packet *p, __u32 index);
/* Says whether it has dealt with the copy, by a quicker way than write_headers() and emit(). */
static __always_inline int send_in_place(CONTEXT *ctx, struct packet *p, const struct branch *branch);

static __always_inline void take_form(struct packet *p, const struct page *first)
{
	p->mpls = first->mpls;
	p->nibble = first->nibble;
}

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

/* The bytes that write_headers() puts between the Ethernet header and the payload. */
static __always_inline __u32 head_of_copy(const struct packet *p, const struct branch *branch)
{
	__u32 outer = branch->scope == SCOPE_WRAPPED ? HEADER_BYTES + 8 * p->words : 0;
	__u32 ip = branch->tunnel == 4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr);

	return link_head(p) + outer + (branch->tunnel ? ip + sizeof(struct udphdr) : 0);
}

static __always_inline __u16 link_ethertype(const struct packet *p)
{
	return p->mpls ? ETH_P_MPLS_UC : ETH_P_BIER;
}

static __always_inline void write_headers(CONTEXT *ctx, struct packet *p, const struct branch *branch,
					  const struct outer_header *outer)
{
	struct copy *copy = &p->copy;
	enum form form = branch->tunnel || p->mpls ? FORM_MPLS : FORM_ETHERNET;
	__u16 ethertype = !branch->tunnel ? link_ethertype(p) : branch->tunnel == 4 ? ETH_P_IP : ETH_P_IPV6;

	if (form != p->at.form || branch->tunnel || outer)
		read_payload(ctx, p);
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
	if (branch->tunnel == 6)
		sum_payload(ctx, p);
	if (branch->tunnel)
		wrap(p, branch);
}

/* NULL if the branch is not for this packet after all. */
static __always_inline const struct branch *match_branch(struct packet *p, __u32 index)
{
	const struct branch *branch = branch_of(p, p->table, index);

	if (!branch || (scope_of(branch) && !is_in_scope(p, branch)))
		return 0;
	p->last_branch = index;
	p->at.matched = 1;
	return branch;
}

VERIFIED_ALONE int take_branch(CONTEXT *ctx, struct packet *p, __u32 index)
{
	if (!p)
		return 0;

	const struct branch *branch = match_branch(p, index);

	if (!branch)
		return 0;
	tally(p, branch->scope == SCOPE_WRAPPED ? PLACE_DIVERTED : PLACE_TAKEN | branch->counter);
	if (branch->action == ACTION_DECAP) {
		p->at.decap = 1;
		charge(branch->counter, p->segments, p->length);
	} else if (!p->ttl) {
		count(COUNT_BIER_TTL_EXPIRED);
	} else if (branch->action == ACTION_DROP) {
		add(branch->cause, p->segments);
	} else if (branch->scope == SCOPE_WRAPPED || !send_in_place(ctx, p, branch)) {
		const struct outer_header *outer = 0;

		if (branch->scope == SCOPE_WRAPPED && !(outer = (const void *)branch_of(p, p->table, index + 1)))
			return count(COUNT_SEND_FAILED);
		write_headers(ctx, p, branch, outer);
		emit(ctx, p, COUNT_SENT);
	}
	return 0;
}

static __always_inline void scan_page(CONTEXT *ctx, struct packet *p, const struct page *page)
{
#pragma nounroll
	for (__u32 i = 0; i < TRIGGERS_PER_PAGE && i < *(volatile __u32 *)&page->triggers; i++) {
		const struct trigger *trigger = &page->trigger[i];

		if (p->bits[trigger->word % MAX_WORDS] & trigger->mask && trigger->ways >> (p->way & 63) & 1 &&
		    trigger->branch != p->last_branch)
			meet_branch(ctx, p, trigger->branch);
	}
}

VERIFIED_ALONE int scan_page_alone(CONTEXT *ctx, struct packet *p, const struct page *page)
{
	if (p && page)
		scan_page(ctx, p, page);
	return 0;
}

static long scan_later_page(__u32 index, struct round *round)
{
	const struct page *page = page_of(round->p, round->p->table, index + 1);

	if (page)
		scan_page_alone(round->ctx, round->p, page);
	return 0;
}

/* An inlined scan saves a call, and costs the verifier a tenth of its time. */
enum scanning { SCAN_ALONE, SCAN_INLINED };

/* Meets each branch of the BIFT p->table that p->bits trigger. */
static __always_inline void scan(CONTEXT *ctx, struct packet *p, const struct page *first, const enum scanning how)
{
	take_form(p, first);
	p->way = way_of(p->second_word & 0xfffff, first->seed);
	p->last_branch = 0;
	p->at.matched = 0;
	if (how == SCAN_INLINED)
		scan_page(ctx, p, first);
	else
		scan_page_alone(ctx, p, first);
	if (first->later && has_any_in_any_word(p, first->later)) {
		struct round round = { ctx, p };

		bpf_loop(first->pages - 1, scan_later_page, &round, 0);
	}
}
