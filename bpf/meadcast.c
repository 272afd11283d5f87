/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* MEADcast: Danciu and Tran, "MEADcast: Explicit Multicast with Privacy
 * Aspects". docs/meadcast.md has the wire format.
 */
#include "emit_tc.h"
#include "emit_xdp.h"
#include "list.h"

#define MEADCAST_DATA 0x00
#define MEADCAST_NOTICE 0x20
#define MEADCAST_RESPONSE 0x40
#define MEADCAST_REQUEST 0x80

#define MEADCAST_ENTRIES 64
#define FIRST_ENTRY (1ULL << 63)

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
};

/* The header, and where the walk over its list stands. */
struct meadcast {
	struct meadcast_header header;
	u64 router_tags;
	u64 notified; /* the entries that a notice marks */
	u16 subtree_depth;
	u8 subtree; /* the copy for the subtree that the walk is in, or NO_COPY */
	bool serving; /* the last router passed is this one */
	bool active; /* the last router passed has its delivery bit */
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

/* Other formats may share the routing type: they differ in byte 3 or byte 7. */
static __always_inline bool meadcast_matches(const struct packet *pkt)
{
	const struct meadcast_settings *config = meadcast_settings();

	return config && !pkt->to_group_mac && pkt->routing.type == config->routing_type &&
	       pkt->routing.segments_left == 1 && pkt->routing.data[3] == 0;
}

static __always_inline enum outcome meadcast_parse(struct trip *trip, struct meadcast *m,
						   struct list *list)
{
	const struct packet *pkt = trip->pkt;
	struct meadcast_header *header = &m->header;
	enum outcome outcome;

	if (pkt->ip.end > pkt->frame_len ||
	    !load_payload(trip->hook, pkt, pkt->ip.upper_offset, header, sizeof(*header)))
		return OUTCOME_TRUNCATED;
	if (header->length != 2 + 2 * header->entries || !header->entries ||
	    header->entries > MEADCAST_ENTRIES)
		return OUTCOME_BAD_LENGTH;
	outcome = parse_addresses(trip->hook, pkt, pkt->ip.upper_offset + sizeof(*header),
				  header->entries, false, list);
	list->live = bitmap_first(MEADCAST_ENTRIES);
	return outcome ?: check_addresses(trip->hook, list);
}

static __always_inline u32 meadcast_end(const struct trip *trip, const struct meadcast *m)
{
	return trip->pkt->ip.upper_offset + ext_header_len(m->header.length);
}

static __always_inline enum outcome meadcast_parse_data(struct trip *trip, struct meadcast *m,
							struct list *list)
{
	const struct meadcast_settings *config = meadcast_settings();
	u64 unused = (FIRST_ENTRY >> (m->header.entries - 1)) - 1;
	u64 delivery = bpf_ntohll(m->header.delivery);
	u32 offset = meadcast_end(trip, m);
	enum outcome outcome;

	if (!config)
		return OUTCOME_INTERNAL_ERROR;
	if (m->header.next_header != IPPROTO_DSTOPTS)
		return OUTCOME_BAD_HEADER;

	m->router_tags = bpf_ntohll(m->header.router_tags);
	if (!(m->router_tags & FIRST_ENTRY) || (m->router_tags & unused) || !delivery ||
	    (delivery & ~m->router_tags))
		return OUTCOME_BAD_BITMAP;

