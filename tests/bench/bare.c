/* The least that a tc program can do in each role: no tables, no checks and no counters. It shows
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

/* Like the forwarder, this gives the original back to the stack. */
SEC("classifier")
int bare_ingress(struct __sk_buff *skb)
{
	if (bpf_skb_adjust_room(skb, BIER_BYTES, BPF_ADJ_ROOM_MAC, 0) || set_protocol(skb, ETH_P_BIER))
		return TC_ACT_SHOT;
	bpf_clone_redirect(skb, replicate(skb, BIER_BYTES), 0);
	return strip(skb) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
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

/* Makes BATCH frames of each that is sent, all before the receiver runs, as a busy card would. */
SEC("classifier")
int multiply(struct __sk_buff *skb)
{
	if (skb->mark)
		return TC_ACT_OK;
	skb->mark = 1;
	for (int i = 1; i < BATCH; i++)
		bpf_clone_redirect(skb, skb->ifindex, 0);
	return TC_ACT_OK;
}

char LICENSE[] SEC("license") = "MIT";
