/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The Xcast headers (RFC 5058, section 9). docs/xcast.md has the wire format. */
#pragma once

#include "list.h"
#include "relay.h"
#include "trip.h"

#define XCAST_VERSION 0x10
#define XCAST_VERSION_BITS 0xf0
#define XCAST_ANONYMOUS 0x08
#define XCAST_END_TO_END 0x04
#define XCAST_DSCPS 0x02
#define XCAST_PORTS 0x01 /* IPv6 says so with its next header */
#define XCAST_COUNT_BITS 0x7f

#define XCAST4_FIXED_LEN 12
#define XCAST6_FIXED_LEN 24
#define SUM_STEP 512 /* the most that bpf_csum_diff() takes before Linux 6.13 */

enum {
	XCAST_MAX_LEN = 2048,

	/* In a list of routers, which leaves the other copies to the edge's ports. */
	XCAST_MAX_ROUTERS = 64,
};

/* At the start of the IPv4 header, and 4 bytes into the IPv6 one. */
struct xcast_core {
	u8 flags;
	u8 count;
	__sum16 check;
};

struct xcast4_header {
	struct xcast_core core;
	__be32 channel;
	u8 protocol;
	u8 words;
	u16 reserved;
};

struct xcast6_header {
	u8 next_header;
	u8 length;
	u8 type;
	u8 segments_left;
	struct xcast_core core;
	struct address channel;
};

struct xcast_settings {
	struct address ipv6_routers; /* All_Xcast_Routers */
	struct address ipv4_routers;
	u8 ip_protocol;
	u8 routing_type;
	u8 ports_option;
};

/* The destinations that lie behind one relay. */
struct branch {
	struct bitmap marks;
	u32 stamp; /* of the list that it belongs to */
	u8 first;
	u8 count;
};

struct xcast {
	__be64 header[XCAST_MAX_LEN / 8];
	u8 dscps[MAX_ENTRIES];
	u64 sum; /* of the header, without its first 8 bytes and its bitmap */
	u32 len;
	u8 flags;
	bool carries_multicast; /* Xcast+: the destinations are routers */
	bool probe; /* it goes as far as a list can, and is delivered to no one */

	/* The partition. */
	struct bitmap pending;
	struct bitmap unserved; /* the sender had better reach these by unicast */
	struct bitmap narrow; /* the list is too big for the way to these */
	u32 narrowest;
	u32 stamp;
	u32 branch_count;
	bool use_relays;
	bool for_this_router;
	u16 relays[MAX_ENTRIES];
	struct branch branches[MAX_RELAYS];

	/* Of the copy that is being sealed. */
	u64 hidden; /* the sum of its unmarked addresses */
	u8 dscp;
};

BPF_ARRAY(xcast_config, struct xcast_settings, 1);
BPF_PERCPU_ARRAY(xcast_walks, struct xcast, 1);

static __always_inline const struct xcast_settings *xcast_settings(void)
{
	u32 zero = 0;

	return xcast_config.lookup(&zero);
}

static __always_inline struct xcast *current_xcast(void)
{
	u32 zero = 0;

	return xcast_walks.lookup(&zero);
}

static __always_inline const struct address *all_xcast_routers(const struct xcast_settings *config,
							       bool ipv4)
{
	return ipv4 ? &config->ipv4_routers : &config->ipv6_routers;
}

static __always_inline struct xcast_core *xcast_core(void *header, bool ipv4)
{
	return ipv4 ? header : &((struct xcast6_header *)header)->core;
}

static __always_inline u32 xcast_fixed_len(bool ipv4)
{
	return ipv4 ? XCAST4_FIXED_LEN : XCAST6_FIXED_LEN;
}

/* Every variable part is padded to 4 bytes in IPv4, and to 8 in IPv6. */
static __always_inline u32 xcast_padded(u32 len, bool ipv4)
{
	u32 mask = ipv4 ? 3 : 7;

	return (len + mask) & ~mask;
}

static __always_inline u32 xcast_bitmap_len(u32 count, bool ipv4)
{
	return xcast_padded((count + 7) / 8, ipv4);
}

static __always_inline u32 xcast_addresses_at(u32 count, bool ipv4)
{
	return xcast_fixed_len(ipv4) + xcast_bitmap_len(count, ipv4);
}

static __always_inline u32 xcast_dscps_at(u32 count, bool ipv4)
{
	return xcast_addresses_at(count, ipv4) + count * address_len(ipv4);
}

static __always_inline u64 bitmap_sum(const struct bitmap *bitmap)
{
	return word_sum(bitmap->word[0]) + word_sum(bitmap->word[1]);
}

