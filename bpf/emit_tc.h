/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 4 on TC: rewrite the packet, clone it, and again. Works everywhere. */
#pragma once

#include "admit.h"
#include "count.h"
#include "order.h"
#include "rewrite.h"

/* In skb->tc_index: a copy on its way back in, for the kernel to route. */
#define RETURNING_COPY 0xfca5

static __always_inline struct frame tc_frame(struct __sk_buff *skb)
{
	return (struct frame){ (void *)(long)READ_ONCE(skb->data),
			       (void *)(long)READ_ONCE(skb->data_end) };
}

/* The helper leaves a checksum alone only if the hardware is to finish it. */
static __always_inline bool tc_checksum_unfinished(struct __sk_buff *skb, const struct plan *plan)
{
	u32 offset = plan->udp_offset + offsetof(struct udphdr, check);
	__sum16 check = 0;

	if (!plan->udp_offset || !checksum_looks_unfinished(plan))
		return false;
	bpf_l4_csum_replace(skb, offset, 0, 1, sizeof(check));
	bpf_skb_load_bytes(skb, offset, &check, sizeof(check));
	return check == plan->udp.check;
}

static __always_inline bool tc_prepare(struct __sk_buff *skb, struct plan *plan)
{
	/* All of it: before Linux 6.16, pulling part of a GRO packet can crash. */
	if (bpf_skb_pull_data(skb, skb->len))
		return false;

	/* A sum of the whole frame from the NIC (CHECKSUM_COMPLETE) would not
	 * hold for the copies. Resizing is the one way to discard it.
	 */
	if (bpf_csum_update(skb, 0) >= 0 && bpf_skb_change_tail(skb, skb->len + 1, 0))
		return false;
	if (skb->len != plan->len && bpf_skb_change_tail(skb, plan->len, 0))
		return false;

	checksum_begin(plan, tc_checksum_unfinished(skb, plan));
	return true;
}

static __always_inline bool tc_rewrite(struct trip *trip, const struct copy *copy,
				       enum copy_kind kind, const struct mac_pair *via_kernel)
{
	struct frame frame = tc_frame(trip->hook.ctx);

	if (kind == KIND_UNICAST)
		return rewrite_unicast(frame, trip->plan, copy, via_kernel);
	return rewrite_forward(frame, trip->plan, copy, via_kernel);
}

static __always_inline bool tc_send_direct(struct trip *trip, const struct copy *copy,
					   enum copy_kind kind)
{
	return tc_rewrite(trip, copy, kind, NULL) &&
	       !bpf_clone_redirect(trip->hook.ctx, copy->ifindex, 0);
}

/* The kernel resolves the neighbour and queues the copy meanwhile, knows every
 * kind of device, and sends the ICMPv6 error if there is one.
 */
static __always_inline bool tc_send_via_kernel(struct trip *trip, const struct copy *copy)
{
	struct __sk_buff *skb = trip->hook.ctx;
	long error;

	if (!tc_rewrite(trip, copy, copy->kind, &trip->pkt->macs))
		return false;
	skb->tc_index = RETURNING_COPY;
	error = bpf_clone_redirect(skb, trip->pkt->ifindex, BPF_F_INGRESS);
	skb->tc_index = 0;
	return !error;
}

/* The argument is a copy that is out of the ordinary. Returns its final fate. */
int tc_send_unusual(struct __sk_buff *skb)
{
	const struct copy *copy;
	struct trip trip;

	if (!trip_resume(&trip, (struct hook){ skb, BACKEND_TC }))
		return COPY_SEND_FAILED;
	copy = plan_copy(trip.plan, trip.pkt->argument);
	if (copy_via_kernel(copy->fate))
		return tc_send_via_kernel(&trip, copy) ? copy->fate : COPY_SEND_FAILED;
	if (copy->fate != COPY_REFLECTED)
		return copy->fate;
	if (!admit_reflection(&trip))
		return COPY_REFLECTION_LIMITED;
	return tc_send_direct(&trip, copy, copy->kind) ? COPY_REFLECTED : COPY_SEND_FAILED;
}

static __always_inline enum fate tc_send_request(struct trip *trip)
{
	const struct copy *copy = &trip->plan->copies[0];
	bool sent;

	if (copy_via_kernel(copy->fate))
		sent = tc_send_via_kernel(trip, copy);
	else
		sent = tc_send_direct(trip, copy, KIND_FORWARD);
	return sent ? COPY_REQUEST : COPY_SEND_FAILED;
}

