/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* r-redundancy (section 2.2). Datagrams stay in the kernel, and the agents get copies: the
 * source's to make the coded datagram, and a listener's to rebuild one that is lost.
 */
#pragma once

#include "oasis_header.h"
#include "stash.h"

enum oasis_sight {
	SIGHT_SENT,
	SIGHT_RECEIVED,
	SIGHT_CODED,
};

struct oasis_datagram {
	struct address origin;
	struct oasis_coding coding;
};

/* It follows the payload in the agent's record. */
struct oasis_note {
	struct oasis_datagram datagram;
	struct address group;
	u8 sight;
	u8 hop_limit;
	u8 traffic_class;
};

BPF_RINGBUF_OUTPUT(oasis_sights, 256);
BPF_TABLE("lru_hash", struct oasis_datagram, u8, oasis_delivered, 8192);

/* The payload runs from `offset` to the end of the frame. */
static __always_inline bool oasis_show_agent(struct trip *trip, u32 offset,
					     const struct oasis_note *note)
{
	u64 len = trip->pkt->inner.end - offset;
	struct stash *stash = stash_frame(trip->hook, offset, len);

	if (!stash || !check_len(&len, MAX_STASHED))
		return false;
	stash->ifindex = trip->pkt->ifindex;
	__builtin_memcpy(__builtin_assume_aligned(stash->bytes + len, 8), note, sizeof(*note));
	return !oasis_sights.ringbuf_output(stash, sizeof(stash->ifindex) + len + sizeof(*note), 0);
}

/* A datagram that is late may have been rebuilt meanwhile. */
static __always_inline bool oasis_is_first(struct oasis_datagram *datagram)
{
	u8 one = 1;

	return !oasis_delivered.insert(datagram, &one);
}
