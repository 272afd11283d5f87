/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 4 on XDP, which cannot clone but can broadcast.
 *
 * A broadcast makes one copy per entry of a device map, and a port may be
 * entered many times. So each shape of plan (so many copies on this port, so
 * many on that) has its own device map, which the agent builds when the shape
 * is first seen. The frame carries its plan's serial number in place of its
 * Ethernet addresses; egress_rewrite() finds the plan by it, and turns the
 * frame into the next copy that is due on its port.
 */
#pragma once

#include "admit.h"
#include "batch.h"
#include "order.h"
#include "rewrite.h"
#include "stash.h"

enum {
	MAX_SHAPES = 1024,
	NO_COPY = 255,
	NAPI_BATCH = 64,
	XDP_GROWTH = 160, /* the longest header that a copy gains on XDP */
	DRIVER_HEADER = 16, /* what the sending driver may put before a frame, as virtio-net does */
	WORTH_SLIDING = 4096, /* the bytes that a packet's copies are spared */
};

BPF_XDP_REDIRECT_MAP("devmap", struct bpf_devmap_val, shapes_inner, MAX_COPIES);
BPF_HASH_OF_MAPS(shapes, struct shape, "shapes_inner", MAX_SHAPES);
BPF_RINGBUF_OUTPUT(new_shapes, 16);

/* A plan's serial number is a count of broadcasts, with the plan's index below it. */
struct rota {
	u32 broadcasts;
	u32 index;
};

BPF_PERCPU_ARRAY(rotas, struct rota, 1);

static __always_inline struct rota *current_rota(void)
{
	u32 zero = 0;

	return rotas.lookup(&zero);
}

/* Finds the plan's shape, and chains the copies of each port in order. */
int xdp_arrange(struct xdp_md *xdp)
{
	struct plan *plan;
	struct trip trip;

	if (!trip_resume(&trip, (struct hook){ xdp, BACKEND_XDP }))
		return false;
	plan = trip.plan;
	__builtin_memset(&plan->shape, 0, sizeof(plan->shape));
	for (u64 i = 0; i < XDP_SLOTS / sizeof(u64); i++)
		((u64 *)plan->first_on_port)[i] = -1ULL; /* NO_COPY */

	for (u64 i = 0; i < MAX_COPIES && i < READ_ONCE(plan->count); i++) {
		u64 index = READ_ONCE(plan->count) - 1 - i;
		struct copy *copy = plan_copy(plan, index);
		u64 slot = copy->xdp_slot;

		opaque(slot);
		if (slot >= XDP_SLOTS)
			return false;
		plan->shape.copies[slot]++;
		copy->next_on_port = plan->first_on_port[slot];
		plan->first_on_port[slot] = index;
	}
	plan->arranged = true;
	return true;
}

/* Adds or removes bytes at the front, whose headers a copy writes afresh. */
static __always_inline bool xdp_resize(struct xdp_md *xdp, u32 from, u32 to)
{
	return from == to || !bpf_xdp_adjust_head(xdp, from - to);
}

/* The same for a frame that loses a long list. The kernel copies a frame's headroom with it, so
 * what is left slides to the front.
 */
int xdp_slide(struct xdp_md *xdp)
{
	struct stash *stash;
	struct trip trip;
	u64 len;
	u32 cut;

	if (!trip_resume(&trip, (struct hook){ xdp, BACKEND_XDP }))
		return false;
	len = trip.plan->broadcast_len;
	cut = trip.pkt->ip.end - len;
	return check_len(&len, MAX_STASHED) && (stash = stash_frame(trip.hook, cut, len)) &&
	       !bpf_xdp_store_bytes(xdp, 0, stash->bytes, len) &&
	       !bpf_xdp_adjust_tail(xdp, -(s32)cut);
}

static __always_inline bool xdp_trim(struct trip *trip)
{
	const struct plan *plan = trip->plan;
	s32 spared = (trip->pkt->ip.end - plan->broadcast_len) * plan->count;

	if (spared >= WORTH_SLIDING && plan->broadcast_len <= MAX_STASHED)
		return call_subprogram(xdp_slide, trip->hook.ctx);
	return xdp_resize(trip->hook.ctx, trip->pkt->ip.end, plan->broadcast_len);
}

/* The frame to broadcast is the shortest from which every copy can be made. */
static __always_inline u32 xdp_broadcast_len(const struct plan *plan)
{
	if (plan->kinds & LIST_KINDS)
		return plan->len[KIND_FORWARD];
	return plan->len[plan->kinds != 1 << KIND_MULTICAST ? KIND_UNICAST : KIND_MULTICAST];
}

