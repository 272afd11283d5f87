/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Source-multicast: Wu, Liu and Huang, "The source-multicast: A sender-initiated
 * multicast member management mechanism in SRv6 networks". The SCR gives content
 * its bit string, TRs copy it by BIER, and ACRs by their D-FIBs. Operations go to
 * the agent.
 */
#include "bier.h"
#include "dfib.h"
#include "emit_tc.h"
#include "emit_xdp.h"
#include "loop.h"
#include "memo.h"
#include "messages.h"
#include "source_multicast_header.h"

struct sm_settings {
	struct address start; /* SM.Start */
	struct bit_string own;
	bool is_scr;
};

struct scr_tuple {
	struct address sender;
	struct bit_string bits;
	u64 mark;
};

BPF_ARRAY(sm_config, struct sm_settings, 1);
BPF_F_TABLE("hash", struct address, struct scr_tuple, scr_tuples, MAX_SESSIONS, BPF_F_NO_PREALLOC);
BPF_PERCPU_ARRAY(sm_walks, struct sm, 1);

_Static_assert(sizeof(struct sm_content) <= sizeof(((struct plan *)0)->memo), "");

static __always_inline const struct sm_settings *sm_settings(void)
{
	u32 zero = 0;

	return sm_config.lookup(&zero);
}

static __always_inline struct sm *current_sm(void)
{
	u32 zero = 0;

	return sm_walks.lookup(&zero);
}

/* The active segment is SM.Start. Any other SRv6 packet is the kernel's. */
static __always_inline bool sm_matches(struct hook hook, const struct packet *pkt)
{
	const struct srh *srh = srh_of(pkt);
	const struct sm_settings *config;
	struct address active;

	return srh->type == SRH_TYPE && srh->segments_left && (config = sm_settings()) &&
	       peek(hook, sid_offset(pkt, srh->segments_left), &active, sizeof(active)) &&
	       address_equal(&active, &config->start);
}

/* Only TC can reach the agent. */
static __always_inline enum outcome sm_to_agent(struct trip *trip)
{
	if (trip->hook.backend == BACKEND_XDP)
		return OUTCOME_DISCOVERY;
	return call_subprogram(tc_deliver_message, trip->hook.ctx);
}

static __always_inline enum outcome sm_check_tuple(const struct acr_tuple *tuple,
						   const struct sm *sm)
{
	if (!tuple)
		return OUTCOME_UNKNOWN_SESSION;
	return address_equal(&tuple->sender, &sm->content.sender) ? PROCEED : OUTCOME_WRONG_SENDER;
}

/* Plans BIER's copies, and the D-FIB's too if one plan can hold them all. */
static __always_inline int sm_plan_copies(struct hook hook)
{
	struct sm *sm = current_sm();
	const struct acr_tuple *tuple;
	enum outcome outcome;
	struct trip trip;

	if (!sm || !trip_resume(&trip, hook))
		return OUTCOME_INTERNAL_ERROR;
	plan_clear(trip.plan);
	trip.plan->leads_back_freely = true;
	if (!trip.pkt->lap && !bier_plan(&trip, sm->content.bits, &sm->content.identifier)) {
		plan_remember(&trip, &sm->content, sizeof(sm->content));
		return PROCEED;
	}

	tuple = find_acr_tuple(&sm->content.identifier);
	outcome = sm_check_tuple(tuple, sm);
	if (!tuple || outcome) {
		if (!READ_ONCE(trip.plan->count))
			return outcome;
		plan_fate(trip.plan, plan_add(trip.plan, KIND_UNICAST, &trip.plan->router, 0),
			  COPY_NO_TUPLE);
	} else if (trip.pkt->lap || tuple->ipv4_sender ||
		   tuple->pages * DFIB_PAGE + READ_ONCE(trip.plan->count) > MAX_COPIES) {
		trip.plan->unfinished = true;
	} else {
		dfib_plan(&trip, tuple, sm->content.tag);
		plan_remember(&trip, &sm->content, sizeof(sm->content));
	}
	return PROCEED;
}

TC_SUBPROGRAM(sm_plan_copies)
XDP_SUBPROGRAM(sm_plan_copies)

