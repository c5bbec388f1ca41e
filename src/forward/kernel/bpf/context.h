/* The frame in hand, which is a socket buffer at tc and a page in XDP. The rules of forwarding are
 * compiled for both, and reach the frame only through this file. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

/* Global functions are verified once each, and not once for each way to their call. That keeps loading
 * quick, so every large step is one. But where the kernel guards returns against speculation, a call
 * costs as much as a hundred instructions, so the usual packet's way is inlined. Calls may nest only
 * eight deep, with 512 bytes of stack in all; before Linux 6.9 each frame is rounded up to 32. */
#define VERIFIED_ALONE __attribute__((noinline))

/* The compiler would stop passing an unused argument, but the verifier goes by the function's type. */
#define KEEP(argument) asm volatile("" : : "r"(argument))

/* Bounds a value in a way that the compiler cannot optimise out of the verifier's sight. */
#define AT_MOST(value, limit)                      \
	({                                         \
		__u64 bounded = (value);           \
		asm volatile("" : "+r"(bounded));  \
		if (bounded > (limit))             \
			bounded = (limit);         \
		asm volatile("" : "+r"(bounded));  \
		bounded;                           \
	})

#ifdef IN_XDP
#define INLINED_IN_XDP static __always_inline
#define CONTEXT struct xdp_md
#define load_bytes bpf_xdp_load_bytes
#define store_bytes(ctx, offset, from, length, flags) bpf_xdp_store_bytes(ctx, offset, from, length)
#define frame_length(ctx) ((__u32)AT_MOST(linear_end(ctx) - frame_start(ctx), 0xffff))
#define segment_size(ctx) 0
#define arrival_port(ctx) ((ctx)->ingress_ifindex)
#else
#define INLINED_IN_XDP VERIFIED_ALONE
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
