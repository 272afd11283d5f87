/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Turns a frame of the right length into one of its copies. Both back ends write
 * a copy through these functions, which is why they give the same bytes.
 */
#pragma once

#include "plan.h"

#define USUAL_HEAD 24 /* OASIS's with one prefix, which is spared the helper's call */
#define OWN_HOP_LIMIT 64 /* of a reply, and of a tunnel's header */

/* A packet whose checksum is left to the hardware holds the pseudo-header's
 * sum in its place. One finished checksum in 65,536 looks the same.
 */
static __always_inline bool udp_looks_unfinished(const struct ip *ip, const struct udphdr *udp)
{
	u64 sum = address_sum(&ip->src) + address_sum(&ip->dst);

	return udp->check == fold(sum + udp->len + bpf_htons(IPPROTO_UDP));
}

static __always_inline bool checksum_looks_unfinished(const struct plan *plan)
{
	return plan->udp_offset && !plan->in_udp && udp_looks_unfinished(&plan->ip, &plan->udp);
}

/* Takes the destination out of the sum once; each copy adds its own (RFC 1624). */
static __always_inline void checksum_begin(struct plan *plan, bool unfinished)
{
	u32 base = (u16)~fold(address_sum(&plan->ip.dst));

	if (unfinished)
		base += plan->udp.check;
	else
		base += (u16)~plan->udp.check + (u16)~plan->udp.dest;
	plan->checksum_base = base;
	plan->unfinished_checksum = unfinished;
}

/* `changed` is the address that takes the old destination's place in the sum. */
static __always_inline bool rewrite_udp(struct frame frame, u32 offset, const struct plan *plan,
					const struct address *changed, __be16 port)
{
	struct udphdr *udp;
	u64 sum;

	if (!plan->udp_offset)
		return true;
	udp = frame_at(frame, offset, sizeof(*udp));
	if (!udp)
		return false;
	sum = plan->checksum_base + address_sum(changed);
	*(u64 *)udp = *(const u64 *)&plan->udp;
	udp->dest = port;
	if (plan->unfinished_checksum)
		udp->check = fold(sum);
	else if (plan->udp.check) /* IPv4 may go without */
		udp->check = (u16)~fold(sum + port) ?: 0xffff;
	return true;
}

/* What differs between the IP headers of one plan. */
struct hop {
	const struct address *src;
	const struct address *dst;
	u32 len; /* from this header on */
	u8 next_header;
	u8 hop_limit;
	u8 traffic_class;
};

static __always_inline bool rewrite_ip4(struct ip4 *at, void *end, const struct ip *ip,
					struct hop hop)
{
	if ((void *)(at + 1) > end)
		return false;
	at->version_and_length = IP4_PLAIN;
	at->traffic_class = hop.traffic_class;
	at->len = bpf_htons(hop.len);
	at->id = ip->id;
	at->fragment = ip->fragment;
	at->ttl = hop.hop_limit;
	at->protocol = hop.next_header;
	at->check = 0;
	at->src = address_ipv4(hop.src);
	at->dst = address_ipv4(hop.dst);
	asm volatile("" ::: "memory"); /* the sum reads these fields as wider words */
	at->check = ~fold(ip4_sum(at));
	return true;
}

static __always_inline bool rewrite_ip6(struct ip6 *at, void *end, const struct ip *ip,
					struct hop hop)
{
	if ((void *)(at + 1) > end)
		return false;
	at->class_and_flow = bpf_htonl(6 << 28 | hop.traffic_class << 20) | ip->flow_label;
	at->payload_len = bpf_htons(hop.len - sizeof(*at));
	at->next_header = hop.next_header;
	at->hop_limit = hop.hop_limit;
	at->src = *hop.src;
	at->dst = *hop.dst;
	return true;
}

static __always_inline bool rewrite_ip(struct frame frame, u32 offset, const struct ip *ip,
				       struct hop hop)
{
	void *at = frame.data + offset;

	return ip->ipv4 ? rewrite_ip4(at, frame.end, ip, hop) : rewrite_ip6(at, frame.end, ip, hop);
}

