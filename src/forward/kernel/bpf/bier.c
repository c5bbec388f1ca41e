/* BIER and BIER-TE forwarding at tc ingress. scripts/build-bpf compiles this into bier.o. */
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "echo.h"
#include "enter.h"
#include "framing.h"
#include "header.h"
#include "leave.h"
#include "local.h"
#include "oam.h"
#include "original.h"

/* From receive(): the packet was a detour's tunnel, and another BIER header follows. */
#define UNWRAPPED (TC_ACT_VALUE_MAX + 1)

MAP(witness, ARRAY, 4, sizeof(struct witness), 1, 0);

static __always_inline int drop(enum count cause)
{
	count(cause);
	return TC_ACT_SHOT;
}

/* Checks the BIER header at p->at.head (RFC 8296 section 2) and makes the copies. `refusal` is why
 * BIER is not accepted from here, or 0. Other MPLS traffic is left to the stack. */
VERIFIED_ALONE int receive(struct __sk_buff *skb, struct packet *p, __u32 refusal)
{
	if (!p)
		return TC_ACT_UNSPEC;

	__be32 *header = p->copy.header;
	__u32 head = p->at.head;
	int is_mpls = p->at.form == FORM_MPLS, is_routed = head != 0;

	if (load_header(skb, p))
		return is_mpls && refusal ? TC_ACT_UNSPEC : drop(refusal ?: COUNT_MALFORMED);

	__u32 first_word = bpf_ntohl(header[0]), fault;


	if (p->is_examining)
		begin_tally(p, counted_tag(bpf_ntohl(header[1]), bpf_ntohl(header[2])));

	const struct page *first = refusal ? 0 : find_bift(p);

	if (!first) {
		/* A probe of the path's MTU is all zeros, and needs no Port Unreachable. */
		if (is_mpls && !looks_like_bier(header))
			return is_routed && !refusal && !first_word ? TC_ACT_SHOT : TC_ACT_UNSPEC;
		if (!looks_like_echo(header))
			count(refusal ?: COUNT_UNKNOWN_BIFT_ID);
		return is_mpls && !is_routed ? TC_ACT_UNSPEC : TC_ACT_SHOT;
	}
	if (skb->gso_size)
		return drop(COUNT_COALESCED);
	if ((fault = fault_in_header(skb, p, first)))
		return drop(fault);
	if (ends_here(p))
		return UNWRAPPED;
	if (proto_of(p) == PROTO_OAM) {
		if (take_echo(skb, p, head))
			return TC_ACT_STOLEN;
		queue_oam(skb, ETH_HLEN + head, 0);
		/* The last hop of a trace, and a reply that is passed back by hand, are no lost traffic. */
		if ((first_word & 0xff) <= 1 || !has_any_in_any_word(p, ~0ULL))
			return TC_ACT_STOLEN;
	}
	/* A reply retraces its request's way, so the routers along a detour must see the request too. */
	if (is_tunnel_of_oam(skb, p))
		queue_oam(skb, payload_offset(p), 1);
	if ((fault = fault_behind_header(skb, p)))
		return drop(fault);
	count(COUNT_RECEIVED);
	if (proto_of(p) != PROTO_OAM)
		count_port(skb->ifindex, 0);
	tally(p, PLACE_ARRIVED | skb->ifindex);
	replicate(skb, p, first, SCAN_INLINED);
	return TC_ACT_STOLEN;
}

/* Looks at an IP packet that is no flow's, in case it is a routed copy for this router. */
VERIFIED_ALONE int receive_routed(struct __sk_buff *skb, struct packet *p, __u32 arrival)
{
	struct udphdr udp;

	if (!p || !is_routed_copy(skb, p, &udp))
		return TC_ACT_UNSPEC;

	int admitted = is_admitted(p, arrival);

	if (admitted && !skb->gso_size) {
		if (has_bad_udp_header(p, &udp))
			return drop(COUNT_MALFORMED);
		if (has_bad_checksum(skb, p, &udp))
			return drop(COUNT_BAD_CHECKSUM);
	}
	p->at.head = p->ip_bytes + sizeof(udp);
	p->at.form = FORM_MPLS;
	return receive(skb, p, admitted ? 0 : COUNT_NOT_ADMITTED);
}

