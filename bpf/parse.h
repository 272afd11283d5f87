/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 1: find the headers. They are read into a map, so that every later step
 * is the same code on both hooks and needs no packet bounds checks.
 */
#pragma once

#include "frame.h"
#include "names.h"
#include "router.h"

/* The hook that is running. `backend` is a constant in every program. */
struct hook {
	void *ctx;
	enum backend backend;
};

/* `int NAME(struct hook)` becomes a subprogram on each hook, for call_on_hook(). */
/* clang-format off */
#define TC_SUBPROGRAM(name) \
	int tc_##name(struct __sk_buff *skb) { return name((struct hook){ skb, BACKEND_TC }); }
#define XDP_SUBPROGRAM(name) \
	int xdp_##name(struct xdp_md *xdp) { return name((struct hook){ xdp, BACKEND_XDP }); }
#define call_on_hook(name, hook) \
	((hook).backend == BACKEND_TC ? call_subprogram(tc_##name, (hook).ctx) : \
					call_subprogram(xdp_##name, (hook).ctx))
/* clang-format on */

/* An IP header of either version. Offsets count from the start of the frame. */
struct ip {
	struct address src;
	struct address dst;
	u32 offset;
	u32 end; /* of the packet, by its own length */
	u32 upper_offset; /* what follows IPv4's options or IPv6's Hop-by-Hop header */
	__be32 flow_label;
	__be16 id;
	__be16 fragment;
	u8 upper_header;
	u8 next_header; /* as the header itself has it */
	u8 hop_limit;
	u8 traffic_class;
	u8 ipv4; /* LLVM would index by a bool, which the verifier takes for any byte */
};

struct routing_header {
	u8 next_header;
	u8 length;
	u8 type;
	u8 segments_left;
	u8 data[4];
} __attribute__((aligned(8)));

/* What rules and equal-cost routes choose a next hop by, beside the destination. */
struct flow {
	struct address src;
	u64 hash;
	__be32 label; /* in IPv4, the first byte is the type of service */
	u32 ifindex; /* the port of arrival if a rule chooses by that, and else 0 */
};

/* What one CPU last found out about the kernel's policy: see kernel_policy.h. */
struct policy_view {
	u64 until;
	u16 epoch;
	bool is_stale; /* it has changed since the agent read it */
	bool has_claims;
	bool has_inbound;
	bool routes_by_origin;
};

struct packet {
	struct ip ip;
	struct ip inner; /* of the packet inside, where there is one */
	struct mac_pair macs;
	u32 ifindex;
	struct routing_header routing;
	u32 frame_len; /* as received, with any trailer */
	u32 segment_len; /* if GRO merged several datagrams, the size of one; else 0 */
	u16 lap; /* see loop_enter() */
	bool looped;
	bool was_split; /* it has been through the loop, and counts as if it had not */
	bool to_group_mac;
	bool is_forged; /* its source is a host on another of this router's links */
	bool is_controlled; /* native multicast, or a member's message, for a group of CCSM's */
	bool for_listeners_only; /* native multicast that no other router takes */
	bool was_vouched_for; /* before it went through the loop */

	/* From trip_begin(). */
	bool is_vouched_for; /* it arrived under IPsec, as a policy for its source asks */
	bool lacks_protection; /* a policy demands IPsec of it, and it arrived without */
	u16 epoch; /* a cached decision serves only the packets that have the same */
	struct policy_view policy;
	struct flow flow;
	u64 now;
	u32 plan_index;
	u32 argument; /* for a subprogram */

	/* A `struct bpf_fib_lookup`, since a chain of calls has 512 bytes of stack in all. */
	u64 fib[8];
	u64 ports_seen; /* see has_equal_way_back() */
};

BPF_PERCPU_ARRAY(packets, struct packet, 1);

static __always_inline struct packet *current_packet(void)
{
	u32 zero = 0;

	return packets.lookup(&zero);
}

static __always_inline struct frame hook_frame(struct hook hook)
{
	return hook.backend == BACKEND_XDP ? xdp_frame(hook.ctx) : tc_frame(hook.ctx);
}

static __always_inline bool load(struct hook hook, u32 offset, void *to, u64 len)
{
	if (hook.backend == BACKEND_XDP)
		return !bpf_xdp_load_bytes(hook.ctx, offset, to, len);
	return !bpf_skb_load_bytes(hook.ctx, offset, to, len);
}

/* load() for a header that every packet has, in whole words. It spares the helper's call
 * where it can, and so gives the verifier two paths to follow.
 */
static __always_inline bool peek(struct hook hook, u32 offset, void *to, u64 len)
{
	const u32 *at = frame_at(hook_frame(hook), offset, len);

	if (!at || offset > MAX_HEADER_OFFSET)
		return load(hook, offset, to, len);
	if (len % sizeof(u64))
		__builtin_memcpy(__builtin_assume_aligned(to, 4), at, len);
	else
		__builtin_memcpy(__builtin_assume_aligned(to, 8), (const u64 *)at, len);
	return true;
}

/* Like load(), but never reads past the IP packet. */
static __always_inline bool load_payload(struct hook hook, const struct packet *pkt, u32 offset,
					 void *to, u64 len)
{
	return offset + len <= pkt->ip.end && load(hook, offset, to, len);
}

/* Is a length from 1 to `max`? Linux 6.1's verifier does not learn that from != 0. */
static __always_inline bool check_len(u64 *len, u64 max)
{
	u64 last = *len - 1;

	opaque(last);
	if (last >= max)
		return false;
	opaque(last);
	*len = last + 1;
	return true;
}

/* load_payload() for a length that is known only now. */
static __always_inline bool load_up_to(struct hook hook, const struct packet *pkt, u32 offset,
				       void *to, u64 len, u64 max)
{
	return offset + len <= pkt->ip.end && check_len(&len, max) && load(hook, offset, to, len);
}

static __always_inline bool parse_ip4(struct hook hook, u32 offset, struct ip *ip)
{
	struct ip4 header;

	if (!load(hook, offset, &header, sizeof(header)) || header.version_and_length < IP4_PLAIN ||
	    header.version_and_length >> 4 != 4)
		return false;
	address_from_ipv4(&ip->src, header.src);
	address_from_ipv4(&ip->dst, header.dst);
	ip->end = offset + bpf_ntohs(header.len);
	ip->upper_offset = offset + (header.version_and_length & 0xf) * 4;
	ip->upper_header = ip->next_header = header.protocol;
	ip->hop_limit = header.ttl;
	ip->traffic_class = header.traffic_class;
	ip->flow_label = 0;
	ip->id = header.id;
	ip->fragment = header.fragment;
	return true;
}

static __always_inline bool parse_ip6(struct hook hook, u32 offset, struct ip *ip)
{
	struct ip6 header;
	u8 options[2];

	if (!peek(hook, offset, &header, sizeof(header)) ||
	    bpf_ntohl(header.class_and_flow) >> 28 != 6)
		return false;
	ip->src = header.src;
	ip->dst = header.dst;
	ip->upper_offset = offset + sizeof(header);
	ip->end = ip->upper_offset + bpf_ntohs(header.payload_len);
	ip->upper_header = ip->next_header = header.next_header;
	ip->hop_limit = header.hop_limit;
	ip->traffic_class = bpf_ntohl(header.class_and_flow) >> 20;
	ip->flow_label = header.class_and_flow & bpf_htonl(0xfffff);
	ip->fragment = 0;
	if (header.next_header != IPPROTO_HOPOPTS)
		return true;

	if (!load(hook, ip->upper_offset, options, sizeof(options)))
		return false;
	ip->upper_header = options[0];
	ip->upper_offset += ext_header_len(options[1]);
	return true;
}

static __always_inline bool parse_ip(struct hook hook, bool ipv4, u32 offset, struct ip *ip)
{
	ip->ipv4 = ipv4;
	ip->offset = offset;
	return ipv4 ? parse_ip4(hook, offset, ip) : parse_ip6(hook, offset, ip);
}

static __always_inline bool is_ipv4_fragment(const struct ip *ip)
{
	return ip->fragment & bpf_htons(IP4_MORE_FRAGMENTS | IP4_OFFSET);
}

/* The programs run before the kernel's own checks of an IP header. */
static __always_inline enum outcome check_ip(struct hook hook, const struct packet *pkt,
					     const struct ip *ip)
{
	u64 len = ip->upper_offset - ip->offset;
	__be32 header[15] = {};

	if (ip->end > pkt->frame_len || ip->upper_offset > ip->end)
		return OUTCOME_TRUNCATED;
	if (!ip->ipv4)
		return PROCEED;
	if (!check_len(&len, sizeof(header)) || !load(hook, ip->offset, header, len))
		return OUTCOME_TRUNCATED;
	if (fold(bpf_csum_diff(NULL, 0, header, sizeof(header), 0)) != 0xffff)
		return OUTCOME_BAD_CHECKSUM;
	return PROCEED;
}

static __always_inline int check_packet(struct hook hook)
{
	const struct packet *pkt = current_packet();

	return pkt ? check_ip(hook, pkt, &pkt->ip) : OUTCOME_INTERNAL_ERROR;
}

TC_SUBPROGRAM(check_packet)
XDP_SUBPROGRAM(check_packet)

/* A frame for a group is taken as one for the port, whose address replies need. */
static __always_inline bool parse_macs(struct hook hook, struct packet *pkt)
{
	const struct port *port;

	if (!peek(hook, 0, &pkt->macs, sizeof(pkt->macs)))
		return false;
	if (!pkt->to_group_mac)
		return true;
	port = ports.lookup(&pkt->ifindex);
	if (port)
		__builtin_memcpy(&pkt->macs, port->mac, sizeof(port->mac));
	return port;
}

/* The kernel forwards no unicast packet from a frame for a group or for all, but it takes one that
 * is addressed to the router itself.
 */
static __always_inline bool frame_suits_unicast(struct packet *pkt)
{
	return !pkt->to_group_mac || (!pkt->looped && is_own_address(&pkt->ip.dst));
}

/* Is it IP-in-IP for this router? Then `inner` is the packet inside. */
static __always_inline bool parse_tunnel(struct hook hook, struct packet *pkt)
{
	struct ip *ip = &pkt->ip;

	return ip->upper_header == ip_in_ip(ip->ipv4) && !is_ipv4_fragment(ip) &&
	       is_own_address(&ip->dst) && parse_ip(hook, ip->ipv4, ip->upper_offset, &pkt->inner);
}

/* RFC 6040: congestion in the tunnel shows in the packet. */
static __always_inline void leave_tunnel(struct packet *pkt)
{
	if ((pkt->ip.traffic_class & ECN_BITS) == ECN_BITS && (pkt->inner.traffic_class & ECN_BITS))
		pkt->inner.traffic_class |= ECN_BITS;
	pkt->ip = pkt->inner;
}

/* Is there a routing header, first or after Hop-by-Hop? */
static __always_inline bool parse_routing_header(struct hook hook, struct packet *pkt)
{
	return !pkt->ip.ipv4 && pkt->ip.upper_header == IPPROTO_ROUTING &&
	       peek(hook, pkt->ip.upper_offset, &pkt->routing, sizeof(pkt->routing));
}

/* The UDP header at `offset` must span the rest of the packet. */
static __always_inline enum outcome parse_udp(struct hook hook, const struct packet *pkt,
					      u32 offset, struct udphdr *udp)
{
	if (!load_payload(hook, pkt, offset, udp, sizeof(*udp)))
		return OUTCOME_TRUNCATED;
	if (bpf_ntohs(udp->len) != pkt->ip.end - offset)
		return OUTCOME_BAD_LENGTH;
	if (!udp->check && !pkt->ip.ipv4) /* RFC 8200, section 8.1 */
		return OUTCOME_BAD_CHECKSUM;
	return PROCEED;
}
