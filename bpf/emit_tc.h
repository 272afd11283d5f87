/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 4 on TC: rewrite the packet, clone it, and again. Works everywhere. */
#pragma once

#include "admit.h"
#include "count.h"
#include "list.h"
#include "loop.h"
#include "order.h"
#include "rewrite.h"

/* In skb->tc_index: a copy on its way back in, for the kernel to route. */
#define RETURNING_COPY 0xfca5

static __always_inline bool tc_resume(struct trip *trip, struct __sk_buff *skb)
{
	if (!trip_resume(trip, (struct hook){ skb, BACKEND_TC }))
		return false;
	trip->counters = counters_of(trip->plan->protocol, BACKEND_TC);
	return trip->counters;
}

/* Makes the frame writable, and ends it where its IP packet ends. */
static __always_inline bool tc_own(struct __sk_buff *skb, u32 end)
{
	/* All of it: before Linux 6.16, pulling part of a GRO packet can crash. */
	if (bpf_skb_pull_data(skb, skb->len))
		return false;

	/* A sum of the whole frame from the NIC (CHECKSUM_COMPLETE) would not
	 * hold for the copies. Resizing is the one way to discard it.
	 */
	if (bpf_csum_update(skb, 0) >= 0 && bpf_skb_change_tail(skb, skb->len + 1, 0))
		return false;
	return skb->len == end || !bpf_skb_change_tail(skb, end, 0);
}

/* Adds or removes bytes right after the Ethernet header. */
static __always_inline bool tc_resize(struct __sk_buff *skb, u32 len)
{
	return skb->len == len || !bpf_skb_adjust_room(skb, len - skb->len, BPF_ADJ_ROOM_MAC,
						       BPF_F_ADJ_ROOM_FIXED_GSO);
}

/* The same, for a packet that may be of another IP version than the kernel takes it for. */
static __always_inline bool tc_reshape(struct __sk_buff *skb, u32 len, bool ipv4)
{
	__be16 wanted = ipv4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
	u32 difference = sizeof(struct ip6) - sizeof(struct ip4);

	if (skb->protocol == wanted)
		return tc_resize(skb, len);
	if (ipv4)
		return tc_resize(skb, len + difference) && !bpf_skb_change_proto(skb, wanted, 0);
	return !bpf_skb_change_proto(skb, wanted, 0) && tc_resize(skb, len);
}

/* The helper leaves a checksum alone only if the hardware is to finish it. */
static __always_inline bool tc_checksum_unfinished(struct __sk_buff *skb, const struct plan *plan)
{
	u32 offset = plan->udp_offset + offsetof(struct udphdr, check);
	__sum16 check = 0;

	if (!checksum_looks_unfinished(plan))
		return false;
	bpf_l4_csum_replace(skb, offset, 0, 1, sizeof(check));
	bpf_skb_load_bytes(skb, offset, &check, sizeof(check));
	return check == plan->udp.check;
}

static __always_inline bool tc_prepare(struct trip *trip)
{
	struct __sk_buff *skb = trip->hook.ctx;
	struct plan *plan = trip->plan;

	if (!tc_own(skb, trip->pkt->ip.end) || !tc_resize(skb, plan->len[KIND_FORWARD]) ||
	    !rewrite_head(trip->hook, plan))
		return false;
	checksum_begin(plan, tc_checksum_unfinished(skb, plan));
	return true;
}

static __always_inline bool store_marked(struct __sk_buff *skb, const struct list *list,
					 const struct copy *copy, u32 len)
{
	long failed = 0;

	for (u64 i = 0; i < MAX_ENTRIES && i < READ_ONCE(list->count); i++) {
		u64 keep = -(copy->patch.marks.word[i / 64] >> ((i ^ 7) % 64) & 1);
		__be64 shown[2] = { list->addresses[i].half[0] & keep,
				    list->addresses[i].half[1] & keep };

		failed |= bpf_skb_store_bytes(skb, READ_ONCE(list->cursor) + i * len,
					      (u8 *)shown + sizeof(shown) - len, len, 0);
	}
	return !failed;
}

