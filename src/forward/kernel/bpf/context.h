/* The frame in hand, which is a socket buffer at tc and a page in XDP. The rules of forwarding are
 * compiled for both, and reach the frame only through this file. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#ifdef IN_XDP
#define CONTEXT struct xdp_md
#define load_bytes bpf_xdp_load_bytes
#define store_bytes(ctx, offset, from, length, flags) bpf_xdp_store_bytes(ctx, offset, from, length)
#define frame_length(ctx) ((__u32)bpf_xdp_get_buff_len(ctx))
#define segment_size(ctx) 0
#define arrival_port(ctx) ((ctx)->ingress_ifindex)
#else
#define CONTEXT struct __sk_buff
#define load_bytes bpf_skb_load_bytes
#define store_bytes bpf_skb_store_bytes
#define frame_length(ctx) ((ctx)->len)
#define segment_size(ctx) ((ctx)->gso_size)
#define arrival_port(ctx) ((ctx)->ifindex)
#endif

static __always_inline void *frame_start(const CONTEXT *ctx)
{
	return (void *)(long)*(volatile __u32 *)&ctx->data;
}

static __always_inline void *linear_end(const CONTEXT *ctx)
{
	return (void *)(long)*(volatile __u32 *)&ctx->data_end;
}
