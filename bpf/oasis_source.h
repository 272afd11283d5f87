/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* OASIS at a source's router: a packet starts with the empty prefix, here or at a relay. */
#pragma once

#include "oasis_coding.h"

enum {
	OASIS_MAX_PATHS = 64,
	OASIS_TURNS = 64,
};

/* IPv6, the fixed part, two prefixes, the coding, a trail, and a coded datagram's group. */
#define OASIS_OVERHEAD (40 + 8 + 24 + 8 + 32 + 16)

/* The relays take turns. A heavier one has more. */
struct oasis_paths {
	struct oasis_prefix relays[OASIS_TURNS];
	u32 turns;
	u32 coded; /* then a round of turns is a block */
};

struct oasis_round {
	u32 block;
	u32 turn;
};

struct oasis_start {
	struct carried_header fixed;
	struct oasis_prefix prefix;
	u32 padding;
	struct oasis_coding coding;
};

BPF_F_TABLE("hash", u32, struct oasis_paths, oasis_paths, OASIS_MAX_PATHS, BPF_F_NO_PREALLOC);
/* By group. Each CPU numbers its own blocks, from a random start. */
BPF_TABLE("lru_percpu_hash", struct address, struct oasis_round, oasis_rounds, 1024);

/* The longest packet that other routers can be sent, or 0 if none wants this one. */
static __always_inline u32 oasis_room(const struct ip *ip)
{
	const struct carried_settings *config = carried_settings();
	struct address group = ip->dst;
	const struct mft *mft = find_mft(&group);

	return config && mft && bitmap_any(&mft->neighbours) ? config->mtu - OASIS_OVERHEAD : 0;
}

static __always_inline void oasis_take_turn(struct trip *trip, struct oasis_start *start,
					    u32 number)
{
	const struct oasis_paths *paths = oasis_paths.lookup(&number);
	struct oasis_round fresh = {}, *round;
	u64 turn;

	if (!paths)
		return;
	oasis_rounds.insert(&trip->pkt->inner.dst, &fresh);
	round = oasis_rounds.lookup(&trip->pkt->inner.dst);
	if (!round)
		return;
	if (round->turn >= paths->turns || !round->block)
		*round = (struct oasis_round){ (round->block ?: bpf_get_prandom_u32()) + 1 };
	turn = round->turn++;
	opaque(turn);
	start->prefix = paths->relays[turn % OASIS_TURNS];
	start->coding = (struct oasis_coding){ bpf_htonl(round->block), bpf_htons(1 << turn % 16) };
	start->fixed.flags = OASIS_DIRECT | (paths->coded ? OASIS_CODED : 0);
}

/* Sends `pkt->inner`, with which the frame ends. */
int tc_oasis_start(struct __sk_buff *skb)
{
	const struct address *relay;
	struct oasis_start *start;
	const struct mft *mft;
	struct trip trip;

	if (!tc_resume(&trip, skb))
		return OUTCOME_INTERNAL_ERROR;
	mft = find_mft(&trip.pkt->inner.dst);
	if (!mft || !bitmap_any(&mft->neighbours))
		return PROCEED;
	start = (void *)trip.plan->heads;
	*start = (struct oasis_start){ { .format = FORMAT_OASIS, .own = { 1 } }, mft->leaf };
	if (mft->paths)
		oasis_take_turn(&trip, start, mft->paths);
	relay = oasis_peer(&start->prefix) ?: &trip.settings->address;
	start->prefix.length = 0;
	return carried_enter(&trip, relay,
			     oasis_fixed_len(start->fixed.flags, false) + oasis_list_len(1),
			     FROM_EDGE);
}
