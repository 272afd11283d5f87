/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The loop: a veth pair with no offloads, which the agent makes.
 *
 * A packet from a virtual machine or a container may be many datagrams in one,
 * with its checksum left to the hardware. No helper can finish it, but the kernel
 * does on the way through. A packet also waits there behind the copies already
 * sent, and the agent can feed its own packets in.
 */
#pragma once

#include "trip.h"

/* Laps for a packet that is in the loop only to be cut into its datagrams, and for a copy that is
 * to go to a neighbour which the kernel must first resolve.
 */
#define SPLITTING 0xffff
#define RESOLVING 0xfffe

/* A packet's mark names its port. This bit is set too if IPsec has vouched for the packet. */
#define VOUCHED_FOR 0x80000000

/* bcc 0.26 declares this helper with too few arguments. */
#define redirect_neigh ((long (*)(u32, void *, int, u64))BPF_FUNC_redirect_neigh)

static __always_inline enum outcome loop_through(struct trip *trip, u32 port_mark, u16 lap)
{
	struct __sk_buff *skb = trip->hook.ctx;
	u32 mark = skb->mark, index = skb->tc_index;
	long error;

	skb->mark = port_mark;
	skb->tc_index = lap;
	error = bpf_clone_redirect(skb, trip->settings->loop_ifindex, 0);
	skb->mark = mark;
	skb->tc_index = index;
	return error ? OUTCOME_QUEUE_FULL : PROCEED;
}

/* Sends a clone round. It comes back as from its own port, with this `pkt->lap`. */
static __always_inline enum outcome loop_enter(struct trip *trip, u16 lap)
{
	return loop_through(trip, trip->pkt->ifindex | trip->pkt->is_vouched_for * VOUCHED_FOR,
			    lap);
}
