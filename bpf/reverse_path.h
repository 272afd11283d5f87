/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The reverse-path check of RFC 3704: is the sender where the routes say that it is?
 *
 * The kernel's rp_filter finds the best route to the source, and asks if any of its next hops uses
 * the port of arrival. bpf_fib_lookup() shows only one next hop. It can be told to keep to a port,
 * but that alone proves nothing: where the best route avoids the port, the answer is a worse route
 * that uses it, such as the default route. So only a lookup that is free to choose any port may
 * accept a packet, and it is repeated with other flows to bring up a route's other next hops.
 */
#pragma once

#include "nexthop.h"

#define LOOPBACK_IFINDEX 1

enum {
	/* If this many flows all leave by one port, the route is taken to have no other. */
	FLOWS_FOR_ONE_PORT = 64,
	/* These miss one of 32 equal next hops for one sender in 3,000. */
	MOST_FLOWS = 256,
};

/* With no port to keep to, `port` is where the reply would come from, for the rules to see. */
static __always_inline struct bpf_fib_lookup *way_back(struct trip *trip, u32 port)
{
	const struct packet *pkt = trip->pkt;
	struct bpf_fib_lookup *fib = fib_question(
		trip, router_address(trip->settings, pkt->ip.ipv4), &pkt->ip.src, SMALLEST_PACKET);

	fib->ifindex = port;
	return fib;
}

static __always_inline long way_back_through(struct trip *trip, u32 port)
{
	return fib_answer(trip, way_back(trip, port), BPF_FIB_LOOKUP_OUTPUT);
}

/* Repeats the free lookup, as from the port in the argument, with other flows. True if one of them
 * leaves by the port of arrival.
 */
static __always_inline int has_equal_way_back(struct hook hook)
{
	struct trip trip;

	if (!trip_resume(&trip, hook))
		return false;
	trip.pkt->ports_seen = 0;
	for (u32 flow = 1; flow <= MOST_FLOWS; flow++) {
		struct bpf_fib_lookup *fib = way_back(&trip, READ_ONCE(trip.pkt->argument));
		u64 ports;

		/* Whichever fields the kernel hashes, one of these is among them. IPv4 has no
		 * flow label, so its source moves, within a range that no rule is about.
		 */
		fib->sport = flow;
		if (READ_ONCE(fib->family) == AF_INET)
			fib->ipv4_src = bpf_htonl(0xf0000000 | flow);
		else
			fib->flowinfo = bpf_htonl(flow);
		if (names_a_port(fib_answer(&trip, fib, 0))) {
			if (fib->ifindex == trip.pkt->ifindex)
				return true;
			trip.pkt->ports_seen |= 1ULL << fib->ifindex % 61;
		}
		ports = READ_ONCE(trip.pkt->ports_seen);
		if (flow == FLOWS_FOR_ONE_PORT && !any(ports & (ports - 1)))
			break;
	}
	return false;
}

TC_SUBPROGRAM(has_equal_way_back)
XDP_SUBPROGRAM(has_equal_way_back)

static __always_inline enum outcome check_reverse_path(struct trip *trip)
{
	struct packet *pkt = trip->pkt;
	const struct bpf_fib_lookup *fib = (void *)pkt->fib;
	u32 mode = trip->settings->reverse_path;
	long through_port = way_back_through(trip, pkt->ifindex), best;
	struct address gateway;

	if (through_port == BPF_FIB_LKUP_RET_FWD_DISABLED)
		return OUTCOME_FORWARDING_OFF;
	/* The kernel too takes IPsec's word for where a packet is from. */
	if (mode == REVERSE_PATH_OFF || pkt->is_vouched_for)
		return PROCEED;

	/* Asked as from the port, IPv6 prefers it among routes that are equally good. But no rule
	 * for what arrives on the port may apply, so where there could be one, the question is from
	 * the router itself, unless the helper refuses that because loopback does not forward.
	 */
	pkt->argument = pkt->policy.routes_by_origin ? LOOPBACK_IFINDEX : pkt->ifindex;
	best = fib_answer(trip, way_back(trip, pkt->argument), 0);
	if (best == BPF_FIB_LKUP_RET_FWD_DISABLED) {
		pkt->argument = pkt->ifindex;
		best = fib_answer(trip, way_back(trip, pkt->argument), 0);
	}
	if (!names_a_port(best) && best != BPF_FIB_LKUP_RET_UNSUPP_LWT)
		return OUTCOME_REVERSE_PATH; /* no route, one that refuses, or this router's own */
	if (mode == REVERSE_PATH_LOOSE)
		return PROCEED;

	/* The helper names no port for a route that encapsulates, as MPLS and SRv6 do. Then the
	 * lookup that kept to the port must have found such a route too, on a kernel that does keep
	 * to a port: for IPv6, many only prefer it.
	 */
	if (best == BPF_FIB_LKUP_RET_UNSUPP_LWT)
		return through_port == best && way_back_through(trip, LOOPBACK_IFINDEX) != best ?
			       PROCEED :
			       OUTCOME_REVERSE_PATH;
	if (fib->ifindex == pkt->ifindex)
		return PROCEED;

	fib_gateway(&gateway, fib);
	if ((names_a_port(through_port) || !pkt->ip.ipv4) &&
	    call_on_hook(has_equal_way_back, trip->hook))
		return PROCEED;
	pkt->is_forged = address_equal(&gateway, &pkt->ip.src);
	return OUTCOME_REVERSE_PATH;
}
