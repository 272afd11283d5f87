/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 1: find the headers. They are read into a map, so that every later step
 * is the same code on both hooks and needs no packet bounds checks.
 */
#pragma once

#include "base.h"
#include "names.h"

/* The hook that is running. `backend` is a constant in every program. */
struct hook {
	void *ctx;
	enum backend backend;
};

struct routing_header {
	u8 next_header;
	u8 length;
	u8 type;
	u8 segments_left;
	u8 data[4];
};

struct packet {
	struct ip6 ip;
	struct mac_pair macs;
	u32 ifindex;
	struct routing_header routing;
	u32 routing_offset;
	u32 frame_len; /* as received, with any trailer */
	u32 len; /* from the Ethernet header to the end of the IPv6 payload */
	u32 segment_len; /* if GRO merged several datagrams, the size of one; else 0 */

	/* From trip_begin(). */
	u64 src_hash;
	u64 now;
	u32 plan_index;
	u32 argument; /* for a subprogram */
};

BPF_PERCPU_ARRAY(packets, struct packet, 1);

static __always_inline struct packet *current_packet(void)
{
	u32 zero = 0;

	return packets.lookup(&zero);
}

static __always_inline bool load(struct hook hook, u32 offset, void *to, u64 len)
{
	if (hook.backend == BACKEND_XDP)
		return !bpf_xdp_load_bytes(hook.ctx, offset, to, len);
	return !bpf_skb_load_bytes(hook.ctx, offset, to, len);
}

/* Like load(), but never reads past the IPv6 payload. */
static __always_inline bool load_payload(struct hook hook, const struct packet *pkt, u32 offset,
					 void *to, u64 len)
{
	return offset + len <= pkt->len && load(hook, offset, to, len);
}

/* For an IPv6 frame: is there a routing header, first or after Hop-by-Hop? */
static __always_inline bool parse_routing_header(struct hook hook, struct packet *pkt)
{
	u32 offset = EXT_HEADER_OFFSET;
	u8 next;

	if (!load(hook, ETH_HLEN, &pkt->ip, sizeof(pkt->ip)))
		return false;

	next = pkt->ip.next_header;
	if (next == IPPROTO_HOPOPTS) {
		if (!load(hook, offset, &pkt->routing, sizeof(pkt->routing)))
			return false;
		next = pkt->routing.next_header;
		offset += ext_header_len(pkt->routing.length);
	}
	if (next != IPPROTO_ROUTING || bpf_ntohl(pkt->ip.class_and_flow) >> 28 != 6)
		return false;

	pkt->routing_offset = offset;
	pkt->len = EXT_HEADER_OFFSET + bpf_ntohs(pkt->ip.payload_len);
	return load(hook, offset, &pkt->routing, sizeof(pkt->routing)) &&
	       load(hook, 0, &pkt->macs, sizeof(pkt->macs));
}

/* The UDP header at `offset` must span the rest of the packet. */
static __always_inline enum outcome parse_udp(struct hook hook, const struct packet *pkt,
					      u32 offset, struct udphdr *udp)
{
	if (!load_payload(hook, pkt, offset, udp, sizeof(*udp)))
		return OUTCOME_TRUNCATED;
	if (bpf_ntohs(udp->len) != pkt->len - offset)
		return OUTCOME_BAD_LENGTH;
	if (!udp->check) /* RFC 8200, section 8.1 */
		return OUTCOME_BAD_CHECKSUM;
	return PROCEED;
}
