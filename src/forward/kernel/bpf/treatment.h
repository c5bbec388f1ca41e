/* A flow's policer and its class of service, at the ingress. userspace/engine.rs has the same rules. */
#pragma once

#include "packet.h"

/* These two are as in bier::Treatment. */
#define BURST_NS 100000000
#define FRAMING_AND_HEADER 50

/* The cell rate algorithm: the entry is the time until which what has passed fills the rate. */
static __always_inline int is_within_rate(struct packet *p, const struct set *set)
{
	__u64 now = bpf_ktime_get_ns(), repeated = (p->segments - 1) * (p->ip_bytes + sizeof(struct udphdr));
	__u64 bytes = p->length + repeated + p->segments * (FRAMING_AND_HEADER + 8 * set->words);
	__u64 time = bytes * 8000000 / ((__u64)set->police << set->police_shift);

	p->probe = p->key;
	p->probe.purpose = KEY_POLICER;

	__u64 *until = look_up(ingresses, &p->probe);

	if (!until) {
		now += time;
		add_to_ingresses(&p->probe, &now);
	} else if (*until > now + BURST_NS) {
		return 0;
	} else if (*until < now) {
		*until = now + time;
	} else {
		__sync_fetch_and_add(until, time);
	}
	return 1;
}

/* Rewrites the payload's DSCP, from which every header on the way takes its class. */
VERIFIED_ALONE int set_dscp(CONTEXT *ctx, struct packet *p, __u32 dscp)
{
	if (!p)
		return -1;

	__u16 *word = (__u16 *)&p->ip, old = *word;

	p->dscp = dscp;
	p->at.punt = PUNT_NOT_YET;
	if (p->key.version == 6) {
		*word = (old & bpf_htons(0xf03f)) | bpf_htons(dscp << 6);
		return store_bytes(ctx, payload_offset(p), word, 2, BPF_F_RECOMPUTE_CSUM);
	}
	/* RFC 1624 equation 3. The header's sum stays as it was. */
	*word = (old & bpf_htons(0xff03)) | bpf_htons(dscp << 2);
	p->ip.v4.check = ~fold((__u32)(__u16)~p->ip.v4.check + (__u16)~old + *word);
	return store_bytes(ctx, payload_offset(p), &p->ip, CHANGING_BYTES, 0);
}
