/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Direct access to the bytes of a frame's first buffer. */
#pragma once

#include "base.h"

#define MAX_HEADER_OFFSET 0x1fff /* a tunnel, and the largest Hop-by-Hop, list and ports */

struct frame {
	void *data;
	void *end;
};

static __always_inline struct frame tc_frame(struct __sk_buff *skb)
{
	return (struct frame){ (void *)(long)READ_ONCE(skb->data),
			       (void *)(long)READ_ONCE(skb->data_end) };
}

static __always_inline struct frame xdp_frame(struct xdp_md *xdp)
{
	return (struct frame){ (void *)(long)READ_ONCE(xdp->data),
			       (void *)(long)READ_ONCE(xdp->data_end) };
}

static __always_inline void *frame_at(struct frame frame, u64 offset, u64 len)
{
	void *at;

	opaque(offset);
	at = frame.data + (offset & MAX_HEADER_OFFSET);
	opaque(at);
	return at + len <= frame.end ? at : NULL;
}