static __always_inline int forward(struct __sk_buff *skb, struct packet *p, __u64 arrival)
{
	int verdict = TC_ACT_STOLEN;

	p->at = (struct progress){};
	p->segments = 1;
	if (skb->protocol == bpf_htons(ETH_P_BIER) || skb->protocol == bpf_htons(ETH_P_MPLS_UC)) {
		p->at.form = skb->protocol == bpf_htons(ETH_P_BIER) ? FORM_ETHERNET : FORM_MPLS;
		verdict = receive(skb, p, arrival & ARRIVAL_CORE ? 0 : COUNT_NOT_CORE);
	} else {
		enum payload payload = read_ip(skb, p, skb->protocol);

		if (payload == PAYLOAD_OTHER_IP)
			verdict = receive_routed(skb, p, arrival);
		else if (payload != PAYLOAD_FLOW || !(arrival & ARRIVAL_SOURCES) || !enter(skb, arrival))
			return TC_ACT_UNSPEC;
	}
	if (verdict == UNWRAPPED) {
		p->at.unwrapped = 1;
		p->at.form = FORM_MPLS;
		verdict = receive(skb, p, 0);
	}
	if (verdict != TC_ACT_STOLEN)
		return verdict;
	if (p->at.entering && is_original_wanted(skb, p))
		return restore(skb, p) ? drop(COUNT_SEND_FAILED) : TC_ACT_UNSPEC;
	if (!p->at.entering && p->at.decap && proto_of(p) != PROTO_OAM)
		leave(skb);
	if (p->at.staged & INWARD)
		send_staged(skb, p);
	return p->at.staged ? bpf_redirect(p->at.staged, 0) : TC_ACT_STOLEN;
}

static __always_inline int take(struct __sk_buff *skb)
{
	__u32 protocol = bpf_ntohs(skb->protocol), zero = 0;

	if (protocol != ETH_P_BIER && protocol != ETH_P_MPLS_UC && protocol != ETH_P_IP && protocol != ETH_P_IPV6 &&
	    !is_tag(skb->protocol))
		return TC_ACT_UNSPEC;
	/* PACKET_LOOPBACK is the stack's own copy of what a program sends. */
	if (skb->pkt_type == PACKET_OTHERHOST || skb->pkt_type == PACKET_LOOPBACK ||
	    (skb->mark & ~0xffff) == INWARD_MARK || (skb->vlan_present && skb->vlan_tci & VLAN_ID))
		return TC_ACT_UNSPEC;

	struct packet *p = packet_in_hand();
	__u64 arrival = p ? root(p, ROOT_ARRIVAL, skb->ifindex) : 0;
	struct witness *watched = bpf_map_lookup_elem(&witness, &zero);

	if (!arrival || !p || !watched)
		return TC_ACT_UNSPEC;
	if (arrival & ARRIVAL_BARE ? !lend_header(skb) : skb->vlan_present && !remove_tags(skb))
		return TC_ACT_UNSPEC;
	if (watched->ifindex == skb->ifindex && is_of_interest(skb, ETH_HLEN, skb->protocol))
		__sync_fetch_and_add(&watched->frames, 1);
	/* Another filter can feed a copy back in on this CPU before the original is done with. */
	if (p->busy) {
		count(COUNT_QUEUE_FULL);
		return TC_ACT_UNSPEC;
	}
	p->busy = 1;
	p->is_examining = is_examining();

	int verdict = forward(skb, p, arrival);

	if (p->at.tag)
		compare_drops(p, 1);
	p->busy = 0;
	return verdict;
}

SEC("classifier")
int bierd(struct __sk_buff *skb)
{
	int is_from_router = skb->tc_index == FROM_ROUTER;

	/* Copies would keep it, even across a veth. */
	if (is_from_router)
		skb->tc_index = 0;

	int verdict = take(skb);

	return verdict == TC_ACT_UNSPEC && is_from_router ? TC_ACT_STOLEN : verdict;
}

/* Changes an entry in place, which the bpf() call cannot do without losing its counters. The agent
 * runs this itself; it is never attached. Returns 0 on success. */
SEC("classifier")
int retarget(struct __sk_buff *skb)
{
	struct change change;
	struct entry *entry;

	if (bpf_skb_load_bytes(skb, 0, &change, sizeof(change)))
		return 1;
	if (change.table == TABLE_ROOTS)
		entry = look_up(roots, change.key);
	else if (change.table == TABLE_FLOWS)
		entry = look_up(flows, change.key);
	else
		entry = look_up(deliveries, change.key);
	if (!entry)
		return 1;
	if (change.clear)
		entry->packets = entry->bytes = entry->ttl_expired = entry->too_big = 0;
	*(volatile __u64 *)&entry->target = change.target;
	return 0;
}

char LICENSE[] SEC("license") = "MIT";
