/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* MEADcast's header. Its three formats are read into one form, and the protocol works on that. */
#pragma once

#include "list.h"
#include "plan.h"
#include "trip.h"

#define MEADCAST_DATA 0x00
#define MEADCAST_NOTICE 0x20
#define MEADCAST_RESPONSE 0x40
#define MEADCAST_REQUEST 0x80

#define MEADCAST_ENTRIES 64
#define FIRST_ENTRY (1ULL << 63)

enum meadcast_format {
	MEADCAST_ROUTING,
	MEADCAST_UDP,
	MEADCAST_LMU,
};

struct meadcast_header {
	u8 next_header;
	u8 length;
	u8 type;
	u8 segments_left;
	u8 entries;
	u8 flags;
	u8 hop_count;
	u8 zero;
	__be64 delivery;
	__be64 router_tags;
};

struct meadcast_settings {
	u8 routing_type;
	u8 ports_option;
	__be16 udp_port; /* 0 unless it is taken inside UDP too */
	bool off_path;
	bool own_source;
	bool lmu;
};

/* The header, and where the walk over its list stands. */
struct meadcast {
	struct meadcast_header header;
	__be64 lead; /* the first 8 bytes, as they came */
	struct udphdr outer; /* of the UDP format */
	u64 list_sum; /* likewise: of the addresses and ports */
	u64 router_tags;
	u32 end; /* the offset of what follows the header */
	u32 told; /* the fates that draw a notice */
	u64 notified; /* the entries that a notice marks */
	u16 subtree_depth;
	u8 subtree; /* the copy for the subtree that the walk is in, or NO_COPY */
	u8 format;
	bool serving; /* the last router passed is this one */
	bool active; /* the last router passed has its delivery bit */
	bool serves_all; /* this router stands in for every router in the list */
	bool listed; /* this router was found */
	bool to_receiver; /* the paper's addressing: copies go to a first receiver */
	bool needs_receiver;
};

BPF_ARRAY(meadcast_config, struct meadcast_settings, 1);
BPF_PERCPU_ARRAY(meadcast_walks, struct meadcast, 1);

static __always_inline struct meadcast_settings *meadcast_settings(void)
{
	u32 zero = 0;

	return meadcast_config.lookup(&zero);
}

static __always_inline struct meadcast *current_meadcast(void)
{
	u32 zero = 0;

	return meadcast_walks.lookup(&zero);
}

/* Other formats may share the routing type: they differ in byte 3 or byte 7. */
static __always_inline bool meadcast_matches(struct packet *pkt)
{
	const struct meadcast_settings *config = meadcast_settings();

	return config && frame_suits_unicast(pkt) && pkt->routing.type == config->routing_type &&
	       (pkt->routing.segments_left == 1 || (!pkt->routing.segments_left && config->lmu)) &&
	       pkt->routing.data[3] == 0;
}

/* The addresses, which start at `offset`. */
static __always_inline enum outcome meadcast_parse_list(struct trip *trip, struct meadcast *m,
							struct list *list, u32 offset, bool ipv4)
{
	enum outcome outcome;

	if (!m->header.entries || m->header.entries > MEADCAST_ENTRIES)
		return OUTCOME_BAD_LENGTH;
	outcome = parse_addresses(trip->hook, trip->pkt, offset, m->header.entries, ipv4, list);
	list->live = bitmap_first(MEADCAST_ENTRIES);
	m->end = offset + m->header.entries * address_len(ipv4);
	return outcome ?: check_addresses(trip->hook, list);
}

static __always_inline enum outcome meadcast_check_bitmaps(struct meadcast *m)
{
	u64 unused = (FIRST_ENTRY >> (m->header.entries - 1)) - 1;
	u64 delivery = bpf_ntohll(m->header.delivery);

	m->router_tags = bpf_ntohll(m->header.router_tags);
	if (!(m->router_tags & FIRST_ENTRY) || (m->router_tags & unused) || !delivery ||
	    (delivery & ~m->router_tags))
		return OUTCOME_BAD_BITMAP;
	return PROCEED;
}

/* Where the header's first bytes and its bitmaps stand in a copy. */
static __always_inline void meadcast_place(struct plan *plan, u32 offset, struct bitmap mask)
{
	plan->lead_offset = offset;
	plan->marks_offset = offset + offsetof(struct meadcast_header, delivery);
	plan->marks_mask = mask;
}

static __always_inline enum outcome meadcast_parse_routing(struct trip *trip, struct meadcast *m,
							   struct list *list)
{
	const struct meadcast_settings *config = meadcast_settings();
	struct meadcast_header *header = &m->header;
	const struct packet *pkt = trip->pkt;
	enum outcome outcome;
	u32 offset;

	if (!config)
		return OUTCOME_INTERNAL_ERROR;
	if (pkt->ip.end > pkt->frame_len ||
	    !load_payload(trip->hook, pkt, pkt->ip.upper_offset, header, sizeof(*header)))
		return OUTCOME_TRUNCATED;
	if (header->length != 2 + 2 * header->entries)
		return OUTCOME_BAD_LENGTH;
	meadcast_place(trip->plan, pkt->ip.upper_offset, bitmap_first(MEADCAST_ENTRIES));
	m->told = SENDER_IS_TOLD;
	outcome = meadcast_parse_list(trip, m, list, pkt->ip.upper_offset + sizeof(*header), false);
	if (outcome || header->flags != MEADCAST_DATA)
		return outcome;

	if (header->next_header != IPPROTO_DSTOPTS)
		return OUTCOME_BAD_HEADER;
	offset = m->end;
	outcome = meadcast_check_bitmaps(m) ?:
			  parse_ports(trip->hook, pkt, &offset, config->ports_option, list);
	return outcome ?: plan_udp(trip->hook, trip->plan, pkt, offset);
}

static __always_inline void meadcast_patch(struct copy *copy, const struct meadcast *m, u8 flags,
					   u8 hop_count, __be64 delivery)
{
	struct meadcast_header *patch = (struct meadcast_header *)&copy->patch;

	copy->patch.lead = *(const __be64 *)&m->header;
	copy->patch.marks = (struct bitmap){ { delivery } };
	patch->flags = flags;
	patch->hop_count = hop_count;
}
