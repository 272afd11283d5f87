/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Section 3 of OASIS: prefixes are grouped by next hop, and each group is a copy's list.
 *
 * A prefix whose next hop has failed takes a detour (section 2.2). That is a depth-first
 * search: the packet's trail names the routers that it has passed, and it goes on to none of
 * them, but for the step back from a dead end. So it cannot loop.
 */
#pragma once

#include "oasis_header.h"

enum {
	OASIS_MAX_TARGETS = 256,
	OASIS_MAX_COPIES = 64, /* which leaves room for the native ones */
};

enum trail_kind {
	NO_TRAIL,
	INHERITED_TRAIL,
	FRESH_TRAIL, /* a narrowed prefix owes nothing to the way that its packet came */
	TRAIL_KINDS,
};

struct oasis_target {
	struct address dst;
	struct oasis_prefix prefix;
	u32 branch; /* targets with the same one share a copy. 0 once it has its place */
	u8 trail;
	bool detoured;
};

struct trail {
	struct oasis_trail wire;
	u32 len; /* with this router; over OASIS_MAX_TRAIL if there was no room for it */
	u32 position; /* this router's */
	bool returned; /* the packet has been here before */
};

struct oasis_work {
	struct oasis_target targets[OASIS_MAX_TARGETS];
	struct trail trails[4];
	struct oasis_coding coding;
	u32 count;
	u32 cursor;
	u32 pool_used; /* of plan->heads */
	u32 listed; /* in the copy that is being made */
	u32 room;
	u8 flags;
	u8 next_header;
};

BPF_PERCPU_ARRAY(oasis_works, struct oasis_work, 1);

static __always_inline struct oasis_work *current_oasis_work(void)
{
	u32 zero = 0;

	return oasis_works.lookup(&zero);
}

static __always_inline struct oasis_target *oasis_target(struct oasis_work *work, u64 index)
{
	opaque(index);
	return &work->targets[index % OASIS_MAX_TARGETS];
}

static __always_inline struct trail *oasis_trail(struct oasis_work *work, u64 kind)
{
	opaque(kind);
	return &work->trails[kind % 4];
}

static __always_inline void oasis_add_target(struct oasis_work *work,
					     const struct oasis_prefix *prefix, u8 trail)
{
	struct oasis_target *target = oasis_target(work, READ_ONCE(work->count));

	work->count++;
	target->prefix = *prefix;
	target->trail = trail;
}

/* From 1, or 0 if the router is not in it. */
static __always_inline u64 trail_position(const struct trail *trail, __be16 tag)
{
	u64 found = 0;

	for (u64 i = OASIS_MAX_TRAIL; i; i--) {
		u64 is_it = ((u64)(trail->wire.tags[i - 1] ^ tag) - 1 & i - 1 - trail->len) >> 63;

		opaque(is_it);
		found += (i - found) & -is_it;
	}
	return found;
}

/* The argument is a tag, with a kind of trail above it. */
static __always_inline int oasis_position(struct hook hook)
{
	struct oasis_work *work = current_oasis_work();
	const struct packet *pkt = current_packet();

	return work && pkt ? trail_position(oasis_trail(work, pkt->argument >> 16), pkt->argument) :
			     0;
}

TC_SUBPROGRAM(oasis_position)
XDP_SUBPROGRAM(oasis_position)

static __always_inline u32 position_in(struct trip *trip, u32 kind, const struct address *router)
{
	trip->pkt->argument = kind << 16 | oasis_tag(router);
	return call_on_hook(oasis_position, trip->hook);
}

static __always_inline bool hop_is_broken(struct next_hop *hop)
{
	return hop->reach == REACH_NONE || broken_ports.lookup(&hop->ifindex);
}

/* The argument is a live neighbour. The way to a tunnel's end may be the one that has failed. */
static __always_inline int oasis_can_reach(struct hook hook)
{
	struct oasis_settings *config = oasis_settings();
	struct address *router;
	struct next_hop *hop;
	struct trip trip;
	u64 index;

	if (!config || !trip_resume(&trip, hook))
		return false;
	index = trip.pkt->argument;
	opaque(index);
	router = &config->detours[index % OASIS_MAX_DETOURS];
	return adjacencies.lookup(router) ||
	       ((hop = next_hop(&trip, router)) && !hop_is_broken(hop));
}

TC_SUBPROGRAM(oasis_can_reach)
XDP_SUBPROGRAM(oasis_can_reach)

