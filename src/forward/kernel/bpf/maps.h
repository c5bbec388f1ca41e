/* The maps, and everything else that the agent reads or writes. layout.rs mirrors this file,
 * and its LAYOUT names the pin directory, so no program meets maps of another layout. */
#pragma once

#include <linux/bpf.h>
#include <linux/types.h>

#include <bpf/bpf_helpers.h>

#define FIRST_TIER 8192
#define MAX_MERGES 8192
#define MAX_WORDS 64
#define TRIGGERS_PER_PAGE 23
#define ITEMS_PER_LIST 11
#define ADJACENCIES 8192
#define SMALL_CELL 48
#define LARGE_CELL 592
#define PORT_SLOTS 1024
#define SLOW_PATH_BYTES (8 << 20)

enum count {
	COUNT_INGRESS,
	COUNT_RECEIVED,
	COUNT_SENT,
	COUNT_DELIVERED,
	COUNT_SLOW_PATH,
	COUNT_XDP,
	COUNT_MALFORMED,
	COUNT_NOT_CORE,
	COUNT_NOT_ADMITTED,
	COUNT_UNKNOWN_BIFT_ID,
	COUNT_WRONG_NIBBLE,
	COUNT_WRONG_VERSION,
	COUNT_WRONG_BSL,
	COUNT_BIER_TTL_EXPIRED,
	COUNT_NO_ADJACENCY,
	COUNT_LINK_DOWN,
	COUNT_UNRESOLVED,
	COUNT_NO_ROUTE,
	COUNT_SOURCE_NOT_ALLOWED,
	COUNT_NO_FLOW,
	COUNT_TTL_EXPIRED,
	COUNT_BAD_PAYLOAD,
	COUNT_NO_RECEIVER,
	COUNT_OTHER_INGRESS,
	COUNT_SOURCE_ON_LINK,
	COUNT_TOO_BIG,
	COUNT_COALESCED,
	COUNT_QUEUE_FULL,
	COUNT_SLOW_PATH_STALE,
	COUNT_SEND_FAILED,
	COUNT_BAD_CHECKSUM,
	COUNT_OTHER_INTERFACE,
	COUNT_POLICED,
	COUNTS,
};

/* `counts` keeps the size that version 0.1.0 pinned, and `later_counts` has the rest. */
#define FIRST_COUNTS 30
#define LATER_COUNTS 34

/* An IPv4 address fills the first four bytes. */
union address {
	__be32 words[4];
	__u8 bytes[16];
};

/* What an entry of `ingresses` is for: see choice.h, merge.h and treatment.h. */
enum key_use { KEY_FLOW, KEY_RIVALRY, KEY_COUNTER, KEY_ARRIVAL, KEY_POLICER };

struct flow_key {
	union address source;
	union address group;
	__u32 label;
	__u8 version;
	__u8 group_length;
	__u8 source_length;
	__u8 purpose;
};

/* `target` changes in place. It is 0 in an entry that was removed but may still be in use. */
struct entry {
	__u64 target;
	__u64 packets;
	__u64 bytes;
	__u64 ttl_expired;
	__u64 too_big;
	/* A flow's place in the slow path: see order.h. */
	__u64 queued;
	__u64 mark;
	__u64 marked_at;
};

enum root {
	ROOT_ARRIVAL,	/* by ifindex: label << 32 | enum arrival; the rest of the entry is for share.h */
	ROOT_DEPARTURE, /* by ifindex: struct departure */
	ROOT_BIFT,	/* by BIFT-id: cells of struct page, then of struct branch */
	ROOT_SHAPES,	/* by IP version: a list of group length << 8 | source length */
	ROOT_HOLD,	/* ingress-hold in ticks of 1024 ns; by BFIR-id, that after a drained ingress */
	ROOT_WATCH,	/* by FlowKey::watch_id: 1, and the entry counts packets that have no flow */
};

struct root_key {
	__u32 kind;
	__u32 id;
};

enum arrival {
	ARRIVAL_PORT = 1,
	ARRIVAL_CORE = 2,
	ARRIVAL_ROUTED = 4,
	ARRIVAL_SOURCES = 8,
	ARRIVAL_BARE = 16,
	ARRIVAL_LOOPBACK = 32,
	ARRIVAL_SHARES_SOURCES = 64,
};

/* In a delivery's ifindex, and the mark of such a copy: see sys/inward.rs. */
#define INWARD 0x80000000
#define INWARD_MARK 0xab370000

/* Counts the frames that reach the program on one link: see rivals.rs. */
struct witness {
	__u64 ifindex;
	__u64 frames;
};

struct departure {
	__u8 mac[6];
	__u16 mtu;
};

enum role { ROLE_SOURCE, ROLE_ON_LINK, ROLE_PEER, ROLE_SELF };

struct prefix_key {
	__u32 length;
	__u32 ifindex;
	__u16 role;
	__u16 version;
	union address address;
};

