/* Transit in the driver. What is not plain transit, or is wrong in any way, is passed up unchanged
 * for bier.c to forward or to count. scripts/build-bpf compiles this into xdp.o. */
#include "tally.h"
#include "xdp_maps.h"

struct frame {
	union {
		__u8 macs[12];
		/* From `transit` to `finish_copy`. */
		struct {
			__u32 fanout;
			__u32 words;
		} __attribute__((packed));
	};
	__be16 ethertype;
	__be32 header[3];
} __attribute__((packed));

struct scan {
	struct xdp_md *context;
	struct fanout_key key;
	__u32 way;
};

#define START(context) ((void *)(long)(context)->data)
#define END(context) ((void *)(long)(context)->data_end)

/* Returns the branches, or all ones if one cannot be named. */
VERIFIED_ALONE __u64 branches_on(struct xdp_md *context, const struct page *page, __u32 way)
{
	__u64 branches = 0;

	if (!page)
		return ~0ULL;
#pragma nounroll
	for (__u32 i = 0; i < TRIGGERS_PER_PAGE && i < *(volatile __u32 *)&page->triggers; i++) {
		const struct trigger *trigger = &page->trigger[i];
		__u64 *word = START(context) + sizeof(struct frame) + 8 * (trigger->word % MAX_WORDS);
		__u32 branch = trigger->branch - page->pages;

		if ((void *)(word + 1) > END(context))
			return ~0ULL;
		if (*word & trigger->mask && trigger->ways >> (way & 63) & 1)
			branches |= branch < FANOUT_BRANCHES ? 1ULL << branch : ~0ULL;
	}
	return branches;
}

static long scan_later_page(__u32 index, struct scan *scan)
{
	scan->key.branches |= branches_on(scan->context, large_cell(scan->key.table, index + 1), scan->way);
	return 0;
}

VERIFIED_ALONE int frame_has_any(struct xdp_md *context, __u32 words, __u64 mask)
{
	const __u64 *bits = START(context) + sizeof(struct frame);

#pragma nounroll
	for (__u32 word = 0; word < MAX_WORDS && word < words && (void *)(bits + 1) <= END(context); word++)
		if (*bits++ & mask)
			return 1;
	return 0;
}

/* A veth leaves a local sender's UDP checksum to be finished later, and XDP would forget that. Such a
 * checksum holds only the sum of the pseudo-header. */
VERIFIED_ALONE int has_unfinished_checksum(struct xdp_md *context, __u32 head)
{
	struct iphdr *v4 = START(context) + sizeof(struct frame) + AT_MOST(head, 8 * MAX_WORDS + MARKED_LABEL_BYTES);
	struct ipv6hdr *v6 = (void *)v4;
	__u64 sum = bpf_htons(IPPROTO_UDP);
	struct udphdr *udp;

	if ((void *)(v4 + 1) > END(context))
		return 0;
	if (v4->version == 4) {
		udp = (void *)v4 + 4 * v4->ihl;
		sum += (__u64)v4->saddr + v4->daddr;
	} else {
		udp = (void *)(v6 + 1);
		if ((void *)udp > END(context))
			return 0;
		for (int i = 0; i < 4; i++)
			sum += (__u64)v6->saddr.in6_u.u6_addr32[i] + v6->daddr.in6_u.u6_addr32[i];
	}
	return (void *)(udp + 1) <= END(context) && fold(sum + udp->len) == udp->check;
}

static __always_inline int ask_for(const struct fanout_key *key)
{
	__u8 nothing = 0;

	if (!bpf_map_lookup_elem(&asked, key) && !bpf_map_update_elem(&asked, key, &nothing, BPF_NOEXIST) &&
	    bpf_ringbuf_output(&requests, (void *)key, sizeof(*key), 0))
		bpf_map_delete_elem(&asked, key);
	return XDP_PASS;
}

static __always_inline void tally_frame(const struct frame *frame, __u32 place)
{
	__u32 tag = is_examining() ? counted_tag(bpf_ntohl(frame->header[1]), bpf_ntohl(frame->header[2])) : 0;

	if (tag)
		add_to_tally(tag, place, 1);
}