static __always_inline u16 xcast_header_sum(struct xcast *x)
{
	u32 sum = 0;

	for (u32 at = 0; at < XCAST_MAX_LEN && at < READ_ONCE(x->len); at += SUM_STEP) {
		u64 len = READ_ONCE(x->len) - at;

		len = len < SUM_STEP ? len : SUM_STEP;
		if (check_len(&len, SUM_STEP))
			sum = bpf_csum_diff(NULL, 0, (void *)x->header + at, len, sum);
	}
	return fold(sum);
}

/* Tells the plan where its copies differ, and takes those parts out of the sum. */
static __always_inline void xcast_locate(struct plan *plan, struct xcast *x, struct list *list,
					 u32 offset, u16 header_sum)
{
	plan->lead_offset = offset;
	plan->marks_offset = offset + xcast_fixed_len(list->ipv4);
	plan->marks_mask = bitmap_first(xcast_bitmap_len(list->count, list->ipv4) * 8);
	plan->anonymous = x->flags & XCAST_ANONYMOUS;
	x->sum = header_sum + (u16)~fold(word_sum(x->header[0]) + bitmap_sum(&list->live));
}

/* Reads the header whole, if its lengths agree. Returns the type of what follows. */
static __always_inline enum outcome xcast_load(struct trip *trip, struct xcast *x, u8 *next_header)
{
	const struct xcast4_header *v4 = (void *)x->header;
	const struct xcast6_header *v6 = (void *)x->header;
	const struct packet *pkt = trip->pkt;
	bool ipv4 = pkt->ip.ipv4;
	u32 count, len;

	if (!load_up_to(trip->hook, pkt, pkt->ip.upper_offset, x->header, xcast_fixed_len(ipv4),
			XCAST6_FIXED_LEN))
		return OUTCOME_TRUNCATED;
	x->flags = xcast_core(x->header, ipv4)->flags;
	if ((x->flags & XCAST_VERSION_BITS) != XCAST_VERSION || (!ipv4 && v6->segments_left))
		return OUTCOME_BAD_HEADER;
	if (!ipv4)
		x->flags = (x->flags & ~XCAST_PORTS) | (v6->next_header == IPPROTO_DSTOPTS);

	count = xcast_core(x->header, ipv4)->count & XCAST_COUNT_BITS;
	len = xcast_padded(xcast_dscps_at(count, ipv4) + (x->flags & XCAST_DSCPS ? count : 0),
			   ipv4);
	if (ipv4 && x->flags & XCAST_PORTS)
		len += xcast_padded(count * sizeof(__be16), true);
	if (!count || len != (ipv4 ? v4->words * 4 : ext_header_len(v6->length)))
		return OUTCOME_BAD_LENGTH;

	x->len = len;
	*next_header = ipv4 ? v4->protocol : v6->next_header;
	if (!load_up_to(trip->hook, pkt, pkt->ip.upper_offset, x->header, len, sizeof(x->header)))
		return OUTCOME_TRUNCATED;
	return xcast_header_sum(x) == 0xffff ? PROCEED : OUTCOME_BAD_CHECKSUM;
}

/* The bitmap, the addresses and the DSCPs. */
static __always_inline int xcast_parse_list(struct hook hook)
{
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	struct packet *pkt = current_packet();
	struct bitmap listed;
	u32 count, start;
	bool ipv4;

	if (!list || !x || !pkt)
		return OUTCOME_INTERNAL_ERROR;
	ipv4 = pkt->ip.ipv4;
	start = pkt->ip.upper_offset;
	count = xcast_core(x->header, ipv4)->count & XCAST_COUNT_BITS;
	list->live = (struct bitmap){};
	if (!load_up_to(hook, pkt, start + xcast_fixed_len(ipv4), &list->live,
			xcast_bitmap_len(count, ipv4), sizeof(list->live)) ||
	    (x->flags & XCAST_DSCPS && !load_up_to(hook, pkt, start + xcast_dscps_at(count, ipv4),
						   x->dscps, count, sizeof(x->dscps))))
		return OUTCOME_TRUNCATED;

	listed = bitmap_first(count);
	if (!bitmap_any(&list->live) ||
	    any((list->live.word[0] & ~listed.word[0]) | (list->live.word[1] & ~listed.word[1])))
		return OUTCOME_BAD_BITMAP;
	return parse_addresses(hook, pkt, start + xcast_addresses_at(count, ipv4), count, ipv4,
			       list);
}

TC_SUBPROGRAM(xcast_parse_list)
XDP_SUBPROGRAM(xcast_parse_list)

/* Does a live entry have port 0? */
static __always_inline int xcast_lacks_port(struct hook hook)
{
	struct list *list = current_list();

	for (u64 i = 0; list && i < MAX_ENTRIES && i < READ_ONCE(list->count); i++)
		if (!any(list->ports[i] | (~READ_ONCE(list->live.word[i / 64]) & bitmap_bit(i))))
			return true;
	return false;
}

TC_SUBPROGRAM(xcast_lacks_port)
XDP_SUBPROGRAM(xcast_lacks_port)