static __always_inline bool xdp_broadcast(struct trip *trip, void *devices)
{
	struct xdp_md *xdp = trip->hook.ctx;
	struct plan *plan = trip->plan;
	struct rota *rota = current_rota();
	u32 trailer = trip->pkt->frame_len - trip->pkt->ip.end;
	struct frame frame;

	if (!rota || (trailer && bpf_xdp_adjust_tail(xdp, -(s32)trailer)))
		return false;
	plan->broadcast_len = xdp_broadcast_len(plan);
	if (!xdp_trim(trip) ||
	    (plan->broadcast_len == plan->len[KIND_FORWARD] && !rewrite_head(trip->hook, plan)))
		return false;

	frame = xdp_frame(xdp);
	if (frame.data + sizeof(plan->serial) > frame.end)
		return false;
	*(u32 *)frame.data = plan->serial = rota->broadcasts++ * XDP_PLANS + rota->index;
	if (bpf_redirect_map(devices, 0, BPF_F_BROADCAST) != XDP_REDIRECT)
		return false;

	checksum_begin(plan, false);
	plan->unsent = plan->count;
	for (u64 i = 0; i < XDP_SLOTS / sizeof(u64); i++)
		((u64 *)plan->due_on_port)[i] = ((u64 *)plan->first_on_port)[i];
	plan->egress_ifindex = 0;
	return true;
}

/* Can the frame take the length of each of its copies? A copy inherits the frame's headroom, which
 * is the driver's choice: most leave about 200 bytes, and gve leaves 2. With so few, the kernel
 * refuses even to shorten a frame. Only an attempt tells, so this makes one and undoes it.
 */
static __always_inline bool xdp_has_headroom(struct trip *trip)
{
	const struct plan *plan = trip->plan;
	s32 gain = xdp_broadcast_len(plan) - trip->pkt->ip.end;
	s32 growth = plan->longest_head + (plan->kinds >> KIND_TUNNEL & 1) * sizeof(struct ip6);
	struct xdp_md *xdp = trip->hook.ctx;

	if (gain > 0)
		growth += gain;
	if (!growth)
		return !gain || !bpf_xdp_adjust_head(xdp, 0);
	growth += DRIVER_HEADER;
	return !bpf_xdp_adjust_head(xdp, -growth) && !bpf_xdp_adjust_head(xdp, growth);
}

/* The device map for the plan, or the reason why only TC would be exact. */
static __always_inline enum handover xdp_choose(struct trip *trip, void **devices)
{
	struct plan *plan = trip->plan;

	if ((plan->fates & ~DIRECT_FATES) || plan->kinds >> KIND_REPLY & 1 ||
	    (plan->anonymous && plan->kinds & LIST_KINDS) || plan->longest_head > XDP_GROWTH)
		return HANDOVER_SLOW_COPY;
	if (plan->unfinished)
		return HANDOVER_SEVERAL_PLANS;
	if (plan->needs_splitting || checksum_looks_unfinished(plan))
		return HANDOVER_CHECKSUM;
	/* The kernel skips a port that the frame does not fit before it is rewritten. */
	if (xdp_broadcast_len(plan) - ETH_HLEN > plan->narrowest ||
	    !(plan->arranged || call_subprogram(xdp_arrange, trip->hook.ctx)))
		return HANDOVER_PORT;
	if (!xdp_has_headroom(trip))
		return HANDOVER_HEADROOM;

	*devices = shapes.lookup(&plan->shape);
	if (!*devices) {
		new_shapes.ringbuf_output(&plan->shape, sizeof(plan->shape), 0);
		return HANDOVER_NEW_SHAPE;
	}
	return backlog_waiting(trip->pkt->now) ? HANDOVER_ORDER : NO_HANDOVER;
}

/* The kernel skips a copy without a word when it has no page for it, or when
 * the port has stopped taking XDP frames. That shows once the plan's batch is long over.
 */
static __always_inline void xdp_count_unsent(struct plan *plan)
{
	struct counters *counters;

	if (!plan->unsent)
		return;
	counters = counters_of(plan->protocol, BACKEND_XDP);
	if (counters)
		count_copies(counters, COPY_SEND_FAILED, plan->unsent, plan->broadcast_len);
	plan->unsent = 0;
}

