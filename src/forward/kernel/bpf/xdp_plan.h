/* Finding out whether XDP can make every copy of a packet. Until that is known nothing is counted or
 * changed, so a packet that is refused reaches tc as it came. */
#pragma once

#include "ingress.h"
#include "xdp_emit.h"

/* Some drivers put a header of their own before a frame. All have room for that and the usual headers. */
#define DRIVER_ROOM 16
#define USUAL_GROWTH 64
/* Bytes of requests. Past this the agent is far behind, and spare clones would cost more than tc does. */
#define LONGEST_BACKLOG (16 * (8 + sizeof(struct fanout_key)))

static __always_inline int refuse(struct packet *p)
{
	p->plan.so_far.is_refused = 1;
	return 1;
}

/* For an outlet that has a copy already. Says whether it now has too many. */
VERIFIED_ALONE int add_carry(struct fanout_key *fanout, __u64 carry)
{
	if (!fanout)
		return 1;
#pragma unroll
	for (int plane = 1; plane < FANOUT_PLANES; plane++) {
		fanout->planes[plane] ^= carry;
		carry &= ~fanout->planes[plane];
	}
	return carry != 0;
}

/* Returns its outlet. */
static __always_inline __u32 plan_copy(struct packet *p, __u32 ifindex, __u32 head, __u32 mtu)
{
	const struct xdp_link *link = link_with(LINK_SENDS, ifindex);

	if (!link || head > LONGEST_XDP_HEAD || head + p->length > (mtu ?: link->mtu))
		return refuse(p);

	__u32 outlet = link->outlet % OUTLETS;
	__u64 *planes = p->plan.so_far.fanout.planes, carry = 1ULL << outlet;

	planes[0] ^= carry;
	if (!(planes[0] & carry) && add_carry(&p->plan.so_far.fanout, carry))
		refuse(p);
	if (head > p->plan.so_far.longest_head)
		p->plan.so_far.longest_head = head;
	p->plan.so_far.outlet = outlet;
	p->plan.so_far.copies++;
	return outlet;
}

static __always_inline int plan_branch(struct packet *p, __u32 index)
{
	const struct branch *branch = match_branch(p, index);
	__u64 steps = p->plan.so_far.branches;

	if (!branch)
		return 0;
	if (steps >= MOST_BRANCHES)
		return refuse(p);

	struct step *step = &p->plan.step[AT_MOST(steps, MOST_BRANCHES - 1)];

	step->branch = index;
	p->plan.so_far.branches++;
	if (branch->action == ACTION_DECAP)
		return p->at.decap = 1;

	int sends = branch->action == ACTION_SEND && p->ttl;
	__u32 head = link_head(p);

	if (!sends || branch->tunnel || scope_of(branch) == SCOPE_WRAPPED) {
		p->plan.so_far.has_unusual_step = 1;
		head = head_of_copy(p, branch);
	}
	if (sends)
		step->outlet = plan_copy(p, branch->ifindex, head, branch->mtu);
	return 0;
}

static __always_inline void meet_branch(struct xdp_md *ctx, struct packet *p, __u32 index)
{
	KEEP(ctx);
	plan_branch(p, index);
}

/* Says whether it was the last. */
static __always_inline int plan_set(struct xdp_md *ctx, struct packet *p, __u64 tree, __u32 index)
{
	const struct set *set = load_set(p, tree, index);
	const struct page *first = set ? finish_header(p, set, root(p, ROOT_BIFT, set->bift_id)) : 0;
	__u32 first_branch = p->plan.so_far.branches;

	if (!set || !first || set->total > MOST_SETS)
		return refuse(p);
	scan(ctx, p, first, SCAN_ALONE);
	if (!p->at.matched)
		return refuse(p);

	typeof(p->plan.set[0]) *planned = &p->plan.set[AT_MOST(index, MOST_SETS - 1)];

	planned->table = p->table;
	planned->first_branch = first_branch;
	planned->end = p->plan.so_far.branches;
	p->plan.so_far.sets++;
	p->plan.so_far.needs_treatment |= needs_treatment(set);
	return index + 1 >= set->total;
}

VERIFIED_ALONE int plan_set_alone(struct xdp_md *ctx, struct packet *p, __u64 tree, __u32 index)
{
	return !p || plan_set(ctx, p, tree, index);
}

VERIFIED_ALONE int plan_later_sets(struct xdp_md *ctx, struct packet *p, __u64 tree)
{
#pragma nounroll
	for (__u32 set = 1; set < MOST_SETS; set++)
		if (plan_set_alone(ctx, p, tree, set))
			break;
	return 0;
}