SEC("xdp")
int transit(struct xdp_md *context)
{
	struct frame *frame = START(context);

	if ((void *)(frame + 1) > END(context))
		return XDP_PASS;

	int is_mpls = frame->ethertype == bpf_htons(ETH_P_MPLS_UC);

	if (!is_mpls && frame->ethertype != bpf_htons(ETH_P_BIER))
		return XDP_PASS;

	__u32 ifindex = context->ingress_ifindex;
	const struct xdp_port *port = bpf_map_lookup_elem(&xdp_ports, &ifindex);

	if (!port || *(__u32 *)port->mac != *(__u32 *)frame->macs || *(__u16 *)&port->mac[4] != *(__u16 *)&frame->macs[4])
		return XDP_PASS;

	__u32 first_word = bpf_ntohl(frame->header[0]), second_word = bpf_ntohl(frame->header[1]);
	struct scan scan = { context, { root(ROOT_BIFT, first_word >> 12) } };
	const struct page *first = large_cell(scan.key.table, 0);

	/* The version, which is 0, lies just above the BSL. */
	if (!first || first->mpls != is_mpls || (second_word >> 20 & 0xff) != first->bsl || (first_word & 0xff) < 2 ||
	    (is_mpls && (!(first_word & BOTTOM_OF_STACK) || second_word >> 28 != MPLS_NIBBLE)))
		return XDP_PASS;

	__u32 words = 1 << first->bsl >> 1, length = END(context) - START(context) - ETH_HLEN;
	__u32 proto = bpf_ntohl(frame->header[2]) >> 16 & 0x3f;
	__u32 head = 8 * words + (proto == PROTO_UPSTREAM_LABEL ? 4 : 0);

	if (proto == PROTO_DOWNSTREAM_LABEL || proto == PROTO_OAM || length < HEADER_BYTES + head ||
	    (port->is_veth && (has_unfinished_checksum(context, head) ||
			       (proto == PROTO_UPSTREAM_LABEL && has_unfinished_checksum(context, head + 4)))))
		return XDP_PASS;
	scan.way = way_of(second_word & 0xfffff, first->seed);
	scan.key.branches = branches_on(context, first, scan.way);
	if (first->later && frame_has_any(context, words, first->later))
		bpf_loop(first->pages - 1, scan_later_page, &scan, 0);
	if (!scan.key.branches || !~scan.key.branches)
		return XDP_PASS;

	const struct fanout *fanout = bpf_map_lookup_elem(&fanouts, &scan.key);

	if (!fanout)
		return ask_for(&scan.key);

	void *devices = bpf_map_lookup_elem(&device_maps, &fanout->devices);
	int is_single = !(scan.key.branches & (scan.key.branches - 1));

	if (!devices || length > fanout->mtu ||
	    bpf_redirect_map(devices, 0, is_single ? 0 : BPF_F_BROADCAST) != XDP_REDIRECT)
		return XDP_PASS;
	frame->fanout = fanout->id;
	frame->words = words;
	frame->header[0] = bpf_htonl(((first_word & 0xfff) | BOTTOM_OF_STACK) - 1);
	frame->header[1] = bpf_htonl(first->nibble << 28 | (second_word & 0x0fffffff));
	count(COUNT_RECEIVED);
	count(COUNT_XDP);
	tally_frame(frame, PLACE_ARRIVED | ifindex);
	return XDP_REDIRECT;
}

/* Runs on each copy, once the kernel has made it. */
SEC("xdp/devmap")
int finish_copy(struct xdp_md *context)
{
	struct frame *frame = START(context);
	__u64 *bits = (void *)(frame + 1);
	void *end = END(context);

	if ((void *)bits > end)
		return XDP_DROP;

	struct copy_key key = { frame->fanout, context->egress_ifindex };
	const struct branch *branch = bpf_map_lookup_elem(&copies, &key);

	if (!branch) {
		count(COUNT_SEND_FAILED);
		return XDP_DROP;
	}
#pragma nounroll
	for (__u32 word = 0; word < MAX_WORDS && word < frame->words && (void *)(bits + 1) <= end; word++)
		*bits++ &= branch->keep[word];
	*(__u64 *)frame->macs = *(__u64 *)branch->macs;
	*(__u32 *)&frame->macs[8] = *(__u32 *)&branch->macs[8];
	frame->header[0] |= bpf_htonl(branch->bift_id << 12);
	charge(branch->counter, 1, end - (void *)frame);
	count(COUNT_SENT);
	tally_frame(frame, PLACE_TAKEN | branch->counter);
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "MIT";
