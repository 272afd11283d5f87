/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* M2X: the source's designated router puts a multicast packet in Xcast packets,
 * which list the routers that have registered for it, n_M at a time (GXcast).
 */
#pragma once

#include "emit_tc.h"
#include "groups.h"
#include "xcast_partition.h"

enum {
	XCAST_MAX_CHANNELS = 32768,
	XCAST_MAX_REGISTERED = 2048, /* for the source, and for any source */
	XCAST_MAX_PAGES = 32768,
	XCAST_PAGE = 16,
};

struct registered {
	u32 roster; /* channels with the same routers share one, and it never changes */
	u16 count;
	u16 per_packet; /* n_M */
	u16 mtu;
	u16 whole; /* the longest packet that is sent in one piece */
	u16 piece; /* the longest fragment of a longer one */
};

struct roster_key {
	u32 roster;
	u32 page;
};

/* Sorted. */
struct roster_page {
	struct address routers[XCAST_PAGE];
};

struct m2x {
	struct registered registered;
	u32 per_packet;
	u32 done;
};

BPF_F_TABLE("hash", struct channel, struct registered, xcast_channels, XCAST_MAX_CHANNELS,
	    BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct roster_key, struct roster_page, xcast_rosters, XCAST_MAX_PAGES,
	    BPF_F_NO_PREALLOC);
BPF_PERCPU_ARRAY(m2x_walks, struct m2x, 1);

static __always_inline struct m2x *current_m2x(void)
{
	u32 zero = 0;

	return m2x_walks.lookup(&zero);
}

/* Finds who has registered for a packet. All its pieces go to the same routers. */
static __always_inline const struct registered *m2x_begin(const struct ip *ip)
{
	struct channel channel = { ip->dst, ip->src };
	const struct registered *found = xcast_channels.lookup(&channel);
	struct m2x *m2x = current_m2x();

	if (!m2x)
		return NULL;
	channel.source = (struct address){};
	found = found ?: xcast_channels.lookup(&channel);
	m2x->registered = found ? *found : (struct registered){};
	return found ? &m2x->registered : NULL;
}

/* Appends the next router to the list, and to the header's own form of it. */
int tc_m2x_add_router(struct __sk_buff *skb)
{
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	struct m2x *m2x = current_m2x();
	const struct roster_page *page;
	const struct address *router;
	struct roster_key key;
	u64 index, at;

	if (!list || !x || !m2x)
		return false;
	index = m2x->done++;
	key = (struct roster_key){ m2x->registered.roster, index / XCAST_PAGE };
	page = xcast_rosters.lookup(&key);
	at = x->len;
	opaque(index);
	opaque(at);
	if (!page || at > sizeof(x->header) - sizeof(*router))
		return false;

	router = &page->routers[index % XCAST_PAGE];
	*list_address(list, list->cursor++) = *router;
	if (list->ipv4)
		*(__be32 *)((void *)x->header + at) = address_ipv4(router);
	else
		*(struct address *)((void *)x->header + at) = *router;
	x->len += address_len(list->ipv4);
	return true;
}

/* All before the addresses. The channel is the group, which with the source names it. */
static __always_inline void m2x_write_fixed(struct xcast *x, const struct list *list,
					    const struct ip *inner,
					    const struct xcast_settings *config)
{
	struct xcast_core core = { XCAST_VERSION, list->count };
	u32 len = xcast_dscps_at(list->count, list->ipv4);
	void *header = x->header;

	if (list->ipv4) {
		*(struct xcast4_header *)header =
			(struct xcast4_header){ core, address_ipv4(&inner->dst), IPPROTO_IPIP,
						len / 4 };
		*(__be64 *)(header + XCAST4_FIXED_LEN) = list->live.word[0];
	} else {
		*(struct xcast6_header *)header =
			(struct xcast6_header){ IPPROTO_IPV6, len / 8 - 1, config->routing_type, 0,
						core,	      inner->dst };
		*(__be64 *)(header + XCAST6_FIXED_LEN) = list->live.word[0];
	}
	x->len = xcast_addresses_at(list->count, list->ipv4);
	x->flags = XCAST_VERSION;
	x->carries_multicast = true;
	x->probe = false;
}

