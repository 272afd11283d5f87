/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Relays: the routers that a list may be handed to. One is a neighbour that has
 * announced itself, or the far end of a tunnel across plain routers. An entry
 * lasts as long as its last announcement, so without an agent there are none.
 */
#pragma once

#include "names.h"
#include "router.h"

/* Relays are numbered. The tunnels come first. */
enum {
	NO_RELAY = 0,
	MAX_TUNNELS = 256,
	MAX_RELAYS = 1024,
};

struct link_address {
	u32 ifindex;
	u16 mac[3];
	u16 ipv4;
};

struct relay {
	struct address address;
	u64 expires;
	u32 number;
	u32 protocols; /* a bit for each that it takes */
};

BPF_HASH(relay_neighbours, struct link_address, struct relay, MAX_RELAYS);
BPF_ARRAY(tunnels, struct relay, MAX_TUNNELS + 1);
BPF_LPM_TRIE(tunnel_routes, struct prefix, u32, MAX_PREFIXES);

static __always_inline struct relay *find_tunnel(u32 number)
{
	return tunnels.lookup(&number);
}

static __always_inline bool relay_takes(const struct relay *relay, enum protocol protocol, u64 now)
{
	return relay && relay->protocols >> protocol & 1 && !expired(relay->expires, now);
}

/* The next hop itself if it is a relay, or else the tunnel for the destination. */
static __always_inline const struct relay *find_relay(struct link_address *next_hop,
						      const struct address *destination,
						      enum protocol protocol, u64 now)
{
	const struct relay *relay = relay_neighbours.lookup(next_hop);
	struct prefix prefix;
	u32 *number;

	if (relay_takes(relay, protocol, now))
		return relay;
	host_prefix(&prefix, destination);
	number = tunnel_routes.lookup(&prefix);
	relay = number ? find_tunnel(*number) : NULL;
	return relay_takes(relay, protocol, now) ? relay : NULL;
}
