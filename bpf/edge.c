/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The multicast edge's way in: native multicast, from a host or from a proxy.
 *
 * A packet with an unfinished checksum can be neither encapsulated nor cut, so a
 * clone goes through the loop. Every packet takes that way, which keeps them in
 * order and leaves the original to the router's stack.
 *
 * A protocol that carries native multicast joins in edge_sizes() and tc_edge_send().
 */
#include "ccsm_access.h"
#include "edge_rules.h"
#include "edge_upstream.h"
#include "emit_tc.h"
#include "fragment.h"
#include "groups.h"
#include "loop.h"
#include "oasis_source.h"
#include "xcast_m2x.h"

#define NO_TAKER 0xffffffff

static __always_inline bool edge_matches(const struct packet *pkt)
{
	return address_is_routed_group(&pkt->ip.dst, pkt->ip.ipv4) && find_edge_port(pkt->ifindex);
}

/* The longest packet that every taker accepts, and the longest piece of a longer one. */
struct sizes {
	u32 whole;
	u32 piece;
	bool for_listeners_only; /* no other router takes it */
};

static __always_inline void sizes_limit(struct sizes *sizes, u32 whole, u32 piece)
{
	sizes->whole = smaller(sizes->whole, whole);
	sizes->piece = smaller(sizes->piece, piece);
}

/* A proxy sends what its own networks send upstream, unasked (RFC 4605, section 4.2). */
static __always_inline u32 edge_upstream(const struct packet *pkt)
{
	u32 upstream = proxy_upstream();

	if (!upstream || upstream == pkt->ifindex)
		return 0;
	return rules_for(pkt) & RULE_SEND_UPSTREAM ? upstream : 0;
}

static __always_inline bool edge_open_sizes(const struct packet *pkt, struct sizes *sizes)
{
	const struct registered *registered = m2x_begin(&pkt->ip);
	const struct edge_port *upstream = find_edge_port(edge_upstream(pkt));
	const struct listeners *local = find_listeners(&pkt->ip);
	u32 room = oasis_room(&pkt->ip);

	*sizes = (struct sizes){ NO_TAKER, NO_TAKER };
	if (registered)
		sizes_limit(sizes, registered->whole, registered->piece);
	if (room)
		sizes_limit(sizes, room, room);
	if (upstream)
		sizes_limit(sizes, upstream->mtu, upstream->mtu);
	sizes->for_listeners_only = sizes->whole == NO_TAKER;
	if (local && local->count > (local->ifindex[0] == pkt->ifindex))
		sizes_limit(sizes, local->mtu, local->mtu);
	return any(sizes->whole ^ NO_TAKER);
}

/* Finds if anyone beyond its own link wants the packet. A CCSM group has no other takers, and
 * its tokens decide in the place of `edge.groups`.
 */
static __always_inline enum outcome edge_sizes(struct trip *trip, u8 rules, struct sizes *sizes)
{
	trip->pkt->is_controlled = ccsm_claims(&trip->pkt->ip);
	if (!trip->pkt->is_controlled) {
		bool is_wanted = rules & RULE_TAKE && edge_open_sizes(trip->pkt, sizes);

		return is_wanted ? PROCEED : OUTCOME_NO_LISTENERS;
	}
	sizes->whole = sizes->piece = ccsm_room();
	sizes->for_listeners_only = false;
	return call_subprogram(tc_ccsm_check_source, trip->hook.ctx);
}

/* A router takes in only what its own access networks send. Multicast that
 * another router has put on a shared link must not go round again.
 */
static __always_inline bool edge_serves_source(const struct packet *pkt)
{
	const u32 *ifindex;

	if (proxy_upstream())
		return true;
	ifindex = find_access_network(&pkt->ip.src);
	return ifindex && (!*ifindex || *ifindex == pkt->ifindex);
}

static __always_inline enum outcome edge_admit_source(struct trip *trip)
{
	return trip->pkt->ifindex == proxy_upstream() ? admit_head_end(trip) : admit(trip);
}

static __always_inline enum outcome edge_admit(struct trip *trip)
{
	const struct packet *pkt = trip->pkt;
	const struct edge_port *port = find_edge_port(pkt->ifindex);
	u8 rules = rules_for(pkt);
	enum outcome outcome;
	struct sizes sizes;

	if (!port || !is_designated(port, pkt->ip.ipv4, pkt->now))
		return OUTCOME_NOT_DESIGNATED;
	keep_ttl(trip, rules);
	outcome =
		edge_sizes(trip, rules, &sizes) ?: call_subprogram(tc_check_packet, trip->hook.ctx);
	outcome = outcome ?: edge_admit_source(trip);
	if (outcome)
		return outcome;
	if (!pkt->is_controlled && !edge_serves_source(pkt))
		return OUTCOME_REVERSE_PATH;
	return rules & RULE_KEEP_TTL ? call_subprogram(tc_check_feeder, trip->hook.ctx) : PROCEED;
}

