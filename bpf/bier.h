/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* BIER forwarding (RFC 8279), for BFR-ids 1 to 127.
 *
 * Each CPU derives the BIFT from the kernel's routes to the BFR-prefixes, and
 * does so again when the next-hop cache would. A BFER that no relay leads to gets
 * a tunnel of its own (section 6.9). There are several BIFTs, each with its own
 * choice among equal-cost routes, and a session keeps to one (section 6.7.2).
 */
#pragma once

#include "nexthop.h"

enum {
	BFR_IDS = 128, /* 0 is none */
	BIFT_BITS = 4,
};

/* In host order. BFR-id 1 is the lowest bit. */
struct bit_string {
	u64 low;
	u64 high;
};

enum bfr_nbr {
	NBR_NULL,
	NBR_SELF,
	NBR_LINK,
	NBR_TUNNEL,
	NBR_UNSETTLED, /* no route, or an unresolved next hop: each packet tries again */
};

struct bift_entry {
	struct bit_string forwarding_mask; /* F-BM */
	struct next_hop hop; /* its destination is a tunnel's far end, or else the BFER */
	u8 nbr;
};

struct bift {
	u64 expires;
	u64 epoch;
	struct flow flow; /* that its lookups were made for */
	u8 entry_of[BFR_IDS]; /* BFR-ids with one neighbour share the first one's entry */
	u8 entry_of_relay[MAX_RELAYS];
	struct bift_entry entries[BFR_IDS];

	/* Of the packet that is being forwarded. */
	struct bit_string left;
	u32 for_this_router;
};

BPF_ARRAY(bfr_prefixes, struct address, BFR_IDS);
BPF_PERCPU_ARRAY(bifts, struct bift, 1 << BIFT_BITS);

/* While a packet is in bier_plan(), its flow label is its BIFT's number. */
static __always_inline struct bift *current_bift(void)
{
	const struct packet *pkt = current_packet();
	u32 index = pkt ? bpf_ntohl(pkt->flow.label) : 0;

	return bifts.lookup(&index);
}

static __always_inline struct bift_entry *bift_entry(struct bift *bift, u64 index)
{
	opaque(index);
	return &bift->entries[index % BFR_IDS];
}

static __always_inline struct bit_string bit_of(u64 bfr_id)
{
	u64 bit = 1ULL << ((bfr_id - 1) % 64), is_high = (bfr_id - 1) / 64 % 2;

	return (struct bit_string){ bit & (is_high - 1), bit & -is_high };
}

/* The BFR-id of the lowest bit that is set. BPF has no instruction for it. */
static __always_inline u64 first_bfr_id(struct bit_string bits)
{
	u64 word = bits.low ?: bits.high, below = (word & -word) - 1;

	below -= below >> 1 & 0x5555555555555555ULL;
	below = (below & 0x3333333333333333ULL) + (below >> 2 & 0x3333333333333333ULL);
	below = ((below + (below >> 4)) & 0x0f0f0f0f0f0f0f0fULL) * 0x0101010101010101ULL >> 56;
	return below + (bits.low ? 1 : 65);
}

/* On the wire the top bit, which no BFR-id has, marks the SID as a BR.BitString. */
static __always_inline struct bit_string bits_from_sid(const struct address *sid)
{
	return (struct bit_string){ bpf_ntohll(sid->half[1]), bpf_ntohll(sid->half[0]) << 1 >> 1 };
}

static __always_inline struct bitmap bits_to_sid(struct bit_string bits)
{
	return (struct bitmap){ { bpf_htonll(bits.high | 1ULL << 63), bpf_htonll(bits.low) } };
}

/* Finds a BFER's neighbour, and returns the relay that others may share, if it has one. */
static __always_inline u64 bift_resolve(struct trip *trip, struct bift *bift,
					struct bift_entry *entry, const struct address *bfer)
{
	const struct next_hop *hop = next_hop(trip, bfer);
	const struct relay *relay;

	if (!hop)
		return NO_RELAY;
	entry->hop = *hop;
	if (hop->reach != REACH_DIRECT) {
		entry->nbr = hop->reach == REACH_LOCAL ? NBR_SELF : NBR_UNSETTLED;
		return NO_RELAY;
	}
	entry->nbr = NBR_TUNNEL;
	relay = hop_relay(trip, hop, PROTOCOL_SOURCE_MULTICAST);
	if (!relay)
		return NO_RELAY;
	if (relay->number > MAX_TUNNELS)
		entry->nbr = NBR_LINK;
	else if ((hop = next_hop(trip, &relay->address)) && hop->reach == REACH_DIRECT)
		entry->hop = *hop;
	else
		return NO_RELAY;
	if (relay->expires < bift->expires)
		bift->expires = relay->expires;
	return relay->number;
}

