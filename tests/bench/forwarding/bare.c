/* The least that a program can do in each role: no tables, no checks and no counters. It shows
 * how much of the forwarder's cost is the kernel's own. PORTS lists the ifindexes to send on. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define ETH_P_BIER 0xab37
#define BIER_BYTES 44
/* The last octet of the group is the number of copies. */
#define COPIES (ETH_HLEN + 19)

static __always_inline __u8 *start(struct __sk_buff *skb, int length)
{
	__u8 *frame = (void *)(long)*(volatile __u32 *)&skb->data;

	return frame + length <= (__u8 *)(long)*(volatile __u32 *)&skb->data_end ? frame : 0;
}

/* Only popping a VLAN tag changes what kind of packet the kernel takes this for. */
static __always_inline long set_protocol(struct __sk_buff *skb, __u16 protocol)
{
	__u8 *frame = start(skb, ETH_HLEN);

	if (!frame)
		return -1;
	*(__be16 *)&frame[2 * ETH_ALEN] = bpf_htons(protocol);
	return bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) || bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) ||
	       bpf_skb_vlan_pop(skb) || bpf_skb_vlan_pop(skb);
}

/* Only an IP packet can be shortened. */
static __always_inline long strip(struct __sk_buff *skb)
{
	return set_protocol(skb, ETH_P_IP) || bpf_skb_adjust_room(skb, -BIER_BYTES, BPF_ADJ_ROOM_MAC, 0);
}

/* Sends all copies but the last, and returns the last one's port. */
static __always_inline __u32 replicate(struct __sk_buff *skb, int head)
{
	const __u32 ports[] = { PORTS };

#pragma unroll
	for (int copy = 0; copy < 32; copy++) {
		__u8 *frame = start(skb, head + COPIES + 1);

		if (!frame)
			break;
		frame[ETH_ALEN + 5] = copy;
		if (frame[head + COPIES] == copy + 1)
			return ports[copy];
		bpf_clone_redirect(skb, ports[copy], 0);
	}
	return 0;
}

SEC("classifier")
int bare_transit(struct __sk_buff *skb)
{
	return bpf_redirect(replicate(skb, BIER_BYTES), 0);
}

SEC("classifier")
int bare_ingress(struct __sk_buff *skb)
{
	if (bpf_skb_adjust_room(skb, BIER_BYTES, BPF_ADJ_ROOM_MAC, 0) || set_protocol(skb, ETH_P_BIER))
		return TC_ACT_SHOT;
	return bpf_redirect(replicate(skb, BIER_BYTES), 0);
}

SEC("classifier")
int bare_egress(struct __sk_buff *skb)
{
	return strip(skb) ? TC_ACT_SHOT : bpf_redirect(replicate(skb, 0), 0);
}

/* Where XDP's copies end, as a network card's would: no socket buffer is made for them. */
SEC("xdp")
int sink(struct xdp_md *context)
{
	return XDP_DROP;
}

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(key_size, 4);
	__uint(value_size, sizeof(struct bpf_devmap_val));
	__uint(max_entries, 32);
} batch SEC(".maps"), links SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(key_size, 4);
	__uint(value_size, 4);
	__uint(max_entries, 1);
} numbers SEC(".maps");

/* It leaves the header blank, and gives every copy the same one. */
SEC("xdp")
int bare_xdp_ingress(struct xdp_md *context)
{
	__u8 *copies = (__u8 *)(long)context->data + COPIES;

	if (copies + 1 > (__u8 *)(long)context->data_end)
		return XDP_DROP;

	__u64 flags = *copies == 1 ? 0 : BPF_F_BROADCAST;

	return bpf_xdp_adjust_head(context, -BIER_BYTES) ? XDP_DROP : bpf_redirect_map(&links, 0, flags);
}

/* The least_ programs add the kernel's calls that a real one cannot do without: a hash lookup for each
 * table that goes by flow or by fan-out, and a second program that gives each copy its header. */
