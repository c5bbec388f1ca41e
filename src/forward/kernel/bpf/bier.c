/* BIER and BIER-TE forwarding at tc ingress. scripts/build-bpf compiles this into bier.o. */
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "echo.h"
#include "framing.h"
#include "ingress.h"
#include "local.h"
#include "oam.h"

/* The default BSL, 256. */
#define COMMON_WORDS 4
/* From receive(): the packet was a detour's tunnel, and another BIER header follows. */
#define UNWRAPPED (TC_ACT_VALUE_MAX + 1)

MAP(witness, ARRAY, 4, sizeof(struct witness), 1, 0);

static __always_inline int drop(enum count cause)
{
	count(cause);
	return TC_ACT_SHOT;
}

static __always_inline int looks_like_bier(const __be32 *header)
{
	return header[0] & bpf_htonl(BOTTOM_OF_STACK) && bpf_ntohl(header[1]) >> 28 == MPLS_NIBBLE;
}

/* These two read in place where the header follows the Ethernet header in the skb's first buffer. */
static __always_inline long load_header(struct __sk_buff *skb, struct packet *p)
{
	__be32 *header = frame_start(skb) + ETH_HLEN;
	if (p->at.head || (void *)(header + 3) > linear_end(skb))
		return bpf_skb_load_bytes(skb, payload_offset(p), p->copy.header, HEADER_BYTES);
	for (int i = 0; i < 3; i++)
		p->copy.header[i] = header[i];
	return 0;
}

static __always_inline long load_bits(struct __sk_buff *skb, struct packet *p)
{
	__u64 *bits = frame_start(skb) + ETH_HLEN + HEADER_BYTES;
	if (p->at.head != HEADER_BYTES || p->words > COMMON_WORDS || (void *)(bits + COMMON_WORDS) > linear_end(skb))
		return bpf_skb_load_bytes(skb, payload_offset(p), p->bits,
					  AT_MOST(8 * p->words - 1, sizeof(p->bits) - 1) + 1);
	for (int i = 0; i < COMMON_WORDS; i++)
		p->bits[i] = bits[i];
	return 0;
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

	__u32 first_word = bpf_ntohl(header[0]);
	const struct page *first = 0;

	if (p->is_examining)
		begin_tally(p, counted_tag(bpf_ntohl(header[1]), bpf_ntohl(header[2])));
	if (!refusal) {
		p->table = root(ROOT_BIFT, first_word >> 12);
		first = page_of(p->table, 0);
	}
	if (!first || (!is_routed && first->mpls != is_mpls)) {
		/* A probe of the path's MTU is all zeros, and needs no Port Unreachable. */
		if (is_mpls && !looks_like_bier(header))
			return is_routed && !refusal && !first_word ? TC_ACT_SHOT : TC_ACT_UNSPEC;
		if (!looks_like_echo(header))
			count(refusal ?: COUNT_UNKNOWN_BIFT_ID);
		return is_mpls && !is_routed ? TC_ACT_UNSPEC : TC_ACT_SHOT;
	}
	if (skb->gso_size)
		return drop(COUNT_COALESCED);
	p->second_word = bpf_ntohl(header[1]);
	p->third_word = bpf_ntohl(header[2]);
	if (is_mpls && !(first_word & BOTTOM_OF_STACK))
		return drop(COUNT_MALFORMED);
	if (is_mpls && p->second_word >> 28 != MPLS_NIBBLE && (is_routed || p->second_word >> 28 != first->nibble))
		return drop(COUNT_WRONG_NIBBLE);
	if (p->second_word >> 24 & 0xf)
		return drop(COUNT_WRONG_VERSION);
	if ((p->second_word >> 20 & 0xf) != first->bsl)
		return drop(COUNT_WRONG_BSL);
	p->words = 1 << first->bsl >> 1;
	p->at.head += HEADER_BYTES;
	if (load_bits(skb, p))
		return drop(COUNT_MALFORMED);
	p->at.head += 8 * p->words;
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
	if (proto_of(p) == PROTO_DOWNSTREAM_LABEL && !p->at.unwrapped)
		look_into_tunnel(skb, p);
	if (proto_of(p) == PROTO_UPSTREAM_LABEL) {
		int is_long = !bpf_skb_load_bytes(skb, payload_offset(p), p->at.label, MARKED_LABEL_BYTES);

		if (!is_long && bpf_skb_load_bytes(skb, payload_offset(p), p->at.label, 4))
			return drop(COUNT_MALFORMED);
		/* IP starts with 4 or 6, and a control word with 0. */
		p->at.label_bytes = is_long && !(bpf_ntohl(p->at.label[1]) >> 28) ? MARKED_LABEL_BYTES : 4;
		p->at.head += p->at.label_bytes;
	}
	if (!(first_word & 0xff))
		return drop(COUNT_BIER_TTL_EXPIRED);
	p->ttl = (first_word & 0xff) - 1;
	p->class = first_word >> 9 & 7;
	p->length = skb->len - payload_offset(p);
	p->at.payload = PAYLOAD_UNREAD;
	count(COUNT_RECEIVED);
	tally(p, PLACE_ARRIVED | skb->ifindex);
	replicate(skb, p, first);
	return TC_ACT_STOLEN;
}