static __always_inline bool rewrite_ethernet(struct frame frame, bool ipv4,
					     const struct mac_pair *macs)
{
	struct ethhdr *eth = frame.data;

	if ((void *)(eth + 1) > frame.end)
		return false;
	*(struct mac_pair *)eth = *macs;
	eth->h_proto = ipv4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
	return true;
}

/* A copy that the kernel is to route has `via_kernel` for its Ethernet
 * addresses, and the kernel spends its hop.
 */
static __always_inline bool rewrite_unicast(struct frame frame, const struct plan *plan,
					    const struct copy *copy,
					    const struct mac_pair *via_kernel)
{
	struct hop hop = {
		.src = &plan->ip.src,
		.dst = &copy->dst,
		.len = plan->len[KIND_UNICAST] - ETH_HLEN,
		.next_header = plan->payload_type,
		.hop_limit = plan->ip.hop_limit - !via_kernel,
		.traffic_class = copy->traffic_class,
	};

	return rewrite_ethernet(frame, plan->ip.ipv4, via_kernel ?: &copy->macs) &&
	       rewrite_ip(frame, ETH_HLEN, &plan->ip, hop) &&
	       rewrite_udp(frame, ETH_HLEN + ip_header_len(plan->ip.ipv4), plan, &copy->dst,
			   copy->port);
}

static __always_inline bool rewrite_multicast(struct frame frame, const struct plan *plan,
					      const struct copy *copy)
{
	__be64 *ip = frame.data + ETH_HLEN;

	if ((void *)(ip + 2) > frame.end)
		return false;
	ip[0] = plan->native[0];
	ip[1] = plan->native[1];
	return rewrite_ethernet(frame, plan->native_ipv4, &copy->macs);
}

/* Writes a part of `plan->heads` after the IPv6 header. */
static __always_inline bool store_head(struct hook hook, struct plan *plan, u32 at, u64 len)
{
	u32 offset = ETH_HLEN + sizeof(struct ip6);
	__be64 *in_frame = frame_at(hook_frame(hook), offset, USUAL_HEAD);

	if (len == USUAL_HEAD && in_frame) {
		__builtin_memcpy(in_frame, (__be64 *)plan_head(plan, at), USUAL_HEAD);
		return true;
	}
	if (!check_len(&len, MAX_HEAD))
		return false;
	if (hook.backend == BACKEND_XDP)
		return !bpf_xdp_store_bytes(hook.ctx, offset, plan_head(plan, at), len);
	return !bpf_skb_store_bytes(hook.ctx, offset, plan_head(plan, at), len, 0);
}

/* Once for a plan, when the frame has a forwarded copy's length. */
static __always_inline bool rewrite_head(struct hook hook, struct plan *plan)
{
	return !plan->head_len || store_head(hook, plan, 0, plan->head_len);
}

static __always_inline bool rewrite_headed(struct hook hook, struct plan *plan,
					   const struct copy *copy,
					   const struct mac_pair *via_kernel)
{
	struct hop hop = {
		.src = &plan->ip.src,
		.dst = &copy->dst,
		.len = plan->len[KIND_UNICAST] + copy->head_len - ETH_HLEN,
		.next_header = IPPROTO_ROUTING,
		.hop_limit = plan->ip.hop_limit - !via_kernel,
		.traffic_class = copy->traffic_class,
	};
	struct frame frame = hook_frame(hook);

	return rewrite_ethernet(frame, false, via_kernel ?: &copy->macs) &&
	       rewrite_ip6(frame.data + ETH_HLEN, frame.end, &plan->ip, hop) &&
	       store_head(hook, plan, copy->head_at, copy->head_len);
}

