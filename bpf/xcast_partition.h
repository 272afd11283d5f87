/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Xcast's plan (RFC 5058, section 2): partition the destinations by next hop.
 *
 * Those behind one relay share a copy of the list. Any other gets a unicast copy
 * (X2U): one that is alone behind its relay, that has none (section 11.2), or
 * whose relay lies beyond a link that is too narrow for the list.
 */
#pragma once

#include "nexthop.h"
#include "xcast_header.h"

/* The argument is a copy. Sums the addresses that it hides, and finds its highest DSCP. */
static __always_inline int xcast_survey_marks(struct hook hook)
{
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	const struct copy *copy;
	struct trip trip;

	if (!list || !x || !trip_resume(&trip, hook))
		return 0;
	copy = plan_argument(trip.plan, trip.pkt);
	for (u64 i = 0; i < MAX_ENTRIES && i < READ_ONCE(list->count); i++) {
		u64 marked = -(copy->patch.marks.word[i / 64] >> ((i ^ 7) % 64) & 1);

		x->hidden += address_sum(&list->addresses[i]) & ~marked;
		x->dscp = ~smaller((u8)~READ_ONCE(x->dscp), (u8) ~(x->dscps[i] & marked));
	}
	return 0;
}

TC_SUBPROGRAM(xcast_survey_marks)
XDP_SUBPROGRAM(xcast_survey_marks)

/* The argument is a copy. Finishes the header for its marks:
 * the checksum, and the most demanding of their DSCPs (section 8.2).
 */
static __always_inline int xcast_seal(struct hook hook)
{
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	struct xcast_core *core;
	struct copy *copy;
	struct trip trip;

	if (!list || !x || !trip_resume(&trip, hook))
		return 0;
	copy = plan_argument(trip.plan, trip.pkt);
	x->hidden = 0;
	x->dscp = 0;
	if (x->flags & (XCAST_ANONYMOUS | XCAST_DSCPS))
		call_on_hook(xcast_survey_marks, hook);
	if (x->flags & XCAST_DSCPS && copy->kind != KIND_REPLY)
		copy->traffic_class = with_dscp(copy->traffic_class, x->dscp);

	copy->patch.lead = x->header[0];
	/* The sender's stack must not deliver a notice. It discards one with ports anyway. */
	if (copy->kind == KIND_REPLY && !list->ipv4 && !(x->flags & XCAST_PORTS))
		((struct xcast6_header *)&copy->patch)->next_header = IPPROTO_NONE;
	core = xcast_core(&copy->patch, list->ipv4);
	core->check = 0;
	asm volatile("" ::: "memory"); /* the sum reads that field as part of a word */
	core->check = ~fold(x->sum + word_sum(copy->patch.lead) + bitmap_sum(&copy->patch.marks) +
			    (x->flags & XCAST_ANONYMOUS ? (u16)~fold(x->hidden) : 0));
	return 0;
}

TC_SUBPROGRAM(xcast_seal)
XDP_SUBPROGRAM(xcast_seal)

/* Adds a copy that keeps the list, for the next hop `hop`. A tunnel's is its far end's. */
static __always_inline enum fate xcast_add_list(struct trip *trip, enum copy_kind kind,
						const struct next_hop *hop,
						const struct bitmap *marks)
{
	struct plan *plan = trip->plan;
	u32 index = READ_ONCE(plan->count);
	struct copy *copy = plan_add(plan, kind, kind == KIND_TUNNEL ? &hop->dst : &plan->ip.dst,
				     plan->udp.dest);

	copy->patch.marks = *marks;
	plan_fate(plan, copy,
		  route_by(trip, copy, hop, wire_len(plan, kind),
			   kind == KIND_TUNNEL ? COPY_TUNNELLED : COPY_FORWARDED));
	trip->pkt->argument = index;
	call_on_hook(xcast_seal, trip->hook);
	return copy->fate;
}

/* The X bit forbids X2U, so the entry at the cursor gets the list itself: on
 * its link, or else in a tunnel (section 11.4).
 */
