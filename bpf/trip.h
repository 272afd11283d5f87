/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What the steps share while one packet passes through them. */
#pragma once

#include "kernel_policy.h"
#include "plan.h"

struct tally {
	u64 packets;
	u64 bytes;
};

struct counters {
	struct tally packets[OUTCOMES];
	struct tally copies[FATES];
	struct tally handovers[HANDOVERS];
};

struct sender;

/* Lives on the stack, and so in registers. */
struct trip {
	struct hook hook;
	struct packet *pkt;
	struct plan *plan;
	struct settings *settings;
	struct counters *counters;
	struct sender *sender; /* set by admit() */

	/* Set by the protocol: if refused, the packet may go on to the kernel.
	 * It must not be able to show a list to a receiver that way.
	 */
	bool kernel_may_have_it;

	/* Set by the protocol: TC answers a refusal, so XDP must leave it to TC. */
	bool answers_refusal;

	/* Set by the protocol: another router has counted these copies against their sender. */
	bool unmetered;
};

BPF_PERCPU_ARRAY(counters, struct counters, PROTOCOLS *BACKENDS);

static __always_inline struct counters *counters_of(u32 protocol, enum backend backend)
{
	u32 index = protocol * BACKENDS + backend;

	return counters.lookup(&index);
}

static __always_inline void set_flow(struct packet *pkt, const struct address *src, __be32 label)
{
	u32 ifindex = pkt->ifindex * pkt->policy.routes_by_origin;

	pkt->flow = (struct flow){ *src, address_hash(src) + (label + ifindex) * GOLDEN_RATIO,
				   label, ifindex };
}

/* The flow of the packet's own header. An IPv4 route may be for one type of service. */
static __always_inline void set_own_flow(struct packet *pkt)
{
	const struct ip *ip = &pkt->ip;

	set_flow(pkt, &ip->src, ip->flow_label | (ip->traffic_class & ~ECN_BITS) * ip->ipv4);
}

/* Picks up the current packet's trip, as a subprogram must. */
static __always_inline bool trip_resume(struct trip *trip, struct hook hook)
{
	u32 zero = 0;

	trip->hook = hook;
	trip->sender = NULL;
	trip->unmetered = false;
	trip->pkt = current_packet();
	if (!trip->pkt)
		return false;
	trip->plan = plans.lookup(&trip->pkt->plan_index);
	if (!trip->plan)
		return false;
	trip->settings = settings.lookup(&zero);
	return trip->settings;
}

static __always_inline bool trip_begin(struct trip *trip, struct hook hook, enum protocol protocol,
				       u32 plan_index)
{
	struct packet *pkt = current_packet();

	if (!pkt)
		return false;
	pkt->plan_index = plan_index;
	pkt->is_forged = false;
	pkt->now = bpf_ktime_get_ns();
	if (!trip_resume(trip, hook))
		return false;
	follow_policy(hook, pkt, trip->settings->epoch);
	set_own_flow(pkt);
	trip->kernel_may_have_it = false;
	trip->answers_refusal = false;
	trip->counters = counters_of(protocol, hook.backend);
	return trip->counters;
}