static __always_inline bool sm_is_for_own_bit(const struct sm_content *content)
{
	const struct sm_settings *config = sm_settings();

	return config &&
	       any((content->bits.low & config->own.low) | (content->bits.high & config->own.high));
}

/* `sm->content` has its identifier and bits. The checksum is over the identifier
 * from the sender on, as that is the last segment (RFC 8200, section 8.1).
 */
static __always_inline enum outcome sm_content(struct trip *trip, struct sm *sm)
{
	struct sm_content *content = &sm->content;
	const struct packet *pkt = trip->pkt;
	const struct acr_tuple *tuple;
	struct plan *plan = trip->plan;
	enum outcome outcome;

	if (srh_of(pkt)->next_header != IPPROTO_UDP)
		return OUTCOME_BAD_HEADER;
	outcome = plan_udp(trip->hook, plan, pkt, sm_end(pkt));
	if (outcome)
		return outcome;
	if (!any(content->bits.low | content->bits.high))
		return OUTCOME_NO_LISTENERS;
	plan->ip.dst = content->identifier;
	plan->lead_offset = ETH_HLEN + sizeof(struct ip6);
	plan->marks_offset = plan->lead_offset + offsetof(struct core_srh, bit_string);
	plan->udp_offset = plan->lead_offset + sizeof(struct core_srh);
	plan_measure(plan, sizeof(struct core_srh), pkt->ip.end - sm_end(pkt));
	*(struct srh *)plan->heads =
		(struct srh){ IPPROTO_UDP, 6, SRH_TYPE, 2, 2, 0, srh_of(pkt)->tag };

	tuple = sm_is_for_own_bit(content) ? find_acr_tuple(&content->identifier) : NULL;
	content->sender = pkt->ip.src;
	content->revision = tuple ? tuple->revision : 0;
	content->len = plan->len[KIND_FORWARD];
	content->tag = bpf_ntohs(srh_of(pkt)->tag);
	content->epoch = pkt->epoch;
	content->port = plan->udp.dest;
	content->traffic_class = pkt->ip.traffic_class;
	content->flow_label = pkt->ip.flow_label;
	content->flow_ifindex = pkt->flow.ifindex;
	if (pkt->lap || !plan_recall(trip, content, sizeof(*content)))
		outcome = call_on_hook(sm_plan_copies, trip->hook);
	if (outcome)
		return outcome;

	/* The SCR has admitted the sender. A TR takes its word, and an ACR counts its copies. */
	if (!trip->sender && tuple && !meter_sender(trip, &content->sender))
		return OUTCOME_INTERNAL_ERROR;
	trip->unmetered = !trip->sender;
	return OUTCOME_REPLICATED;
}

/* An operation in the core has no content. Each ACR that it is for hands it to its agent. */
static __always_inline enum outcome sm_core_operation(struct trip *trip, struct sm *sm)
{
	const struct packet *pkt = trip->pkt;
	struct plan *plan = trip->plan;
	enum outcome outcome = OUTCOME_DISCOVERY;

	if (sid_byte(&sm->second, 0) != SID_MS_HEADER || !address_equal(&sm->third, &pkt->ip.dst) ||
	    srh_of(pkt)->next_header != IPPROTO_NONE)
		return OUTCOME_BAD_HEADER;
	if (trip->hook.backend == BACKEND_XDP)
		return OUTCOME_DISCOVERY;

	plan_clear(plan);
	plan_payload(plan, pkt, sm_end(pkt), IPPROTO_NONE);
	plan->lead_offset = ETH_HLEN + sizeof(struct ip6);
	plan->marks_offset = plan_offset(pkt, sid_offset(pkt, srh_of(pkt)->segments_left - 1));
	*(struct srh *)plan->heads = *srh_of(pkt);
	if (bier_plan(trip, sm->content.bits, &pkt->ip.dst))
		outcome = sm_to_agent(trip);
	return READ_ONCE(plan->count) ? OUTCOME_DISCOVERY : outcome;
}