static __always_inline int xcast_end_to_end(struct hook hook)
{
	struct list *list = current_list();
	const struct next_hop *hop;
	struct bitmap marks = {};
	struct trip trip;
	bool direct;

	if (!list || !trip_resume(&trip, hook) ||
	    !(hop = next_hop(&trip, list_address(list, list->cursor))))
		return 0;
	marks = bitmap_of(list->cursor);
	direct = hop->reach == REACH_DIRECT && hop->on_link &&
		 wire_len(trip.plan, KIND_FORWARD) <= hop->mtu;
	xcast_add_list(&trip, direct ? KIND_FORWARD : KIND_TUNNEL, hop, &marks);
	return 0;
}

TC_SUBPROGRAM(xcast_end_to_end)
XDP_SUBPROGRAM(xcast_end_to_end)

/* A probe ends here for the entry at the cursor. Notes what its data would meet. */
static __always_inline int xcast_end_probe(struct hook hook)
{
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	const struct next_hop *hop;
	struct trip trip;

	if (!list || !x || !trip_resume(&trip, hook) ||
	    !(hop = next_hop(&trip, list_address(list, list->cursor))))
		return 0;
	if (!hop_allows(hop, KIND_UNICAST) ||
	    (hop->reach == REACH_DIRECT && leads_back(hop, trip.pkt))) {
		bitmap_set(&x->unserved, list->cursor);
	} else if (wire_len(trip.plan, KIND_FORWARD) > hop->mtu) {
		bitmap_set(&x->narrow, list->cursor);
		x->narrowest = smaller(x->narrowest, hop->mtu);
	}
	return 0;
}

TC_SUBPROGRAM(xcast_end_probe)
XDP_SUBPROGRAM(xcast_end_probe)

static __always_inline void xcast_x2u(struct trip *trip, struct xcast *x, struct list *list,
				      const struct next_hop *hop, bool allowed)
{
	u64 index = READ_ONCE(list->cursor) % MAX_ENTRIES;
	struct plan *plan = trip->plan;
	struct copy *copy;

	copy = plan_add(plan, KIND_UNICAST, &hop->dst,
			READ_ONCE(x->flags) & XCAST_PORTS ? list_port(list, index) :
							    plan->udp.dest);
	if (READ_ONCE(x->flags) & XCAST_DSCPS)
		copy->traffic_class = with_dscp(copy->traffic_class, x->dscps[index]);
	plan_fate(plan, copy,
		  allowed ? route_by(trip, copy, hop, wire_len(plan, KIND_UNICAST), COPY_UNICAST) :
			    COPY_DENIED);
	if (SENDER_IS_TOLD >> (READ_ONCE(copy->fate) & 31) & 1)
		bitmap_set(&x->unserved, READ_ONCE(list->cursor));
}

static __always_inline struct branch *xcast_branch(struct xcast *x, u64 relay)
{
	opaque(relay);
	return &x->branches[relay % MAX_RELAYS];
}

static __always_inline void xcast_join_branch(struct xcast *x, u64 index, u16 relay)
{
	struct branch *branch = xcast_branch(x, relay);

	if (branch->stamp != x->stamp) {
		u64 slot = READ_ONCE(x->branch_count);

		x->branch_count = slot + 1;
		opaque(slot);
		x->relays[slot % MAX_ENTRIES] = relay;
		*branch = (struct branch){ .stamp = x->stamp, .first = index };
	}
	branch->count++;
	bitmap_set(&branch->marks, index);
}

static __always_inline int xcast_sort_chunk(struct hook hook)
{
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	struct trip trip;

	if (!list || !x || !trip_resume(&trip, hook))
		return 0;
	for (int i = 0; i < CHUNK && list_next(list); i++, list->cursor++) {
		const struct next_hop *hop;
		bool allowed;

		if (!bitmap_has(&x->pending, READ_ONCE(list->cursor)) ||
		    !(hop = next_hop(&trip, list_address(list, READ_ONCE(list->cursor)))))
			continue;
		allowed = hop_allows(hop,
				     READ_ONCE(x->carries_multicast) ? KIND_FORWARD : KIND_UNICAST);
		if (hop->reach == REACH_LOCAL && READ_ONCE(x->carries_multicast))
			x->for_this_router = true;
		else if (allowed && hop->relay && READ_ONCE(x->use_relays))
			xcast_join_branch(x, READ_ONCE(list->cursor), hop->relay);
		else if (READ_ONCE(x->probe))
			call_on_hook(xcast_end_probe, hook);
		else if (allowed && READ_ONCE(x->flags) & XCAST_END_TO_END)
			call_on_hook(xcast_end_to_end, hook);
		else
			xcast_x2u(&trip, x, list, hop, allowed);
	}
	return 0;
}

