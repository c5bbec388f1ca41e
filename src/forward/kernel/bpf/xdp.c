/* Forwarding in the driver, by the same rules as at tc. What XDP cannot do whole, or is wrong in any
 * way, is passed up unchanged for bier.c to forward or to count. scripts/build-bpf compiles this into
 * xdp.o. */
#define IN_XDP

#include "header.h"
#include "original.h"
#include "xdp_plan.h"
#include "xdp_steps.h"
#include "xdp_veth.h"

enum reading { READ_REFUSED, READ_PLANNED, READ_UNWRAPPED };

/* Plans the copies of the BIER packet at p->at.head. */
static __always_inline enum reading plan_received(struct xdp_md *ctx, struct packet *p, const enum scanning how)
{
	if (load_header(ctx, p))
		return READ_REFUSED;

	const struct page *first = find_bift(p);

	if (!first || fault_in_header(ctx, p, first))
		return READ_REFUSED;
	if (ends_here(p))
		return READ_UNWRAPPED;
	if (proto_of(p) == PROTO_OAM || is_tunnel_of_oam(ctx, p) || fault_behind_header(ctx, p))
		return READ_REFUSED;
	scan(ctx, p, first, how);
	return READ_PLANNED;
}

VERIFIED_ALONE int plan_unwrapped(struct xdp_md *ctx, struct packet *p)
{
	if (!p)
		return READ_REFUSED;
	p->at.unwrapped = 1;
	p->at.form = FORM_MPLS;
	return plan_received(ctx, p, SCAN_ALONE);
}

/* Says whether the packet is a sound routed copy, and if so moves on to its BIER header. */
VERIFIED_ALONE int open_routed(struct xdp_md *ctx, struct packet *p, __u32 arrival)
{
	struct udphdr udp;

	if (!p || !is_routed_copy(ctx, p, &udp) || !is_admitted(p, arrival) || has_bad_udp_header(p, &udp) ||
	    has_bad_ip_checksum(ctx, p) || (udp.check && !has_good_udp_checksum(ctx, p, &udp)))
		return 0;
	p->at.head = p->ip_bytes + sizeof(udp);
	p->at.form = FORM_MPLS;
	return 1;
}

static __always_inline int finish_checksum(struct xdp_md *ctx, struct packet *p)
{
	struct udphdr udp;

	if (!is_left_unfinished(ctx, p, &udp))
		return 0;
	udp.check = (__u16)~sum_part(ctx, p, p->ip_bytes, p->length - p->ip_bytes) ?: 0xffff;
	return bpf_xdp_store_bytes(ctx, checksum_offset(p), &udp.check, sizeof(udp.check));
}

VERIFIED_ALONE int impose_set(struct xdp_md *ctx, struct packet *p, __u64 tree, __u32 index)
{
	if (!p)
		return 0;

	const struct set *set = load_set(p, tree, index);
	typeof(p->plan.set[0]) *planned = &p->plan.set[AT_MOST(index, MOST_SETS - 1)];
	const struct page *first = set ? finish_header(p, set, planned->table) : 0;

	if (!first)
		return 0;
	take_form(p, first);
	if (are_usual(p))
		return take_usual_steps(p, planned->first_branch, planned->end);
	return take_any_steps(ctx, p, planned->first_branch, planned->end);
}

VERIFIED_ALONE int impose_sets(struct xdp_md *ctx, struct packet *p, __u64 tree)
{
	if (!p)
		return 0;
	if (p->plan.so_far.needs_treatment && !treat(ctx, tree))
		return p->at.decap = 0;
#pragma nounroll
	for (__u32 set = 0; set < MOST_SETS && set < *(volatile __u32 *)&p->plan.so_far.sets; set++)
		impose_set(ctx, p, tree, set);
	return 0;
}

