/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Next hops: a cache in front of the kernel's own routing table.
 *
 * A table lookup costs as much as the copy does, so its result is kept. The
 * agent voids the cache when a link, route or neighbour changes. Entries also
 * expire, so forwarding follows the network even while no agent runs.
 */
#pragma once

#include "relay.h"
#include "trip.h"

#define CACHE_LIFETIME (1000 * NSEC_PER_MSEC)
#define SMALLEST_PACKET 40 /* a length that fits every link */
#define UNCLAIMED 0
#define AF_INET 2
#define AF_INET6 10

enum {
	NEXT_HOP_BITS = 13,
	MAX_NEIGHBOURS = 8192,
};

enum reach {
	REACH_DIRECT,
	REACH_VIA_KERNEL, /* unresolved, by no port of ours, or claimed by a policy */
	REACH_LOCAL,
	REACH_NONE,
};

struct next_hop {
	struct address src;
	struct address dst;
	u64 expires;
	__be32 flow_label;
	u32 flow_ifindex;
	u32 ifindex;
	struct mac_pair macs;
	u16 epoch;
	u16 mtu;
	u16 relay;
	u8 xdp_slot;
	u8 reach;
	u8 allowed_kinds; /* a bit for each copy_kind that may go there */
	u8 policy_fate; /* of every copy if the kernel's policy claims it, or else UNCLAIMED */
	bool on_link;
};

struct neighbour {
	struct address address;
	u64 ifindex;
};

/* Direct-mapped, and per CPU so that it needs no lock. */
BPF_PERCPU_ARRAY(next_hops, struct next_hop, 1 << NEXT_HOP_BITS);

/* Copies bypass neighbour discovery, so the agent keeps these fresh. */
BPF_TABLE("lru_hash", struct neighbour, u8, used_neighbours, MAX_NEIGHBOURS);

static __always_inline struct bpf_fib_lookup *
fib_question(struct trip *trip, const struct address *src, const struct address *dst, u16 len)
{
	struct bpf_fib_lookup *fib = (void *)trip->pkt->fib;

	__builtin_memset(fib, 0, sizeof(*fib));
	fib->l4_protocol = IPPROTO_UDP;
	fib->tot_len = len;
	fib->ifindex = trip->pkt->ifindex;
	fib->flowinfo = trip->pkt->flow.label; /* which shares its place with IPv4's `tos` */
	if (trip->pkt->ip.ipv4) {
		fib->family = AF_INET;
		fib->ipv4_src = address_ipv4(src);
		fib->ipv4_dst = address_ipv4(dst);
	} else {
		fib->family = AF_INET6;
		__builtin_memcpy(fib->ipv6_src, src, sizeof(*src));
		__builtin_memcpy(fib->ipv6_dst, dst, sizeof(*dst));
	}
	return fib;
}

/* The helper writes its answer over the question. */
static __always_inline long fib_answer(struct trip *trip, struct bpf_fib_lookup *fib, u32 flags)
{
	return bpf_fib_lookup(trip->hook.ctx, fib, sizeof(*fib), flags);
}

static __always_inline bool names_a_port(long result)
{
	return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH;
}

/* In an answer the destination is the gateway, which may be of the other IP version. */
static __always_inline void fib_gateway(struct address *gateway, const struct bpf_fib_lookup *fib)
{
	if (fib->family == AF_INET)
		address_from_ipv4(gateway, fib->ipv4_dst);
	else
		__builtin_memcpy(gateway, fib->ipv6_dst, sizeof(*gateway));
}

static __always_inline void use_neighbour(struct next_hop *hop, const struct bpf_fib_lookup *fib)
{
	struct neighbour neighbour = { .ifindex = fib->ifindex };

	fib_gateway(&neighbour.address, fib);
	hop->on_link = address_equal(&neighbour.address, &hop->dst);
	used_neighbours.update(&neighbour, &hop->xdp_slot);
}

/* The kernel forgets that a packet came under IPsec when it is given a copy of it. So such a copy
 * satisfies the policy for what arrives only if it goes straight out.
 */
