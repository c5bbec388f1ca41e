/* The XDP programs' own maps and state. Each agent starts them afresh, so none is pinned. */
#pragma once

#include <linux/if_ether.h>

#include "maps.h"

#define XDP_LINKS 4096
#define OUTLETS 64
#define FANOUTS 4096
#define FANOUT_PLANES 4
#define MOST_BRANCHES 64
#define MOST_SETS 32
#define SPREAD_CPUS 256

enum link_flag { LINK_TAKES = 1, LINK_SENDS = 2, LINK_SPREADS = 4, LINK_IS_VETH = 8, LINK_HAS_OUTLET = 16 };

struct xdp_link {
	__u32 ifindex;
	__u32 mtu;
	__u8 mac[6];
	__u8 flags;
	__u8 outlet;
};

/* How many copies leave by each outlet: bit n of plane k is bit k of outlet n's number. */
struct fanout_key {
	__u64 planes[FANOUT_PLANES];
};

struct spread_cpus {
	__u32 total;
	__u16 ids[SPREAD_CPUS];
};

struct spread_count {
	__u64 given;
	__u64 taken;
};

/* What XDP has found a packet to need, before it does any of it: see xdp_plan.h. */
struct plan {
	struct {
		struct fanout_key fanout;
		__u32 copies;
		__u32 branches;
		__u32 sets;
		__u32 longest_head;
		__u32 outlet; /* the last copy's */
		__u32 emitted;
		__u32 is_refused;
		__u16 needs_treatment;
		__u16 has_unusual_step; /* neither a decap nor a copy straight onto a link */
	} so_far;
	__u32 serial; /* of the packet, on this CPU */
	struct step {
		__u32 branch;
		__u32 outlet;
	} step[MOST_BRANCHES];
	struct {
		__u64 table;
		__u32 first_branch;
		__u32 end;
	} set[MOST_SETS];
};

/* The kernel holds back 16 frames for a link, and one packet may add 15. */
#define WAITING_COPIES 32
#define LONGEST_XDP_HEAD 608
#define SHORT_HEADERS 64

/* The headers of one outlet's copies, until the kernel has made them: see xdp_emit.h. */
struct waiting_copies {
	__u32 first;
	__u32 end;
	/* Short headers lie close together, so that they take little of the processor's cache. */
	struct waiting_copy {
		__u32 serial;
		__u16 replaced; /* the bytes at the frame's start that give way to these */
		__u16 length;
		__u8 bytes[SHORT_HEADERS + 8];
	} copy[WAITING_COPIES];
	__u8 long_bytes[WAITING_COPIES][ETH_HLEN + LONGEST_XDP_HEAD + 10];
};

/* By ifindex modulo its size, for the kernel inlines a lookup in an array. */
MAP(xdp_links, ARRAY, 4, sizeof(struct xdp_link), XDP_LINKS, 0);
/* For a lone copy. */
MAP(outlets, DEVMAP, 4, sizeof(struct bpf_devmap_val), OUTLETS, 0);
/* Each fan-out goes into `requests` once, when it is added to `asked`. */
MAP(asked, HASH, sizeof(struct fanout_key), 1, FANOUTS, 0);
MAP(requests, RINGBUF, 0, 0, 64 * FANOUTS, 0);
/* The agent sets its size to the number of CPUs. */
MAP(cpus, CPUMAP, 4, sizeof(struct bpf_cpumap_val), 1, 0);
MAP(spread_cpus, ARRAY, 4, sizeof(struct spread_cpus), 1, 0);
MAP(spread_counts, PERCPU_ARRAY, 4, sizeof(struct spread_count), 1, 0);

struct {
	__uint(type, BPF_MAP_TYPE_HASH_OF_MAPS);
	__uint(key_size, sizeof(struct fanout_key));
	__uint(value_size, 4);
	__uint(max_entries, FANOUTS + FANOUT_PLANES);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_DEVMAP);
		__uint(key_size, 4);
		__uint(value_size, sizeof(struct bpf_devmap_val));
		__uint(max_entries, OUTLETS);
	});
} fanouts SEC(".maps");
