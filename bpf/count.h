/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 5: every packet and every copy is counted under one name. */
#pragma once

#include "trip.h"

static __always_inline void tally(struct tally *table, u64 size, u64 index, u64 packets, u32 len)
{
	opaque(index);
	if (index >= size)
		return;
	table[index].packets += packets;
	table[index].bytes += packets * len;
}

static __always_inline void count_packet(struct trip *trip, enum outcome outcome)
{
	tally(trip->counters->packets, OUTCOMES, outcome, 1, trip->pkt->frame_len);
}

static __always_inline void count_handover(struct trip *trip, enum handover reason)
{
	tally(trip->counters->handovers, HANDOVERS, reason, 1, trip->pkt->frame_len);
}

static __always_inline void count_copies(struct counters *counters, enum fate fate, u32 copies,
					 u32 len)
{
	tally(counters->copies, FATES, fate, copies, len);
}

/* A refused packet that is addressed to this router draws a Parameter Problem
 * from the kernel, and so tells its sender to fall back to unicast. A forged one
 * must not, nor reach a router further on, which could not tell that it is.
 */
static __always_inline bool goes_to_kernel(const struct trip *trip, enum outcome outcome)
{
	return outcome == OUTCOME_TRANSIT ||
	       (refusal(outcome) && trip->kernel_may_have_it && !trip->pkt->is_forged);
}
