/* Counting, and the parsing of IP payloads. */
#pragma once

#include <linux/in.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>

#include "recent.h"

#define ETH_P_BIER 0xab37
#define MPLS_IN_UDP 6635
#define HEADER_BYTES 12
#define BOTTOM_OF_STACK 0x100
#define MPLS_NIBBLE 5
#define PROTO_DOWNSTREAM_LABEL 1
#define PROTO_UPSTREAM_LABEL 2
#define PROTO_OAM 5
#define MARKED_LABEL_BYTES 8
#define FIRST_TTL 64
#define WAYS 60
/* The default BSL, 256. */
#define COMMON_WORDS 4
#define LONGEST_HEAD 1024
/* The part of an IP header that forwarding changes: its class, its TTL and its checksum. */
#define CHANGING_BYTES 12
#define DONT_FRAGMENT 0x4000
#define FRAGMENT_BITS 0x3fff

/* What bpf_loop hands to each round. */
struct round {
	CONTEXT *ctx;
	struct packet *p;
	__u64 id;
};

static __always_inline __u64 *counter_of(__u32 what)
{
	__u32 later = what - FIRST_COUNTS;

	return what < FIRST_COUNTS ? bpf_map_lookup_elem(&counts, &what) : bpf_map_lookup_elem(&later_counts, &later);
}

static __always_inline void add(__u32 what, __u64 packets)
{
	__u64 *value = counter_of(what);

	if (value)
		*value += packets;
}

static __always_inline int count(__u32 what)
{
	add(what, 1);
	return 0;
}

static __always_inline void charge(__u32 counter, __u64 packets, __u64 bytes)
{
	struct traffic *traffic = bpf_map_lookup_elem(&adjacencies, &counter);

	if (traffic) {
		traffic->packets += packets;
		traffic->bytes += bytes;
	}
}

static __always_inline void count_port(__u32 ifindex, int is_by_xdp)
{
	__u32 slot = ifindex % PORT_SLOTS;
	struct port_count *taken = bpf_map_lookup_elem(&port_counts, &slot);

	if (taken)
		++*(is_by_xdp ? &taken->by_xdp : &taken->by_tc);
}

static __always_inline __u32 way_of(__u32 entropy, __u32 seed)
{
	__u32 mixed = (entropy ^ seed) * 0x9e3779b1;

	return ((mixed ^ mixed >> 15) * 0x85ebca6b >> 16) % WAYS;
}

static __always_inline __u32 proto_of(const struct packet *p)
{
	return p->third_word >> 16 & 0x3f;
}

VERIFIED_ALONE int search_words(const struct packet *p, __u64 mask)
{
	if (!p)
		return 0;
#pragma nounroll
	for (__u32 word = 0; word < MAX_WORDS && word < *(volatile __u32 *)&p->words; word++)
		if (p->bits[word] & mask)
			return 1;
	return 0;
}

static __always_inline int has_any_in_any_word(const struct packet *p, __u64 mask)
{
	return p->words == COMMON_WORDS ? !!((p->bits[0] | p->bits[1] | p->bits[2] | p->bits[3]) & mask) : search_words(p, mask);
}

static __always_inline __u32 payload_offset(const struct packet *p)
{
	return ETH_HLEN + p->at.head;
}

/* The frame's bytes from `offset`, if `length` of them are in its first buffer. That saves a helper. */
static __always_inline void *in_place(const CONTEXT *ctx, __u32 offset, const __u32 length)
{
	void *start = frame_start(ctx) + AT_MOST(offset, LONGEST_HEAD);

	return offset < LONGEST_HEAD && start + length <= linear_end(ctx) ? start : 0;
}

static __always_inline __be16 payload_protocol(const struct packet *p)
{
	return p->key.version == 4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
}

/* Either may be NULL, as from in_place(). */
static __always_inline long copy_ethernet(void *to, const void *from)
{
	if (!to || !from)
		return -1;
	*(__u64 *)to = *(__u64 *)from;
	*(__u32 *)(to + 8) = *(__u32 *)(from + 8);
	*(__u16 *)(to + 12) = *(__u16 *)(from + 12);
	return 0;
}

static __always_inline int is_whole_udp(const struct packet *p)
{
	if (p->key.version == 4)
		return p->ip.v4.protocol == IPPROTO_UDP && !(p->ip.v4.frag_off & bpf_htons(FRAGMENT_BITS));
	return p->ip.v6.nexthdr == IPPROTO_UDP;
}

static __always_inline int is_mld(CONTEXT *ctx, const struct packet *p)
{
	__u32 offset = payload_offset(p) + sizeof(struct ipv6hdr);
	__u8 next = p->ip.v6.nexthdr, bytes[2];

	if (next == IPPROTO_HOPOPTS) {
		if (load_bytes(ctx, offset, bytes, 2))
			return 0;
		next = bytes[0];
		offset += 8 + 8 * bytes[1];
	}
	if (next != IPPROTO_ICMPV6 || load_bytes(ctx, offset, bytes, 1))
		return 0;
	return (bytes[0] >= 130 && bytes[0] <= 132) || bytes[0] == 143;
}

