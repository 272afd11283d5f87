/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* OASIS: prefix-directed multicast, from "OASIS: An Overlay Abstraction for
 * Re-architecting Large Scale Internet Group Services".
 *
 * A packet lists disjoint prefixes. One that covers this router gives way to the
 * prefix neighbours within it that the group's MFT has. So each peer lies in one
 * prefix of one packet at any time, and gets a datagram once.
 */
#include "emit_xdp.h"
#include "memo.h"
#include "oasis_coding.h"
#include "oasis_route.h"

#define OASIS_REMEMBERED 4 /* the longest list whose plan is kept */

/* All that a plan depends on, beside the routes. The list comes last. */
struct oasis_basis {
	struct address group;
	struct address source;
	struct address origin;
	struct bitmap neighbours;
	struct carried_header fixed;
	u32 len;
	u16 epoch;
	u8 traffic_class;
	u8 listens;
	u32 flow_label;
	u32 flow_ifindex;
	struct oasis_prefix list[OASIS_MAX_PREFIXES];
};

#define OASIS_BASIS_SIZE offsetof(struct oasis_basis, list[OASIS_REMEMBERED])

struct oasis {
	struct oasis_basis basis;
	struct oasis_prefix leaf;
	u32 cursor;
};

BPF_PERCPU_ARRAY(oasis_walks, struct oasis, 1);

_Static_assert(OASIS_BASIS_SIZE <= sizeof(((struct plan *)0)->memo), "");

static __always_inline struct oasis *current_oasis(void)
{
	u32 zero = 0;

	return oasis_walks.lookup(&zero);
}

static __always_inline const struct oasis_prefix *oasis_listed(struct oasis *o, u64 index)
{
	opaque(index);
	return &o->basis.list[index % OASIS_MAX_PREFIXES];
}

static __always_inline enum outcome oasis_parse(struct trip *trip, struct oasis *o)
{
	struct packet *pkt = trip->pkt;
	const struct carried_header *fixed = carried_header(pkt);
	u32 count = fixed->own[OASIS_COUNT], trail = fixed->own[OASIS_TRAIL_LEN];
	u32 payload = carried_payload_offset(pkt);

	if (fixed->flags & ~(OASIS_DIRECT | OASIS_CODED))
		return OUTCOME_BAD_HEADER;
	if (!count || count > OASIS_MAX_PREFIXES || trail > OASIS_MAX_TRAIL ||
	    ext_header_len(fixed->length) !=
		    oasis_fixed_len(fixed->flags, trail) + oasis_list_len(count))
		return OUTCOME_BAD_LENGTH;
	o->basis.fixed = *fixed;
	__builtin_memset(o->basis.list, 0, OASIS_REMEMBERED * sizeof(struct oasis_prefix));
	if (!load_up_to(trip->hook, pkt, pkt->ip.upper_offset + sizeof(*fixed), o->basis.list,
			count * sizeof(struct oasis_prefix), sizeof(o->basis.list)))
		return OUTCOME_TRUNCATED;
	if (fixed->next_header != IPPROTO_NONE || !(fixed->flags & OASIS_CODED))
		return call_on_hook(carried_parse, trip->hook);

	/* A coded datagram starts with its group, and counts against its router. */
	pkt->inner = pkt->ip;
	pkt->inner.offset = payload + sizeof(struct address);
	return load_payload(trip->hook, pkt, payload, &pkt->inner.dst, sizeof(struct address)) ?
		       PROCEED :
		       OUTCOME_TRUNCATED;
}

