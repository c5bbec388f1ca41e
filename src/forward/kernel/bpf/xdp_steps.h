/* Taking the branches that a plan lists. The usual ones have a way with no calls. */
#pragma once

#include "xdp_emit.h"

static __always_inline int are_usual(const struct packet *p)
{
	return !p->plan.so_far.has_unusual_step && !p->at.tag && p->words == COMMON_WORDS && keeps_its_class(p);
}

static __always_inline int take_usual_step(struct packet *p, __u32 number)
{
	struct step step = p->plan.step[AT_MOST(number, MOST_BRANCHES - 1)];
	const struct branch *branch = branch_of(p, p->table, step.branch);

	if (!branch)
		return count(COUNT_SEND_FAILED);
	if (branch->action != ACTION_DECAP)
		return queue_plain_copy(p, branch, step.outlet, COMMON_WORDS);
	charge(branch->counter, 1, p->length);
	return 0;
}

VERIFIED_ALONE int take_usual_steps(struct packet *p, __u32 first, __u32 end)
{
	if (!p)
		return 0;
#pragma nounroll
	for (__u32 i = 0; i < MOST_BRANCHES && first + i < end; i++)
		take_usual_step(p, first + i);
	return 0;
}

VERIFIED_ALONE int take_any_steps(struct xdp_md *ctx, struct packet *p, __u32 first, __u32 end)
{
	if (!p)
		return 0;
#pragma nounroll
	for (__u32 i = 0; i < MOST_BRANCHES && first + i < end; i++)
		take_branch(ctx, p, p->plan.step[AT_MOST(first + i, MOST_BRANCHES - 1)].branch);
	return 0;
}

/* Those of the only set. */
static __always_inline int take_steps(struct xdp_md *ctx, struct packet *p)
{
	__u32 end = p->plan.so_far.branches;

	if (!are_usual(p))
		return take_any_steps(ctx, p, 0, end);
	return end == 1 ? take_usual_step(p, 0) : take_usual_steps(p, 0, end);
}
