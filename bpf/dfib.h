/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The ACR of source-multicast: status tuples, and the D-FIBs that turn a session's
 * content into unicast copies (sections 5.2.4 and 5.3.3).
 */
#pragma once

#include "nexthop.h"

enum {
	MAX_SESSIONS = 32768,
	MAX_DFIB_PAGES = 131072,
	DFIB_PAGE = 32,

	/* The pages that one plan holds. A larger D-FIB takes several laps of the loop. */
	PAGES_PER_LAP = 4,
};

struct acr_tuple {
	struct address sender;
	u64 mark;
	__be32 ipv4_sender; /* 0 unless there are IPv4 receivers */
	u32 dfib;
	u32 pages;
	u32 revision;
};

struct dfib_key {
	u32 dfib;
	u32 page;
};

/* A receiver gets content from the operation that added it on. The sender tags
 * its content, and so takes a receiver off unicast between one datagram and the next.
 */
struct dfib_receiver {
	struct address address;
	__be16 port;
	u16 since;
};

/* A receiver never moves to another page, so no change makes a packet miss it. */
struct dfib_page {
	u64 count;
	struct dfib_receiver receivers[DFIB_PAGE];
};

struct dfib_walk {
	struct dfib_key key;
	u32 tag;
};

BPF_F_TABLE("hash", struct address, struct acr_tuple, acr_tuples, MAX_SESSIONS, BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct dfib_key, struct dfib_page, dfibs, MAX_DFIB_PAGES, BPF_F_NO_PREALLOC);
BPF_PERCPU_ARRAY(dfib_walks, struct dfib_walk, 1);

static __always_inline struct dfib_walk *current_dfib_walk(void)
{
	u32 zero = 0;

	return dfib_walks.lookup(&zero);
}

static __always_inline const struct acr_tuple *find_acr_tuple(struct address *identifier)
{
	return acr_tuples.lookup(identifier);
}

/* Plans a page's receivers of the packet's IP version. It is read in one go, since
 * the agent may replace it at any time.
 */
static __always_inline int dfib_plan_page(struct hook hook)
{
	struct dfib_walk *walk = current_dfib_walk();
	const struct dfib_page *page;
	struct trip trip;

	if (!walk || !trip_resume(&trip, hook) || !(page = dfibs.lookup(&walk->key)))
		return 0;
	for (u64 i = 0; i < DFIB_PAGE && i < READ_ONCE(page->count); i++) {
		const struct dfib_receiver *receiver = &page->receivers[i];

		if (receiver->since <= READ_ONCE(walk->tag) &&
		    (!receiver->address.half[0]) == READ_ONCE(trip.pkt->ip.ipv4))
			plan_add(trip.plan, KIND_UNICAST, &receiver->address, receiver->port);
	}
	return 0;
}

TC_SUBPROGRAM(dfib_plan_page)
XDP_SUBPROGRAM(dfib_plan_page)

/* Adds one lap's copies, with their next hops. */
static __always_inline void dfib_plan(struct trip *trip, const struct acr_tuple *tuple, u16 tag)
{
	struct dfib_walk *walk = current_dfib_walk();
	u32 first = READ_ONCE(trip->plan->count);

	if (!walk)
		return;
	walk->key = (struct dfib_key){ tuple->dfib, trip->pkt->lap * PAGES_PER_LAP };
	walk->tag = tag;
	for (int i = 0; i < PAGES_PER_LAP && READ_ONCE(walk->key.page) < tuple->pages; i++) {
		call_on_hook(dfib_plan_page, trip->hook);
		walk->key.page++;
	}
	route_copies_from(trip, first);
}
