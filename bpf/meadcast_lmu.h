/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The dialect of A. Schmidt's implementation (LMU, 2024). Its list is flat and has no ports, its
 * data is addressed to a receiver, and it has no notice.
 */
#pragma once

#include "meadcast_header.h"

#define LMU_ENTRIES 32
#define LMU_DISCOVERY 0x01
#define LMU_RESPONSE 0x02
#define LMU_HOPS_SHIFT 2

struct lmu_header {
	struct routing_header fixed;
	__le32 delivery;
	__le32 router_tags;
};

static __always_inline void lmu_fill_ports(struct meadcast *m, struct list *list, __be16 port)
{
	for (u64 i = 0; i < LMU_ENTRIES; i++)
		list->ports[i] = port & ((READ_ONCE(m->router_tags) >> (63 - i) & 1) - 1);
}

static __always_inline int meadcast_lmu_parse(struct hook hook)
{
	struct meadcast *m = current_meadcast();
	struct list *list = current_list();
	struct lmu_header lmu;
	enum outcome outcome;
	struct packet *pkt;
	struct trip trip;
	u8 kind;

	if (!m || !list || !trip_resume(&trip, hook))
		return OUTCOME_INTERNAL_ERROR;
	pkt = trip.pkt;
	if (pkt->ip.end > pkt->frame_len ||
	    !load_payload(hook, pkt, pkt->ip.upper_offset, &lmu, sizeof(lmu)))
		return OUTCOME_TRUNCATED;
	if (lmu.fixed.length != 1 + 2 * lmu.fixed.data[0] || lmu.fixed.data[0] > LMU_ENTRIES)
		return OUTCOME_BAD_LENGTH;

	kind = lmu.fixed.data[1] & (LMU_DISCOVERY | LMU_RESPONSE);
	m->lead = *(__be64 *)&lmu.fixed;
	m->header = (struct meadcast_header){
		.next_header = lmu.fixed.next_header,
		.entries = lmu.fixed.data[0],
		.flags = kind & LMU_RESPONSE ? MEADCAST_RESPONSE : kind * MEADCAST_REQUEST,
		.hop_count = lmu.fixed.data[1] >> LMU_HOPS_SHIFT,
		.delivery = bpf_htonll((u64)lmu.delivery << 32),
		.router_tags = bpf_htonll((u64)lmu.router_tags << 32),
	};
	m->told = 0;
	meadcast_place(trip.plan, pkt->ip.upper_offset, bitmap_first(LMU_ENTRIES));
	outcome = meadcast_parse_list(&trip, m, list, pkt->ip.upper_offset + sizeof(lmu), false);
	if (outcome || kind)
		return outcome;

	if (m->header.next_header != IPPROTO_UDP)
		return OUTCOME_BAD_HEADER;
	outcome = meadcast_check_bitmaps(m) ?: plan_udp(hook, trip.plan, pkt, m->end);
	lmu_fill_ports(m, list, trip.plan->udp.dest);
	return outcome;
}

TC_SUBPROGRAM(meadcast_lmu_parse)
XDP_SUBPROGRAM(meadcast_lmu_parse)

static __always_inline void meadcast_lmu_translate(const struct meadcast *m, struct copy *copy)
{
	struct meadcast_header *patch = (struct meadcast_header *)&copy->patch;
	u8 byte = patch->hop_count << LMU_HOPS_SHIFT;

	if (patch->flags)
		byte |= patch->flags == MEADCAST_RESPONSE ? LMU_DISCOVERY | LMU_RESPONSE :
							    LMU_DISCOVERY;
	copy->patch.lead = m->lead;
	patch->flags = byte;
	copy->patch.marks.word[0] = bpf_ntohll(copy->patch.marks.word[0]) >> 32;
}
