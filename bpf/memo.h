/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* A packet's plan is mostly the last one's.
 * A plan keeps all that it depends on, and is used again as it is while that holds.
 * Copies that are added after plan_remember() are not kept.
 */
#pragma once

#include "relay.h"
#include "trip.h"

/* This adds to the age of its next hops. */
#define MEMO_LIFETIME (100 * NSEC_PER_MSEC)

static __always_inline bool plan_recall(struct trip *trip, const void *basis, u64 size)
{
	struct plan *plan = trip->plan;
	const u64 *wanted = basis, *kept = plan->memo;
	u64 differences = expired(plan->memo_until, trip->pkt->now);

	for (u64 i = 0; i < size / sizeof(u64); i++)
		differences |= wanted[i] ^ kept[i];
	if (any(differences))
		return false;
	if (plan->count != plan->memo_count) {
		plan->count = plan->memo_count;
		plan->kinds = plan->memo_kinds;
		plan->fates = plan->memo_fates;
		plan->narrowest = plan->memo_narrowest;
		plan->arranged = false;
	}
	return true;
}

static __always_inline void plan_remember(struct trip *trip, const void *basis, u64 size)
{
	struct plan *plan = trip->plan;

	if (READ_ONCE(plan->fates) & ~DIRECT_FATES)
		return;
	__builtin_memcpy(plan->memo, __builtin_assume_aligned(basis, 8), size);
	plan->memo_until = trip->pkt->now + MEMO_LIFETIME;
	plan->memo_count = plan->count;
	plan->memo_kinds = plan->kinds;
	plan->memo_fates = plan->fates;
	plan->memo_narrowest = plan->narrowest;
}
