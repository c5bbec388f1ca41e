/* All that a CPU has to itself: the packet in hand, and the copies that recent.h keeps. */
#pragma once

#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "context.h"
#include "maps.h"
#ifdef IN_XDP
#include "xdp_maps.h"
#endif

#define RECENT_ROOTS 256
#define RECENT_ADDRESSES 512
/* For sets, and as many for lists of ports, since one of each may be in use. */
#define RECENT_SMALL_CELLS 128
/* Pages have slots of their own, for one is in use while its branches are looked up. */
#define RECENT_PAGES 32
#define RECENT_BRANCHES 128

struct large_cell {
	__u64 words[LARGE_CELL / 8];
};

struct recent_cell {
	__u64 id;
	__u32 index;
	__u32 scope; /* a branch's, which is far from the rest of what most copies read */
	struct large_cell cell;
};

struct recent_small_cell {
	__u64 id;
	__u64 index;
	struct {
		__u64 words[SMALL_CELL / 8];
	} cell;
};

struct recent_root {
	__u64 epoch;
	__u64 key;
	__u64 target;
};

struct recent_address {
	__u64 epoch;
	__u64 key;
	__u64 address[2];
	__u64 is_listed;
};

enum payload { PAYLOAD_UNREAD, PAYLOAD_BROKEN, PAYLOAD_OTHER_IP, PAYLOAD_FLOW };
enum form { FORM_NONE, FORM_ETHERNET, FORM_MPLS };
enum punt { PUNT_NOT_YET, PUNT_DONE, PUNT_FAILED };

/* What starts at zero for each packet. */
struct progress {
	__u32 staged;	  /* the ifindex of a copy that the skb holds, unsent */
	__u32 head;	  /* the bytes between the skb's Ethernet header and the payload */
	__be32 label[2];  /* the VPN's label stack entry, and a mark's control word */
	__u32 tag;	  /* see tally.h; 0 unless the packet is counted */
	__u8 label_bytes; /* 4 with a VPN, or MARKED_LABEL_BYTES */
	__u8 entering;
	__u8 form; /* as received */
	__u8 payload;
	__u8 punt;
	__u8 summed;
	__u8 matched;
	__u8 decap;
	__u8 too_big;
	__u8 follows; /* the slow path takes every copy */
	__u8 punted;
	__u8 has_sum; /* the skb has a checksum of all its bytes, which only helpers keep true */
	__u8 is_uncut; /* a GSO packet that is one datagram (UFO) */
	__u8 own_dscp; /* plus 1, if it has been rewritten */
	__u8 unwrapped; /* a detour's tunnel has ended here */
};

struct packet {
	struct progress at;
#ifdef IN_XDP
	struct plan plan;
#endif
	__u32 busy;
	__u32 is_examining;
	__u32 length; /* of the payload */
	__u32 segments;
	__u32 sum; /* of the payload */
	__u32 ttl; /* of the copies; 0 if they may not be made */
	__u32 class;
	__u32 second_word;
	__u32 third_word;
	__u32 words;
	__u32 way;
	__u32 last_branch;
	__u8 mpls;
	__u8 nibble;
	__u8 dscp;
	__u8 ip_bytes;
	__u64 table;
	__u64 number; /* see merge.h */
	__u64 now;    /* once an ingress has been chosen */
	__u8 ethernet[16]; /* as received */
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
	} ip;
	struct flow_key key;
	struct flow_key probe;
	struct merge_key stream;
	struct copy copy;
	__u64 rest_of_copy[MAX_WORDS + 2];
	__u64 bits[MAX_WORDS];
	__u32 chunk[64];
	__u32 drops_before[COUNTS];
	struct recent_root roots[RECENT_ROOTS];
	struct recent_address addresses[RECENT_ADDRESSES];
	struct recent_small_cell small_cells[2 * RECENT_SMALL_CELLS];
	struct recent_cell cells[RECENT_PAGES + RECENT_BRANCHES];
#ifdef IN_XDP
	struct waiting_copies waiting[OUTLETS];
#endif
};

/* By CPU; the agent sets its size. A per-CPU map could not hold so much, and with one lookup for all
 * of it the rest is arithmetic. */
MAP(scratch, ARRAY, 4, sizeof(struct packet), 1, 0);

/* For a function that takes a key from the packet: before Linux 6.2 its own argument could give none. */
static __always_inline struct packet *packet_in_hand(void)
{
	__u32 cpu = bpf_get_smp_processor_id();

	return bpf_map_lookup_elem(&scratch, &cpu);
}