/* Writes the addresses that a copy marks, and zeroes in place of the others. */
int tc_hide_unmarked(struct __sk_buff *skb)
{
	struct list *list = current_list();
	struct copy *copy;
	struct trip trip;

	if (!list || !tc_resume(&trip, skb))
		return false;
	copy = plan_argument(trip.plan, trip.pkt);
	list->cursor = ETH_HLEN + list->offset;
	if (copy->kind == KIND_TUNNEL)
		list->cursor += ip_header_len(list->ipv4);

	/* A loop for each version costs the verifier far less than a branch in each round. */
	return READ_ONCE(list->ipv4) ? store_marked(skb, list, copy, 4) :
				       store_marked(skb, list, copy, 16);
}

/* Makes the frame the argument. It is apart from tc_send() to keep the stack short. */
int tc_write_copy(struct __sk_buff *skb)
{
	const struct copy *copy;
	struct trip trip;

	if (!trip_resume(&trip, (struct hook){ skb, BACKEND_TC }))
		return false;
	copy = plan_argument(trip.plan, trip.pkt);
	return (copy->kind != KIND_HEADED || tc_resize(skb, own_len(trip.plan, copy))) &&
	       rewrite(trip.hook, trip.plan, copy,
		       copy_via_kernel(copy->fate) ? &trip.pkt->macs : NULL);
}

/* Sends the argument, straight to its next hop or else back in for the kernel.
 * The kernel resolves the neighbour and queues the copy meanwhile, knows every
 * kind of device, and sends the ICMP error if there is one.
 */
int tc_send(struct __sk_buff *skb)
{
	const struct copy *copy;
	struct trip trip;
	long error;

	if (!trip_resume(&trip, (struct hook){ skb, BACKEND_TC }) ||
	    !call_subprogram(tc_write_copy, skb))
		return false;
	copy = plan_argument(trip.plan, trip.pkt);
	if (trip.plan->anonymous && LIST_KINDS >> (copy->kind & 31) & 1 &&
	    !call_subprogram(tc_hide_unmarked, skb))
		return false;
	if (!copy_via_kernel(copy->fate))
		return !bpf_clone_redirect(skb, copy->ifindex, 0);
	if (trip.plan->from_router && copy->kind == KIND_UNICAST)
		return copy->fate != COPY_VIA_KERNEL ||
		       !loop_through(&trip, copy->ifindex, RESOLVING);
	/* Back on the port of arrival, it would count as having come without IPsec. */
	if (trip.pkt->is_vouched_for && copy->fate == COPY_VIA_KERNEL && copy->ifindex)
		return !loop_through(&trip, copy->ifindex, RESOLVING);

	skb->tc_index = RETURNING_COPY;
	error = bpf_clone_redirect(skb, trip.pkt->ifindex, BPF_F_INGRESS);
	skb->tc_index = 0;
	return !error;
}

/* Sends the copy at the cursor if it may go, and returns its final fate. */
int tc_settle(struct __sk_buff *skb)
{
	const struct copy *copy;
	struct trip trip;

	if (!tc_resume(&trip, skb))
		return COPY_SEND_FAILED;
	trip.pkt->argument = trip.plan->cursor;
	copy = plan_argument(trip.plan, trip.pkt);
	if (copy->fate >= COPY_DENIED ||
	    (copy->kind == KIND_MULTICAST && copy->fate == COPY_TOO_BIG))
		return copy->fate;
	if (trip.plan->control)
		return call_subprogram(tc_send, skb) ? COPY_REQUEST : COPY_SEND_FAILED;
	if (copy->fate == COPY_REFLECTED && !admit_reflection(&trip))
		return COPY_REFLECTION_LIMITED;
	return call_subprogram(tc_send, skb) ? copy->fate : COPY_SEND_FAILED;
}

