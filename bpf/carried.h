/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Native multicast of either IP version, carried from router to router:
 *
 *     IPv6, from the source's router | routing header | the packet
 *
 * The edge puts a packet in this form and sends it round the loop, so a protocol
 * treats its own router's packets as it does any other's.
 */
#pragma once

#include "emit_tc.h"
#include "groups.h"
#include "loop.h"

enum {
	/* The routing header's fifth byte. */
	FORMAT_OASIS = 0x20,
	FORMAT_CCSM = 0x30,

	/* The lap on which a packet has just come from the edge. */
	FROM_EDGE = 1,
	MAX_ADJACENCIES = 1024,
};

struct carried_header {
	u8 next_header;
	u8 length;
	u8 type;
	u8 segments_left; /* 1, so that no host takes it */
	u8 format;
	u8 flags;
	u8 own[2];
};

struct carried_settings {
	u16 mtu;
	u8 routing_type;
};

/* A router on one of this router's links, which a copy can reach whatever the routes say. */
struct adjacency {
	u32 ifindex;
	u16 mac[3];
	u16 mtu;
};

BPF_ARRAY(carried_config, struct carried_settings, 1);
BPF_HASH(adjacencies, struct address, struct adjacency, MAX_ADJACENCIES);
/* No carrier, or every router on its link has fallen silent. */
BPF_HASH(broken_ports, u32, u8, MAX_PORTS);

static __always_inline const struct carried_settings *carried_settings(void)
{
	u32 zero = 0;

	return carried_config.lookup(&zero);
}

static __always_inline const struct carried_header *carried_header(const struct packet *pkt)
{
	return (const struct carried_header *)&pkt->routing;
}

/* The format of a packet whose routing header has been read, or 0. */
static __always_inline u8 carried_format(const struct packet *pkt)
{
	const struct carried_settings *config = carried_settings();

	if (!config || pkt->routing.type != config->routing_type ||
	    pkt->routing.segments_left != 1 || pkt->ip.next_header != IPPROTO_ROUTING)
		return 0;
	return carried_header(pkt)->format;
}

static __always_inline u32 carried_payload_offset(const struct packet *pkt)
{
	return ETH_HLEN + sizeof(struct ip6) + ext_header_len(pkt->routing.length);
}

static __always_inline enum outcome carried_admit(struct trip *trip)
{
	struct packet *pkt = trip->pkt;

	if (!pkt->looped && !is_core_port(pkt->ifindex))
		return OUTCOME_CORE_ON_ACCESS;
	if (pkt->lacks_protection)
		return OUTCOME_IPSEC_REQUIRED;
	if (pkt->ip.end > pkt->frame_len || carried_payload_offset(pkt) > pkt->ip.end)
		return OUTCOME_TRUNCATED;
	return pkt->ip.hop_limit > 1 ? PROCEED : OUTCOME_HOP_LIMIT;
}

/* Reads the carried packet's header into `pkt->inner`. */
static __always_inline int carried_parse(struct hook hook)
{
	struct packet *pkt = current_packet();
	struct ip *inner;

	if (!pkt)
		return OUTCOME_INTERNAL_ERROR;
	inner = &pkt->inner;
	if (pkt->routing.next_header != IPPROTO_IPIP && pkt->routing.next_header != IPPROTO_IPV6)
		return OUTCOME_BAD_HEADER;
	if (!parse_ip(hook, pkt->routing.next_header == IPPROTO_IPIP, carried_payload_offset(pkt),
		      inner))
		return OUTCOME_TRUNCATED;
	if (inner->end != pkt->ip.end)
		return OUTCOME_BAD_LENGTH;
	if (!address_is_routed_group(&inner->dst, inner->ipv4) ||
	    !address_is_routable(&inner->src, inner->ipv4))
		return OUTCOME_BAD_ADDRESS;
	return check_ip(hook, pkt, inner);
}

TC_SUBPROGRAM(carried_parse)
XDP_SUBPROGRAM(carried_parse)