struct key {
	__u32 words[10];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(key_size, sizeof(struct key));
	__uint(value_size, 8);
	__uint(max_entries, 64);
} entries SEC(".maps");

static __always_inline __u64 *count_in_table(__u32 table)
{
	struct key key = { { table } };
	__u64 zero = 0, *entry = bpf_map_lookup_elem(&entries, &key);

	if (entry)
		*entry += 1;
	else
		bpf_map_update_elem(&entries, &key, &zero, BPF_ANY);
	return entry;
}

static __always_inline void count_in_shared_table(void)
{
	__u64 *entry = count_in_table(3);

	if (entry)
		__sync_fetch_and_add(entry, 1);
}

static __always_inline int send_copies(struct xdp_md *context, int head, int growth)
{
	__u8 *copies = (__u8 *)(long)context->data + head + COPIES;

	if (copies + 1 > (__u8 *)(long)context->data_end)
		return XDP_DROP;

	__u64 flags = *copies == 1 ? 0 : BPF_F_BROADCAST;

	if (flags)
		count_in_table(0);
	return growth && bpf_xdp_adjust_head(context, -growth) ? XDP_DROP : bpf_redirect_map(&links, 0, flags);
}

SEC("xdp")
int least_xdp_transit(struct xdp_md *context)
{
	return send_copies(context, BIER_BYTES, 0);
}

/* A program on the router may want the original. */
static __always_inline int take_in(struct xdp_md *context, int head)
{
	struct bpf_sock_tuple tuple = { .ipv4 = { 1, 2, 3, 4 } };
	struct bpf_sock *socket = bpf_sk_lookup_udp(context, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);

	if (socket)
		bpf_sk_release(socket);
	count_in_table(1);
	return send_copies(context, 0, head);
}

SEC("xdp")
int least_xdp_ingress(struct xdp_md *context)
{
	return take_in(context, BIER_BYTES);
}

/* One table more has the source's sequence number, which every CPU shares. */
SEC("xdp")
int least_xdp_seamless_ingress(struct xdp_md *context)
{
	count_in_shared_table();
	return take_in(context, BIER_BYTES + 8);
}

/* The clock and the second table keep a flow to one ingress. */
static __always_inline int deliver(struct xdp_md *context, int head)
{
	count_in_table(1);
	count_in_table(2);
	return bpf_ktime_get_ns() ? send_copies(context, head, -head) : XDP_DROP;
}

SEC("xdp")
int least_xdp_egress(struct xdp_md *context)
{
	return deliver(context, BIER_BYTES);
}

/* One table more has the stream's window, which every CPU shares. */
SEC("xdp")
int least_xdp_seamless_egress(struct xdp_md *context)
{
	count_in_shared_table();
	return deliver(context, BIER_BYTES + 8);
}

SEC("xdp/devmap")
int address_copy(struct xdp_md *context)
{
	__u32 *frame = (void *)(long)context->data;

	if ((void *)(frame + 1) <= (void *)(long)context->data_end)
		*frame = context->egress_ifindex;
	return XDP_PASS;
}

/* `batch` has one link in BATCH slots. */
SEC("xdp")
int feed(struct xdp_md *context)
{
	return bpf_redirect_map(&batch, 0, BPF_F_BROADCAST);
}

/* Gives each marked frame of a batch the next number, so that an egress delivers them all. */
SEC("xdp/devmap")
int number(struct xdp_md *context)
{
	__u8 *header = (void *)(long)context->data + ETH_HLEN;
	__u32 zero = 0, *last = bpf_map_lookup_elem(&numbers, &zero);

	if (last && header + BIER_BYTES + 8 <= (__u8 *)(long)context->data_end && header[-1] == (ETH_P_BIER & 0xff) && header[9] == 2)
		*(__be32 *)&header[BIER_BYTES + 4] = bpf_htonl(++*last & 0x0fffffff);
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "MIT";