static __always_inline enum fate fate_by_policy(const struct packet *pkt, const struct address *dst)
{
	u8 found = claims_on(pkt, dst);

	if (!pkt->is_vouched_for || !(found & CLAIM_INBOUND))
		return found ? COPY_KERNEL_POLICY : UNCLAIMED;
	return found & CLAIM_ROUTE ? COPY_POLICY_DENIED : UNCLAIMED;
}

static __always_inline enum reach next_hop_find(struct trip *trip, struct next_hop *hop)
{
	struct bpf_fib_lookup *fib = (void *)trip->pkt->fib;
	struct port *port;
	long result;

	/* The helper reports the MTU, in place of the length, to a packet that exceeds it. */
	fib_answer(trip, fib_question(trip, &hop->src, &hop->dst, 0xffff), 0);
	hop->mtu = fib->mtu_result;
	if (is_own_address(&hop->dst))
		return REACH_LOCAL;

	hop->policy_fate = fate_by_policy(trip->pkt, &hop->dst);
	result = fib_answer(trip, fib_question(trip, &hop->src, &hop->dst, SMALLEST_PACKET), 0);
	if (result == BPF_FIB_LKUP_RET_UNSUPP_LWT)
		return REACH_VIA_KERNEL;
	if (!names_a_port(result))
		return REACH_NONE;

	hop->ifindex = fib->ifindex;
	port = ports.lookup(&hop->ifindex);
	if (!port || hop->policy_fate != UNCLAIMED)
		return REACH_VIA_KERNEL;
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH && !port->is_bare) {
		hop->expires = 0; /* this very copy will have it resolved */
		return REACH_VIA_KERNEL;
	}
	hop->xdp_slot = port->xdp_slot;
	set_macs(&hop->macs, fib->dmac, fib->smac);
	use_neighbour(hop, fib);
	return REACH_DIRECT;
}

static __always_inline const struct relay *hop_relay(struct trip *trip, const struct next_hop *hop,
						     enum protocol protocol)
{
	struct link_address link = { .ifindex = hop->ifindex, .ipv4 = trip->pkt->ip.ipv4 };

	__builtin_memcpy(link.mac, &hop->macs, sizeof(link.mac));
	return find_relay(&link, &hop->dst, protocol, trip->pkt->now);
}

/* Xcast asks for every destination's relay, so the cache holds that. */
static __always_inline void next_hop_relay(struct trip *trip, struct next_hop *hop)
{
	const struct relay *relay = hop_relay(trip, hop, PROTOCOL_XCAST);

	if (!relay)
		return;
	hop->relay = relay->number;
	if (relay->expires < hop->expires)
		hop->expires = relay->expires;
}

/* For a tunnel, the lookup gives the IP addresses of its ends in place of Ethernet addresses. */
static __always_inline void zero_macs_if_bare(struct next_hop *hop)
{
	const struct port *port = ports.lookup(&hop->ifindex);

	if (port && port->is_bare)
		hop->macs = (struct mac_pair){};
}

/* The argument is the cache line, with its addresses filled in. */
static __always_inline int fill_hop(struct hook hook)
{
	struct next_hop *hop;
	struct prefix prefix;
	struct trip trip;
	u8 *kinds;

	if (!trip_resume(&trip, hook) || !(hop = next_hops.lookup(&trip.pkt->argument)))
		return 0;
	hop->epoch = trip.pkt->epoch;
	hop->expires = trip.pkt->now + CACHE_LIFETIME;
	hop->relay = NO_RELAY;
	hop->ifindex = 0;
	hop->policy_fate = UNCLAIMED;

	host_prefix(&prefix, &hop->dst);
	kinds = allow_destinations.lookup(&prefix);
	hop->allowed_kinds = kinds ? *kinds : 0;
	hop->reach = next_hop_find(&trip, hop);
	if (hop->reach == REACH_DIRECT) {
		zero_macs_if_bare(hop);
		next_hop_relay(&trip, hop);
	}
	return 0;
}

TC_SUBPROGRAM(fill_hop)
XDP_SUBPROGRAM(fill_hop)