/* For the target at the cursor: a live neighbour that is new to it, or else the one before. */
static __always_inline int oasis_detour(struct hook hook)
{
	const struct oasis_settings *config = oasis_settings();
	struct oasis_work *work = current_oasis_work();
	struct oasis_target *target;
	struct trail *trail;
	struct trip trip;

	if (!config || !work || !trip_resume(&trip, hook))
		return false;
	target = oasis_target(work, work->cursor);
	trail = oasis_trail(work, target->trail ?: FRESH_TRAIL);
	if (trail->len > OASIS_MAX_TRAIL)
		return false;

	work->listed = 0; /* the best position so far */
	for (u64 i = 0; i < OASIS_MAX_DETOURS && i < READ_ONCE(config->detour_count); i++) {
		u32 position = position_in(&trip, READ_ONCE(target->trail) ?: FRESH_TRAIL,
					   &config->detours[i]);

		if (position &&
		    (position <= READ_ONCE(work->listed) || position >= trail->position))
			continue;
		trip.pkt->argument = i;
		if (!call_on_hook(oasis_can_reach, hook))
			continue;
		work->listed = position ?: OASIS_MAX_TRAIL;
		target->dst = config->detours[i];
		target->branch = MAX_RELAYS + i;
		if (!position)
			break;
	}
	if (!READ_ONCE(work->listed))
		return false;
	target->trail = target->trail ?: FRESH_TRAIL;
	target->detoured = true;
	return true;
}

TC_SUBPROGRAM(oasis_detour)
XDP_SUBPROGRAM(oasis_detour)

/* Finds where the target at the cursor goes next. With no relay, that is its own peer.
 * COPY_DETOURED means that a detour would be better, and COPY_DEAD_END that only one will do.
 */
static __always_inline int oasis_aim(struct hook hook)
{
	struct oasis_work *work = current_oasis_work();
	const struct relay *relay = NULL;
	struct oasis_target *target;
	const struct address *peer;
	struct next_hop *hop;
	struct trip trip;

	if (!work || !trip_resume(&trip, hook))
		return COPY_SEND_FAILED;
	target = oasis_target(work, work->cursor);
	target->branch = 0;
	target->detoured = false;
	if (!(peer = oasis_peer(&target->prefix)) || !(hop = next_hop(&trip, peer)))
		return COPY_UNKNOWN_ROUTER;
	if (hop->reach == REACH_DIRECT)
		relay = hop_relay(&trip, hop, PROTOCOL_OASIS);

	if (target->trail && (work->trails[INHERITED_TRAIL].returned ||
			      (relay && position_in(&trip, INHERITED_TRAIL, &relay->address))))
		return COPY_DEAD_END;
	target->dst = relay && relay->number <= MAX_TUNNELS ? relay->address : *peer;
	target->branch = relay ? relay->number : address_hash(peer) >> 34 | 1 << 30;
	return hop_is_broken(hop) ? COPY_DETOURED : COPY_FORWARDED;
}

TC_SUBPROGRAM(oasis_aim)
XDP_SUBPROGRAM(oasis_aim)

/* The argument is a target. Lists it in the copy of the one at the cursor, if it belongs there. */
static __always_inline int oasis_enlist(struct hook hook)
{
	struct oasis_work *work = current_oasis_work();
	struct oasis_target *target;
	struct oasis_prefix *at;
	struct trip trip;

	if (!work || !trip_resume(&trip, hook))
		return 0;
	target = oasis_target(work, trip.pkt->argument);
	at = plan_head(trip.plan, work->pool_used + sizeof(struct carried_header) +
					  work->listed++ * sizeof(*at));
	at[0] = target->prefix;
	at[1].word[0] = 0; /* the padding, if it is the last */
	target->branch = 0;
	return 0;
}

TC_SUBPROGRAM(oasis_enlist)
XDP_SUBPROGRAM(oasis_enlist)

/* Gathers the list for the target at the cursor: as many of its branch as there is room for. */
static __always_inline int oasis_gather(struct hook hook)
{
	struct oasis_work *work = current_oasis_work();
	struct packet *pkt = current_packet();
	const struct oasis_target *first;
	u64 branch, trail;

	if (!work || !pkt)
		return 0;
	first = oasis_target(work, work->cursor);
	branch = first->branch;
	trail = first->trail;
	work->listed = 0;
	pkt->argument = work->cursor;
	for (int i = 0; i < OASIS_MAX_TARGETS; i++, pkt->argument++) {
		const struct oasis_target *target = oasis_target(work, READ_ONCE(pkt->argument));

		if (READ_ONCE(pkt->argument) >= READ_ONCE(work->count) ||
		    READ_ONCE(work->listed) >= READ_ONCE(work->room))
			break;
		if (!any((target->branch ^ branch) | (target->trail ^ trail)))
			call_on_hook(oasis_enlist, hook);
	}
	return 0;
}

TC_SUBPROGRAM(oasis_gather)
XDP_SUBPROGRAM(oasis_gather)