/* Looks at an IP packet that is no flow's, in case it is a routed copy for this router. */
static __always_inline int receive_routed(struct __sk_buff *skb, struct packet *p, __u32 arrival)
{
	struct udphdr udp;

	if (!is_whole_udp(p) || bpf_skb_load_bytes(skb, ETH_HLEN + p->ip_bytes, &udp, sizeof(udp)) ||
	    udp.dest != bpf_htons(MPLS_IN_UDP) ||
	    (!listed(ROLE_SELF, 0, p->key.version, &p->key.group) &&
	     !listed(ROLE_SELF, skb->ifindex, p->key.version, &p->key.group)))
		return TC_ACT_UNSPEC;

	/* On a core link that carries only IP, this is how the neighbours send. */
	int admitted = (arrival & ARRIVAL_BARE && arrival & ARRIVAL_CORE) ||
		       (arrival & ARRIVAL_ROUTED && listed(ROLE_PEER, 0, p->key.version, &p->key.source));

	if (admitted && !skb->gso_size) {
		if (p->ip_bytes + bpf_ntohs(udp.len) != p->length || (p->key.version == 6 && !udp.check))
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
	struct entry *flow = 0;

	p->at = (struct progress){};
	p->segments = 1;
	if (skb->protocol == bpf_htons(ETH_P_BIER) || skb->protocol == bpf_htons(ETH_P_MPLS_UC)) {
		p->at.form = skb->protocol == bpf_htons(ETH_P_BIER) ? FORM_ETHERNET : FORM_MPLS;
		verdict = receive(skb, p, arrival & ARRIVAL_CORE ? 0 : COUNT_NOT_CORE);
	} else {
		p->length = skb->len - ETH_HLEN;
		p->third_word = (skb->protocol == bpf_htons(ETH_P_IP) ? 4 : 6) << 16;

		enum payload payload = read_payload(skb, p);

		if (payload == PAYLOAD_OTHER_IP)
			verdict = receive_routed(skb, p, arrival);
		else if (payload != PAYLOAD_FLOW || !(arrival & ARRIVAL_SOURCES) || !(flow = enter(skb, p, arrival)))
			return TC_ACT_UNSPEC;
	}
	if (verdict == UNWRAPPED) {
		p->at.unwrapped = 1;
		p->at.form = FORM_MPLS;
		verdict = receive(skb, p, 0);
	}
	if (verdict != TC_ACT_STOLEN)
		return verdict;
	if (p->at.decap && proto_of(p) != PROTO_OAM)
		deliver(skb, p);
	if (flow) {
		note_punts(flow, p);
		return restore(skb, p) ? drop(COUNT_SEND_FAILED) : TC_ACT_UNSPEC;
	}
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

	__u64 arrival = root(ROOT_ARRIVAL, skb->ifindex);
	struct packet *p = bpf_map_lookup_elem(&scratch, &zero);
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
