/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* MEADcast: Danciu and Tran, "MEADcast: Explicit Multicast with Privacy
 * Aspects". docs/meadcast.md has the wire format.
 */
#include "emit_tc.h"
#include "emit_xdp.h"
#include "list_memo.h"
#include "meadcast_lmu.h"
#include "meadcast_udp.h"
#include "sightings.h"

/* Checks the receivers' ports, and tells which addressing the sender uses. */
static __always_inline int meadcast_check_receivers(struct hook hook)
{
	const struct packet *pkt = current_packet();
	const struct list *list = current_list();
	struct meadcast *m = current_meadcast();

	if (!pkt || !list || !m)
		return OUTCOME_INTERNAL_ERROR;
	m->to_receiver = false;
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(list->count); i++) {
		if (READ_ONCE(m->router_tags) & (FIRST_ENTRY >> i))
			continue;
		if (!list->ports[i])
			return OUTCOME_BAD_PORTS;
		if (address_equal(&list->addresses[i], &pkt->ip.dst))
			m->to_receiver = true;
	}
	return PROCEED;
}

TC_SUBPROGRAM(meadcast_check_receivers)
XDP_SUBPROGRAM(meadcast_check_receivers)

/* Is any of the packet's receivers one whose datagrams the kernel must see? */
static __always_inline int meadcast_has_guarded_receiver(struct hook hook)
{
	const struct packet *pkt = current_packet();
	const struct list *list = current_list();
	struct meadcast *m = current_meadcast();
	u8 guards;

	if (!pkt || !list || !m)
		return false;
	guards = CLAIM_GUARD | CLAIM_INBOUND * !pkt->is_vouched_for;
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(list->count); i++) {
		if (READ_ONCE(m->router_tags) & (FIRST_ENTRY >> i))
			m->active = READ_ONCE(m->header.delivery) & bpf_htonll(FIRST_ENTRY >> i);
		else if (READ_ONCE(m->active) && claims_on(pkt, &list->addresses[i]) & guards)
			return true;
	}
	return false;
}

TC_SUBPROGRAM(meadcast_has_guarded_receiver)
XDP_SUBPROGRAM(meadcast_has_guarded_receiver)

/* Routers stand in pre-order with their depth in the port slot, so a subtree
 * ends at the next router that is no deeper. With all depths 0, as in the
 * paper, every router is its own subtree.
 */
static __always_inline void meadcast_pass_router(struct plan *plan, struct meadcast *m,
						 struct list *list, u64 i)
{
	u16 depth = bpf_ntohs(list->ports[i]);
	__be64 bit = bpf_htonll(FIRST_ENTRY >> i);
	struct copy *copy;

	if (depth <= READ_ONCE(m->subtree_depth))
		m->subtree = NO_COPY;
	m->serving = false;
	m->active = READ_ONCE(m->header.delivery) & bit;
	if (!READ_ONCE(m->active))
		return;

	if (READ_ONCE(m->subtree) != NO_COPY) {
		plan_copy(plan, m->subtree)->patch.marks.word[0] |= bit;
	} else if (READ_ONCE(m->serves_all) || is_own_address(&list->addresses[i])) {
		m->serving = true;
		m->listed = true;
	} else {
		m->subtree = READ_ONCE(plan->count);
		m->subtree_depth = depth;
		m->needs_receiver = m->to_receiver;
		copy = plan_add(plan, KIND_FORWARD, &list->addresses[i], plan->udp.dest);
		copy->entry = i;
		meadcast_patch(copy, m, MEADCAST_DATA, m->header.hop_count, bit);
	}
}

static __always_inline void meadcast_pass_receiver(struct plan *plan, struct meadcast *m,
						   struct list *list, u64 i)
{
	if (READ_ONCE(m->serving)) {
		plan_add(plan, KIND_UNICAST, &list->addresses[i], list->ports[i])->entry = i;
	} else if (READ_ONCE(m->needs_receiver) && READ_ONCE(m->active) &&
		   READ_ONCE(m->subtree) != NO_COPY) {
		plan_copy(plan, m->subtree)->dst = list->addresses[i];
		m->needs_receiver = false;
	}
}

/* Decomposition (section IV-A2): a unicast copy for each of this router's
 * receivers, and one copy for each subtree, marked with that subtree's routers.
 */
static __always_inline int meadcast_decompose(struct hook hook)
{
	struct meadcast *m = current_meadcast();
	struct list *list = current_list();
	struct trip trip;

	if (!m || !list || !trip_resume(&trip, hook))
		return 0;
	m->subtree = NO_COPY;
	m->listed = false;
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(list->count); i++) {
		if (READ_ONCE(m->router_tags) & (FIRST_ENTRY >> i))
			meadcast_pass_router(trip.plan, m, list, i);
		else
			meadcast_pass_receiver(trip.plan, m, list, i);
	}
	return 0;
}

