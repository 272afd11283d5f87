/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* CCSM, the central-controllable and secure multicast. A packet climbs its MGI's
 * tree to the root, and comes down it to the ASRs. The MMC writes every entry.
 */
#include "ccsm_access.h"
#include "emit_xdp.h"
#include "memo.h"

enum {
	CCSM_MAX_CHILDREN = 64,
};

struct ccsm_tree {
	struct address parent; /* :: at the root */
	u32 revision;
	u32 count;
	struct address children[CCSM_MAX_CHILDREN];
};

/* Several groups may share a tree, and an ASR may lie on several of a group's trees. */
struct ccsm_mapping {
	struct address msi;
	__be64 mgi;
};

/* All that a plan depends on, beside the routes. */
struct ccsm_basis {
	struct ccsm_header header;
	struct address source;
	struct address origin;
	u32 revision;
	u32 len;
	u32 epoch;
	u32 traffic_class;
	u32 flow_label;
	u32 flow_ifindex;
};

struct ccsm {
	struct ccsm_basis basis;
	struct ccsm_host host;
	u32 page;
	u32 except; /* a port */
};

BPF_F_TABLE("hash", __be64, struct ccsm_tree, ccsm_trees, CCSM_MAX_ENTRIES, BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct ccsm_mapping, u8, ccsm_egresses, CCSM_MAX_ENTRIES, BPF_F_NO_PREALLOC);
BPF_PERCPU_ARRAY(ccsm_walks, struct ccsm, 1);

static __always_inline struct ccsm *current_ccsm(void)
{
	u32 zero = 0;

	return ccsm_walks.lookup(&zero);
}

static __always_inline bool ccsm_climbs(const struct ccsm *c, const struct ccsm_tree *tree)
{
	return c->basis.header.fixed.flags & CCSM_UP && tree->parent.half[0];
}

/* Routes the copy at the cursor. */
static __always_inline int ccsm_route(struct hook hook)
{
	struct copy *copy;
	struct trip trip;

	if (!trip_resume(&trip, hook))
		return 0;
	copy = plan_copy(trip.plan, trip.plan->cursor);
	plan_fate(trip.plan, copy, route_to_router(&trip, copy, wire_len(trip.plan, KIND_UNICAST)));
	return 0;
}

TC_SUBPROGRAM(ccsm_route)
XDP_SUBPROGRAM(ccsm_route)

/* All copies have the same header, so to the back ends it is a part of the payload. */
static __always_inline int ccsm_plan_tree(struct hook hook)
{
	struct ccsm *c = current_ccsm();
	const struct ccsm_tree *tree;
	struct trip trip;

	if (!c || !trip_resume(&trip, hook))
		return OUTCOME_INTERNAL_ERROR;
	plan_clear(trip.plan);
	if (!carried_source_is_allowed(trip.pkt))
		return OUTCOME_SENDER_DENIED;
	tree = ccsm_trees.lookup(&c->basis.header.mgi);
	if (!tree)
		return trip.pkt->lap == FROM_EDGE ? PROCEED : OUTCOME_UNKNOWN_SESSION;

	if (ccsm_climbs(c, tree))
		plan_add(trip.plan, KIND_UNICAST, &tree->parent, 0);
	else
		for (u64 i = 0; i < CCSM_MAX_CHILDREN && i < READ_ONCE(tree->count); i++)
			plan_add(trip.plan, KIND_UNICAST, &tree->children[i], 0);
	trip.plan->cursor = 0;
	for (int i = 0; i < CCSM_MAX_CHILDREN && plan_next(trip.plan); i++, trip.plan->cursor++)
		call_on_hook(ccsm_route, hook);
	plan_remember(&trip, &c->basis, sizeof(c->basis));
	return PROCEED;
}

TC_SUBPROGRAM(ccsm_plan_tree)
XDP_SUBPROGRAM(ccsm_plan_tree)

static __always_inline int ccsm_plan_host(struct hook hook)
{
	struct ccsm *c = current_ccsm();
	struct trip trip;

	if (c && c->host.ifindex != c->except && trip_resume(&trip, hook) &&
	    !is_filtered_out(&trip.pkt->inner, c->host.ifindex))
		plan_native_frame(&trip, c->host.ifindex, c->host.mac);
	return 0;
}

TC_SUBPROGRAM(ccsm_plan_host)
XDP_SUBPROGRAM(ccsm_plan_host)

/* Adds the receivers of the page `c->page`, and notes if more follow. */
static __always_inline int ccsm_plan_receivers(struct hook hook)
{
	struct ccsm *c = current_ccsm();
	const struct ccsm_page *page;
	struct trip trip;

	if (!c || !trip_resume(&trip, hook))
		return 0;
	page = ccsm_page(&trip.pkt->inner.dst, c->page++);
	trip.plan->unfinished = page && !page->is_last;
	if (!page)
		return 0;
	for (u64 i = 0; i < CCSM_PAGE && i < READ_ONCE(page->count); i++) {
		c->host = page->hosts[i];
		call_on_hook(ccsm_plan_host, hook);
	}
	return 0;
}

TC_SUBPROGRAM(ccsm_plan_receivers)
XDP_SUBPROGRAM(ccsm_plan_receivers)