static __always_inline bool rewrite_patch(struct frame frame, u32 shift, const struct plan *plan,
					  const struct patch *patch)
{
	__be64 *lead = frame_at(frame, plan->lead_offset + shift, sizeof(*lead));
	struct bitmap *marks;

	if (!lead)
		return false;
	*lead = patch->lead;
	marks = frame_at(frame, plan->marks_offset + shift, sizeof(*marks));
	if (!marks)
		return false;
	marks->word[0] = (marks->word[0] & ~plan->marks_mask.word[0]) | patch->marks.word[0];
	marks->word[1] = (marks->word[1] & ~plan->marks_mask.word[1]) | patch->marks.word[1];
	return true;
}

/* The kernel would refuse to route a packet that arrives from its own address. */
static __always_inline bool rewrite_tunnel(struct frame frame, const struct plan *plan,
					   const struct copy *copy, bool via_kernel)
{
	struct hop hop = {
		.src = via_kernel ? &plan->ip.src : &plan->router,
		.dst = &copy->dst,
		.len = plan->len[KIND_TUNNEL] - ETH_HLEN,
		.next_header = ip_in_ip(plan->ip.ipv4),
		.hop_limit = OWN_HOP_LIMIT + via_kernel,
		.traffic_class = copy->traffic_class,
	};

	return rewrite_ip(frame, ETH_HLEN, &plan->ip, hop);
}

static __always_inline bool rewrite_outer_udp(struct frame frame, const struct plan *plan,
					      const struct copy *copy, u32 ip_len)
{
	u32 header_len = ip_header_len(plan->ip.ipv4);
	struct udphdr *udp = frame_at(frame, ETH_HLEN + header_len, sizeof(*udp));
	bool is_reply = copy->kind == KIND_REPLY;

	if (!udp)
		return false;
	udp->source = is_reply ? plan->outer.dest : plan->outer.source;
	udp->dest = is_reply ? plan->outer.source : plan->outer.dest;
	udp->len = bpf_htons(ip_len - header_len);
	udp->check = copy->check;
	return true;
}

/* Any kind that keeps the list. */
static __always_inline bool rewrite_list(struct frame frame, const struct plan *plan,
					 const struct copy *copy, const struct mac_pair *via_kernel)
{
	const struct address *changed = &copy->dst;
	struct hop hop = {
		.src = plan->in_udp ? &plan->list_src : &plan->ip.src,
		.dst = &copy->dst,
		.len = plan->len[KIND_FORWARD] - ETH_HLEN,
		.next_header = plan->ip.next_header,
		.hop_limit = plan->ip.hop_limit - !via_kernel,
		.traffic_class = copy->traffic_class,
	};
	u32 shift = 0;

	if (copy->kind == KIND_REPLY) {
		hop.src = changed = &plan->router;
		hop.len = plan->len[KIND_REPLY] - ETH_HLEN;
		hop.hop_limit = OWN_HOP_LIMIT;
	} else if (copy->kind == KIND_TUNNEL) {
		if (!rewrite_tunnel(frame, plan, copy, via_kernel))
			return false;
		hop.dst = changed = &plan->ip.dst;
		hop.hop_limit = plan->ip.hop_limit - 1;
		shift = ip_header_len(plan->ip.ipv4);
	}
	return rewrite_ethernet(frame, plan->ip.ipv4, via_kernel ?: &copy->macs) &&
	       rewrite_ip(frame, ETH_HLEN + shift, &plan->ip, hop) &&
	       rewrite_patch(frame, shift, plan, &copy->patch) &&
	       (plan->in_udp ?
			rewrite_outer_udp(frame, plan, copy, hop.len) :
			rewrite_udp(frame, plan->udp_offset + shift, plan, changed, copy->port));
}

static __always_inline bool rewrite(struct hook hook, struct plan *plan, const struct copy *copy,
				    const struct mac_pair *via_kernel)
{
	if (copy->kind == KIND_UNICAST)
		return rewrite_unicast(hook_frame(hook), plan, copy, via_kernel);
	if (copy->kind == KIND_MULTICAST)
		return rewrite_multicast(hook_frame(hook), plan, copy);
	if (copy->kind == KIND_HEADED)
		return rewrite_headed(hook, plan, copy, via_kernel);
	return rewrite_list(hook_frame(hook), plan, copy, via_kernel);
}