static __always_inline void tc_send_all(struct trip *trip, enum copy_kind kind)
{
	const enum fate usual = kind == KIND_UNICAST ? COPY_UNICAST : COPY_FORWARDED;
	struct plan *plan = trip->plan;
	u32 len = copy_len(plan, kind);

	for (u64 i = 0; i < MAX_COPIES && i < READ_ONCE(plan->count); i++) {
		const struct copy *copy = &plan->copies[i];
		enum fate fate = usual;

		if (copy->kind != kind)
			continue;
		if (copy->fate != usual) {
			trip->pkt->argument = i;
			fate = call_subprogram(tc_send_unusual, trip->hook.ctx);
		} else if (!tc_send_direct(trip, copy, kind)) {
			fate = COPY_SEND_FAILED;
		}
		count_copies(trip->counters, fate, 1, len);
	}
}

static __always_inline enum fate tc_send_reply(struct trip *trip)
{
	struct __sk_buff *skb = trip->hook.ctx;
	struct plan *plan = trip->plan;

	if (!admit_reply(trip))
		return COPY_REPLY_LIMITED;
	if (plan->reply_len < plan->len && bpf_skb_change_tail(skb, plan->reply_len, 0))
		return COPY_SEND_FAILED;
	if (!rewrite_reply(tc_frame(skb), plan, &trip->settings->address) ||
	    bpf_clone_redirect(skb, plan->reply.ifindex, 0))
		return COPY_SEND_FAILED;
	return COPY_REPLY;
}

static __always_inline bool tc_strip(struct __sk_buff *skb, const struct plan *plan)
{
	return !bpf_skb_adjust_room(skb, -(s32)plan_ext_len(plan), BPF_ADJ_ROOM_NET,
				    BPF_F_ADJ_ROOM_FIXED_GSO) &&
	       rewrite_stripped(tc_frame(skb), plan);
}

/* A control packet goes on as at most one copy, and is answered. */
static __always_inline enum outcome tc_emit_control(struct trip *trip)
{
	struct plan *plan = trip->plan;

	if (!tc_prepare(trip->hook.ctx, plan))
		return OUTCOME_INTERNAL_ERROR;
	if (plan->count)
		count_copies(trip->counters, tc_send_request(trip), 1, plan->len);
	count_copies(trip->counters, tc_send_reply(trip), 1, plan->reply_len);
	return OUTCOME_DISCOVERY;
}

/* Copies that keep the headers go first, so the headers are stripped once. */
static __always_inline enum outcome tc_emit_data(struct trip *trip)
{
	struct __sk_buff *skb = trip->hook.ctx;
	struct plan *plan = trip->plan;

	backlog_leave();
	if (!admit_copies(trip))
		return OUTCOME_RATE_LIMITED;
	if (!tc_prepare(skb, plan))
		return OUTCOME_INTERNAL_ERROR;

	if (plan->unicast_count < plan->count)
		tc_send_all(trip, KIND_FORWARD);
	if (plan->has_reply)
		count_copies(trip->counters, tc_send_reply(trip), 1, plan->reply_len);
	if (!plan->unicast_count)
		return OUTCOME_REPLICATED;

	if (tc_strip(skb, plan))
		tc_send_all(trip, KIND_UNICAST);
	else
		count_copies(trip->counters, COPY_SEND_FAILED, plan->unicast_count,
			     copy_len(plan, KIND_UNICAST));
	return OUTCOME_REPLICATED;
}

static __always_inline bool tc_begin(struct trip *trip, struct __sk_buff *skb,
				     enum protocol protocol)
{
	if (!trip_begin(trip, (struct hook){ skb, BACKEND_TC }, protocol, TC_PLAN))
		return false;
	plan_begin(trip->plan, trip->pkt, protocol);
	return true;
}

/* The single exit on TC. TC_ACT_UNSPEC lets other programs on the hook run. A
 * packet that was copied is dropped too: tcx would take TC_ACT_STOLEN as "go on".
 */
static __always_inline int tc_finish(struct trip *trip, enum outcome outcome)
{
	if (outcome == OUTCOME_REPLICATED)
		outcome = tc_emit_data(trip);
	else if (outcome == OUTCOME_DISCOVERY)
		outcome = tc_emit_control(trip);
	count_packet(trip, outcome);
	return goes_to_kernel(trip, outcome) ? TC_ACT_UNSPEC : TC_ACT_SHOT;
}