TC_SUBPROGRAM(meadcast_decompose)
XDP_SUBPROGRAM(meadcast_decompose)

/* Names to the sender the entries that it should serve by unicast: those that
 * are reflected (section VI-F), and those that this router may not send to.
 */
static __always_inline int meadcast_notify(struct hook hook)
{
	struct meadcast *m = current_meadcast();
	struct plan *plan;
	struct trip trip;

	if (!m || !trip_resume(&trip, hook))
		return 0;
	plan = trip.plan;
	m->notified = 0;
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(plan->count); i++) {
		const struct copy *copy = &plan->copies[i];

		if (READ_ONCE(m->told) >> (copy->fate & 31) & 1)
			m->notified = READ_ONCE(m->notified) | FIRST_ENTRY >> (copy->entry % 64);
	}
	meadcast_patch(plan_add_reply(plan, trip.pkt), m, MEADCAST_NOTICE, m->header.hop_count,
		       bpf_htonll(m->notified));
	return 0;
}

TC_SUBPROGRAM(meadcast_notify)
XDP_SUBPROGRAM(meadcast_notify)

static __always_inline enum outcome meadcast_data(struct trip *trip, struct meadcast *m)
{
	struct plan *plan = trip->plan;
	enum outcome outcome;

	outcome = call_on_hook(meadcast_check_receivers, trip->hook);
	if (outcome)
		return outcome;

	/* A bitmap cannot take one receiver out of a list, so then the list ends here. */
	outcome = admit(trip);
	m->serves_all = !outcome && trip->pkt->policy.has_claims &&
			call_on_hook(meadcast_has_guarded_receiver, trip->hook);
	call_on_hook(meadcast_decompose, trip->hook);
	trip->kernel_may_have_it = is_own_address(&trip->pkt->ip.dst);
	if (!READ_ONCE(plan->count))
		return OUTCOME_BAD_BITMAP; /* it asks for nothing */

	if (!trip->kernel_may_have_it && !READ_ONCE(m->listed) && READ_ONCE(plan->count) == 1 &&
	    !trip->pkt->is_forged)
		return OUTCOME_TRANSIT;
	if (outcome)
		return outcome;
	if (READ_ONCE(m->format) == MEADCAST_UDP)
		call_on_hook(meadcast_udp_route, trip->hook);
	else
		route_copies_from(trip, 0);
	if (plan->fates & m->told)
		call_on_hook(meadcast_notify, trip->hook);
	return OUTCOME_REPLICATED;
}

/* Section IV-D1: count this router, pass the request on, and answer it. For a
 * request that it refuses, this is a plain router.
 */
int tc_meadcast_request(struct __sk_buff *skb)
{
	const struct meadcast_settings *config = meadcast_settings();
	struct meadcast *m = current_meadcast();
	struct list *list = current_list();
	const struct next_hop *hop;
	struct copy *copy;
	enum outcome outcome;
	struct packet *pkt;
	struct trip trip;
	bool is_for_here;
	u8 distance;

	if (!config || !m || !list || !trip_resume(&trip, (struct hook){ skb, BACKEND_TC }) ||
	    !(hop = next_hop(&trip, &list->addresses[0])))
		return OUTCOME_INTERNAL_ERROR;
	pkt = trip.pkt;
	is_for_here = is_own_address(&pkt->ip.dst);
	if (!is_for_here && pkt->ip.end == m->end && !trip.plan->needs_splitting)
		note_sighting(pkt, hop);
	outcome = admit(&trip);
	if (outcome)
		return outcome;

	distance = m->header.hop_count + 1;
	plan_payload(trip.plan, pkt, m->end, m->header.next_header);
	if (!is_for_here) {
		copy = plan_add(trip.plan, KIND_FORWARD, &pkt->ip.dst, 0);
		meadcast_patch(copy, m, MEADCAST_REQUEST, distance, m->header.delivery);
		copy->fate = route_copy(&trip, copy);
		if (copy->fate == COPY_DENIED || copy->fate == COPY_POLICY_DENIED)
			return OUTCOME_RECEIVER_DENIED;
	} else if (!address_equal(&list->addresses[0], &pkt->ip.dst) &&
		   (!config->off_path || !hop_allows(hop, KIND_UNICAST) ||
		    hop->reach == REACH_NONE || hop->reach == REACH_LOCAL)) {
		return OUTCOME_RECEIVER_DENIED;
	}
	copy = plan_add_reply(trip.plan, pkt);
	meadcast_patch(copy, m, MEADCAST_RESPONSE, distance, m->header.delivery);
	if (m->format == MEADCAST_UDP && hop->reach != REACH_LOCAL)
		copy->patch.marks.word[1] = bpf_htonll(hop->mtu);
	if (m->format == MEADCAST_UDP || m->header.next_header == IPPROTO_NONE)
		trip.plan->len[KIND_REPLY] = m->end; /* what follows is padding */
	return OUTCOME_DISCOVERY;
}