/* Appendix A.2. What comes out of the loop has been here before, or is the agent's own. */
static __always_inline enum outcome sm_core(struct trip *trip, struct sm *sm)
{
	struct packet *pkt = trip->pkt;

	if (!pkt->looped && !is_core_port(pkt->ifindex))
		return OUTCOME_CORE_ON_ACCESS;
	if (pkt->lacks_protection)
		return OUTCOME_IPSEC_REQUIRED;
	if (pkt->ip.hop_limit <= 1)
		return OUTCOME_HOP_LIMIT;
	sm->content.bits = bits_from_sid(&sm->first);
	if (!any(sm->content.bits.low | sm->content.bits.high))
		return OUTCOME_BAD_BITMAP;
	if (srh_of(pkt)->segments_left > 2)
		return sm_core_operation(trip, sm);
	if (!address_equal(&sm->second, &pkt->ip.dst))
		return OUTCOME_BAD_HEADER;
	sm->content.identifier = pkt->ip.dst;
	return PROCEED;
}

/* The SCR inserts the bit string. An operation that rides with the content stays behind. */
static __always_inline enum outcome sm_insert(struct trip *trip, struct sm *sm,
					      const struct sm_settings *config)
{
	const struct scr_tuple *tuple = scr_tuples.lookup(&sm->content.identifier);
	struct core_srh *head = (struct core_srh *)trip->plan->heads;

	if (!tuple)
		return OUTCOME_UNKNOWN_SESSION;
	if (!address_equal(&tuple->sender, &trip->pkt->ip.src))
		return OUTCOME_WRONG_SENDER;
	sm->content.bits = tuple->bits;
	head->identifier = sm->content.identifier;
	head->start = config->start;
	trip->plan->head_len = sizeof(*head);
	return PROCEED;
}

/* Appendix A.1: the changed End. A sender finds its SCR with a packet for any address. */
static __always_inline enum outcome sm_end_function(struct trip *trip, struct sm *sm)
{
	const struct sm_settings *config = sm_settings();
	struct packet *pkt = trip->pkt;
	const struct srh *srh = srh_of(pkt);
	bool is_operation = srh->segments_left > 1;
	enum outcome outcome;

	if (!config)
		return OUTCOME_INTERNAL_ERROR;
	if (is_operation && sid_byte(&sm->first, 1) == SM_DISCOVERY && config->is_scr)
		trip->kernel_may_have_it = true;
	else if (!is_own_address(&pkt->ip.dst))
		return OUTCOME_TRANSIT;
	if (is_operation && sid_byte(&sm->first, 0) != SID_MS_HEADER)
		return OUTCOME_BAD_HEADER;
	if (is_operation && sid_offset(pkt, srh->segments_left + 1) < sm_end(pkt))
		return sm_to_agent(trip); /* it has a signature, so it claims to be a router's */

	outcome = config->is_scr ? admit(trip) : OUTCOME_SENDER_DENIED;
	if (outcome)
		return outcome;
	if (is_operation && srh->next_header == IPPROTO_NONE)
		return sm_to_agent(trip);
	if (is_operation && trip->hook.backend == BACKEND_XDP) {
		trip->plan->unfinished = true; /* so it keeps its place in the stream */
		return OUTCOME_REPLICATED;
	}
	if (is_operation && !pkt->lap)
		sm_to_agent(trip); /* if that fails, the sender repeats it alone */
	sm->content.identifier = is_operation ? sm->second : sm->first;
	outcome = sm_insert(trip, sm, config);
	if (outcome == OUTCOME_UNKNOWN_SESSION && !is_operation &&
	    sm_to_agent(trip) == OUTCOME_DISCOVERY)
		return OUTCOME_DISCOVERY; /* the agent tells the sender, and TC counts it */
	return outcome;
}

static __always_inline enum outcome sm_plan(struct trip *trip)
{
	struct sm *sm = current_sm();
	enum outcome outcome;

	if (!sm)
		return OUTCOME_INTERNAL_ERROR;
	outcome = sm_parse(trip, sm);
	if (outcome)
		return outcome;
	trip->plan->marks_mask = bitmap_first(128);
	if (srh_of(trip->pkt)->segments_left > 1 && sid_byte(&sm->first, 0) & SID_BIT_STRING)
		outcome = sm_core(trip, sm);
	else
		outcome = sm_end_function(trip, sm);
	return outcome ?: sm_content(trip, sm);
}

