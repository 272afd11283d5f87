/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Which sources a proxy takes from its upstream.
 *
 * A provider's head end may have any address, and the proxy often has no route to it by the
 * upstream. So the usual reverse-path check is turned round: a source is taken unless it is
 * known to live on this side of the proxy.
 */
#pragma once

#include "admit.h"
#include "groups.h"

/* In `sender->checked_ifindex`, so that passing this check does not count as passing admit()'s. */
#define AS_HEAD_END 0x80000000

/* Addresses that no network has, so that only a default route leads to them. */
#define UNASSIGNED_IPV4 0xf0000001 /* 240.0.0.1 */
#define UNASSIGNED_IPV6 0x3ffe000000000000ULL /* 3ffe:: */

/* Where a route leads. */
struct way {
	u32 ifindex; /* 0 if there is no route */
	bool on_link;
	u64 gateway; /* a hash of its address, or 0 if the destination is on the link */
};

static __always_inline void read_way(struct way *way, const struct bpf_fib_lookup *fib, long result,
				     const struct address *to)
{
	struct address next;

	fib_gateway(&next, fib);
	way->on_link = address_equal(&next, to);
	way->gateway = way->on_link ? 0 : address_hash(&next);
	way->ifindex = names_a_port(result) ? fib->ifindex : 0;
}

/* False if forwarding is off. As in check_reverse_path(), no rule for what arrives on the port may
 * apply, so where there could be one, the router asks again as from itself.
 */
static __always_inline bool find_way(struct trip *trip, const struct address *to, struct way *way)
{
	const struct address *router = router_address(trip->settings, trip->pkt->ip.ipv4);
	struct bpf_fib_lookup *fib = fib_question(trip, router, to, SMALLEST_PACKET);
	long result = fib_answer(trip, fib, 0);

	if (result == BPF_FIB_LKUP_RET_FWD_DISABLED)
		return false;
	read_way(way, fib, result, to);
	if (!trip->pkt->policy.routes_by_origin)
		return true;

	fib_question(trip, router, to, SMALLEST_PACKET)->ifindex = LOOPBACK_IFINDEX;
	result = fib_answer(trip, fib, 0);
	if (result != BPF_FIB_LKUP_RET_FWD_DISABLED)
		read_way(way, fib, result, to);
	return true;
}

/* The default route says nothing about where a source lives, even if it leaves by a LAN. */
static __always_inline bool is_default_way(struct trip *trip, const struct way *way)
{
	struct address nowhere = { { bpf_htonll(UNASSIGNED_IPV6) } };
	struct way usual;

	if (trip->pkt->ip.ipv4)
		address_from_ipv4(&nowhere, bpf_htonl(UNASSIGNED_IPV4));
	return find_way(trip, &nowhere, &usual) && usual.ifindex == way->ifindex &&
	       usual.gateway == way->gateway;
}

static __always_inline bool lives_on_this_side(struct trip *trip, const struct way *way)
{
	struct packet *pkt = trip->pkt;
	bool has_own_route = way->ifindex && !is_default_way(trip, way);
	bool leads_upstream = way->ifindex == pkt->ifindex;

	if (has_own_route && leads_upstream && way->on_link)
		return false;
	if (is_own_address(&pkt->ip.src) || find_access_network(&pkt->ip.src))
		return true;
	return has_own_route && !leads_upstream && (way->on_link || find_edge_port(way->ifindex));
}

/* Even the loose check refuses a host whose link this router serves: it has taken the host's
 * packets in already, so this one is forged or has come round.
 */
static __always_inline bool is_served_here(const struct packet *pkt)
{
	const u32 *ifindex = find_access_network(&pkt->ip.src);
	const struct edge_port *port = ifindex ? find_edge_port(*ifindex) : NULL;

	return port && is_designated(port, pkt->ip.ipv4, pkt->now);
}

static __always_inline bool is_from_wrong_side(struct trip *trip, const struct way *way)
{
	if (trip->settings->reverse_path == REVERSE_PATH_STRICT)
		return lives_on_this_side(trip, way);
	return trip->settings->reverse_path == REVERSE_PATH_LOOSE &&
	       way->ifindex != trip->pkt->ifindex && is_served_here(trip->pkt);
}

int tc_check_head_end(struct __sk_buff *skb)
{
	enum outcome outcome;
	struct trip trip;
	struct way way;

	if (!trip_resume(&trip, (struct hook){ skb, BACKEND_TC }))
		return OUTCOME_INTERNAL_ERROR;
	outcome = check_source(trip.pkt);
	if (outcome)
		return outcome;
	if (!find_way(&trip, &trip.pkt->ip.src, &way))
		return OUTCOME_FORWARDING_OFF;
	if (is_from_wrong_side(&trip, &way))
		return OUTCOME_REVERSE_PATH;
	return remember_sender(trip.pkt, trip.pkt->ifindex | AS_HEAD_END);
}

/* admit() for a packet from a proxy's upstream. */
static __always_inline enum outcome admit_head_end(struct trip *trip)
{
	struct packet *pkt = trip->pkt;
	bool is_known;

	pkt->ifindex |= AS_HEAD_END;
	is_known = is_admitted(trip);
	pkt->ifindex &= ~AS_HEAD_END;
	if (is_known)
		return PROCEED;
	if (pkt->ip.hop_limit <= 1)
		return OUTCOME_HOP_LIMIT;
	return call_subprogram(tc_check_head_end, trip->hook.ctx);
}