/* The copy at the cursor has a header of its own, and goes straight out. */
int tc_send_headed(struct __sk_buff *skb)
{
	const struct copy *copy;
	struct trip trip;

	if (!trip_resume(&trip, (struct hook){ skb, BACKEND_TC }))
		return false;
	copy = plan_copy(trip.plan, trip.plan->cursor);
	return tc_resize(skb, trip.plan->len[KIND_UNICAST] + copy->head_len) &&
	       rewrite_headed(trip.hook, trip.plan, copy, NULL) &&
	       !bpf_clone_redirect(skb, copy->ifindex, 0);
}

/* Most copies are unicast ones that go straight out, which make no further call. */
int tc_send_chunk(struct __sk_buff *skb)
{
	struct plan *plan;
	struct trip trip;

	if (!tc_resume(&trip, skb))
		return 0;
	plan = trip.plan;
	for (int i = 0; i < CHUNK && plan_next(plan); i++, plan->cursor++) {
		const struct copy *copy = plan_copy(plan, READ_ONCE(plan->cursor));
		bool is_plain = READ_ONCE(copy->fate) <= COPY_UNICAST;
		enum fate fate = COPY_SEND_FAILED;

		if (copy->kind != READ_ONCE(plan->sending))
			continue;
		if (is_plain && copy->kind == KIND_UNICAST) {
			if (rewrite_unicast(tc_frame(skb), plan, copy, NULL) &&
			    !bpf_clone_redirect(skb, copy->ifindex, 0))
				fate = copy->fate;
		} else if (is_plain && copy->kind == KIND_HEADED) {
			if (call_subprogram(tc_send_headed, skb))
				fate = copy->fate;
		} else {
			fate = call_subprogram(tc_settle, skb);
		}
		count_copies(trip.counters, fate, 1, READ_ONCE(skb->len));
	}
	return 0;
}

/* Sends every copy of the kind `plan->sending`. */
int tc_send_kind(struct __sk_buff *skb)
{
	struct plan *plan;
	struct trip trip;

	if (!tc_resume(&trip, skb))
		return 0;
	plan = trip.plan;
	if (!tc_reshape(skb, copy_len(plan, plan->sending),
			plan->sending == KIND_MULTICAST ? plan->native_ipv4 : plan->ip.ipv4)) {
		plan->memo_until = 0;
		for (u64 i = 0; i < MAX_COPIES && i < READ_ONCE(plan->count); i++)
			if (plan->copies[i].kind == READ_ONCE(plan->sending))
				plan->copies[i].fate = COPY_SEND_FAILED;
	}

	plan->cursor = 0;
	for (int i = 0; i < MAX_COPIES / CHUNK && plan_next(plan); i++)
		call_subprogram(tc_send_chunk, skb);
	return 0;
}

static __always_inline void tc_send_all(struct trip *trip, enum copy_kind kind)
{
	if (READ_ONCE(trip->plan->kinds) >> kind & 1) {
		trip->plan->sending = kind;
		call_subprogram(tc_send_kind, trip->hook.ctx);
	}
}

static __always_inline void tc_send_reply(struct trip *trip, bool admitted)
{
	struct __sk_buff *skb = trip->hook.ctx;
	u32 len = trip->plan->len[KIND_REPLY];
	enum fate fate = COPY_REPLY;

	trip->pkt->argument = MAX_COPIES;
	if (!admitted)
		fate = COPY_REPLY_LIMITED;
	else if ((len < skb->len && bpf_skb_change_tail(skb, len, 0)) ||
		 !call_subprogram(tc_send, skb))
		fate = COPY_SEND_FAILED;
	count_copies(trip->counters, fate, 1, len);
}