static __always_inline void plan_tree(struct xdp_md *ctx, struct packet *p, __u64 tree)
{
	begin_header(p);
	if (!plan_set(ctx, p, tree, 0))
		plan_later_sets(ctx, p, tree);
}

VERIFIED_ALONE int plan_ports(struct packet *p, const struct list *ports, __u32 done)
{
	if (!p || !ports)
		return 0;
#pragma nounroll
	for (__u32 i = 0; i < ITEMS_PER_LIST && done + i < *(volatile __u32 *)&ports->total; i++)
		plan_copy(p, ports->items[i], 0, 0);
	return 0;
}

static long plan_later_ports(__u32 index, struct round *round)
{
	return plan_ports(round->p, small_cell(round->id, index + 1), (index + 1) * ITEMS_PER_LIST);
}

VERIFIED_ALONE int plan_later_cells(struct packet *p, __u64 id, __u32 ports)
{
	struct round round = { 0, p, id };

	return bpf_loop((ports - 1) / ITEMS_PER_LIST, plan_later_ports, &round, 0);
}

static __always_inline struct delivery plan_delivery(struct xdp_md *ctx, struct packet *p)
{
	if ((p->at.payload ?: parse_payload(ctx, p)) != PAYLOAD_FLOW || has_bad_label(p)) {
		refuse(p);
		return (struct delivery){};
	}

	struct delivery to = find_delivery(p);

	if (to.ports && to.ports->total == 1)
		plan_copy(p, to.ports->items[0], 0, 0);
	else
		plan_ports(p, to.ports, 0);
	if (to.ports && to.ports->total > ITEMS_PER_LIST)
		plan_later_cells(p, to.id, to.ports->total);
	return to;
}

/* Until the agent has built a fan-out, one that has every outlet often enough stands in for it. */
static __always_inline void *find_stand_in(const struct fanout_key *wanted)
{
	struct fanout_key every = {};
	__u64 higher = 0;
	__u8 nothing = 0;

	if (!bpf_map_lookup_elem(&asked, wanted) && !bpf_map_update_elem(&asked, wanted, &nothing, BPF_NOEXIST) &&
	    bpf_ringbuf_output(&requests, (void *)wanted, sizeof(*wanted), 0))
		bpf_map_delete_elem(&asked, wanted);
	if (bpf_ringbuf_query(&requests, BPF_RB_AVAIL_DATA) > LONGEST_BACKLOG)
		return 0;
#pragma unroll
	for (int plane = FANOUT_PLANES - 1; plane >= 0; plane--) {
		higher |= wanted->planes[plane];
		every.planes[plane] = higher ? ~0ULL : 0;
	}
	return bpf_map_lookup_elem(&fanouts, &every);
}

/* Gives the frame the length of the longest copy, so that most need no more changing. Only trying tells
 * whether there is room. */
static __always_inline int make_room(struct xdp_md *ctx, struct packet *p)
{
	int growth = p->plan.so_far.longest_head - p->at.head;

	if (growth > USUAL_GROWTH ? bpf_xdp_adjust_head(ctx, -growth - DRIVER_ROOM) || bpf_xdp_adjust_head(ctx, DRIVER_ROOM) :
				    growth && bpf_xdp_adjust_head(ctx, -growth))
		return 0;
	p->at.head += growth;
	return 1;
}

VERIFIED_ALONE int redirect_to_stand_in(const struct packet *p)
{
	if (!p)
		return XDP_ABORTED;

	struct fanout_key key = p->plan.so_far.fanout;
	void *devices = find_stand_in(&key);

	return devices ? bpf_redirect_map(devices, 0, BPF_F_BROADCAST) : XDP_ABORTED;
}

static __always_inline int redirect_to_many(const struct packet *p)
{
	void *devices = bpf_map_lookup_elem(&fanouts, &p->plan.so_far.fanout);

	return devices ? bpf_redirect_map(devices, 0, BPF_F_BROADCAST) : redirect_to_stand_in(p);
}

/* Says whether the plan can be carried out, and if so tells the kernel where the clones go. */
static __always_inline int settle_plan(struct xdp_md *ctx, struct packet *p)
{
	__u32 copies = p->plan.so_far.copies;

	return !p->plan.so_far.is_refused && copies &&
	       (copies == 1 ? bpf_redirect_map(&outlets, p->plan.so_far.outlet, 0) : redirect_to_many(p)) == XDP_REDIRECT &&
	       make_room(ctx, p);
}