static __always_inline struct next_hop *next_hop(struct trip *trip, const struct address *dst)
{
	const struct flow *flow = &trip->pkt->flow;
	u32 line = (address_hash(dst) + flow->hash) >> (64 - NEXT_HOP_BITS);
	struct next_hop *hop = next_hops.lookup(&line);

	if (!hop)
		return NULL;
	if (any(expired(hop->expires, trip->pkt->now) | (hop->epoch ^ trip->pkt->epoch) |
		address_difference(&hop->dst, dst) | address_difference(&hop->src, &flow->src) |
		(hop->flow_label ^ flow->label) | (hop->flow_ifindex ^ flow->ifindex))) {
		hop->src = flow->src;
		hop->flow_label = flow->label;
		hop->flow_ifindex = flow->ifindex;
		hop->dst = *dst;
		trip->pkt->argument = line;
		call_on_hook(fill_hop, trip->hook);
	}
	return hop;
}

static __always_inline bool hop_allows(const struct next_hop *hop, u64 kind)
{
	return READ_ONCE(hop->allowed_kinds) >> kind & 1;
}

/* Is it the neighbour that the packet came from? */
static __always_inline bool leads_back(const struct next_hop *hop, const struct packet *pkt)
{
	return !any((hop->ifindex ^ pkt->ifindex) |
		    mac_difference(&hop->macs, source_mac(&pkt->macs)));
}

/* For a copy that is allowed. `usual` is its fate if it can go straight out. */
static __always_inline enum fate route_out(struct trip *trip, struct copy *copy,
					   const struct next_hop *hop, u32 len, enum fate usual)
{
	copy->ifindex = hop->ifindex;
	if (len > hop->mtu)
		return COPY_TOO_BIG;
	if (hop->reach != REACH_DIRECT)
		return hop->reach == REACH_NONE ? COPY_NO_ROUTE :
		       hop->policy_fate		?:
						  COPY_VIA_KERNEL;

	plan_mtu(trip->plan, hop->mtu);
	copy->macs = hop->macs;
	copy->xdp_slot = hop->xdp_slot;
	return usual;
}

static __always_inline enum fate route_by(struct trip *trip, struct copy *copy,
					  const struct next_hop *hop, u32 len, enum fate usual)
{
	enum fate fate = route_out(trip, copy, hop, len, usual);

	if (fate == usual && leads_back(hop, trip->pkt) &&
	    !READ_ONCE(trip->plan->leads_back_freely))
		return COPY_REFLECTED;
	return fate;
}

/* For a forwarded or a unicast copy, by its destination. */
static __always_inline enum fate route_copy(struct trip *trip, struct copy *copy)
{
	const struct next_hop *hop = next_hop(trip, &copy->dst);
	u64 kind = READ_ONCE(copy->kind) & KIND_UNICAST;

	if (!hop)
		return COPY_SEND_FAILED;
	if (!hop_allows(hop, kind))
		return COPY_DENIED;
	return route_by(trip, copy, hop, trip->plan->len[kind] - ETH_HLEN - trip->plan->merged,
			kind == KIND_UNICAST ? COPY_UNICAST : COPY_FORWARDED);
}

static __always_inline int route_chunk(struct hook hook)
{
	struct trip trip;
	struct plan *plan;

	if (!trip_resume(&trip, hook))
		return 0;
	plan = trip.plan;
	for (int i = 0; i < CHUNK && plan_next(plan); i++, plan->cursor++) {
		struct copy *copy = plan_copy(plan, READ_ONCE(plan->cursor));

		plan_fate(plan, copy, route_copy(&trip, copy));
	}
	return 0;
}

TC_SUBPROGRAM(route_chunk)
XDP_SUBPROGRAM(route_chunk)

/* Gives each copy from `first` on its next hop, or the reason why it has none. */
static __always_inline void route_copies_from(struct trip *trip, u32 first)
{
	trip->plan->cursor = first;
	for (int i = 0; i < MAX_COPIES / CHUNK && plan_next(trip->plan); i++)
		call_on_hook(route_chunk, trip->hook);
}
