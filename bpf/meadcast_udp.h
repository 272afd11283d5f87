/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* MEADcast inside UDP, over either IP version:
 *
 *     IP | UDP | header | addresses | ports | payload
 *
 * A unicast copy's UDP header takes the place of the list's last 8 bytes. Its checksum is derived
 * from the packet's own, so the payload is never read and a NAT on the way does no harm.
 */
#pragma once

#include "meadcast_header.h"
#include "nexthop.h"
#include "rewrite.h"

#define MEADCAST_MAGIC 0x4d43 /* "MC". The copies' source port follows it */

/* An ICMP error about a copy would not reach the sender's socket. */
#define UDP_SENDER_IS_TOLD (SENDER_IS_TOLD | 1 << COPY_NO_ROUTE | 1 << COPY_TOO_BIG)

static __always_inline bool meadcast_udp_matches(struct hook hook, struct packet *pkt)
{
	const struct meadcast_settings *config;
	struct {
		struct udphdr udp;
		__be16 magic;
		__be16 port;
	} start;

	return pkt->ip.upper_header == IPPROTO_UDP && (config = meadcast_settings()) &&
	       config->udp_port && frame_suits_unicast(pkt) && !is_ipv4_fragment(&pkt->ip) &&
	       load(hook, pkt->ip.upper_offset, &start, sizeof(start)) &&
	       start.udp.dest == config->udp_port && start.magic == bpf_htons(MEADCAST_MAGIC) &&
	       !address_is_multicast(&pkt->ip.dst, pkt->ip.ipv4);
}

static __always_inline u64 negated(u64 sum)
{
	return (u16)~fold(sum);
}

static __always_inline u64 header_sum(const void *header)
{
	const __be64 *word = header;

	return word_sum(word[0]) + word_sum(word[1]) + word_sum(word[2]);
}

static __always_inline void meadcast_sum_list(struct meadcast *m, const struct list *list)
{
	m->list_sum = 0;
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(list->count); i++)
		m->list_sum =
			READ_ONCE(m->list_sum) + address_sum(&list->addresses[i]) + list->ports[i];
}

/* The header that a copy would have with the packet's addresses, and a destination port of 0. */
static __always_inline void meadcast_udp_plan(struct trip *trip, const struct meadcast *m)
{
	const struct udphdr *outer = &m->outer;
	struct plan *plan = trip->plan;
	u32 offset = m->end - sizeof(*outer);
	u64 sum;

	plan->udp.source = ((const __be16 *)&m->header)[1];
	plan->udp.dest = 0;
	plan->udp.len = bpf_htons(trip->pkt->ip.end - offset);
	sum = outer->check + outer->source + outer->dest + 2 * outer->len + m->list_sum +
	      header_sum(&m->header) + negated(plan->udp.source + 2 * plan->udp.len);
	plan->udp.check = outer->check ? fold(sum) : 0;
	plan->udp_offset = offset;
	plan_payload(plan, trip->pkt, offset, IPPROTO_UDP);
}

static __always_inline int meadcast_udp_parse(struct hook hook)
{
	struct meadcast *m = current_meadcast();
	struct list *list = current_list();
	enum outcome outcome;
	struct packet *pkt;
	struct plan *plan;
	struct trip trip;
	u32 offset;

	if (!m || !list || !trip_resume(&trip, hook))
		return OUTCOME_INTERNAL_ERROR;
	pkt = trip.pkt;
	plan = trip.plan;
	offset = pkt->ip.upper_offset + sizeof(m->outer);
	outcome = call_on_hook(check_packet, hook) ?:
			  parse_udp(hook, pkt, pkt->ip.upper_offset, &m->outer);
	if (outcome)
		return outcome;
	if (pkt->ip.upper_offset != ETH_HLEN + ip_header_len(pkt->ip.ipv4))
		return OUTCOME_BAD_HEADER;
	if (!load_payload(hook, pkt, offset, &m->header, sizeof(m->header)))
		return OUTCOME_TRUNCATED;
	outcome = meadcast_parse_list(&trip, m, list, offset + sizeof(m->header), pkt->ip.ipv4);
	if (outcome)
		return outcome;
	if (!load_ports(hook, pkt, m->end, list))
		return OUTCOME_TRUNCATED;
	m->end += list->count * sizeof(__be16);
	m->told = UDP_SENDER_IS_TOLD;
	meadcast_sum_list(m, list);

	meadcast_place(plan, offset, bitmap_first(128));
	plan->in_udp = true;
	plan->outer = m->outer;
	plan->list_src = pkt->ip.src;
	plan->needs_splitting = !pkt->was_split && udp_looks_unfinished(&pkt->ip, &m->outer);

	/* Behind a NAT, the sender knows this router by an address that it does not have. */
	if (is_own_address(&pkt->ip.dst)) {
		plan->router = pkt->ip.dst;
		if (m->header.router_tags & (m->header.flags ? -1 : m->header.delivery) &
		    bpf_htonll(FIRST_ENTRY))
			list->addresses[0] = pkt->ip.dst;
	}
	if (m->header.flags != MEADCAST_DATA)
		return PROCEED;
	meadcast_udp_plan(&trip, m);
	return meadcast_check_bitmaps(m);
}