/* The source's ASR serves its own receivers at once, and not again from the root. */
static __always_inline bool ccsm_delivers(struct trip *trip, struct ccsm *c, bool climbs)
{
	struct ccsm_mapping mapping = { trip->pkt->inner.dst, c->basis.header.mgi };

	c->page = c->except = 0;
	if (trip->pkt->lap == FROM_EDGE) {
		c->except = trip->pkt->ifindex;
		return true;
	}
	return !climbs && !carried_is_from_here(trip) && ccsm_egresses.lookup(&mapping);
}

static __always_inline enum outcome ccsm_parse(struct trip *trip, struct ccsm *c)
{
	struct packet *pkt = trip->pkt;
	enum outcome outcome = carried_admit(trip);

	if (outcome)
		return outcome;
	if (!pkt->looped && !is_own_address(&pkt->ip.dst))
		return OUTCOME_TRANSIT;
	if (ext_header_len(pkt->routing.length) != sizeof(struct ccsm_header))
		return OUTCOME_BAD_LENGTH;
	if (!peek(trip->hook, pkt->ip.upper_offset, &c->basis.header, sizeof(c->basis.header)))
		return OUTCOME_TRUNCATED;
	if (c->basis.header.fixed.flags & ~CCSM_UP)
		return OUTCOME_BAD_HEADER;
	return call_on_hook(carried_parse, trip->hook);
}

static __always_inline enum outcome ccsm_plan(struct trip *trip)
{
	struct ccsm *c = current_ccsm();
	struct packet *pkt = trip->pkt;
	struct plan *plan = trip->plan;
	const struct ccsm_tree *tree;
	enum outcome outcome;
	bool climbs;

	if (!c)
		return OUTCOME_INTERNAL_ERROR;
	outcome = ccsm_parse(trip, c);
	if (outcome)
		return outcome;
	plan_measure(plan, 0, pkt->ip.end - pkt->ip.upper_offset);
	plan->len[KIND_MULTICAST] -= sizeof(struct ccsm_header);
	plan->payload_type = IPPROTO_ROUTING;

	tree = ccsm_trees.lookup(&c->basis.header.mgi);
	climbs = tree && ccsm_climbs(c, tree);
	c->basis.revision = tree ? tree->revision : 0;
	c->basis.source = pkt->inner.src;
	c->basis.origin = pkt->ip.src;
	c->basis.len = pkt->ip.end;
	c->basis.epoch = pkt->epoch;
	c->basis.traffic_class = pkt->ip.traffic_class;
	c->basis.flow_label = pkt->ip.flow_label;
	c->basis.flow_ifindex = pkt->flow.ifindex;
	if (!plan_recall(trip, &c->basis, sizeof(c->basis)) &&
	    (outcome = call_on_hook(ccsm_plan_tree, trip->hook)))
		return outcome;

	if (c->basis.header.fixed.flags & CCSM_UP && !climbs) { /* the root turns it round */
		*(struct ccsm_header *)plan->heads = c->basis.header;
		((struct ccsm_header *)plan->heads)->fixed.flags = 0;
		plan->head_len = sizeof(struct ccsm_header);
	}
	if (ccsm_delivers(trip, c, climbs)) {
		if (!plan_native_header(trip, pkt->inner.offset))
			return OUTCOME_INTERNAL_ERROR;
		call_on_hook(ccsm_plan_receivers, trip->hook);
	}
	return meter_sender(trip, &pkt->inner.src) ? OUTCOME_REPLICATED : OUTCOME_INTERNAL_ERROR;
}

/* The receivers that one plan could not hold. */
static __always_inline enum outcome ccsm_emit_other_pages(struct trip *trip, enum outcome outcome)
{
	for (int i = 1; i < CCSM_MAX_PAGES && READ_ONCE(trip->plan->unfinished); i++) {
		plan_clear(trip->plan);
		call_subprogram(tc_ccsm_plan_receivers, trip->hook.ctx);
		if (!admit_copies(trip)) {
			count_copies(trip->counters, COPY_RATE_LIMITED, trip->plan->count,
				     trip->plan->len[KIND_MULTICAST]);
			continue;
		}
		if (READ_ONCE(trip->plan->count))
			outcome = OUTCOME_REPLICATED;
		tc_send_all(trip, KIND_MULTICAST);
	}
	return outcome;
}

int tc_ccsm(struct __sk_buff *skb)
{
	enum outcome outcome;
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_CCSM))
		return TC_ACT_UNSPEC;
	outcome = tc_emit(&trip, ccsm_plan(&trip));
	if (outcome == OUTCOME_NO_LISTENERS && READ_ONCE(trip.plan->unfinished) &&
	    !tc_prepare(&trip))
		outcome = OUTCOME_INTERNAL_ERROR;
	if (outcome == OUTCOME_REPLICATED || outcome == OUTCOME_NO_LISTENERS)
		outcome = ccsm_emit_other_pages(&trip, outcome);
	return tc_finish(&trip, outcome);
}

int xdp_ccsm(struct xdp_md *xdp)
{
	struct trip trip;

	if (!xdp_begin(&trip, xdp, PROTOCOL_CCSM))
		return XDP_PASS;
	return xdp_finish(&trip, ccsm_plan(&trip));
}
