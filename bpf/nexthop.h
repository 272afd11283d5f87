/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Next hops: a cache in front of the kernel's own routing table.
 *
 * A table lookup costs as much as the copy does, so its result is kept. The
 * agent voids the cache when a link, route or neighbour changes. Entries also
 * expire, so forwarding follows the network even while no agent runs.
 */
#pragma once

#include "trip.h"

#define CACHE_LIFETIME (1000 * NSEC_PER_MSEC)
#define AF_INET6 10

enum {
	NEXT_HOP_BITS = 13,
	MAX_NEIGHBOURS = 8192,
};

enum reach {
	REACH_DIRECT,
	REACH_VIA_KERNEL, /* unresolved, this router, a tunnel, or not Ethernet */
	REACH_NONE,
};

struct next_hop {
	struct address src;
	struct address dst;
	u64 expires;
	u32 ifindex;
	struct mac_pair macs;
	u16 epoch;
	u16 mtu;
	u8 xdp_slot;
	u8 reach;
	u8 allowed_kinds; /* a bit for each copy_kind that may go there */
};

struct neighbour {
	u32 ifindex;
	__be32 address[4];
};

/* Direct-mapped, and per CPU so that it needs no lock. */
BPF_PERCPU_ARRAY(next_hops, struct next_hop, 1 << NEXT_HOP_BITS);

/* Copies bypass neighbour discovery, so the agent keeps these fresh. */
BPF_TABLE("lru_hash", struct neighbour, u8, used_neighbours, MAX_NEIGHBOURS);

/* 0 or 1, with no branch: see any(). */
static __always_inline u64 expired(u64 deadline, u64 now)
{
	return (deadline - now) >> 63;
}

static __always_inline long fib_lookup(struct trip *trip, struct bpf_fib_lookup *fib,
				       const struct address *src, const struct address *dst,
				       u16 len, u32 flags)
{
	__builtin_memset(fib, 0, sizeof(*fib));
	fib->family = AF_INET6;
	fib->l4_protocol = IPPROTO_UDP;
	fib->tot_len = len;
	fib->ifindex = trip->pkt->ifindex;
	__builtin_memcpy(fib->ipv6_src, src, sizeof(*src));
	__builtin_memcpy(fib->ipv6_dst, dst, sizeof(*dst));
	return bpf_fib_lookup(trip->hook.ctx, fib, sizeof(*fib), flags);
}

static __always_inline enum reach next_hop_find(struct trip *trip, struct next_hop *hop)
{
	struct neighbour neighbour;
	struct bpf_fib_lookup fib;
	struct port *port;
	long result;

	/* The helper reports the MTU, in place of the length, to a packet that exceeds it. */
	fib_lookup(trip, &fib, &hop->src, &hop->dst, 0xffff, 0);
	hop->mtu = fib.mtu_result;

	result = fib_lookup(trip, &fib, &hop->src, &hop->dst, sizeof(struct ip6), 0);
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH) {
		hop->expires = 0; /* this very copy will have it resolved */
		return REACH_VIA_KERNEL;
	}
	if (result == BPF_FIB_LKUP_RET_UNSUPP_LWT || is_own_address(&hop->dst))
		return REACH_VIA_KERNEL;
	if (result != BPF_FIB_LKUP_RET_SUCCESS)
		return REACH_NONE;

	neighbour.ifindex = fib.ifindex;
	port = ports.lookup(&neighbour.ifindex);
	if (!port)
		return REACH_VIA_KERNEL;
	hop->ifindex = fib.ifindex;
	hop->xdp_slot = port->xdp_slot;
	set_macs(&hop->macs, fib.dmac, fib.smac);

	__builtin_memcpy(neighbour.address, fib.ipv6_dst, sizeof(neighbour.address));
	used_neighbours.update(&neighbour, &hop->xdp_slot);
	return REACH_DIRECT;
}