/* Reads what follows the list. This router joins the trail, in case it passes it on. */
static __always_inline int oasis_read_extras(struct hook hook)
{
	struct oasis_work *work = current_oasis_work();
	const struct carried_header *fixed;
	struct trail *trail;
	struct trip trip;
	u32 offset;
	__be16 tag;
	u64 len;

	if (!work || !trip_resume(&trip, hook))
		return 0;
	fixed = carried_header(trip.pkt);
	tag = oasis_tag(&trip.settings->address);
	work->count = 0;
	work->flags = fixed->flags & OASIS_CODED;
	work->next_header = fixed->next_header;
	work->trails[FRESH_TRAIL] = (struct trail){ { { tag } }, 1, 1 };
	offset = trip.pkt->ip.upper_offset + sizeof(*fixed) +
		 oasis_list_len(fixed->own[OASIS_COUNT]);
	if (fixed->flags & OASIS_CODED)
		load(hook, offset, &work->coding, sizeof(work->coding));

	trail = &work->trails[INHERITED_TRAIL];
	len = trail->len = fixed->own[OASIS_TRAIL_LEN];
	if (!len)
		return 0;
	load(hook, carried_payload_offset(trip.pkt) - sizeof(trail->wire), &trail->wire,
	     sizeof(trail->wire));
	trail->position = position_in(&trip, INHERITED_TRAIL, &trip.settings->address);
	trail->returned = trail->position;
	if (trail->returned)
		return 0;
	trail->position = ++trail->len;
	opaque(len);
	if (len < OASIS_MAX_TRAIL)
		trail->wire.tags[len] = tag;
	return 0;
}

TC_SUBPROGRAM(oasis_read_extras)
XDP_SUBPROGRAM(oasis_read_extras)

/* The argument is a prefix neighbour. Adds it if it lies within the prefix at the cursor. */
static __always_inline int oasis_narrow_to(struct hook hook)
{
	struct oasis_work *work = current_oasis_work();
	const struct oasis_prefix *neighbour, *prefix;
	struct packet *pkt = current_packet();
	struct oasis *o = current_oasis();

	if (!work || !pkt || !o || !(neighbour = oasis_neighbours.lookup(&pkt->argument)))
		return 0;
	prefix = oasis_listed(o, o->cursor);
	if (neighbour->length > prefix->length && !oasis_differ(prefix, neighbour, prefix->length))
		oasis_add_target(work, neighbour, NO_TRAIL);
	return 0;
}

TC_SUBPROGRAM(oasis_narrow_to)
XDP_SUBPROGRAM(oasis_narrow_to)

static __always_inline int oasis_narrow(struct hook hook)
{
	struct packet *pkt = current_packet();
	struct oasis *o = current_oasis();

	if (!pkt || !o)
		return 0;
	for (u64 i = 0; i < OASIS_MAX_NEIGHBOURS; i++) {
		pkt->argument = i;
		if (READ_ONCE(o->basis.neighbours.word[i / 64]) & bitmap_bit(i))
			call_on_hook(oasis_narrow_to, hook);
	}
	return 0;
}

TC_SUBPROGRAM(oasis_narrow)
XDP_SUBPROGRAM(oasis_narrow)

/* Does the prefix at the cursor share a peer with an earlier one? */
static __always_inline int oasis_overlaps(struct hook hook)
{
	struct oasis *o = current_oasis();

	for (u64 i = 0; o && i < OASIS_MAX_PREFIXES && i < READ_ONCE(o->cursor); i++) {
		const struct oasis_prefix *a = &o->basis.list[i];
		const struct oasis_prefix *b = oasis_listed(o, READ_ONCE(o->cursor));

		if (!any(oasis_differ(a, b, smaller(a->length, b->length))))
			return true;
	}
	return false;
}

TC_SUBPROGRAM(oasis_overlaps)
XDP_SUBPROGRAM(oasis_overlaps)

/* The prefix at the cursor is narrowed if it covers this router, and else passed on. */
static __always_inline int oasis_take_prefix(struct hook hook)
{
	const struct oasis_settings *config = oasis_settings();
	struct oasis_work *work = current_oasis_work();
	const struct oasis_prefix *prefix;
	struct oasis *o = current_oasis();
	struct trip trip;

	if (!config || !work || !o || !trip_resume(&trip, hook))
		return OUTCOME_INTERNAL_ERROR;
	prefix = oasis_listed(o, o->cursor);
	if (prefix->length > OASIS_ID_BITS || prefix->zero)
		return OUTCOME_BAD_LENGTH;
	if (call_on_hook(oasis_overlaps, hook))
		return OUTCOME_REPEATED_ADDRESS;

	for (u64 i = 0; i < OASIS_MAX_LEAVES && i < READ_ONCE(config->leaf_count); i++) {
		if (any(oasis_differ(prefix, &config->leaves[i], READ_ONCE(prefix->length))))
			continue;
		if (o->basis.listens && !oasis_differ(prefix, &o->leaf, prefix->length))
			trip.plan->delivers = true;
		call_on_hook(oasis_narrow, hook);
		return PROCEED;
	}
	oasis_add_target(work, prefix,
			 o->basis.fixed.own[OASIS_TRAIL_LEN] ? INHERITED_TRAIL : NO_TRAIL);
	return PROCEED;
}