/* Finishes the header around the list that has been gathered, and returns its length. */
static __always_inline u32 oasis_write_header(struct trip *trip, struct oasis_work *work, u8 kind)
{
	u32 len = sizeof(struct carried_header) + oasis_list_len(work->listed);
	const struct trail *trail = oasis_trail(work, kind);

	*(struct oasis_coding *)plan_head(trip->plan, work->pool_used + len) = work->coding;
	len += oasis_fixed_len(work->flags, false) - sizeof(struct carried_header);
	if (kind) {
		*(struct oasis_trail *)plan_head(trip->plan, work->pool_used + len) = trail->wire;
		len += sizeof(trail->wire);
	}
	*(struct carried_header *)plan_head(trip->plan, work->pool_used) =
		(struct carried_header){ work->next_header,
					 len / 8 - 1,
					 trip->pkt->routing.type,
					 1,
					 FORMAT_OASIS,
					 work->flags,
					 { work->listed,
					   kind ? smaller(trail->len, OASIS_MAX_TRAIL) : 0 } };
	return len;
}

/* Adds the copy that starts with the target at the cursor. */
static __always_inline int oasis_add_copy(struct hook hook)
{
	const struct carried_settings *config = carried_settings();
	struct oasis_work *work = current_oasis_work();
	const struct oasis_target *target;
	const struct next_hop *hop;
	struct copy *copy;
	struct trip trip;
	enum fate fate;
	s32 spare;
	u32 len;

	if (!config || !work || !trip_resume(&trip, hook))
		return 0;
	target = oasis_target(work, work->cursor);
	len = wire_len(trip.plan, KIND_UNICAST);
	spare = (config->mtu - len - oasis_fixed_len(work->flags, target->trail)) & ~7;
	work->room = spare > 16 ?
			     smaller((u32)spare / sizeof(struct oasis_prefix), OASIS_MAX_PREFIXES) :
			     1;
	call_on_hook(oasis_gather, hook);

	copy = plan_add_headed(trip.plan, &target->dst, work->pool_used,
			       oasis_write_header(&trip, work, target->trail));
	work->pool_used += copy->head_len;
	len += copy->head_len;
	if (work->pool_used > HEAD_POOL)
		fate = COPY_SEND_FAILED;
	else if (target->detoured)
		fate = route_to_router(&trip, copy, len);
	else if ((hop = next_hop(&trip, &copy->dst)))
		fate = route_out(&trip, copy, hop, len, COPY_FORWARDED);
	else
		fate = COPY_SEND_FAILED;
	plan_fate(trip.plan, copy,
		  fate == COPY_FORWARDED && target->detoured ? COPY_DETOURED : fate);
	return 0;
}

TC_SUBPROGRAM(oasis_add_copy)
XDP_SUBPROGRAM(oasis_add_copy)

/* Finds the way to the target at the cursor, or plans the copy that says why there is none. */
static __always_inline int oasis_find_way(struct hook hook)
{
	enum fate fate = call_on_hook(oasis_aim, hook);
	struct trip trip;

	if ((fate == COPY_DETOURED || fate == COPY_DEAD_END) && call_on_hook(oasis_detour, hook))
		return 0;
	if (fate != COPY_FORWARDED && fate != COPY_DETOURED && trip_resume(&trip, hook))
		plan_fate(trip.plan, plan_add(trip.plan, KIND_HEADED, &trip.plan->router, 0), fate);
	return 0;
}

TC_SUBPROGRAM(oasis_find_way)
XDP_SUBPROGRAM(oasis_find_way)

/* Gives every target its copy, or the reason why it has none. False if there are too many. */
static __always_inline int oasis_route(struct hook hook)
{
	struct oasis_work *work = current_oasis_work();
	struct trip trip;

	if (!work || !trip_resume(&trip, hook) || work->count > OASIS_MAX_TARGETS)
		return false;
	work->pool_used = work->cursor = 0;
	for (int i = 0; i < OASIS_MAX_TARGETS && READ_ONCE(work->cursor) < READ_ONCE(work->count);
	     i++, work->cursor++)
		call_on_hook(oasis_find_way, hook);
	work->cursor = 0;
	for (int i = 0; i < OASIS_MAX_TARGETS && READ_ONCE(work->cursor) < READ_ONCE(work->count);
	     i++, work->cursor++)
		if (oasis_target(work, READ_ONCE(work->cursor))->branch)
			call_on_hook(oasis_add_copy, hook);
	return READ_ONCE(trip.plan->count) <= OASIS_MAX_COPIES;
}

TC_SUBPROGRAM(oasis_route)
XDP_SUBPROGRAM(oasis_route)
