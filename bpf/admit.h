/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 2: who may have copies made, and how many. Where copies may go is
 * decided with their next hops, in route_copy().
 */
#pragma once

#include "reverse_path.h"

enum {
	MAX_SENDERS = 8192,
};

/* Only a sender that passed the checks gets an entry, so forged sources
 * cannot push a real one out.
 */
struct sender {
	u64 checked_until;
	u32 checked_epoch;
	u32 checked_ifindex;

	/* Rate limits: the time up to which each is spent. */
	u64 copies;
	u64 replies;
	u64 reflections;
};

BPF_TABLE("lru_hash", struct address, struct sender, senders, MAX_SENDERS);

/* One limit for the replies to all who were refused. */
BPF_ARRAY(refusals_spent, u64, 1);

/* The generic cell rate algorithm: a token bucket in one word. */
static __always_inline bool has_room(const u64 *spent, const struct limit *limit, u64 now,
				     u64 items)
{
	u64 until = READ_ONCE(*spent);

	return (until > now ? until - now : 0) + ((items * limit->cost) >> COST_SHIFT) <=
	       limit->burst;
}

static __always_inline bool take(u64 *spent, const struct limit *limit, u64 now, u64 items)
{
	u64 cost = (items * limit->cost) >> COST_SHIFT;

	if (!has_room(spent, limit, now, items))
		return false;
	if (READ_ONCE(*spent) < now)
		*spent = now + cost;
	else
		__sync_fetch_and_add(spent, cost);
	return true;
}

/* The checks that hold wherever the sender is. */
static __always_inline enum outcome check_source(struct packet *pkt)
{
	struct prefix prefix;
	u8 *allowed;

	if (pkt->lacks_protection)
		return OUTCOME_IPSEC_REQUIRED;
	host_prefix(&prefix, &pkt->ip.src);
	allowed = allow_senders.lookup(&prefix);
	if (!address_is_routable(&pkt->ip.src, pkt->ip.ipv4) || !allowed || !*allowed)
		return OUTCOME_SENDER_DENIED;
	return PROCEED;
}

/* Spares the sender's next packets from this port the checks. */
static __always_inline enum outcome remember_sender(struct packet *pkt, u32 ifindex)
{
	struct sender fresh = {}, *sender;

	senders.insert(&pkt->ip.src, &fresh);
	sender = senders.lookup(&pkt->ip.src);
	if (!sender)
		return OUTCOME_INTERNAL_ERROR;
	sender->checked_ifindex = ifindex;
	sender->checked_epoch = pkt->epoch;
	sender->checked_until = pkt->now + CACHE_LIFETIME;
	return PROCEED;
}

static __always_inline int check_sender(struct hook hook)
{
	enum outcome outcome;
	struct trip trip;

	if (!trip_resume(&trip, hook))
		return OUTCOME_INTERNAL_ERROR;
	outcome = check_source(trip.pkt) ?: check_reverse_path(&trip);
	return outcome ?: remember_sender(trip.pkt, trip.pkt->ifindex);
}

TC_SUBPROGRAM(check_sender)
XDP_SUBPROGRAM(check_sender)

static __always_inline bool find_sender(struct trip *trip)
{
	trip->sender = senders.lookup(&trip->pkt->ip.src);
	return trip->sender;
}

/* Has the sender passed the checks of late? In an IPv6 packet, a source in ::/64 could pass for a
 * known IPv4 sender.
 */
static __always_inline bool is_admitted(struct trip *trip)
{
	const struct packet *pkt = trip->pkt;

	return pkt->ip.hop_limit > 1 && (pkt->ip.ipv4 || pkt->ip.src.half[0]) &&
	       find_sender(trip) &&
	       !any(expired(trip->sender->checked_until, pkt->now) |
		    (trip->sender->checked_epoch ^ pkt->epoch) | pkt->lacks_protection |
		    (trip->sender->checked_ifindex ^ pkt->ifindex));
}

static __always_inline enum outcome admit(struct trip *trip)
{
	enum outcome outcome;

	if (is_admitted(trip))
		return PROCEED;
	if (trip->pkt->ip.hop_limit <= 1)
		return OUTCOME_HOP_LIMIT;

	outcome = call_on_hook(check_sender, trip->hook);
	if (outcome)
		return outcome;
	return find_sender(trip) ? PROCEED : OUTCOME_INTERNAL_ERROR;
}

/* For a sender that another router has admitted. It passes no check here by this. */
static __always_inline bool meter_sender(struct trip *trip, struct address *sender)
{
	struct sender fresh = {};

	trip->sender = senders.lookup(sender);
	if (trip->sender)
		return true;
	senders.insert(sender, &fresh);
	trip->sender = senders.lookup(sender);
	return trip->sender;
}

/* Called by the back end that will send the copies, so they are paid for once. */
static __always_inline bool admit_copies(struct trip *trip)
{
	return trip->unmetered ||
	       (trip->sender && take(&trip->sender->copies, &trip->settings->copies, trip->pkt->now,
				     trip->plan->count));
}

/* The same in a subprogram, which must find the sender again. */
static __always_inline bool take_copies(struct trip *trip, struct address *sender)
{
	trip->sender = senders.lookup(sender);
	return admit_copies(trip);
}

static __always_inline bool admit_reply(struct trip *trip)
{
	return find_sender(trip) &&
	       take(&trip->sender->replies, &trip->settings->replies, trip->pkt->now, 1);
}

static __always_inline bool admit_refusal(struct trip *trip)
{
	u32 zero = 0;
	u64 *spent = refusals_spent.lookup(&zero);

	return spent && take(spent, &trip->settings->replies, trip->pkt->now, 1);
}

static __always_inline bool admit_reflection(struct trip *trip)
{
	return find_sender(trip) &&
	       take(&trip->sender->reflections, &trip->settings->reflections, trip->pkt->now, 1);
}