/* Cells never change. The id is a hash of all the cells that share it; it is odd if they are large. */
struct cell_key {
	__u32 id_low;
	__u32 id_high;
	__u32 index;
};

struct list {
	__u32 total;
	__u32 items[ITEMS_PER_LIST];
};

enum marking { MARKING_NONE, MARKING_RTP, MARKING_FIRST_TREE, MARKING_SECOND_TREE };

/* One set of a tree. A small cell ends after four words. */
struct set {
	__u16 total;
	__u8 ttl; /* 0 stands for FIRST_TTL */
	__u8 marking;
	__u32 bift_id;
	__u16 bfir_id;
	__u8 dscp; /* plus 1, or 0 to leave it */
	__u8 police_shift;
	__u16 words;
	__u16 police; /* shifted, it is kbit/s; 0 for no limit */
	__u64 bits[MAX_WORDS];
};

/* One word of a branch's trigger. Those of one branch are consecutive. */
struct trigger {
	__u64 mask;
	__u64 ways;
	__u32 word;
	__u32 branch;
};

struct page {
	__u32 pages;
	__u32 triggers;
	__u32 seed;
	__u8 bsl;
	__u8 mpls;
	__u8 nibble;
	__u8 unused;
	__u64 later; /* the masks of all the later pages together, whatever their words */
	struct trigger trigger[TRIGGERS_PER_PAGE];
};

enum action { ACTION_DECAP, ACTION_DROP, ACTION_SEND };

/* bier::Scope. The cell after a branch with SCOPE_WRAPPED is its struct outer_header. */
enum scope { SCOPE_ALL, SCOPE_TUNNELS, SCOPE_DIVERTED, SCOPE_WRAPPED };

struct branch {
	__u8 macs[12];
	__u8 action;
	__u8 cause;
	__u16 counter;
	__u32 ifindex;
	__u32 mtu;
	__u32 bift_id;
	__u32 tunnel; /* its IP version, or 0 */
	union address local;
	union address remote;
	__u64 keep[MAX_WORDS];
	__u64 guard_mask; /* the bit of the diverted adjacency */
	__u32 guard_word;
	__u32 scope;
};

struct outer_header {
	__u32 inner_bift_id;
	__u32 unused;
	__u64 bits[MAX_WORDS];
};

/* model::merge::Stream. */
struct merge_key {
	struct flow_key flow;
	__u32 id; /* the BFIR-id, or the SSRC */
	__u16 port;
	__u16 is_rtp;
};

struct feed {
	__u64 last; /* its epoch, or 1 << 16 | its BFIR-id; then its last number, in 32 bits */
	__u64 time;
	__s64 missed;
	__u64 delivered_then;
};

struct merge {
	/* The numbers from `first` to `top`. It is read before `delivered` and written after, so that a
	 * packet in hand is never taken for lost. */
	__u64 top;
	__u64 first;
	__u64 delivered;
	__u64 discarded;
	__u64 late;
	__u64 time;
	__u64 highest;
	struct feed feeds[2];
};

struct traffic {
	__u64 packets;
	__u64 bytes;
};

/* The packets that came in by one port and were forwarded. */
struct port_count {
	__u64 by_tc;
	__u64 by_xdp;
};

/* The slow path gets a packet's payload once, then the headers of each copy that needs it. */
enum record { RECORD_PAYLOAD, RECORD_COPY };

struct payload_record {
	__u32 kind;
	__u32 cpu;
	__u64 time;
	__u32 length;
	__u32 segment_size;
	__u32 arrival; /* the ifindex where it entered the domain, or 0 */
	__u8 sender[6];
	__u16 is_uncut; /* one datagram, to be cut into fragments of `segment_size` */
	__u32 padding;
};

#define TUNNEL_ROOM 52
#define NO_COUNTER 0xffffffff

/* A copy's headers: `ethernet`, then `length` bytes that start `tunnel_length` before `header`.
 * Those of a detour may run on past the struct. */
struct copy {
	__u32 kind;
	__u32 cpu;
	__u32 ifindex;
	__u32 mtu;
	__u32 counter;
	__u32 tunnel_length;
	__u32 length;
	__u32 is_marked; /* the headers end in a mark, so each segment takes the next number */
	__u8 ethernet[16];
	__u8 tunnel[TUNNEL_ROOM];
	__be32 header[3];
	__u64 bits[MAX_WORDS + 1];
};

/* A key of `marks` is a tag and a place: see tally.h. The last two places have a number in them. */
enum place { PLACE_COUNTED, PLACE_ENTERED, PLACE_DELIVERED, PLACE_DIVERTED, PLACE_TAKEN = 0x10000, PLACE_DROPPED = 0x20000, PLACE_ARRIVED = 0x40000000 };