/* The source's router has checked where the source is. The others check who it is. */
static __always_inline bool carried_source_is_allowed(const struct packet *pkt)
{
	struct prefix prefix;
	const u8 *allowed;

	host_prefix(&prefix, &pkt->inner.src);
	allowed = allow_senders.lookup(&prefix);
	return allowed && *allowed;
}

/* The source's router has served its own links, and its packet may come by again. */
static __always_inline bool carried_is_from_here(struct trip *trip)
{
	return address_equal(&trip->pkt->ip.src, &trip->settings->address);
}

/* For a copy of `len` bytes to a router: over their link if they share one, or else as routed.
 * The kernel's policy comes before both.
 */
static __always_inline enum fate route_to_router(struct trip *trip, struct copy *copy, u32 len)
{
	struct adjacency *adjacency = adjacencies.lookup(&copy->dst);
	const struct next_hop *hop;
	const struct port *port;

	if (trip->pkt->policy.has_claims && fate_by_policy(trip->pkt, &copy->dst) != UNCLAIMED)
		adjacency = NULL;
	if (!adjacency || !(port = ports.lookup(&adjacency->ifindex))) {
		hop = next_hop(trip, &copy->dst);
		return hop ? route_out(trip, copy, hop, len, COPY_FORWARDED) : COPY_SEND_FAILED;
	}
	if (len > adjacency->mtu)
		return COPY_TOO_BIG;
	plan_mtu(trip->plan, adjacency->mtu);
	copy->ifindex = adjacency->ifindex;
	copy->xdp_slot = port->xdp_slot;
	set_macs(&copy->macs, adjacency->mac, port->mac);
	return COPY_FORWARDED;
}

/* Each source and group keeps to one of 16 flows (RFC 6438). More would crowd the caches of next hops. */
static __always_inline u32 carried_flow(const struct ip *inner)
{
	return 1 + ((address_hash(&inner->src) * GOLDEN_RATIO + address_hash(&inner->dst)) >> 60);
}

/* The edge's part. The frame ends with `pkt->inner`, and is left so. The routing header is in
 * `plan->heads`, but for its first four bytes.
 */
static __always_inline enum outcome carried_enter(struct trip *trip, const struct address *to,
						  u32 header_len, u16 lap)
{
	const struct carried_settings *config = carried_settings();
	struct carried_header *header = (void *)trip->plan->heads;
	const struct ip *inner = &trip->pkt->inner;
	struct __sk_buff *skb = trip->hook.ctx;
	u32 len = inner->end + sizeof(struct ip6) + header_len;
	struct ethhdr *eth;
	struct ip6 *outer;

	if (!config || !tc_reshape(skb, len, false))
		return OUTCOME_INTERNAL_ERROR;
	*(struct routing_header *)header =
		(struct routing_header){ ip_in_ip(inner->ipv4),
					 header_len / 8 - 1,
					 config->routing_type,
					 1,
					 { header->format, header->flags, header->own[0],
					   header->own[1] } };
	if (!store_head(trip->hook, trip->plan, 0, header_len) ||
	    !(eth = frame_at(tc_frame(skb), 0, ETH_HLEN + sizeof(*outer))))
		return OUTCOME_INTERNAL_ERROR;
	eth->h_proto = bpf_htons(ETH_P_IPV6);
	outer = (void *)(eth + 1);
	outer->class_and_flow =
		bpf_htonl(6 << 28 | inner->traffic_class << 20 | carried_flow(inner));
	outer->payload_len = bpf_htons(len - ETH_HLEN - sizeof(*outer));
	outer->next_header = IPPROTO_ROUTING;
	outer->hop_limit = inner->hop_limit;
	outer->src = trip->settings->address;
	outer->dst = *to;
	return loop_enter(trip, lap)				?:
		       tc_reshape(skb, inner->end, inner->ipv4) ? PROCEED :
								  OUTCOME_INTERNAL_ERROR;
}