/* Copies that keep the list go first, so it is stripped once. */
static __always_inline void tc_send_plan(struct trip *trip)
{
	tc_send_all(trip, KIND_FORWARD);
	if (READ_ONCE(trip->plan->kinds) >> KIND_REPLY & 1)
		tc_send_reply(trip, admit_reply(trip));
	tc_send_all(trip, KIND_TUNNEL);
	tc_send_all(trip, KIND_HEADED);
	tc_send_all(trip, KIND_UNICAST);
	tc_send_all(trip, KIND_MULTICAST);
}

static __always_inline enum outcome tc_emit_control(struct trip *trip)
{
	if (!tc_prepare(trip))
		return OUTCOME_INTERNAL_ERROR;
	trip->plan->control = true;
	tc_send_plan(trip);
	return OUTCOME_DISCOVERY;
}

/* GRO merges even datagrams that are inside other packets, and those the kernel could not part
 * once a copy had other headers. Nor could it finish a checksum whose header had moved. Each
 * datagram is counted as it comes out of the loop.
 */
static __always_inline enum outcome tc_split(struct trip *trip)
{
	backlog_leave();
	return loop_enter(trip, SPLITTING);
}

static __always_inline enum outcome tc_emit_data(struct trip *trip)
{
	backlog_leave();
	if (!READ_ONCE(trip->plan->count))
		return OUTCOME_NO_LISTENERS;
	if (!admit_copies(trip))
		return OUTCOME_RATE_LIMITED;
	if (!tc_prepare(trip))
		return OUTCOME_INTERNAL_ERROR;
	tc_send_plan(trip);
	return OUTCOME_REPLICATED;
}

/* A packet with one forwarded copy of its own length needs no clone. */
static __always_inline bool tc_turn_into_only_copy(struct trip *trip)
{
	struct __sk_buff *skb = trip->hook.ctx;
	struct plan *plan = trip->plan;

	if (plan->count != 1 || plan->fates != 1 << COPY_FORWARDED || plan->head_len ||
	    plan->unfinished || skb->len != plan->len[KIND_FORWARD] ||
	    trip->pkt->ip.offset != ETH_HLEN || checksum_looks_unfinished(plan))
		return false;
	if (!frame_at(tc_frame(skb), plan->udp_offset, sizeof(struct udphdr)))
		return false;
	checksum_begin(plan, false);
	return rewrite_list(tc_frame(skb), plan, &plan->copies[0], NULL);
}

/* If the device then refuses it, that shows only in the device's own drops. */
static __always_inline int tc_redirect_only_copy(struct trip *trip)
{
	backlog_leave();
	count_packet(trip, OUTCOME_REPLICATED);
	count_copies(trip->counters, COPY_FORWARDED, 1, trip->pkt->frame_len);
	return bpf_redirect(trip->plan->copies[0].ifindex, 0);
}

static __always_inline bool tc_begin(struct trip *trip, struct __sk_buff *skb,
				     enum protocol protocol)
{
	if (!trip_begin(trip, (struct hook){ skb, BACKEND_TC }, protocol, TC_PLAN))
		return false;
	plan_begin(trip->plan, trip->pkt, trip->settings, protocol);
	return true;
}

/* Carries out a plan, and returns the packet's final outcome. */
static __always_inline enum outcome tc_emit(struct trip *trip, enum outcome outcome)
{
	if (outcome != OUTCOME_REPLICATED && outcome != OUTCOME_DISCOVERY)
		return outcome;
	if (trip->plan->needs_splitting || (trip->pkt->segment_len && !trip->plan->merged))
		return tc_split(trip);
	return outcome == OUTCOME_REPLICATED ? tc_emit_data(trip) : tc_emit_control(trip);
}

/* The single exit on TC. TC_ACT_UNSPEC lets other programs on the hook run. A
 * packet that was copied is dropped too: tcx would take TC_ACT_STOLEN as "go on".
 */
static __always_inline int tc_finish(struct trip *trip, enum outcome outcome)
{
	count_packet(trip, outcome);
	return goes_to_kernel(trip, outcome) ? TC_ACT_UNSPEC : TC_ACT_SHOT;
}
