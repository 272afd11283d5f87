/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Source-multicast's segment routing header, and what is read from it.
 * docs/source-multicast.md has the wire format.
 */
#pragma once

#include "bier.h"
#include "trip.h"

#define SRH_TYPE 4
#define SID_MS_HEADER 0x01
#define SID_BIT_STRING 0x80 /* and any lower bits */
#define SM_DISCOVERY 7

/* RFC 8754. */
struct srh {
	u8 next_header;
	u8 length;
	u8 type;
	u8 segments_left;
	u8 last_entry;
	u8 flags;
	__be16 tag;
};

/* Content in the core. */
struct core_srh {
	struct srh srh;
	struct address identifier;
	struct address bit_string;
	struct address start;
};

/* All that a plan for content depends on, beside the routes. */
struct sm_content {
	struct address identifier;
	struct bit_string bits;
	struct address sender;
	u32 revision; /* of the ACR's tuple */
	u32 len;
	u16 tag;
	u16 epoch;
	__be16 port;
	u16 traffic_class;
	u32 flow_label;
	u32 flow_ifindex;
};

/* The SIDs that follow SM.Start, which stand before it in the header. */
struct sm {
	struct address third;
	struct address second;
	struct address first;
	struct sm_content content;
};

static __always_inline const struct srh *srh_of(const struct packet *pkt)
{
	return (const struct srh *)&pkt->routing;
}

static __always_inline u32 sid_offset(const struct packet *pkt, u32 index)
{
	return pkt->ip.upper_offset + sizeof(struct srh) + index * sizeof(struct address);
}

static __always_inline u8 sid_byte(const struct address *sid, u32 index)
{
	return ((const u8 *)sid)[index];
}

static __always_inline u32 sm_end(const struct packet *pkt)
{
	return pkt->ip.upper_offset + ext_header_len(srh_of(pkt)->length);
}

static __always_inline enum outcome sm_parse(struct trip *trip, struct sm *sm)
{
	const struct packet *pkt = trip->pkt;
	const struct srh *srh = srh_of(pkt);
	u32 left = srh->segments_left;
	bool loaded;

	if (pkt->ip.end > pkt->frame_len || sm_end(pkt) > pkt->ip.end)
		return OUTCOME_TRUNCATED;
	if (srh->last_entry != left || sid_offset(pkt, left + 1) > sm_end(pkt))
		return OUTCOME_BAD_LENGTH;
	if (pkt->ip.next_header != IPPROTO_ROUTING ||
	    (srh->next_header != IPPROTO_UDP && srh->next_header != IPPROTO_NONE))
		return OUTCOME_BAD_HEADER;

	if (left == 1)
		loaded = peek(trip->hook, sid_offset(pkt, 0), &sm->first, sizeof(struct address));
	else if (left == 2)
		loaded = peek(trip->hook, sid_offset(pkt, 0), &sm->second,
			      2 * sizeof(struct address));
	else
		loaded =
			load(trip->hook, sid_offset(pkt, left - 3), sm, 3 * sizeof(struct address));
	return loaded ? PROCEED : OUTCOME_TRUNCATED;
}