/* A packet that enters the loop is counted as it comes out. */
int tc_edge(struct __sk_buff *skb)
{
	enum outcome outcome;
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_EDGE))
		return TC_ACT_UNSPEC;
	outcome = edge_admit(&trip) ?: loop_enter(&trip, 0);
	if (outcome)
		count_packet(&trip, outcome);
	return TC_ACT_UNSPEC;
}

/* Native copies for this router's other links. */
int tc_edge_send_native(struct __sk_buff *skb)
{
	struct packet *pkt;
	struct trip trip;

	if (!tc_resume(&trip, skb))
		return OUTCOME_INTERNAL_ERROR;
	pkt = trip.pkt;
	plan_clear(trip.plan);
	plan_measure(trip.plan, 0, pkt->inner.end - ETH_HLEN);
	plan_listeners(&trip, pkt->ifindex);
	pkt->argument = edge_upstream(pkt);
	call_subprogram(tc_plan_native_copy, skb);
	if (!READ_ONCE(trip.plan->count))
		return PROCEED;

	if (!take_copies(&trip, &pkt->ip.src))
		return OUTCOME_RATE_LIMITED;
	if (!plan_native_header(&trip, skb->len - (pkt->inner.end - ETH_HLEN)))
		return OUTCOME_INTERNAL_ERROR;
	tc_send_all(&trip, KIND_MULTICAST);
	return PROCEED;
}

/* Sends the frame, a packet or a piece of one, to all who want it. */
int tc_edge_send(struct __sk_buff *skb)
{
	struct packet *pkt = current_packet();

	if (!pkt)
		return OUTCOME_INTERNAL_ERROR;
	pkt->inner.end = skb->len;
	if (pkt->is_controlled)
		return call_subprogram(tc_ccsm_start, skb);
	return call_subprogram(tc_oasis_start, skb) ?:
		       m2x_send(skb, pkt)	    ?:
						      call_subprogram(tc_edge_send_native, skb);
}

/* Judges a packet that leaves the loop. OUTCOME_FRAGMENTED says that it is ready to be cut.
 * This is a subprogram so that its stack does not add to that of sending, which Linux 6.1 fills.
 */
int tc_edge_prepare(struct __sk_buff *skb)
{
	struct cutter *cutter;
	enum outcome outcome;
	struct packet *pkt;
	struct sizes sizes;
	struct trip trip;
	u8 rules;

	if (!trip_resume(&trip, (struct hook){ skb, BACKEND_TC }))
		return OUTCOME_INTERNAL_ERROR;
	pkt = trip.pkt;
	rules = rules_for(pkt);
	keep_ttl(&trip, rules);
	outcome = edge_admit_source(&trip); /* an upgrade may have come between the two ends */
	if (outcome)
		return outcome;
	pkt->inner = pkt->ip;
	outcome = edge_sizes(&trip, rules, &sizes);
	if (outcome)
		return outcome;
	pkt->for_listeners_only = sizes.for_listeners_only;
	if (!tc_own(skb, pkt->ip.end))
		return OUTCOME_INTERNAL_ERROR;
	if (pkt->ip.end - ETH_HLEN <= sizes.whole)
		return PROCEED;
	cutter = current_cutter();
	if (!cutter || !cut_begin(trip.hook, cutter, &pkt->ip, sizes.piece))
		return OUTCOME_TOO_BIG;
	return OUTCOME_FRAGMENTED;
}

static __always_inline enum outcome edge_send_pieces(struct __sk_buff *skb)
{
	const struct cutter *cutter = current_cutter();

	if (!cutter)
		return OUTCOME_INTERNAL_ERROR;
	for (int i = 0; i < MAX_PIECES && cut_more(cutter); i++) {
		enum outcome outcome;

		if (!call_subprogram(tc_cut_next, skb))
			return OUTCOME_INTERNAL_ERROR;
		outcome = call_subprogram(tc_edge_send, skb);
		if (outcome)
			return outcome;
	}
	return OUTCOME_FRAGMENTED;
}

static __always_inline enum outcome edge_leave_loop(struct trip *trip)
{
	struct __sk_buff *skb = trip->hook.ctx;
	enum outcome outcome = call_subprogram(tc_edge_prepare, skb);

	if (outcome == OUTCOME_FRAGMENTED)
		outcome = edge_send_pieces(skb);
	else if (!outcome)
		outcome = call_subprogram(tc_edge_send, skb) ?: OUTCOME_REPLICATED;
	if (outcome != OUTCOME_REPLICATED && outcome != OUTCOME_FRAGMENTED)
		return outcome;

	/* Other routers serve the links of all its listeners, so no copy was planned. */
	if (trip->pkt->for_listeners_only && !READ_ONCE(trip->plan->count))
		return OUTCOME_NOT_DESIGNATED;
	return outcome;
}

int tc_looped_edge(struct __sk_buff *skb)
{
	struct trip trip;

	if (tc_begin(&trip, skb, PROTOCOL_EDGE))
		count_packet(&trip, edge_leave_loop(&trip));
	return TC_ACT_SHOT;
}