TC_SUBPROGRAM(xcast_sort_chunk)
XDP_SUBPROGRAM(xcast_sort_chunk)

/* Gives each pending entry a copy of its own, or a place in a branch. */
static __always_inline void xcast_sort(struct hook hook, struct xcast *x, struct list *list)
{
	list->cursor = 0;
	for (int i = 0; i < MAX_ENTRIES / CHUNK && list_next(list); i++)
		call_on_hook(xcast_sort_chunk, hook);
}

/* Adds the branch's copy, if it can have one. */
static __always_inline bool xcast_try_branch(struct trip *trip, struct xcast *x, struct list *list,
					     u32 relay)
{
	const struct branch *branch = xcast_branch(x, relay);
	enum copy_kind kind = relay <= MAX_TUNNELS ? KIND_TUNNEL : KIND_FORWARD;
	const struct address *towards = list_address(list, branch->first);
	const struct next_hop *hop;
	u32 len, mtu;

	if (branch->count == 1 && !(x->flags & XCAST_END_TO_END) && !x->probe)
		return false;
	if (kind == KIND_TUNNEL) {
		const struct relay *tunnel = find_tunnel(relay);

		if (!tunnel || trip->plan->merged) /* the kernel could not segment it */
			return false;
		towards = &tunnel->address;
	}
	hop = next_hop(trip, towards);
	if (!hop || hop->reach != REACH_DIRECT)
		return false;

	len = wire_len(trip->plan, KIND_FORWARD);
	mtu = hop->mtu - (wire_len(trip->plan, kind) - len);
	if (len > mtu) {
		bitmap_add(&x->narrow, &branch->marks);
		x->narrowest = smaller(x->narrowest, mtu);
		return false;
	}
	if (xcast_add_list(trip, kind, hop, &branch->marks) == COPY_REFLECTED)
		bitmap_add(&x->unserved, &branch->marks);
	return true;
}

/* The argument is a relay. */
static __always_inline int xcast_plan_branch(struct hook hook)
{
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	struct trip trip;
	u32 relay;

	if (!list || !x || !trip_resume(&trip, hook))
		return 0;
	relay = trip.pkt->argument;
	if (!xcast_try_branch(&trip, x, list, relay))
		bitmap_add(&x->pending, &xcast_branch(x, relay)->marks);
	return 0;
}

TC_SUBPROGRAM(xcast_plan_branch)
XDP_SUBPROGRAM(xcast_plan_branch)

static __always_inline int xcast_partition(struct hook hook)
{
	struct packet *pkt = current_packet();
	struct list *list = current_list();
	struct xcast *x = current_xcast();

	if (!pkt || !list || !x)
		return 0;
	x->unserved = x->narrow = (struct bitmap){};
	x->narrowest = 0xffff;
	x->for_this_router = false;
	x->branch_count = 0;
	x->stamp++;

	x->pending = list->live;
	x->use_relays = true;
	xcast_sort(hook, x, list);

	x->pending = (struct bitmap){};
	for (u64 i = 0; i < MAX_ENTRIES && i < READ_ONCE(x->branch_count); i++) {
		pkt->argument = x->relays[i];
		call_on_hook(xcast_plan_branch, hook);
	}
	x->use_relays = false;
	if (bitmap_any(&x->pending))
		xcast_sort(hook, x, list);
	return 0;
}

TC_SUBPROGRAM(xcast_partition)
XDP_SUBPROGRAM(xcast_partition)