/* The argument is a BFR-id. Entry 0 is the null neighbour's. */
static __always_inline int bift_add(struct hook hook)
{
	struct bift *bift = current_bift();
	const struct address *bfer;
	struct bift_entry *entry;
	u64 relay, index, id;
	struct trip trip;

	if (!bift || !trip_resume(&trip, hook) ||
	    !(bfer = bfr_prefixes.lookup(&trip.pkt->argument)))
		return 0;
	id = trip.pkt->argument;
	index = bfer->half[0] ? id : 0;
	if (index) {
		entry = bift_entry(bift, index);
		entry->forwarding_mask = (struct bit_string){};
		entry->nbr = NBR_NULL;
		relay = bift_resolve(&trip, bift, entry, bfer);
		opaque(relay);
		relay %= MAX_RELAYS;
		if (relay)
			index = bift->entry_of_relay[relay] = bift->entry_of_relay[relay] ?: index;
	}
	entry = bift_entry(bift, index);
	entry->forwarding_mask.low |= bit_of(id).low;
	entry->forwarding_mask.high |= bit_of(id).high;
	opaque(id);
	bift->entry_of[id % BFR_IDS] = index;
	return 0;
}

TC_SUBPROGRAM(bift_add)
XDP_SUBPROGRAM(bift_add)

static __always_inline int bift_derive(struct hook hook)
{
	struct bift *bift = current_bift();
	struct trip trip;

	if (!bift || !trip_resume(&trip, hook))
		return 0;
	bift->epoch = trip.pkt->epoch;
	bift->flow = trip.pkt->flow;
	bift->expires = trip.pkt->now + CACHE_LIFETIME;
	bift->entries[0].forwarding_mask = (struct bit_string){};
	for (u64 i = 0; i < MAX_RELAYS / sizeof(u64); i++)
		((volatile u64 *)bift->entry_of_relay)[i] = 0;
	for (u32 id = 1; id < BFR_IDS; id++) {
		trip.pkt->argument = id;
		call_on_hook(bift_add, hook);
	}
	return 0;
}

TC_SUBPROGRAM(bift_derive)
XDP_SUBPROGRAM(bift_derive)

/* Steps 3 to 8 of section 6.5, once. True if the bit was this router's own. */
static __always_inline int bier_step(struct hook hook)
{
	struct bift *bift = current_bift();
	const struct bift_entry *entry;
	const struct next_hop *hop;
	struct bit_string bits;
	enum copy_kind kind;
	struct copy *copy;
	struct trip trip;
	u64 id;

	if (!bift || !trip_resume(&trip, hook))
		return false;
	id = first_bfr_id(bift->left);
	opaque(id);
	entry = bift_entry(bift, bift->entry_of[id % BFR_IDS]);
	bits.low = bift->left.low & entry->forwarding_mask.low;
	bits.high = bift->left.high & entry->forwarding_mask.high;
	bift->left.low ^= bits.low;
	bift->left.high ^= bits.high;
	if (entry->nbr == NBR_SELF)
		return true;

	hop = &entry->hop;
	if (entry->nbr == NBR_UNSETTLED) {
		hop = next_hop(&trip, &entry->hop.dst);
		if (!hop)
			return false;
		if (hop->reach == REACH_DIRECT)
			bift->expires = 0;
	}
	kind = entry->nbr == NBR_LINK ? KIND_FORWARD : KIND_TUNNEL;
	copy = plan_add(trip.plan, kind, kind == KIND_TUNNEL ? &hop->dst : &trip.plan->ip.dst,
			trip.plan->udp.dest);
	copy->patch.lead = trip.plan->heads[0];
	copy->patch.marks = bits_to_sid(bits);
	plan_fate(trip.plan, copy,
		  entry->nbr == NBR_NULL ?
			  COPY_UNKNOWN_ROUTER :
			  route_out(&trip, copy, hop, wire_len(trip.plan, kind),
				    kind == KIND_TUNNEL ? COPY_TUNNELLED : COPY_FORWARDED));
	return false;
}

TC_SUBPROGRAM(bier_step)
XDP_SUBPROGRAM(bier_step)

/* Plans a copy for each neighbour that `bift->left` needs. True if this router's
 * own bit is set too. The header's first bytes are in `plan->heads`.
 */
static __always_inline int bier_forward(struct hook hook)
{
	struct bift *bift = current_bift();
	struct trip trip;

	if (!bift || !trip_resume(&trip, hook))
		return false;
	if (any(expired(bift->expires, trip.pkt->now) | (bift->epoch ^ trip.pkt->epoch) |
		address_difference(&bift->flow.src, &trip.pkt->flow.src) |
		(bift->flow.ifindex ^ trip.pkt->flow.ifindex)))
		call_on_hook(bift_derive, hook);
	bift->for_this_router = false;
	for (int i = 1; i < BFR_IDS && any(READ_ONCE(bift->left.low) | READ_ONCE(bift->left.high));
	     i++)
		bift->for_this_router |= call_on_hook(bier_step, hook);
	return READ_ONCE(bift->for_this_router);
}

TC_SUBPROGRAM(bier_forward)
XDP_SUBPROGRAM(bier_forward)

static __always_inline bool bier_plan(struct trip *trip, struct bit_string bits,
				      const struct address *entropy)
{
	struct packet *pkt = trip->pkt;
	struct bift *bift;
	bool is_own;

	/* All senders share the BIFTs, unless a routing rule tells them apart. */
	set_flow(pkt, pkt->policy.routes_by_origin ? &pkt->ip.src : &trip->settings->address,
		 bpf_htonl(address_hash(entropy) >> (64 - BIFT_BITS)));
	bift = current_bift();
	if (!bift)
		return false;
	bift->left = bits;
	is_own = call_on_hook(bier_forward, trip->hook);
	set_own_flow(pkt);
	return is_own;
}