TC_SUBPROGRAM(oasis_take_prefix)
XDP_SUBPROGRAM(oasis_take_prefix)

/* A packet of this router's own, for a relay. If that cannot be reached, it starts here. */
static __always_inline int oasis_to_relay(struct hook hook)
{
	struct next_hop *hop;
	struct copy *copy;
	struct trip trip;
	u64 len;

	if (!trip_resume(&trip, hook) || !(hop = next_hop(&trip, &trip.pkt->ip.dst)) ||
	    hop->reach == REACH_LOCAL || hop_is_broken(hop))
		return false;
	len = ext_header_len(trip.pkt->routing.length);
	if (!load_up_to(hook, trip.pkt, trip.pkt->ip.upper_offset, trip.plan->heads, len,
			HEAD_POOL))
		return false;
	copy = plan_add_headed(trip.plan, &hop->dst, 0, len);
	plan_fate(trip.plan, copy,
		  route_out(&trip, copy, hop, wire_len(trip.plan, KIND_HEADED), COPY_FORWARDED));
	return true;
}

TC_SUBPROGRAM(oasis_to_relay)

/* Shows the agent a datagram of a coded stream. False if its listeners have had it. */
int tc_oasis_sight(struct __sk_buff *skb)
{
	struct oasis_work *work = current_oasis_work();
	struct oasis_note note = {};
	struct packet *pkt;
	struct trip trip;

	if (!work || !tc_resume(&trip, skb))
		return false;
	pkt = trip.pkt;
	note.datagram = (struct oasis_datagram){ pkt->ip.src, work->coding };
	note.group = pkt->inner.dst;
	note.hop_limit = pkt->ip.hop_limit;
	note.traffic_class = pkt->ip.traffic_class;
	note.sight = work->next_header == IPPROTO_NONE ? SIGHT_CODED : SIGHT_RECEIVED;
	if (pkt->lap == FROM_EDGE)
		note.sight = SIGHT_SENT;
	if (note.sight == SIGHT_RECEIVED && !oasis_is_first(&note.datagram))
		return false;
	if (!oasis_show_agent(&trip, pkt->inner.offset, &note))
		count_copies(trip.counters, COPY_NOT_CODED, 1, skb->len);
	return note.sight == SIGHT_RECEIVED;
}

static __always_inline enum outcome oasis_deliver(struct trip *trip, struct oasis *o)
{
	if (o->basis.fixed.flags & OASIS_CODED) {
		trip->plan->unfinished = trip->hook.backend == BACKEND_XDP;
		if (trip->hook.backend == BACKEND_XDP)
			return PROCEED;
		if (!call_subprogram(tc_oasis_sight, trip->hook.ctx)) {
			if (READ_ONCE(trip->plan->count))
				return PROCEED;
			return o->basis.fixed.next_header == IPPROTO_NONE ? OUTCOME_TO_AGENT :
									    OUTCOME_DUPLICATE;
		}
	}
	call_on_hook(plan_native_copies, trip->hook);
	return PROCEED;
}

