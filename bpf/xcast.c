/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Xcast: RFC 5058, for IPv4 and IPv6. GXcast's packets are the same, and those
 * of Xcast+ carry a multicast packet to the routers that they list.
 */
#include "emit_tc.h"
#include "emit_xdp.h"
#include "groups.h"
#include "list_memo.h"
#include "xcast_partition.h"

/* An IPv6 packet's routing header has been read, if it has one. */
static __always_inline bool xcast_matches(const struct packet *pkt)
{
	const struct xcast_settings *config = xcast_settings();

	if (!config || !address_equal(&pkt->ip.dst, all_xcast_routers(config, pkt->ip.ipv4)))
		return false;
	if (pkt->ip.ipv4)
		return pkt->ip.upper_header == config->ip_protocol;
	return pkt->ip.upper_header == IPPROTO_ROUTING && pkt->routing.type == config->routing_type;
}

/* What X2U makes of an Xcast+ packet. */
static __always_inline bool xcast_matches_tunnel(const struct packet *pkt)
{
	return address_is_routed_group(&pkt->inner.dst, pkt->ip.ipv4) &&
	       address_equal(&pkt->inner.src, &pkt->ip.src);
}

/* A notice is the packet itself, returned with the entries concerned marked. Its
 * UDP destination port is the MTU that they need, or 0 if they need unicast.
 */
static __always_inline void xcast_notify(struct trip *trip, const struct bitmap *marks, u16 mtu)
{
	struct copy *reply = plan_add_reply(trip->plan, trip->pkt);

	reply->patch.marks = *marks;
	reply->port = bpf_htons(mtu);
	trip->pkt->argument = MAX_COPIES;
	call_on_hook(xcast_seal, trip->hook);
}

/* The Xcast ping of section 11.2: a sender lists itself alone. */
static __always_inline bool xcast_is_ping(struct trip *trip, struct list *list)
{
	return list->count == 1 && trip->plan->udp_offset &&
	       address_equal(&list->addresses[0], &trip->pkt->ip.src);
}

static __always_inline enum outcome xcast_plan_list(struct trip *trip, struct xcast *x)
{
	struct list *list = current_list();
	enum outcome outcome;

	if (!list)
		return OUTCOME_INTERNAL_ERROR;
	outcome = call_on_hook(xcast_parse, trip->hook);
	if (outcome)
		return outcome;
	trip->answers_refusal = trip->plan->udp_offset;
	outcome = admit(trip);
	if (outcome)
		return outcome;
	if (xcast_is_ping(trip, list)) {
		xcast_notify(trip, &(struct bitmap){}, 0);
		return OUTCOME_DISCOVERY;
	}

	call_on_hook(xcast_partition, trip->hook);
	if (READ_ONCE(trip->plan->udp_offset) &&
	    any(bitmap_any(&x->unserved) | bitmap_any(&x->narrow))) {
		bool unserved = bitmap_any(&x->unserved);

		xcast_notify(trip, unserved ? &x->unserved : &x->narrow,
			     unserved ? 0 : x->narrowest);
	}
	return PROCEED;
}

static __always_inline enum outcome xcast_plan(struct trip *trip)
{
	const struct packet *pkt = trip->pkt;
	struct xcast *x = current_xcast();
	enum outcome outcome;

	if (!x)
		return OUTCOME_INTERNAL_ERROR;
	outcome = call_on_hook(check_packet, trip->hook);
	if (outcome)
		return outcome;
	if (list_recall(trip))
		return OUTCOME_REPLICATED;

	if (pkt->ip.upper_header == ip_in_ip(pkt->ip.ipv4)) {
		outcome = xcast_take_multicast(trip, x, pkt->ip.upper_offset) ?: admit(trip);
		x->for_this_router = true;
	} else {
		outcome = xcast_plan_list(trip, x);
	}
	if (outcome)
		return outcome;
	if (READ_ONCE(x->probe))
		return trip->hook.backend == BACKEND_XDP || admit_copies(trip) ?
			       OUTCOME_DISCOVERY :
			       OUTCOME_RATE_LIMITED;
	if (READ_ONCE(x->for_this_router))
		call_on_hook(plan_native_copies, trip->hook); /* X2M */
	else
		call_on_hook(list_remember, trip->hook);
	return OUTCOME_REPLICATED;
}

/* No kernel answers a packet for a multicast address, so this tells the sender. */
static __always_inline void xcast_answer_refusal(struct trip *trip)
{
	struct list *list = current_list();

	if (!list || !address_is_routable(&trip->pkt->ip.src, list->ipv4) || !tc_prepare(trip))
		return;
	xcast_notify(trip, &list->live, 0);
	tc_send_reply(trip, admit_refusal(trip));
}

int tc_xcast(struct __sk_buff *skb)
{
	enum outcome outcome;
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_XCAST))
		return TC_ACT_UNSPEC;
	outcome = tc_emit(&trip, xcast_plan(&trip));
	if (refusal(outcome) && trip.answers_refusal)
		xcast_answer_refusal(&trip);
	return tc_finish(&trip, outcome);
}

int xdp_xcast(struct xdp_md *xdp)
{
	struct trip trip;

	if (!xdp_begin(&trip, xdp, PROTOCOL_XCAST))
		return XDP_PASS;
	return xdp_finish(&trip, xcast_plan(&trip));
}