/* Says whether XDP may take a LAN's packet. A flow with packets in the slow path must follow them. */
static __always_inline int may_enter(struct xdp_md *ctx, struct packet *p, const struct entry *flow, __u64 arrival)
{
	return !flow->queued && has_ttl_left(p) && is_allowed_source(ctx, p) && !is_original_wanted(ctx, p) &&
	       (!(arrival & ARRIVAL_SHARES_SOURCES) || is_chosen_port(arrival_port(ctx)));
}

static __always_inline int enter(struct xdp_md *ctx, struct packet *p, __u64 tree)
{
	finish_checksum(ctx, p);
	step_ttl(ctx, p, -1);
	/* Planning has left the header of the last set in place. */
	if (p->plan.so_far.sets == 1 && !p->plan.so_far.needs_treatment)
		return take_steps(ctx, p);
	return impose_sets(ctx, p, tree);
}

static __always_inline int plan_bier(struct xdp_md *ctx, struct packet *p, int is_veth)
{
	if (is_veth && carries_unfinished_checksum(ctx, payload_offset(p)))
		return 0;

	enum reading reading = plan_received(ctx, p, SCAN_INLINED);

	return (reading == READ_UNWRAPPED ? plan_unwrapped(ctx, p) : reading) == READ_PLANNED;
}

static __always_inline int receive(struct xdp_md *ctx, struct packet *p)
{
	if (p->is_examining)
		begin_tally(p, counted_tag(p->second_word, p->third_word));
	count(COUNT_RECEIVED);
	tally(p, PLACE_ARRIVED | arrival_port(ctx));
	return take_steps(ctx, p);
}

/* Says whether the plan could be carried out. `tree` is 0 unless the packet enters here. */
static __always_inline int make_copies(struct xdp_md *ctx, struct packet *p, __u64 tree)
{
	if (!settle_plan(ctx, p))
		return 0;
	p->plan.serial++;
	if (tree)
		enter(ctx, p, tree);
	else
		receive(ctx, p);
	return 1;
}

VERIFIED_ALONE int make_copies_and_deliver(struct xdp_md *ctx, __u64 tree)
{
	struct packet *p = packet_in_hand();

	if (!p)
		return 0;

	struct delivery to = plan_delivery(ctx, p);

	if (!make_copies(ctx, p, tree))
		return 0;
	if (p->at.decap)
		deliver(ctx, p, to);
	return 1;
}

static __always_inline int carry_out(struct xdp_md *ctx, struct packet *p, __u64 tree)
{
	return p->at.decap ? make_copies_and_deliver(ctx, tree) : make_copies(ctx, p, tree);
}

/* Returns the flow's tree, or 0 if XDP may not take the packet. */
static __always_inline __u64 plan_entering(struct xdp_md *ctx, struct packet *p, __u64 arrival, struct entry **flow)
{
	note_vpn_and_tag(p, arrival);

	__u64 tree = find_flow(p, flow);

	if (!*flow || !tree || !may_enter(ctx, p, *flow, arrival))
		return 0;
	plan_tree(ctx, p, tree);
	return tree;
}

static __always_inline int is_addressed_to(const struct xdp_link *link, const struct ethhdr *ethernet)
{
	return *(__u32 *)link->mac == *(__u32 *)ethernet->h_dest && *(__u16 *)&link->mac[4] == *(__u16 *)&ethernet->h_dest[4];
}

static __always_inline int is_bier(__be16 protocol)
{
	return protocol == bpf_htons(ETH_P_BIER) || protocol == bpf_htons(ETH_P_MPLS_UC);
}