/* Multicast that a router may forward. Not from "this network", loopback, link-local or multicast
 * addresses (RFC 1812 section 5.3.7, RFC 3927 section 7, RFC 4291 section 2.5). */
static __always_inline int is_flow_v4(const struct iphdr *ip)
{
	__u32 group = bpf_ntohl(ip->daddr), source = bpf_ntohl(ip->saddr);

	return group >> 28 == 0xe && group >> 8 != 0xe00000 && ip->protocol != IPPROTO_IGMP && source >> 24 &&
	       source >> 24 != 127 && source >> 16 != 0xa9fe && source >> 28 != 0xe;
}

static __always_inline int is_flow_v6(const struct ipv6hdr *ip)
{
	const __u8 *group = ip->daddr.in6_u.u6_addr8, *source = ip->saddr.in6_u.u6_addr8;

	return group[0] == 0xff && (group[1] & 0xf) > 2 && ip->saddr.in6_u.u6_addr32[0] && source[0] != 0xff &&
	       !(source[0] == 0xfe && source[1] >> 6 == 2);
}

static __always_inline enum payload read_v4(struct packet *p)
{
	const struct iphdr *ip = &p->ip.v4;
	__u32 length = bpf_ntohs(ip->tot_len);

	if (ip->ihl < 5 || length < ip->ihl * 4 || length > p->length)
		return PAYLOAD_BROKEN;
	p->ip_bytes = ip->ihl * 4;
	p->dscp = ip->tos >> 2;
	p->key.source = (union address){ .words = { ip->saddr } };
	p->key.group = (union address){ .words = { ip->daddr } };
	p->key.group_length = p->key.source_length = 32;
	return is_flow_v4(ip) ? PAYLOAD_FLOW : PAYLOAD_OTHER_IP;
}

static __always_inline enum payload read_v6(CONTEXT *ctx, struct packet *p)
{
	const struct ipv6hdr *ip = &p->ip.v6;

	if (sizeof(*ip) + bpf_ntohs(ip->payload_len) > p->length)
		return PAYLOAD_BROKEN;
	p->ip_bytes = sizeof(*ip);
	p->dscp = ip->priority << 2 | ip->flow_lbl[0] >> 6;
	p->key.source = *(union address *)&ip->saddr;
	p->key.group = *(union address *)&ip->daddr;
	p->key.group_length = p->key.source_length = 128;
	return is_flow_v6(ip) && !is_mld(ctx, p) ? PAYLOAD_FLOW : PAYLOAD_OTHER_IP;
}

static __always_inline enum payload parse_payload(CONTEXT *ctx, struct packet *p)
{
	p->at.payload = PAYLOAD_BROKEN;
	p->dscp = 0;

	__u32 proto = proto_of(p);
	const __u64 *header = in_place(ctx, payload_offset(p), sizeof(p->ip));
	long failed = 0;

	if (header)
		for (int i = 0; i < sizeof(p->ip) / 8; i++)
			((__u64 *)&p->ip)[i] = header[i];
	else if (p->length < sizeof(p->ip))
		failed = load_bytes(ctx, payload_offset(p), &p->ip, sizeof(p->ip.v4));
	else
		failed = load_bytes(ctx, payload_offset(p), &p->ip, sizeof(p->ip));

	p->key.version = p->ip.v4.version;
	if (failed || (proto != p->key.version && proto != PROTO_UPSTREAM_LABEL))
		return PAYLOAD_BROKEN;
	if (p->key.version == 4)
		p->at.payload = read_v4(p);
	else if (p->key.version == 6)
		p->at.payload = read_v6(ctx, p);
	return p->at.payload;
}

VERIFIED_ALONE int parse_payload_alone(CONTEXT *ctx, struct packet *p)
{
	return p ? parse_payload(ctx, p) : PAYLOAD_BROKEN;
}

/* Reads the payload's IP header, once. A transit router that only relays never needs it. */
static __always_inline enum payload read_payload(CONTEXT *ctx, struct packet *p)
{
	return p->at.payload ?: parse_payload_alone(ctx, p);
}

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16);
}

/* Adds 1 or -1 to the TTL or hop limit in p->ip. */
static __always_inline void change_ttl(struct packet *p, int step)
{
	if (p->key.version == 6) {
		p->ip.v6.hop_limit += step;
		return;
	}

	/* RFC 1624 equation 3. */
	__u16 *word = (__u16 *)&p->ip.v4.ttl;
	__u32 sum = (__u16)~p->ip.v4.check + (__u16) ~*word;

	p->ip.v4.ttl += step;
	asm volatile("" ::: "memory");
	p->ip.v4.check = ~fold(sum + *word);
}

/* What the rules call, and what emit.h defines for tc and xdp_emit.h for XDP. */
static __always_inline int emit(CONTEXT *ctx, struct packet *p, enum count stage);
static __always_inline long step_ttl(CONTEXT *ctx, struct packet *p, int step);
static __always_inline void send_staged(CONTEXT *ctx, struct packet *p);