/* The last plan serves again once its copies have left: it is in the cache, and may fit as it is. */
static __always_inline void xdp_choose_plan(struct rota *rota)
{
	u32 index = rota->broadcasts % XDP_PLANS;
	struct plan *plan = plans.lookup(&index);

	if (plan && rota->broadcasts * XDP_PLANS - plan->serial > NAPI_BATCH * XDP_PLANS)
		xdp_count_unsent(plan);
	plan = plans.lookup(&rota->index);
	if (plan && plan->unsent)
		rota->index = (rota->index + 1) % XDP_PLANS;
}

static __always_inline void xdp_hand_over(struct trip *trip, enum handover reason)
{
	backlog_join(trip->pkt->now);
	count_handover(trip, reason);
}

/* A frame that is larger than a page comes in several buffers. A broadcast copies only the first. */
static __always_inline bool xdp_is_multi_buffer(struct trip *trip)
{
	struct frame frame = xdp_frame(trip->hook.ctx);

	return frame.end - frame.data < trip->pkt->frame_len;
}

/* False if the packet is to pass on to TC. */
static __always_inline bool xdp_begin(struct trip *trip, struct xdp_md *xdp, enum protocol protocol)
{
	struct rota *rota = current_rota();

	if (!rota)
		return false;
	xdp_choose_plan(rota);
	if (!trip_begin(trip, (struct hook){ xdp, BACKEND_XDP }, protocol, rota->index))
		return false;
	if (xdp_is_multi_buffer(trip)) {
		xdp_hand_over(trip, HANDOVER_MULTI_BUFFER);
		return false;
	}
	xdp_count_unsent(trip->plan);
	plan_begin(trip->plan, trip->pkt, trip->settings, protocol);
	return true;
}

/* The single exit on XDP. TC sees whatever passes, and counts its outcome. */
static __always_inline int xdp_finish(struct trip *trip, enum outcome outcome)
{
	if (outcome == OUTCOME_REPLICATED && !trip->plan->count && !trip->plan->unfinished)
		outcome = OUTCOME_NO_LISTENERS;
	if (outcome == OUTCOME_REPLICATED) {
		void *devices = NULL;
		enum handover reason = xdp_choose(trip, &devices);

		if (reason) {
			xdp_hand_over(trip, reason);
			return XDP_PASS;
		}
		if (!admit_copies(trip))
			outcome = OUTCOME_RATE_LIMITED;
		else if (!xdp_broadcast(trip, devices))
			outcome = OUTCOME_INTERNAL_ERROR;
	}
	if (outcome == OUTCOME_DISCOVERY || goes_to_kernel(trip, outcome) ||
	    (refusal(outcome) && trip->answers_refusal)) {
		count_handover(trip, HANDOVER_NOT_REPLICATED);
		return XDP_PASS;
	}
	count_packet(trip, outcome);
	return outcome == OUTCOME_REPLICATED ? XDP_REDIRECT : XDP_DROP;
}

static __always_inline struct plan *egress_plan(struct frame frame)
{
	struct plan *plan;
	u32 serial, index;

	if (frame.data + sizeof(serial) > frame.end)
		return NULL;
	serial = *(u32 *)frame.data;
	index = serial % XDP_PLANS;
	plan = plans.lookup(&index);
	return plan && plan->serial == serial ? plan : NULL;
}

/* A port's copies are flushed together, so its slot is looked up once. */
static __always_inline struct copy *egress_copy(struct plan *plan, u32 ifindex)
{
	struct copy *copy;
	u64 slot;

	if (plan->egress_ifindex != ifindex) {
		struct port *port = ports.lookup(&ifindex);

		plan->egress_ifindex = ifindex;
		plan->egress_slot = port ? port->xdp_slot : NO_XDP_SLOT;
	}
	slot = plan->egress_slot;
	opaque(slot);
	if (slot >= XDP_SLOTS || plan->due_on_port[slot] == NO_COPY)
		return NULL;
	copy = plan_copy(plan, plan->due_on_port[slot]);
	plan->due_on_port[slot] = copy->next_on_port;
	return copy;
}

/* A frame dropped here stays in its plan's `unsent`, and is counted from there. */
int egress_rewrite(struct xdp_md *xdp)
{
	struct plan *plan = egress_plan(xdp_frame(xdp));
	struct copy *copy;
	u32 len;

	if (!plan || !(copy = egress_copy(plan, xdp->egress_ifindex)))
		return XDP_DROP;
	len = own_len(plan, copy);
	if (!xdp_resize(xdp, plan->broadcast_len, len) ||
	    !rewrite((struct hook){ xdp, BACKEND_XDP }, plan, copy, NULL))
		return XDP_DROP;

	plan->unsent--;
	batch_note(plan->protocol, copy->fate, len);
	return XDP_PASS;
}