/* Says whether the frame has been dealt with. */
static __always_inline int take(struct xdp_md *ctx, struct packet *p, __be16 protocol, int is_veth)
{
	if (!is_bier(protocol) && protocol != bpf_htons(ETH_P_IP) && protocol != bpf_htons(ETH_P_IPV6))
		return 0;

	__u64 arrival = root(p, ROOT_ARRIVAL, arrival_port(ctx));

	p->at = (struct progress){};
	p->plan.so_far = (typeof(p->plan.so_far)){};
	p->segments = 1;
	p->is_examining = is_examining();
	if (is_bier(protocol)) {
		p->at.form = protocol == bpf_htons(ETH_P_BIER) ? FORM_ETHERNET : FORM_MPLS;
		if (!(arrival & ARRIVAL_CORE))
			return 0;
	} else if (read_ip(ctx, p, protocol) == PAYLOAD_FLOW) {
		struct entry *flow;
		__u64 tree = arrival & ARRIVAL_SOURCES ? plan_entering(ctx, p, arrival, &flow) : 0;

		if (!tree || !carry_out(ctx, p, tree))
			return 0;
		count_entering(flow, p);
		return 1;
	} else if (p->at.payload != PAYLOAD_OTHER_IP || !open_routed(ctx, p, arrival)) {
		return 0;
	}
	return plan_bier(ctx, p, is_veth) && carry_out(ctx, p, 0);
}

static __always_inline int forward(struct xdp_md *ctx)
{
	const struct xdp_link *link = link_with(LINK_TAKES, arrival_port(ctx));
	const struct ethhdr *ethernet = in_place(ctx, 0, ETH_HLEN);
	struct packet *p = packet_in_hand();

	if (!link || !ethernet || !p || !(ethernet->h_dest[0] & 1 || is_addressed_to(link, ethernet)) ||
	    !take(ctx, p, ethernet->h_proto, link->flags & LINK_IS_VETH))
		return XDP_PASS;
	count(COUNT_XDP);
	count_port(arrival_port(ctx), 1);
	if (p->at.tag)
		compare_drops(p, 1);

	__u32 *serial = in_place(ctx, 0, 4);

	if (!serial || !p->plan.so_far.emitted)
		return XDP_DROP;
	*serial = p->plan.serial;
	return XDP_REDIRECT;
}

/* Hands a BIER frame to the CPU of its entropy. An echo stays, or it would wait behind traffic. */
static __always_inline int spread(struct xdp_md *ctx)
{
	const struct xdp_link *link = link_with(LINK_SPREADS, arrival_port(ctx));

	if (!link)
		return 0;

	const struct ethhdr *ethernet = in_place(ctx, 0, ETH_HLEN + HEADER_BYTES);
	__u32 zero = 0;
	const struct spread_cpus *all = bpf_map_lookup_elem(&spread_cpus, &zero);
	struct spread_count *passed = bpf_map_lookup_elem(&spread_counts, &zero);

	if (!ethernet || !all || !passed || !is_bier(ethernet->h_proto))
		return 0;

	const __be32 *header = (void *)(ethernet + 1);
	__u64 hash = (__u32)((bpf_ntohl(header[1]) & 0xfffff) * 0x9e3779b1);

	if ((ethernet->h_proto == bpf_htons(ETH_P_MPLS_UC) && !looks_like_bier(header)) ||
	    (bpf_ntohl(header[2]) >> 16 & 0x3f) == PROTO_OAM ||
	    (link->flags & LINK_IS_VETH && carries_unfinished_checksum(ctx, ETH_HLEN)) ||
	    bpf_redirect_map(&cpus, all->ids[AT_MOST(hash * all->total >> 32, SPREAD_CPUS - 1)], 0) != XDP_REDIRECT)
		return 0;
	passed->given++;
	return 1;
}

SEC("xdp")
int in_driver(struct xdp_md *ctx)
{
	return spread(ctx) ? XDP_REDIRECT : forward(ctx);
}

/* On the CPU that spread() chose. What this passes up reaches tc there too. */
SEC("xdp/cpumap")
int after_spread(struct xdp_md *ctx)
{
	__u32 zero = 0;
	struct spread_count *passed = bpf_map_lookup_elem(&spread_counts, &zero);

	if (passed)
		passed->taken++;
	return forward(ctx);
}

char LICENSE[] SEC("license") = "MIT";