/* The argument is the cache line, with its addresses filled in. */
static __always_inline int next_hop_fill(struct hook hook)
{
	struct next_hop *hop;
	struct prefix prefix;
	struct trip trip;
	u8 *kinds;

	if (!trip_resume(&trip, hook) || !(hop = next_hops.lookup(&trip.pkt->argument)))
		return 0;
	hop->epoch = READ_ONCE(trip.settings->epoch);
	hop->expires = trip.pkt->now + CACHE_LIFETIME;

	host_prefix(&prefix, &hop->dst);
	kinds = allow_destinations.lookup(&prefix);
	hop->allowed_kinds = kinds ? *kinds : 0;
	if (kinds)
		hop->reach = next_hop_find(&trip, hop);
	return 0;
}

int tc_fill_hop(struct __sk_buff *skb)
{
	return next_hop_fill((struct hook){ skb, BACKEND_TC });
}

int xdp_fill_hop(struct xdp_md *xdp)
{
	return next_hop_fill((struct hook){ xdp, BACKEND_XDP });
}

/* The source is part of the key because rules and ECMP choose by it. */
static __always_inline struct next_hop *next_hop(struct trip *trip, const struct address *dst)
{
	const struct address *src = &trip->pkt->ip.src;
	u32 line = (address_hash(dst) + trip->pkt->src_hash) >> (64 - NEXT_HOP_BITS);
	struct next_hop *hop = next_hops.lookup(&line);

	if (!hop)
		return NULL;
	if (any(expired(hop->expires, trip->pkt->now) | (hop->epoch ^ trip->settings->epoch) |
		address_difference(&hop->dst, dst) | address_difference(&hop->src, src))) {
		hop->src = *src;
		hop->dst = *dst;
		trip->pkt->argument = line;
		if (trip->hook.backend == BACKEND_TC)
			call_subprogram(tc_fill_hop, trip->hook.ctx);
		else
			call_subprogram(xdp_fill_hop, trip->hook.ctx);
	}
	return hop;
}

static __always_inline enum fate route_copy(struct trip *trip, struct copy *copy)
{
	const struct next_hop *hop = next_hop(trip, &copy->dst);
	const struct packet *pkt = trip->pkt;
	u64 kind = READ_ONCE(copy->kind) & KIND_UNICAST; /* a reply is never routed */

	if (!hop)
		return COPY_SEND_FAILED;
	if (!(READ_ONCE(hop->allowed_kinds) >> kind & 1))
		return COPY_DENIED;
	if (trip->plan->wire_len[kind] > hop->mtu)
		return COPY_TOO_BIG;
	if (hop->reach != REACH_DIRECT)
		return hop->reach == REACH_NONE ? COPY_NO_ROUTE : COPY_VIA_KERNEL;

	copy->ifindex = hop->ifindex;
	copy->macs = hop->macs;
	copy->xdp_slot = hop->xdp_slot;
	if (!any((hop->ifindex ^ pkt->ifindex) |
		 mac_difference(&hop->macs, source_mac(&pkt->macs))))
		return COPY_REFLECTED;
	return kind == KIND_UNICAST ? COPY_UNICAST : COPY_FORWARDED;
}

/* The sizes that route_copy() compares with the MTU. */
static __always_inline void route_measure(struct trip *trip)
{
	struct plan *plan = trip->plan;
	u32 merged = 0; /* the payload of all but one of the datagrams that GRO merged */

	if (trip->hook.backend == BACKEND_TC && trip->pkt->segment_len && plan->udp_offset)
		merged = bpf_ntohs(plan->udp.len) - sizeof(plan->udp) - trip->pkt->segment_len;
	plan->wire_len[KIND_FORWARD] = copy_len(plan, KIND_FORWARD) - ETH_HLEN - merged;
	plan->wire_len[KIND_UNICAST] = copy_len(plan, KIND_UNICAST) - ETH_HLEN - merged;
}

/* Gives every planned copy its next hop, or the reason why it has none. */
static __always_inline void route_copies(struct trip *trip)
{
	struct plan *plan = trip->plan;

	route_measure(trip);
	plan->fates = 0;
	for (u64 i = 0; i < MAX_COPIES && i < READ_ONCE(plan->count); i++) {
		struct copy *copy = &plan->copies[i];

		copy->fate = route_copy(trip, copy);
		plan->fates |= 1 << (READ_ONCE(copy->fate) & 31);
	}
}
