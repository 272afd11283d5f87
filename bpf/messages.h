/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Hands a packet to the agent, within a limit for each port. */
#pragma once

#include "admit.h"
#include "stash.h"

#define CHANNEL_MAGIC 0x66637374 /* "fcst" */

/* Each has its own limit, so that a flood of one does not cost a router its neighbours. */
enum message_class {
	MESSAGE_MEMBERSHIP,
	MESSAGE_TO_LINK,
	MESSAGE_ROUTED,
	MESSAGE_OPERATION,
	MESSAGE_STRAY_CONTENT,
	MESSAGE_MEMBER,
};

struct message_source {
	u32 ifindex;
	u32 class;
};

BPF_TABLE("lru_hash", struct message_source, u64, messages_spent, 1024);
BPF_RINGBUF_OUTPUT(messages, 256);

static __always_inline enum message_class message_class(const struct packet *pkt)
{
	const struct ip *ip = &pkt->ip;

	if (ip->upper_header == IPPROTO_ROUTING)
		return pkt->routing.segments_left > 1 ? MESSAGE_OPERATION : MESSAGE_STRAY_CONTENT;
	if (ip->upper_header != IPPROTO_UDP)
		return MESSAGE_MEMBERSHIP;
	if (pkt->is_controlled)
		return MESSAGE_MEMBER;
	return address_is_multicast(&ip->dst, ip->ipv4) ? MESSAGE_TO_LINK : MESSAGE_ROUTED;
}

static __always_inline bool admit_message(struct trip *trip)
{
	struct message_source source = { trip->pkt->ifindex, message_class(trip->pkt) };
	u64 fresh = 0, *spent;

	messages_spent.insert(&source, &fresh);
	spent = messages_spent.lookup(&source);
	return spent && take(spent, &trip->settings->messages, trip->pkt->now, 1);
}

/* The record is the interface, and then the frame. */
int tc_deliver_message(struct __sk_buff *skb)
{
	struct stash *stash;
	u64 len = skb->len;
	struct trip trip;

	if (!trip_resume(&trip, (struct hook){ skb, BACKEND_TC }))
		return OUTCOME_INTERNAL_ERROR;
	if (!admit_message(&trip))
		return OUTCOME_RATE_LIMITED;
	if (!(stash = stash_frame(trip.hook, 0, len)) || !check_len(&len, MAX_STASHED))
		return OUTCOME_TOO_BIG;
	stash->ifindex = trip.pkt->ifindex;
	if (messages.ringbuf_output(stash, sizeof(stash->ifindex) + len, 0))
		return OUTCOME_QUEUE_FULL;
	return OUTCOME_TO_AGENT;
}
