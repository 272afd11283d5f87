/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What the `[edge]` settings say about the native packets of each group. */
#pragma once

#include "groups.h"

/* A packet whose TTL is kept crosses the routers with this hop limit, in the header around it. */
#define KEPT_HOP_LIMIT 255

/* Far longer than a packet takes to come round a loop. */
#define FEEDER_LIFETIME (2000 * NSEC_PER_MSEC)

enum group_rule {
	RULE_TAKE = 1, /* edge.groups */
	RULE_SEND_UPSTREAM = 2, /* edge.send_upstream */
	RULE_KEEP_TTL = 4, /* edge.keep_ttl */
};

enum {
	MAX_FEEDERS = 8192,
};

struct edge_settings {
	u32 upstream; /* of a proxy (RFC 4605); otherwise 0 */
	u8 rules; /* of every group, unless they differ, which spares most routers a lookup */
	u8 rules_differ;
};

/* The neighbour that a source's packets for a group come from. */
struct feeder {
	u64 until;
	u32 ifindex;
	u16 mac[3];
};

BPF_ARRAY(edge_config, struct edge_settings, 1);
BPF_LPM_TRIE(group_rules, struct prefix, u8, 4 * MAX_PREFIXES);
BPF_TABLE("lru_hash", struct channel, struct feeder, feeders, MAX_FEEDERS);

static __always_inline const struct edge_settings *edge_settings(void)
{
	u32 zero = 0;

	return edge_config.lookup(&zero);
}

/* The upstream of a proxy, or 0 on any other router. */
static __always_inline u32 proxy_upstream(void)
{
	const struct edge_settings *config = edge_settings();

	return config ? config->upstream : 0;
}

/* A bit for each `enum group_rule` that holds for the packet's group. */
static __always_inline u8 rules_for(const struct packet *pkt)
{
	const struct edge_settings *config = edge_settings();
	struct prefix prefix;
	const u8 *rules;

	if (!config)
		return 0;
	if (!config->rules_differ)
		return config->rules;
	host_prefix(&prefix, &pkt->ip.dst);
	rules = group_rules.lookup(&prefix);
	return rules ? *rules : 0;
}

/* The packet's own TTL stays as it is in the frame, and plan_native_header() never raises it.
 * So only the router that takes a packet in needs to know that its TTL is kept.
 */
static __always_inline void keep_ttl(struct trip *trip, u8 rules)
{
	if (rules & RULE_KEEP_TTL && trip->pkt->ip.hop_limit)
		trip->pkt->ip.hop_limit = trip->plan->ip.hop_limit = KEPT_HOP_LIMIT;
}

/* A TTL that is kept cannot end a loop, so this does. A router takes each source's packets for a
 * group from one neighbour at a time. A packet that comes round again comes from another
 * neighbour than it did at first, and is refused.
 */
int tc_check_feeder(struct __sk_buff *skb)
{
	struct packet *pkt = current_packet();
	struct feeder *known, fresh = {};
	struct channel channel;

	if (!pkt)
		return OUTCOME_INTERNAL_ERROR;
	channel = (struct channel){ pkt->ip.dst, pkt->ip.src };
	fresh.until = pkt->now + FEEDER_LIFETIME;
	fresh.ifindex = pkt->ifindex;
	__builtin_memcpy(fresh.mac, source_mac(&pkt->macs), sizeof(fresh.mac));

	known = feeders.lookup(&channel);
	if (!known || expired(known->until, pkt->now))
		return feeders.update(&channel, &fresh) ? OUTCOME_INTERNAL_ERROR : PROCEED;
	if (known->ifindex != fresh.ifindex || mac_difference(known->mac, fresh.mac))
		return OUTCOME_DUPLICATE;
	known->until = fresh.until;
	return PROCEED;
}