/* Makes the header for the next routers, and a plan with no copies yet. */
int tc_m2x_make_list(struct __sk_buff *skb)
{
	const struct xcast_settings *config = xcast_settings();
	struct list *list = current_list();
	struct xcast *x = current_xcast();
	struct m2x *m2x = current_m2x();
	struct plan *plan;
	struct trip trip;
	u32 left;

	if (!config || !list || !x || !m2x || !tc_resume(&trip, skb))
		return false;
	left = m2x->registered.count - m2x->done;
	list->count = smaller(left, m2x->per_packet);
	list->ipv4 = trip.pkt->inner.ipv4;
	list->live = bitmap_first(list->count);
	list->cursor = 0;
	m2x_write_fixed(x, list, &trip.pkt->inner, config);
	for (int i = 0; i < XCAST_MAX_ROUTERS && list_next(list); i++)
		if (!call_subprogram(tc_m2x_add_router, skb))
			return false;

	plan = trip.plan;
	plan_clear(plan);
	plan->ip.dst = *all_xcast_routers(config, list->ipv4);
	plan->ip.next_header = list->ipv4 ? config->ip_protocol : IPPROTO_ROUTING;
	plan->ip.fragment = bpf_htons(IP4_DONT_FRAGMENT);
	plan->payload_type = ip_in_ip(list->ipv4);
	plan_measure(plan, x->len, trip.pkt->inner.end - ETH_HLEN);
	xcast_locate(plan, x, list, ETH_HLEN + ip_header_len(list->ipv4), xcast_header_sum(x));
	return true;
}

int tc_m2x_send_list(struct __sk_buff *skb)
{
	struct xcast *x = current_xcast();
	struct trip trip;
	u64 len;

	if (!x || !tc_resume(&trip, skb) || !call_subprogram(tc_m2x_make_list, skb))
		return OUTCOME_INTERNAL_ERROR;
	call_subprogram(tc_xcast_partition, skb);
	if (!take_copies(&trip, &trip.pkt->ip.src))
		return OUTCOME_RATE_LIMITED;

	len = x->len;
	if (trip.plan->kinds & LIST_KINDS &&
	    (!tc_resize(skb, trip.plan->len[KIND_FORWARD]) || !check_len(&len, sizeof(x->header)) ||
	     bpf_skb_store_bytes(skb, trip.plan->lead_offset, x->header, len, 0)))
		return OUTCOME_INTERNAL_ERROR;
	tc_send_all(&trip, KIND_FORWARD);
	tc_send_all(&trip, KIND_TUNNEL);
	tc_send_all(&trip, KIND_UNICAST);
	return PROCEED;
}

/* Sends `pkt->inner`, with which the frame ends, to the routers of m2x_begin(). */
static __always_inline enum outcome m2x_send(struct __sk_buff *skb, const struct packet *pkt)
{
	struct m2x *m2x = current_m2x();
	s32 spare;
	u32 fits;

	if (!m2x)
		return OUTCOME_INTERNAL_ERROR;
	spare = m2x->registered.mtu - (pkt->inner.end - ETH_HLEN) - ip_header_len(pkt->inner.ipv4) -
		xcast_addresses_at(m2x->registered.per_packet, pkt->inner.ipv4);
	fits = spare > 0 ? (u32)spare / address_len(pkt->inner.ipv4) : 0;
	m2x->per_packet = smaller(fits, m2x->registered.per_packet);
	if (!m2x->per_packet)
		m2x->per_packet = 1; /* X2U, so no list need fit */

	m2x->done = 0;
	for (int i = 0; i < XCAST_MAX_REGISTERED; i++) {
		enum outcome outcome;

		if (READ_ONCE(m2x->done) >= READ_ONCE(m2x->registered.count))
			break;
		outcome = call_subprogram(tc_m2x_send_list, skb);
		if (outcome)
			return outcome;
	}
	return PROCEED;
}
