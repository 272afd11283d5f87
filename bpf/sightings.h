/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Who has been asked about in discovery that passed here, served or not. That shows an operator
 * where replication would pay (MEADcast, section VI-A).
 */
#pragma once

#include "nexthop.h"

enum {
	MAX_SIGHTINGS = 16384,
};

struct sighted {
	struct address sender;
	struct address receiver;
};

struct sighting {
	u64 when;
	u32 ingress;
	u32 egress;
};

BPF_TABLE("lru_hash", struct sighted, struct sighting, sightings, MAX_SIGHTINGS);

static __always_inline void note_sighting(const struct packet *pkt, const struct next_hop *hop)
{
	struct sighting sighting = { pkt->now, pkt->ifindex, hop->ifindex };

	/* A header's source and destination are such a pair. */
	sightings.update((struct sighted *)&pkt->ip, &sighting);
}