static __always_inline int oasis_plan_copies(struct hook hook)
{
	struct oasis *o = current_oasis();
	const struct carried_header *fixed;
	enum outcome outcome;
	struct trip trip;

	if (!o || !trip_resume(&trip, hook))
		return OUTCOME_INTERNAL_ERROR;
	fixed = &o->basis.fixed;
	plan_clear(trip.plan);
	trip.plan->delivers = false;
	if (fixed->next_header != IPPROTO_NONE && !carried_source_is_allowed(trip.pkt))
		return OUTCOME_SENDER_DENIED;
	call_on_hook(oasis_read_extras, hook);
	if (hook.backend == BACKEND_TC && trip.pkt->looped && fixed->flags & OASIS_DIRECT) {
		if (trip.pkt->lap == FROM_EDGE && fixed->flags & OASIS_CODED)
			call_subprogram(tc_oasis_sight, hook.ctx);
		if (call_subprogram(tc_oasis_to_relay, hook.ctx))
			return PROCEED;
	}

	o->cursor = 0;
	for (int i = 0;
	     i < OASIS_MAX_PREFIXES && READ_ONCE(o->cursor) < READ_ONCE(fixed->own[OASIS_COUNT]);
	     i++, o->cursor++)
		if ((outcome = call_on_hook(oasis_take_prefix, hook)))
			return outcome;
	if (!call_on_hook(oasis_route, hook))
		return OUTCOME_TOO_BIG;

	if (!any((fixed->flags & OASIS_CODED) | fixed->own[OASIS_TRAIL_LEN] |
		 (fixed->flags & OASIS_DIRECT & trip.pkt->looped)) &&
	    fixed->own[OASIS_COUNT] <= OASIS_REMEMBERED)
		plan_remember(&trip, &o->basis, OASIS_BASIS_SIZE);
	return PROCEED;
}

TC_SUBPROGRAM(oasis_plan_copies)
XDP_SUBPROGRAM(oasis_plan_copies)

static __always_inline void oasis_describe(struct trip *trip, struct oasis *o)
{
	struct packet *pkt = trip->pkt;
	const struct mft *mft = find_mft(&pkt->inner.dst);
	struct oasis_basis *basis = &o->basis;

	basis->group = pkt->inner.dst;
	basis->source = pkt->inner.src;
	basis->origin = pkt->ip.src;
	basis->len = pkt->ip.end;
	basis->epoch = pkt->epoch;
	basis->flow_label = pkt->flow.label;
	basis->flow_ifindex = pkt->flow.ifindex;
	basis->traffic_class = pkt->ip.traffic_class;
	basis->neighbours = (struct bitmap){};
	basis->listens = false;
	if (mft) {
		basis->neighbours = mft->neighbours;
		basis->listens = mft->leaf.length && !carried_is_from_here(trip);
		o->leaf = mft->leaf;
	}
}

static __always_inline enum outcome oasis_plan(struct trip *trip)
{
	struct oasis *o = current_oasis();
	struct packet *pkt = trip->pkt;
	enum outcome outcome;

	if (!o)
		return OUTCOME_INTERNAL_ERROR;
	outcome = carried_admit(trip);
	if (outcome)
		return outcome;
	if (carried_header(pkt)->flags & OASIS_DIRECT && !pkt->looped &&
	    !is_own_address(&pkt->ip.dst))
		return OUTCOME_TRANSIT;
	outcome = oasis_parse(trip, o);
	if (outcome)
		return outcome;

	plan_measure(trip->plan, 0, pkt->ip.end - carried_payload_offset(pkt));
	trip->plan->len[KIND_FORWARD] = pkt->ip.end;
	trip->plan->payload_type = IPPROTO_ROUTING;
	oasis_describe(trip, o);
	if (!plan_recall(trip, &o->basis, OASIS_BASIS_SIZE) &&
	    (outcome = call_on_hook(oasis_plan_copies, trip->hook)))
		return outcome;
	if (READ_ONCE(trip->plan->delivers) && (outcome = oasis_deliver(trip, o)))
		return outcome;
	return meter_sender(trip, &pkt->inner.src) ? OUTCOME_REPLICATED : OUTCOME_INTERNAL_ERROR;
}

int tc_oasis(struct __sk_buff *skb)
{
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_OASIS))
		return TC_ACT_UNSPEC;
	return tc_finish(&trip, tc_emit(&trip, oasis_plan(&trip)));
}

int xdp_oasis(struct xdp_md *xdp)
{
	struct trip trip;

	if (!xdp_begin(&trip, xdp, PROTOCOL_OASIS))
		return XDP_PASS;
	return xdp_finish(&trip, oasis_plan(&trip));
}