static __always_inline enum outcome xcast_parse_udp(struct trip *trip, struct xcast *x,
						    struct list *list, u32 offset)
{
	const struct xcast_settings *config = xcast_settings();
	enum outcome outcome = PROCEED;

	if (!config)
		return OUTCOME_INTERNAL_ERROR;
	if (x->flags & XCAST_PORTS && !list->ipv4)
		outcome = parse_ports(trip->hook, trip->pkt, &offset, config->ports_option, list);
	else if (x->flags & XCAST_PORTS &&
		 !load_ports(trip->hook, trip->pkt,
			     offset - xcast_padded(list->count * sizeof(__be16), true), list))
		outcome = OUTCOME_TRUNCATED;
	outcome = outcome ?: plan_udp(trip->hook, trip->plan, trip->pkt, offset);
	if (outcome)
		return outcome;
	if (x->flags & XCAST_PORTS ? call_on_hook(xcast_lacks_port, trip->hook) :
				     !trip->plan->udp.dest)
		return OUTCOME_BAD_PORTS;
	x->probe = !trip->plan->udp.source;
	return PROCEED;
}

/* Xcast+ carries a whole multicast packet, whose source must be the sender. */
static __always_inline int xcast_parse_multicast(struct hook hook)
{
	struct packet *pkt = current_packet();
	const struct ip *inner;

	if (!pkt)
		return OUTCOME_INTERNAL_ERROR;
	inner = &pkt->inner;
	if (pkt->argument + ip_header_len(pkt->ip.ipv4) > pkt->ip.end)
		return OUTCOME_TRUNCATED;
	if (!parse_ip(hook, pkt->ip.ipv4, pkt->argument, &pkt->inner))
		return OUTCOME_BAD_HEADER;
	if (inner->end != pkt->ip.end)
		return OUTCOME_BAD_LENGTH;
	if (!address_is_routed_group(&inner->dst, inner->ipv4) ||
	    !address_equal(&inner->src, &pkt->ip.src))
		return OUTCOME_BAD_ADDRESS;
	return check_ip(hook, pkt, inner);
}

TC_SUBPROGRAM(xcast_parse_multicast)
XDP_SUBPROGRAM(xcast_parse_multicast)

static __always_inline enum outcome xcast_take_multicast(struct trip *trip, struct xcast *x,
							 u32 offset)
{
	x->carries_multicast = true;
	x->probe = false;
	plan_payload(trip->plan, trip->pkt, offset, ip_in_ip(trip->pkt->ip.ipv4));
	trip->pkt->argument = offset;
	return call_on_hook(xcast_parse_multicast, trip->hook);
}

/* Any other payload can only stay in its Xcast packet: a router could not fix its checksum. */
static __always_inline enum outcome xcast_parse_payload(struct trip *trip, struct xcast *x,
							struct list *list, u8 type)
{
	const struct packet *pkt = trip->pkt;
	u32 offset = pkt->ip.upper_offset + x->len;

	x->carries_multicast = x->probe = false;
	if (type == IPPROTO_UDP || (x->flags & XCAST_PORTS && !list->ipv4))
		return xcast_parse_udp(trip, x, list, offset);
	if (x->flags & XCAST_PORTS)
		return OUTCOME_BAD_HEADER;
	if (type == ip_in_ip(list->ipv4))
		return list->count > XCAST_MAX_ROUTERS ? OUTCOME_BAD_LENGTH :
							 xcast_take_multicast(trip, x, offset);
	if (!(x->flags & XCAST_END_TO_END))
		return OUTCOME_BAD_HEADER;
	plan_payload(trip->plan, pkt, offset, type);
	return offset + sizeof(struct udphdr) > pkt->ip.end ? OUTCOME_TRUNCATED : PROCEED;
}

static __always_inline int xcast_parse(struct hook hook)
{
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	enum outcome outcome;
	struct trip trip;
	u8 next_header;

	if (!list || !x || !trip_resume(&trip, hook))
		return OUTCOME_INTERNAL_ERROR;
	if (trip.pkt->ip.ipv4 &&
	    (is_ipv4_fragment(&trip.pkt->ip) ||
	     trip.pkt->ip.upper_offset != trip.pkt->ip.offset + sizeof(struct ip4)))
		return OUTCOME_BAD_HEADER;

	outcome = xcast_load(&trip, x, &next_header) ?: call_on_hook(xcast_parse_list, hook);
	if (outcome)
		return outcome;
	xcast_locate(trip.plan, x, list, plan_offset(trip.pkt, trip.pkt->ip.upper_offset), 0xffff);
	return check_addresses(hook, list) ?: xcast_parse_payload(&trip, x, list, next_header);
}

TC_SUBPROGRAM(xcast_parse)
XDP_SUBPROGRAM(xcast_parse)
