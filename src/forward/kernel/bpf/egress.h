/* Leaving the domain. */
#pragma once

#include "choice.h"
#include "merge.h"
#include "tally.h"

static __always_inline void charge_entry(struct entry *entry, const struct packet *p)
{
	__u32 repeated_headers = (p->segments - 1) * (p->ip_bytes + sizeof(struct udphdr));

	__sync_fetch_and_add(&entry->packets, p->segments);
	__sync_fetch_and_add(&entry->bytes, p->length + repeated_headers);
}

static __always_inline int has_ttl_left(const struct packet *p)
{
	return (p->key.version == 4 ? p->ip.v4.ttl : p->ip.v6.hop_limit) > 1;
}

/* Counts a payload whose TTL or hop limit lets it go no further. */
static __always_inline int expires(struct entry *entry, const struct packet *p)
{
	if (has_ttl_left(p))
		return 0;
	__sync_fetch_and_add(&entry->ttl_expired, p->segments);
	add(COUNT_TTL_EXPIRED, p->segments);
	return 1;
}

/* Says whether this is the copy to deliver, of those that two ingresses or two trees may bring. */
static __always_inline int is_wanted_copy(CONTEXT *ctx, struct packet *p)
{
	int is_rtp = is_marked(p) && !(mark_of(p) & EPOCH_MASK);
	/* An ingress has one copy of what it numbers, but merges its RTP with the other ingress's. */
	int is_numbered = is_marked(p) && (is_rtp || !p->at.entering) && !segment_size(ctx) && read_number(ctx, p);
	enum choice choice = choose_ingress(p, is_rtp);
	if (choice == CHOICE_REFUSED || (choice == CHOICE_BESIDE && !is_numbered)) {
		add(COUNT_OTHER_INGRESS, p->segments);
		return 0;
	}
	return !is_numbered || is_first_copy(choice == CHOICE_TAKEN);
}

INLINED_IN_XDP int deliver_on(CONTEXT *ctx, struct packet *p, __u32 ifindex)
{
	if (!p)
		return 0;

	struct copy *copy = &p->copy;
	union {
		__u64 word;
		struct departure port;
	} out = { root(p, ROOT_DEPARTURE, ifindex & ~INWARD) };

	if (!out.word) {
		add(COUNT_LINK_DOWN, p->segments);
		return 0;
	}
	if (listed(p, ROLE_ON_LINK, ifindex & ~INWARD, p->key.version, &p->key.source)) {
		add(COUNT_SOURCE_ON_LINK, p->segments);
		return 0;
	}
	/* RFC 1112 section 6.4, RFC 2464 section 7. */
	__u32 group = p->key.version == 4 ? 0x5e000000 | (bpf_ntohl(p->key.group.words[0]) & 0x7fffff) :
					    bpf_ntohl(p->key.group.words[3]);

	*(__be16 *)&copy->ethernet[0] = p->key.version == 4 ? bpf_htons(0x0100) : 0x3333;
	*(__be16 *)&copy->ethernet[2] = bpf_htons(group >> 16);
	*(__be16 *)&copy->ethernet[4] = bpf_htons(group);
	__builtin_memcpy(&copy->ethernet[ETH_ALEN], out.port.mac, ETH_ALEN);
	*(__be16 *)&copy->ethernet[12] = payload_protocol(p);
	copy->ifindex = ifindex;
	copy->mtu = out.port.mtu;
	copy->counter = NO_COUNTER;
	copy->tunnel_length = copy->length = copy->is_marked = 0;
	return emit(ctx, p, COUNT_DELIVERED);
}

VERIFIED_ALONE int deliver_on_each(CONTEXT *ctx, struct packet *p, const struct list *ports, __u32 done)
{
	if (!p || !ports)
		return 0;
#pragma nounroll
	for (__u32 i = 0; i < ITEMS_PER_LIST && done + i < *(volatile __u32 *)&ports->total; i++)
		deliver_on(ctx, p, ports->items[i]);
	return 0;
}

static long deliver_on_later_ports(__u32 index, struct round *round)
{
	const struct list *ports = small_cell(round->id, index + 1);

	if (ports)
		deliver_on_each(round->ctx, round->p, ports, (index + 1) * ITEMS_PER_LIST);
	return 0;
}

static __always_inline int has_bad_label(const struct packet *p)
{
	__u32 label = bpf_ntohl(p->at.label[0]);

	return p->at.label_bytes && (!(label & BOTTOM_OF_STACK) || (!(label >> 12) && !is_marked(p)));
}

struct delivery {
	struct entry *entry;
	__u64 id;
	const struct list *ports; /* the first cell */
};

/* `p` must be from packet_in_hand(). */
static __always_inline struct delivery find_delivery(struct packet *p)
{
	p->key.label = bpf_ntohl(p->at.label[0]) >> 12;

	struct entry *entry = look_up(deliveries, &p->key);
	__u64 id = target_of(entry);

	if (!id) {
		p->probe = p->key;
		p->probe.source = (union address){};
		p->probe.source_length = 0;
		entry = look_up(deliveries, &p->probe);
		id = target_of(entry);
	}
	return (struct delivery){ entry, id, first_ports(p, id) };
}

static __always_inline int deliver(CONTEXT *ctx, struct packet *p, struct delivery to)
{
	struct entry *entry = to.entry;
	const struct list *ports = to.ports;

	if (!entry || !ports || !ports->total) {
		add(COUNT_NO_RECEIVER, p->segments);
		return 0;
	}
	if (!p->at.entering && expires(entry, p))
		return 0;
	tally(p, PLACE_DELIVERED);
	if (!is_wanted_copy(ctx, p))
		return 0;
	if (!p->at.entering) {
		send_staged(ctx, p);
		if (step_ttl(ctx, p, -1))
			return count(COUNT_SEND_FAILED);
	}
	charge_entry(entry, p);
	p->at.too_big = 0;
	if (ports->total == 1)
		deliver_on(ctx, p, ports->items[0]);
	else
		deliver_on_each(ctx, p, ports, 0);
	if (ports->total > ITEMS_PER_LIST) {
		struct round round = { ctx, p, to.id };

		bpf_loop((ports->total - 1) / ITEMS_PER_LIST, deliver_on_later_ports, &round, 0);
	}
	if (p->at.too_big)
		__sync_fetch_and_add(&entry->too_big, p->segments);
	return 0;
}