/* The frame of an OAM packet follows, or as much of it as fits. */
struct oam_record {
	__u32 ifindex;
	__u16 length;
	__u16 header; /* where its BIER header starts */
	__u32 is_passing;
	__u32 padding;
};

enum table { TABLE_ROOTS, TABLE_FLOWS, TABLE_DELIVERIES };

/* The input of the `retarget` program. */
struct change {
	__u8 ethernet[16];
	__u64 target;
	__u32 table;
	__u32 clear;
	__u8 key[sizeof(struct flow_key)];
};

#define MAP(name, kind, key_bytes, value_bytes, entries, flags) \
	struct {                                                \
		__uint(type, BPF_MAP_TYPE_##kind);              \
		__uint(key_size, key_bytes);                    \
		__uint(value_size, value_bytes);                \
		__uint(max_entries, entries);                   \
		__uint(map_flags, flags);                       \
	} name SEC(".maps")

/* A hash map pays for its buckets at once, so these start small. When one is full, the agent puts a
 * second map into more_NAME for the rest: see tiered.rs. An entry never moves between the two. */
#define TIERED_MAP(name, kind, key_bytes, value_bytes, flags)       \
	MAP(name, kind, key_bytes, value_bytes, FIRST_TIER, flags); \
	struct {                                                    \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);           \
		__uint(key_size, 4);                                \
		__uint(value_size, 4);                              \
		__uint(max_entries, 1);                             \
		__array(values, struct {                            \
			__uint(type, BPF_MAP_TYPE_##kind);          \
			__uint(key_size, key_bytes);                \
			__uint(value_size, value_bytes);            \
			__uint(max_entries, FIRST_TIER);            \
			__uint(map_flags, flags);                   \
		});                                                 \
	} more_##name SEC(".maps")

static __always_inline void *second_tier(void *more)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(more, &zero);
}

static __always_inline void *look_up_in(void *first, void *more, const void *key)
{
	void *found = bpf_map_lookup_elem(first, key);

	if (found)
		return found;

	void *second = second_tier(more);

	return second ? bpf_map_lookup_elem(second, key) : 0;
}

#define look_up(name, key) look_up_in(&name, &more_##name, key)

TIERED_MAP(roots, HASH, sizeof(struct root_key), sizeof(struct entry), BPF_F_NO_PREALLOC);
TIERED_MAP(flows, HASH, sizeof(struct flow_key), sizeof(struct entry), BPF_F_NO_PREALLOC);
TIERED_MAP(deliveries, HASH, sizeof(struct flow_key), sizeof(struct entry), BPF_F_NO_PREALLOC);
TIERED_MAP(small_cells, HASH, sizeof(struct cell_key), SMALL_CELL, BPF_F_NO_PREALLOC);
TIERED_MAP(large_cells, HASH, sizeof(struct cell_key), LARGE_CELL, BPF_F_NO_PREALLOC);
MAP(prefixes, LPM_TRIE, sizeof(struct prefix_key), 1, 262144, BPF_F_NO_PREALLOC);
/* The last packet of each (VPN, source, group): its time in ticks << 16 | its BFIR-id. */
TIERED_MAP(ingresses, LRU_HASH, sizeof(struct flow_key), sizeof(__u64), 0);
MAP(counts, PERCPU_ARRAY, 4, sizeof(__u64), FIRST_COUNTS, 0);
MAP(later_counts, PERCPU_ARRAY, 4, sizeof(__u64), LATER_COUNTS, 0);
MAP(adjacencies, PERCPU_ARRAY, 4, sizeof(struct traffic), ADJACENCIES, 0);
MAP(slow_path, RINGBUF, 0, 0, SLOW_PATH_BYTES, 0);
/* Whether any tag is counted, which is all that other packets pay for `marks`. */
MAP(examining, ARRAY, 4, 4, 1, 0);
MAP(marks, HASH, 8, 8, 8192, BPF_F_NO_PREALLOC);
/* The flows that are marked as they enter, each with its tag. */
MAP(marked, HASH, sizeof(struct flow_key), 4, 64, BPF_F_NO_PREALLOC);
/* The agent adds one after each change to `roots` or `prefixes`. It is never 0: see recent.h. */
MAP(epoch, ARRAY, 4, 8, 1, 0);
/* These two are by ifindex modulo their size. The first has the ifindex itself: see original.h. */
MAP(unshared_ports, ARRAY, 4, 4, PORT_SLOTS, 0);
MAP(port_counts, PERCPU_ARRAY, 4, sizeof(struct port_count), PORT_SLOTS, 0);

/* Once there is a second tier, the first takes nothing more, and so evicts nothing. */
static __always_inline long add_to_ingresses(const struct flow_key *key, const __u64 *value)
{
	void *second = second_tier(&more_ingresses);

	if (second)
		return bpf_map_update_elem(second, key, value, BPF_NOEXIST);
	return bpf_map_update_elem(&ingresses, key, value, BPF_NOEXIST);
}