/* Inside UDP, one that is addressed to this router may ask if it would serve another host. */
static __always_inline enum outcome meadcast_request(struct trip *trip, struct meadcast *m,
						     struct list *list)
{
	bool may_differ = m->format == MEADCAST_UDP && is_own_address(&trip->pkt->ip.dst);

	if (m->header.entries != 1 ||
	    m->header.hop_count == (m->format == MEADCAST_LMU ? 63 : 255) ||
	    (!may_differ && !address_equal(&list->addresses[0], &trip->pkt->ip.dst)))
		return OUTCOME_BAD_HEADER;
	if (trip->hook.backend == BACKEND_XDP)
		return OUTCOME_DISCOVERY; /* only TC can reply */
	trip->kernel_may_have_it = true;
	return call_subprogram(tc_meadcast_request, trip->hook.ctx);
}

static __always_inline enum outcome meadcast_parse(struct trip *trip, struct meadcast *m,
						   struct list *list)
{
	if (trip->pkt->ip.upper_header == IPPROTO_UDP) {
		m->format = MEADCAST_UDP;
		return call_on_hook(meadcast_udp_parse, trip->hook);
	}
	if (!trip->pkt->routing.segments_left) {
		m->format = MEADCAST_LMU;
		return call_on_hook(meadcast_lmu_parse, trip->hook);
	}
	m->format = MEADCAST_ROUTING;
	return meadcast_parse_routing(trip, m, list);
}

/* Puts the argument's patch into the packet's own format. */
static __always_inline int meadcast_translate(struct hook hook)
{
	struct meadcast *m = current_meadcast();
	struct copy *copy;
	struct trip trip;

	if (!m || !trip_resume(&trip, hook))
		return 0;
	copy = plan_argument(trip.plan, trip.pkt);
	if (m->format == MEADCAST_LMU)
		meadcast_lmu_translate(m, copy);
	else if (copy->kind != KIND_UNICAST)
		meadcast_udp_translate(&trip, m, copy);
	return 0;
}

TC_SUBPROGRAM(meadcast_translate)
XDP_SUBPROGRAM(meadcast_translate)

static __always_inline int meadcast_translate_all(struct hook hook)
{
	struct packet *pkt;
	struct trip trip;

	if (!trip_resume(&trip, hook))
		return 0;
	pkt = trip.pkt;
	pkt->argument = MAX_COPIES;
	if (trip.plan->kinds >> KIND_REPLY & 1)
		call_on_hook(meadcast_translate, hook);
	if (!(trip.plan->kinds >> KIND_FORWARD & 1))
		return 0;
	pkt->argument = 0;
	for (int i = 0;
	     i < MEADCAST_ENTRIES && READ_ONCE(pkt->argument) < READ_ONCE(trip.plan->count);
	     i++, pkt->argument++)
		call_on_hook(meadcast_translate, hook);
	return 0;
}

TC_SUBPROGRAM(meadcast_translate_all)
XDP_SUBPROGRAM(meadcast_translate_all)

static __always_inline enum outcome meadcast_plan(struct trip *trip)
{
	struct meadcast *m = current_meadcast();
	struct list *list = current_list();
	enum outcome outcome;

	if (!m || !list)
		return OUTCOME_INTERNAL_ERROR;
	if (list_recall(trip))
		return OUTCOME_REPLICATED;
	outcome = meadcast_parse(trip, m, list);
	if (outcome)
		return outcome;

	switch (READ_ONCE(m->header.flags)) {
	case MEADCAST_DATA:
		outcome = meadcast_data(trip, m);
		break;
	case MEADCAST_REQUEST:
		outcome = meadcast_request(trip, m, list);
		break;
	case MEADCAST_RESPONSE:
	case MEADCAST_NOTICE:
		return OUTCOME_TRANSIT;
	default:
		return OUTCOME_BAD_HEADER;
	}
	if (READ_ONCE(m->format) != MEADCAST_ROUTING)
		call_on_hook(meadcast_translate_all, trip->hook);
	if (outcome == OUTCOME_REPLICATED)
		call_on_hook(list_remember, trip->hook);
	return outcome;
}

int tc_meadcast(struct __sk_buff *skb)
{
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_MEADCAST))
		return TC_ACT_UNSPEC;
	return tc_finish(&trip, tc_emit(&trip, meadcast_plan(&trip)));
}

int xdp_meadcast(struct xdp_md *xdp)
{
	struct trip trip;

	if (!xdp_begin(&trip, xdp, PROTOCOL_MEADCAST))
		return XDP_PASS;
	return xdp_finish(&trip, meadcast_plan(&trip));
}
