/* One ingress at a time: which one an egress takes a flow from. userspace/ingresses.rs has the same rule. */
#pragma once

#include "packet.h"

/* Flags in an entry of `ingresses`, in the lowest bits of its time. */
#define RIVALLED (1 << 16) /* another ingress sends too, and the flow has a KEY_RIVALRY entry */
#define MERGING (1 << 17)  /* its last packet was marked as RTP */
#define TIME_BITS (~0x3ffffULL)

/* A rivalry is: when its period began, 12 bits in units of 2^26 ns; the low 8 bits of the rival's
 * BFIR-id; and the packets of the chosen ingress and of the rival, 22 bits each. */
#define PERIOD 15
#define COUNT_BITS 22
#define COUNT_MASK ((1 << COUNT_BITS) - 1)
#define SWITCHING (~0ULL)

enum choice { CHOICE_REFUSED, CHOICE_TAKEN, CHOICE_BESIDE };

static __always_inline __u32 age_of(__u64 rivalry, __u64 now)
{
	return ((now >> 32) - (rivalry >> 52)) & 0xfff;
}

/* Counts a packet of an ingress that is not the chosen one, and turns to it if it loses less. */
static __always_inline void count_rival(struct packet *p, __u64 *rivalry, __u64 *last, __u64 seen, __u64 mine)
{
	__u64 fresh = mine >> 32 << 52 | (mine & 0xff) << 2 * COUNT_BITS;

	if (!rivalry || !(seen & RIVALLED)) {
		if (rivalry)
			*rivalry = fresh;
		else
			add_to_ingresses(&p->probe, &fresh);
		__sync_fetch_and_or(last, RIVALLED);
		return;
	}
	if ((__u8)(*rivalry >> 2 * COUNT_BITS) != (__u8)mine)
		return;

	__u64 tally = __sync_fetch_and_add(rivalry, 1);
	__u32 chosen = tally >> COUNT_BITS & COUNT_MASK, rival = tally & COUNT_MASK;

	if (age_of(tally, mine) < PERIOD)
		return;
	if (chosen + 10 > rival || chosen * 20 > rival * 19) {
		*rivalry = fresh;
		return;
	}
	*rivalry = SWITCHING;
	*last = mine | RIVALLED;
}

/* The same for the ports of one ingress: a flow enters by one, and by another only after ingress-hold. */
VERIFIED_ALONE int is_chosen_port(__u32 ifindex)
{
	struct packet *p = packet_in_hand();
	__u16 port = ifindex;
	__u64 mine = bpf_ktime_get_ns() >> 10 << 16 | port;

	if (!p)
		return 0;
	p->probe = p->key;
	p->probe.purpose = KEY_ARRIVAL;

	__u64 *last = look_up(ingresses, &p->probe);

	if (!last && (!add_to_ingresses(&p->probe, &mine) || !(last = look_up(ingresses, &p->probe))))
		return 1;

	__u64 seen = *(volatile __u64 *)last;

	if ((__u16)seen == port) {
		*last = mine;
		return 1;
	}
	return (__s64)(mine - seen) >> 16 >= (__s64)root(p, ROOT_HOLD, 0) && __sync_val_compare_and_swap(last, seen, mine) == seen;
}

/* For a flow that is new, or has had more than one ingress. `mine` is what its entry would become. */
VERIFIED_ALONE int weigh_ingresses(__u64 *last, __u64 mine)
{
	struct packet *p = packet_in_hand();

	if (!p)
		return CHOICE_REFUSED;
	if (!last && (!add_to_ingresses(&p->key, &mine) || !(last = look_up(ingresses, &p->key))))
		return CHOICE_TAKEN;

	__u64 seen = *(volatile __u64 *)last, now = mine & TIME_BITS;
	int is_chosen = (__u16)seen == (__u16)mine;

	p->probe = p->key;
	p->probe.purpose = KEY_RIVALRY;

	/* Signed, for another CPU may have read the clock after this one. */
	__s64 silence = (__s64)(now - (seen & TIME_BITS)) >> 16, hold = root(p, ROOT_HOLD, (__u16)seen) ?: root(p, ROOT_HOLD, 0);
	__u64 *rivalry = look_up(ingresses, &p->probe);
	int is_switching = seen & RIVALLED && rivalry && *rivalry == SWITCHING;

	if (is_chosen) {
		if (is_switching && silence < hold)
			return CHOICE_REFUSED;
		if (seen & RIVALLED && rivalry && !is_switching && age_of(*rivalry, now) < 4 * PERIOD) {
			__sync_fetch_and_add(rivalry, 1 << COUNT_BITS);
			mine |= RIVALLED;
		}
	} else if (hold && silence < hold << is_switching) {
		if (mine & seen & MERGING)
			return CHOICE_BESIDE;
		if (!is_switching)
			count_rival(p, rivalry, last, seen, mine);
		return CHOICE_REFUSED;
	}
	*last = mine;
	return CHOICE_TAKEN;
}

/* Another ingress is taken only after ingress-hold with no packet delivered, so none is doubled.
 * CHOICE_BESIDE is for an RTP packet that may be merged with those of the chosen ingress.
 * `p` must be from packet_in_hand(). */
static __always_inline enum choice choose_ingress(struct packet *p, int is_marked_rtp)
{
	p->now = bpf_ktime_get_ns();

	__u64 mine = (p->now >> 10 << 16 & TIME_BITS) | (is_marked_rtp ? MERGING : 0) | (p->third_word & 0xffff);
	__u64 *last = look_up(ingresses, &p->key);

	if (!last || (*(volatile __u64 *)last & (RIVALLED | 0xffff)) != (__u16)mine)
		return weigh_ingresses(last, mine);
	*last = mine;
	return CHOICE_TAKEN;
}