	outcome = parse_ports(trip->hook, trip->pkt, &offset, config->ports_option, list);
	return outcome ?: plan_udp(trip->hook, trip->plan, trip->pkt, offset);
}

/* Checks the receivers' ports, and tells which addressing the sender uses. */
static __always_inline enum outcome meadcast_check_receivers(struct trip *trip, struct meadcast *m,
							     const struct list *list)
{
	m->to_receiver = false;
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(list->count); i++) {
		if (READ_ONCE(m->router_tags) & (FIRST_ENTRY >> i))
			continue;
		if (!list->ports[i])
			return OUTCOME_BAD_PORTS;
		if (address_equal(&list->addresses[i], &trip->pkt->ip.dst))
			m->to_receiver = true;
	}
	return PROCEED;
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

/* Routers stand in pre-order with their depth in the port slot, so a subtree
 * ends at the next router that is no deeper. With all depths 0, as in the
 * paper, every router is its own subtree.
 */
static __always_inline void meadcast_pass_router(struct plan *plan, struct meadcast *m,
						 struct list *list, u64 i)
{
	u16 depth = bpf_ntohs(list->ports[i]);
	__be64 bit = bpf_htonll(FIRST_ENTRY >> i);
	struct copy *copy;

	if (depth <= READ_ONCE(m->subtree_depth))
		m->subtree = NO_COPY;
	m->serving = false;
	m->active = READ_ONCE(m->header.delivery) & bit;
	if (!READ_ONCE(m->active))
		return;

	if (READ_ONCE(m->subtree) != NO_COPY) {
		plan_copy(plan, m->subtree)->patch.marks.word[0] |= bit;
	} else if (is_own_address(&list->addresses[i])) {
		m->serving = true;
		m->listed = true;
	} else {
		m->subtree = READ_ONCE(plan->count);
		m->subtree_depth = depth;
		m->needs_receiver = m->to_receiver;
		copy = plan_add(plan, KIND_FORWARD, &list->addresses[i], plan->udp.dest);
		copy->entry = i;
		meadcast_patch(copy, m, MEADCAST_DATA, m->header.hop_count, bit);
	}
}

static __always_inline void meadcast_pass_receiver(struct plan *plan, struct meadcast *m,
						   struct list *list, u64 i)
{
	if (READ_ONCE(m->serving)) {
		plan_add(plan, KIND_UNICAST, &list->addresses[i], list->ports[i])->entry = i;
	} else if (READ_ONCE(m->needs_receiver) && READ_ONCE(m->active) &&
		   READ_ONCE(m->subtree) != NO_COPY) {
		plan_copy(plan, m->subtree)->dst = list->addresses[i];
		m->needs_receiver = false;
	}
}

/* Decomposition (section IV-A2): a unicast copy for each of this router's
 * receivers, and one copy for each subtree, marked with that subtree's routers.
 */
static __always_inline void meadcast_decompose(struct plan *plan, struct meadcast *m,
					       struct list *list)
{
	m->subtree = NO_COPY;
	m->listed = false;
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(list->count); i++) {
		if (READ_ONCE(m->router_tags) & (FIRST_ENTRY >> i))
			meadcast_pass_router(plan, m, list, i);
		else
			meadcast_pass_receiver(plan, m, list, i);
	}
}

/* Names to the sender the entries that it should serve by unicast: those that
 * are reflected (section VI-F), and those that this router may not send to.
 */
static __always_inline void meadcast_notify(struct trip *trip, struct meadcast *m)
{
	struct plan *plan = trip->plan;

	m->notified = 0;
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(plan->count); i++) {
		const struct copy *copy = &plan->copies[i];

		if (SENDER_IS_TOLD >> (copy->fate & 31) & 1)
			m->notified = READ_ONCE(m->notified) | FIRST_ENTRY >> (copy->entry % 64);
	}
	meadcast_patch(plan_add_reply(plan, trip->pkt), m, MEADCAST_NOTICE, m->header.hop_count,
		       bpf_htonll(m->notified));
}

static __always_inline enum outcome meadcast_data(struct trip *trip, struct meadcast *m,
						  struct list *list)
{
	struct plan *plan = trip->plan;
	enum outcome outcome;

	outcome = meadcast_parse_data(trip, m, list) ?: meadcast_check_receivers(trip, m, list);
	if (outcome)
		return outcome;

