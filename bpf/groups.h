/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The multicast edge's tables, and its way out: a native copy on each port that
 * has listeners. The agent fills the tables from IGMP and MLD.
 */
#pragma once

#include "relay.h"
#include "trip.h"

enum {
	MAX_EDGE_PORTS = 64,
	MAX_CHANNELS = 65536,
};

/* (S,G). With a source of ::, it stands for every source that has no entry. */
struct channel {
	struct address group;
	struct address source;
};

struct listeners {
	u32 count;
	u32 mtu; /* the smallest of these ports' */
	u32 ifindex[MAX_EDGE_PORTS];
};

/* For copies that do not go by `listeners`: whether a port that filters sources takes one. */
struct filter_key {
	struct channel channel;
	u64 ifindex;
};

struct edge_port {
	/* For IPv6, then IPv4. A lease, where another router could take over. */
	u64 designated_until[2];
	u32 mtu;
};

BPF_F_TABLE("hash", struct channel, struct listeners, listeners, MAX_CHANNELS, BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct filter_key, u8, source_filters, MAX_CHANNELS, BPF_F_NO_PREALLOC);
BPF_HASH(edge_ports, u32, struct edge_port, 4 * MAX_EDGE_PORTS);

/* The access networks, each with its interface, or 0 if it lies behind a proxy. */
BPF_LPM_TRIE(access_networks, struct prefix, u32, MAX_PREFIXES);

static __always_inline struct edge_port *find_edge_port(u32 ifindex)
{
	return edge_ports.lookup(&ifindex);
}

/* Of the routers on a link, one takes its multicast in and sends multicast out. */
static __always_inline bool is_designated(const struct edge_port *port, bool ipv4, u64 now)
{
	return !expired(ipv4 ? port->designated_until[1] : port->designated_until[0], now);
}

static __always_inline u32 *find_access_network(const struct address *address)
{
	struct prefix prefix;

	host_prefix(&prefix, address);
	return access_networks.lookup(&prefix);
}

static __always_inline const struct listeners *find_listeners(const struct ip *ip)
{
	struct channel channel = { ip->dst, ip->src };
	const struct listeners *found = listeners.lookup(&channel);

	if (found)
		return found;
	channel.source = (struct address){};
	return listeners.lookup(&channel);
}

static __always_inline bool is_filtered_out(const struct ip *ip, u32 ifindex)
{
	struct filter_key key = { { ip->dst }, ifindex };
	const u8 *others = source_filters.lookup(&key), *this;

	if (!others)
		return false;
	key.channel.source = ip->src;
	this = source_filters.lookup(&key);
	return this ? !*this : !*others;
}

/* RFC 1112, section 6.4, and RFC 2464, section 7. */
static __always_inline void group_mac(u16 mac[3], const struct ip *ip)
{
	u32 low = address_ipv4(&ip->dst);

	mac[0] = ip->ipv4 ? bpf_htons(0x0100) : 0x3333;
	mac[1] = ip->ipv4 ? (low & bpf_htons(0x007f)) | bpf_htons(0x5e00) : low;
	mac[2] = low >> 16;
}

/* Adds a copy of `pkt->inner` for an Ethernet address, if this router serves the port's link. */
static __always_inline void plan_native_frame(struct trip *trip, u32 ifindex, const u16 mac[3])
{
	const struct edge_port *edge = find_edge_port(ifindex);
	const struct port *port;
	struct copy *copy;

	if (!edge || !is_designated(edge, trip->pkt->inner.ipv4, trip->pkt->now) ||
	    !(port = ports.lookup(&ifindex)))
		return;
	copy = plan_add(trip->plan, KIND_MULTICAST, &trip->pkt->inner.dst, 0);
	copy->ifindex = ifindex;
	copy->xdp_slot = port->xdp_slot;
	plan_mtu(trip->plan, edge->mtu);
	set_macs(&copy->macs, mac, port->mac);
	plan_fate(trip->plan, copy,
		  wire_len(trip->plan, KIND_MULTICAST) > edge->mtu ? COPY_TOO_BIG : COPY_MULTICAST);
}

/* The argument is a port. */
static __always_inline int plan_native_copy(struct hook hook)
{
	struct trip trip;
	u16 mac[3];

	if (!trip_resume(&trip, hook))
		return 0;
	group_mac(mac, &trip.pkt->inner);
	plan_native_frame(&trip, trip.pkt->argument, mac);
	return 0;
}

TC_SUBPROGRAM(plan_native_copy)
XDP_SUBPROGRAM(plan_native_copy)

static __always_inline void lower_to(u8 *field, u8 most)
{
	*field = smaller(*field, most);
}

/* A native copy has spent a hop at every router, as with multicast routing, and
 * takes over a congestion mark from the header around it (RFC 6040). Its TTL never
 * rises above what its source gave it, which is how keep_ttl() keeps it.
 */
static __always_inline bool plan_native_header(struct trip *trip, u32 offset)
{
	const struct ip *outer = &trip->plan->ip, *inner = &trip->pkt->inner;
	u8 *header = (u8 *)trip->plan->native;
	u16 *word = (u16 *)header;
	u8 hops_left = outer->hop_limit - 1;
	u8 congested = 0;
	u64 sum;

	if (!load(trip->hook, offset, header, sizeof(trip->plan->native)))
		return false;
	trip->plan->native_ipv4 = inner->ipv4;
	trip->plan->arranged = false;
	if ((outer->traffic_class & ECN_BITS) == ECN_BITS && (inner->traffic_class & ECN_BITS))
		congested = ECN_BITS;
	if (!inner->ipv4) {
		header[1] |= congested << 4;
		lower_to(&header[offsetof(struct ip6, hop_limit)], hops_left);
		return true;
	}
	sum = (u16)~word[5] + (u16)~word[0] + (u16)~word[4];
	header[offsetof(struct ip4, traffic_class)] |= congested;
	lower_to(&header[offsetof(struct ip4, ttl)], hops_left);
	word[5] = ~fold(sum + word[0] + word[4]);
	return true;
}

/* Copies of `pkt->inner` for its listeners, but for those on the port `except`. */
static __always_inline void plan_listeners(struct trip *trip, u32 except)
{
	const struct listeners *found = find_listeners(&trip->pkt->inner);

	for (u64 i = 0; found && i < MAX_EDGE_PORTS && i < READ_ONCE(found->count); i++) {
		trip->pkt->argument = found->ifindex[i];
		if (found->ifindex[i] != except)
			call_on_hook(plan_native_copy, trip->hook);
	}
}

/* For a packet that other routers have carried here. */
static __always_inline int plan_native_copies(struct hook hook)
{
	struct trip trip;

	if (trip_resume(&trip, hook) && plan_native_header(&trip, trip.pkt->inner.offset))
		plan_listeners(&trip, 0);
	return 0;
}

TC_SUBPROGRAM(plan_native_copies)
XDP_SUBPROGRAM(plan_native_copies)
