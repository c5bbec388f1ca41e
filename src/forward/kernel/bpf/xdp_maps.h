/* The XDP program's own maps. They are a cache, which each agent starts afresh, so none is pinned.
 *
 * A fan-out is the set of branches that one packet takes in one BIFT. */
#pragma once

#include "maps.h"

#define FANOUTS 4096
#define FANOUT_BRANCHES 64

struct xdp_port {
	__u8 mac[6];
	__u16 is_veth;
};

struct fanout_key {
	__u64 table;
	__u64 branches; /* bit n is the nth cell after the pages */
};

struct fanout {
	__u32 id;
	__u32 devices; /* an index into device_maps */
	__u32 mtu;     /* the least of its links' */
};

struct copy_key {
	__u32 fanout;
	__u32 ifindex;
};

MAP(xdp_ports, HASH, 4, sizeof(struct xdp_port), 4096, BPF_F_NO_PREALLOC);
MAP(fanouts, HASH, sizeof(struct fanout_key), sizeof(struct fanout), FANOUTS, BPF_F_NO_PREALLOC);
MAP(copies, HASH, sizeof(struct copy_key), sizeof(struct branch), 16 * FANOUTS, BPF_F_NO_PREALLOC);
/* Each fan-out goes into `requests` once, when it is added to `asked`. */
MAP(asked, HASH, sizeof(struct fanout_key), 1, FANOUTS, 0);
MAP(requests, RINGBUF, 0, 0, 32 * FANOUTS, 0);

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(key_size, 4);
	__uint(value_size, 4);
	__uint(max_entries, FANOUTS);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_DEVMAP);
		__uint(key_size, 4);
		__uint(value_size, sizeof(struct bpf_devmap_val));
		__uint(max_entries, FANOUT_BRANCHES);
	});
} device_maps SEC(".maps");