TC_SUBPROGRAM(meadcast_udp_parse)
XDP_SUBPROGRAM(meadcast_udp_parse)

/* The kernel drops a packet that arrives from its own address, so such a copy goes out through
 * a neighbour or not at all. Nor can it be given to the kernel to meet a policy.
 */
static __always_inline void refuse_unsendable(struct plan *plan)
{
	for (u64 i = 0; i < MEADCAST_ENTRIES && i < READ_ONCE(plan->count); i++) {
		struct copy *copy = &plan->copies[i];

		if (!any((copy->kind ^ KIND_UNICAST) | (copy->fate ^ COPY_VIA_KERNEL) |
			 copy->ifindex))
			plan_fate(plan, copy, COPY_DENIED);
		else if (!any((copy->kind ^ KIND_UNICAST) | (copy->fate ^ COPY_KERNEL_POLICY)))
			plan_fate(plan, copy, COPY_POLICY_DENIED);
	}
}

static __always_inline int meadcast_udp_route(struct hook hook)
{
	const struct meadcast_settings *config = meadcast_settings();
	struct plan *plan;
	struct trip trip;

	if (!config || !trip_resume(&trip, hook))
		return 0;
	plan = trip.plan;
	plan->leads_back_freely = config->off_path && !(plan->kinds >> KIND_FORWARD & 1);
	route_copies_from(&trip, 0);
	if (!config->own_source)
		return 0;
	if (plan->udp.check)
		plan->udp.check = fold(plan->udp.check + address_sum(&plan->ip.src) +
				       negated(address_sum(&plan->router)));
	plan->ip.src = plan->router;
	plan->from_router = true;
	refuse_unsendable(plan);
	return 0;
}

TC_SUBPROGRAM(meadcast_udp_route)
XDP_SUBPROGRAM(meadcast_udp_route)

/* Finishes the patch of a copy that keeps its list, and works out its checksum (RFC 1624). */
static __always_inline void meadcast_udp_translate(struct trip *trip, const struct meadcast *m,
						   struct copy *copy)
{
	const struct meadcast_header *patch = (const struct meadcast_header *)&copy->patch;
	const struct udphdr *outer = &m->outer;
	const struct ip *ip = &trip->pkt->ip;
	u64 sum;

	if (patch->flags == MEADCAST_RESPONSE) { /* which has lost its padding */
		sum = outer->source + outer->dest + bpf_htons(IPPROTO_UDP) + m->list_sum +
		      2 * bpf_htons(m->end - ip->upper_offset);
	} else {
		copy->patch.marks.word[1] = m->header.router_tags;
		sum = negated(outer->check + address_sum(&ip->src) + address_sum(&ip->dst) +
			      header_sum(&m->header));
	}
	sum += address_sum(copy->kind == KIND_REPLY ? &trip->plan->router : &ip->src);
	sum += address_sum(&copy->dst) + header_sum(&copy->patch);
	copy->check = outer->check ? (u16)~fold(sum) ?: 0xffff : 0;
}
