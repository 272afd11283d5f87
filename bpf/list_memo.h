/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* A stream's packets have the same list, and so the same plan (see memo.h). The plan keeps the
 * list's bytes, up to the UDP ports, and serves again if the next packet has exactly those.
 */
#pragma once

#include "admit.h"
#include "memo.h"
#include "stash.h"

#define COMPARED_WORDS 4 /* at a time */
#define MAX_KEPT_LIST (HEAD_POOL + MAX_HEAD - COMPARED_WORDS * 8)

/* All that a list's plan depends on, beside the list and the routes. */
struct list_basis {
	struct address src;
	struct address dst;
	struct mac_pair macs;
	u32 ifindex;
	__be32 flow_label;
	u16 offset;
	u16 upper_offset;
	u32 end;
	u32 frame_len;
	u32 segment_len;
	u16 epoch;
	__be16 fragment;
	u8 upper_header;
	u8 traffic_class;
	u16 ipv4;
	u32 padding;
};

static __always_inline struct list_basis list_basis(const struct trip *trip)
{
	const struct packet *pkt = trip->pkt;

	return (struct list_basis){
		.src = pkt->ip.src,
		.dst = pkt->ip.dst,
		.macs = pkt->macs,
		.ifindex = pkt->ifindex,
		.flow_label = pkt->ip.flow_label,
		.offset = pkt->ip.offset,
		.upper_offset = pkt->ip.upper_offset,
		.end = pkt->ip.end,
		.frame_len = pkt->frame_len,
		.segment_len = pkt->segment_len,
		.epoch = pkt->epoch,
		.fragment = pkt->ip.fragment,
		.upper_header = pkt->ip.upper_header,
		.traffic_class = pkt->ip.traffic_class,
		.ipv4 = pkt->ip.ipv4,
	};
}

/* Zeroes follow it, as far as a comparison reads. */
static __always_inline bool load_list(struct trip *trip, void *to)
{
	u64 len = trip->plan->memo_list_len;

	if (!check_len(&len, MAX_KEPT_LIST) ||
	    !load(trip->hook, trip->pkt->ip.upper_offset, to, len))
		return false;
	for (u64 i = 0; i < COMPARED_WORDS; i++)
		((u64 *)(to + len))[i] = 0;
	return true;
}

static __always_inline int is_kept_list(struct hook hook)
{
	struct stash *stash = current_stash();
	struct list_basis basis;
	struct trip trip;

	if (!stash || !trip_resume(&trip, hook))
		return false;
	basis = list_basis(&trip);
	if (!plan_recall(&trip, &basis, sizeof(basis)) || !load_list(&trip, stash->bytes))
		return false;
	for (u64 i = 0; i < MAX_KEPT_LIST / 8 && i * 8 < READ_ONCE(trip.plan->memo_list_len);
	     i += COMPARED_WORDS) {
		u64 differences = 0;

		for (u64 j = 0; j < COMPARED_WORDS; j++)
			differences |= ((u64 *)stash->bytes)[i + j] ^ trip.plan->heads[i + j];
		if (any(differences))
			return false;
	}
	return !plan_udp(hook, trip.plan, trip.pkt,
			 trip.pkt->ip.upper_offset + trip.plan->memo_list_len -
				 offsetof(struct udphdr, len));
}

TC_SUBPROGRAM(is_kept_list)
XDP_SUBPROGRAM(is_kept_list)

/* True if the last plan serves, and its sender is admitted. Else the plan is empty. A packet that
 * would be refused is planned afresh, since the answer to it needs the list.
 */
static __always_inline bool list_recall(struct trip *trip)
{
	struct plan *plan = trip->plan;

	if (call_on_hook(is_kept_list, trip->hook) && is_admitted(trip) &&
	    has_room(&trip->sender->copies, &trip->settings->copies, trip->pkt->now, plan->count))
		return true;
	plan_clear(plan);
	plan->udp_offset = 0;
	trip->sender = NULL;
	return false;
}

/* For a list of UDP data that has been planned in full. */
static __always_inline int list_remember(struct hook hook)
{
	struct list_basis basis;
	struct plan *plan;
	struct trip trip;

	if (!trip_resume(&trip, hook))
		return 0;
	plan = trip.plan;
	if (!plan->udp_offset || plan->in_udp || plan->anonymous || plan->merged ||
	    plan->needs_splitting || plan->kinds >> KIND_REPLY & 1)
		return 0;
	basis = list_basis(&trip);
	plan->memo_list_len = plan->udp_offset - plan_offset(trip.pkt, trip.pkt->ip.upper_offset) +
			      offsetof(struct udphdr, len);
	if (load_list(&trip, plan->heads))
		plan_remember(&trip, &basis, sizeof(basis));
	return 0;
}

TC_SUBPROGRAM(list_remember)
XDP_SUBPROGRAM(list_remember)