	meadcast_decompose(plan, m, list);
	trip->kernel_may_have_it = is_own_address(&trip->pkt->ip.dst);
	if (!READ_ONCE(plan->count))
		return OUTCOME_BAD_BITMAP; /* it asks for nothing */

	outcome = admit(trip);
	if (!trip->kernel_may_have_it && !READ_ONCE(m->listed) && READ_ONCE(plan->count) == 1 &&
	    !trip->pkt->is_forged)
		return OUTCOME_TRANSIT;
	if (outcome)
		return outcome;
	route_copies_from(trip, 0);
	if (plan->fates & SENDER_IS_TOLD)
		meadcast_notify(trip, m);
	return OUTCOME_REPLICATED;
}

/* Section IV-D1: count this router, pass the request on, and answer it. For a
 * request that it refuses, this is a plain router.
 */
static __always_inline enum outcome meadcast_request(struct trip *trip, struct meadcast *m,
						     struct list *list)
{
	struct meadcast_header *header = &m->header;
	struct packet *pkt = trip->pkt;
	struct plan *plan = trip->plan;
	u8 distance = header->hop_count + 1;
	enum outcome outcome;

	if (header->entries != 1 || !address_equal(&list->addresses[0], &pkt->ip.dst) || !distance)
		return OUTCOME_BAD_HEADER;
	if (trip->hook.backend == BACKEND_XDP)
		return OUTCOME_DISCOVERY; /* only TC can reply */

	trip->kernel_may_have_it = true;
	outcome = admit(trip);
	if (outcome)
		return outcome;

	plan_payload(plan, pkt, meadcast_end(trip, m), header->next_header);
	if (!is_own_address(&pkt->ip.dst)) {
		struct copy *onward = plan_add(plan, KIND_FORWARD, &pkt->ip.dst, 0);

		meadcast_patch(onward, m, MEADCAST_REQUEST, distance, header->delivery);
		onward->fate = route_copy(trip, onward);
		if (onward->fate == COPY_DENIED)
			return OUTCOME_RECEIVER_DENIED;
	}
	meadcast_patch(plan_add_reply(plan, pkt), m, MEADCAST_RESPONSE, distance, header->delivery);
	if (header->next_header == IPPROTO_NONE)
		plan->len[KIND_REPLY] = meadcast_end(trip, m); /* what follows is padding */
	return OUTCOME_DISCOVERY;
}

static __always_inline enum outcome meadcast_plan(struct trip *trip)
{
	u32 zero = 0;
	struct meadcast *m = meadcast_walks.lookup(&zero);
	struct list *list;
	enum outcome outcome;

	if (!m || !(list = current_list()))
		return OUTCOME_INTERNAL_ERROR;
	outcome = meadcast_parse(trip, m, list);
	if (outcome)
		return outcome;

	trip->plan->lead_offset = trip->pkt->ip.upper_offset;
	trip->plan->marks_offset =
		trip->plan->lead_offset + offsetof(struct meadcast_header, delivery);
	trip->plan->marks_mask = bitmap_first(MEADCAST_ENTRIES);
	switch (m->header.flags) {
	case MEADCAST_DATA:
		return meadcast_data(trip, m, list);
	case MEADCAST_REQUEST:
		return meadcast_request(trip, m, list);
	case MEADCAST_RESPONSE:
	case MEADCAST_NOTICE:
		return OUTCOME_TRANSIT;
	default:
		return OUTCOME_BAD_HEADER;
	}
}

int tc_meadcast(struct __sk_buff *skb)
{
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_MEADCAST))
		return TC_ACT_UNSPEC;
	return tc_finish(&trip, tc_emit(&trip, meadcast_plan(&trip)));
}

int xdp_meadcast(struct xdp_md *xdp)
{
	struct trip trip;

	if (!xdp_begin(&trip, xdp, PROTOCOL_MEADCAST))
		return XDP_PASS;
	return xdp_finish(&trip, meadcast_plan(&trip));
}