/* The same datagram, from the sender's IPv4 address. */
static __always_inline void sm_become_ipv4(struct trip *trip, __be32 sender)
{
	struct plan *plan = trip->plan;
	struct ip *ip = &trip->pkt->ip;

	plan->checksum_base += (u16)~fold(address_sum(&ip->src));
	address_from_ipv4(&ip->src, sender);
	plan->checksum_base += fold(address_sum(&ip->src));
	ip->ipv4 = true;
	ip->id = bpf_get_prandom_u32(); /* it may be fragmented: no error could reach the sender */
	ip->fragment = 0;
	ip->flow_label = 0;
	set_own_flow(trip->pkt);
	plan->ip = *ip;
	plan_measure(plan, 0, plan->len[KIND_MULTICAST] - ETH_HLEN);
}

/* Sends this lap's copies of one IP version. */
int tc_sm_send_lap(struct __sk_buff *skb)
{
	const struct acr_tuple *tuple;
	struct sm *sm = current_sm();
	struct trip trip;

	if (!sm || !tc_resume(&trip, skb) || !(tuple = find_acr_tuple(&sm->content.identifier)))
		return 0;
	plan_clear(trip.plan);
	dfib_plan(&trip, tuple, sm->content.tag);
	if (take_copies(&trip, &sm->content.sender))
		tc_send_all(&trip, KIND_UNICAST);
	else
		count_copies(trip.counters, COPY_RATE_LIMITED, trip.plan->count,
			     trip.plan->len[KIND_UNICAST]);
	return 0;
}

/* A D-FIB that one plan cannot hold. A thousand copies at once would overflow the
 * queues that they wait in, so the rest follow a lap of the loop later.
 */
static __always_inline enum outcome sm_emit_in_laps(struct trip *trip)
{
	struct __sk_buff *skb = trip->hook.ctx;
	const struct acr_tuple *tuple;
	struct sm *sm = current_sm();
	u32 lap = trip->pkt->lap;

	if (!sm || !(tuple = find_acr_tuple(&sm->content.identifier)))
		return OUTCOME_UNKNOWN_SESSION;
	if (!lap)
		backlog_leave();
	if (READ_ONCE(trip->plan->count) && !admit_copies(trip)) /* those for other routers */
		return OUTCOME_RATE_LIMITED;
	if (tuple->pages > (lap + 1) * PAGES_PER_LAP && loop_enter(trip, lap + 1))
		count_copies(trip->counters, COPY_SEND_FAILED, 1, skb->len);
	if (!tc_prepare(trip))
		return OUTCOME_INTERNAL_ERROR;
	tc_send_plan(trip);
	call_subprogram(tc_sm_send_lap, skb);
	if (tuple->ipv4_sender) {
		sm_become_ipv4(trip, tuple->ipv4_sender);
		call_subprogram(tc_sm_send_lap, skb);
	}
	return OUTCOME_REPLICATED;
}

int tc_source_multicast(struct __sk_buff *skb)
{
	enum outcome outcome;
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_SOURCE_MULTICAST))
		return TC_ACT_UNSPEC;
	outcome = sm_plan(&trip);
	if (outcome != OUTCOME_REPLICATED)
		return tc_finish(&trip, tc_emit(&trip, outcome));

	if (trip.pkt->segment_len) /* a tunnel could not take merged datagrams */
		return tc_finish(&trip, tc_split(&trip));
	if (trip.unmetered && tc_turn_into_only_copy(&trip))
		return tc_redirect_only_copy(&trip);
	outcome = READ_ONCE(trip.plan->unfinished) ? sm_emit_in_laps(&trip) : tc_emit_data(&trip);
	return trip.pkt->lap && outcome == OUTCOME_REPLICATED ? TC_ACT_SHOT :
								tc_finish(&trip, outcome);
}

int xdp_source_multicast(struct xdp_md *xdp)
{
	struct trip trip;

	if (!xdp_begin(&trip, xdp, PROTOCOL_SOURCE_MULTICAST))
		return XDP_PASS;
	return xdp_finish(&trip, sm_plan(&trip));
}
