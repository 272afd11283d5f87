/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Turns a frame into one of its copies. Both back ends write every byte of a
 * copy through these functions, which is why they give the same bytes.
 */
#pragma once

#include "plan.h"

#define MAX_HEADER_OFFSET 0xfff /* Hop-by-Hop, routing and ports headers at their largest fit */
#define REPLY_HOP_LIMIT 64

struct frame {
	void *data;
	void *end;
};

static __always_inline void *frame_at(struct frame frame, u64 offset, u64 len)
{
	void *at;

	opaque(offset);
	at = frame.data + (offset & MAX_HEADER_OFFSET);
	opaque(at);
	return at + len <= frame.end ? at : NULL;
}

/* A packet whose checksum is left to the hardware holds the pseudo-header's
 * sum in its place. One finished checksum in 65,536 looks the same.
 */
static __always_inline bool checksum_looks_unfinished(const struct plan *plan)
{
	u64 sum = address_sum(&plan->ip.src) + address_sum(&plan->ip.dst);

	return plan->udp.check == fold(sum + plan->udp.len + bpf_htons(IPPROTO_UDP));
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

static __always_inline void rewrite_udp(struct udphdr *udp, const struct plan *plan,
					const struct address *address, __be16 port)
{
	u64 sum = plan->checksum_base + address_sum(address);

	udp->dest = port;
	if (plan->unfinished_checksum)
		udp->check = fold(sum);
	else
		udp->check = (u16)~fold(sum + port) ?: 0xffff;
}

/* Traffic class and flow label are never written. A copy that the kernel is to
 * route keeps the frame's own addresses, and the kernel spends its hop.
 */
static __always_inline void rewrite_hop(void *data, const struct plan *plan,
					const struct copy *copy, const struct mac_pair *via_kernel)
{
	struct ip6 *ip = data + ETH_HLEN;

	*(struct mac_pair *)data = via_kernel ? *via_kernel : copy->macs;
	ip->hop_limit = plan->ip.hop_limit - !via_kernel;
	ip->dst = copy->dst;
}

/* `changed` is the address that takes the old destination's place in the sum. */
static __always_inline bool rewrite_headers(struct frame frame, const struct plan *plan,
					    const struct copy *copy, const struct address *changed)
{
	struct patch *patch = frame_at(frame, plan->patch_offset, sizeof(*patch));
	struct udphdr *udp;

	if (!patch)
		return false;
	*patch = copy->patch;
	if (!plan->udp_offset)
		return true;
	udp = frame_at(frame, plan->udp_offset, sizeof(*udp));
	if (!udp)
		return false;
	rewrite_udp(udp, plan, changed, copy->port);
	return true;
}

static __always_inline bool rewrite_forward(struct frame frame, const struct plan *plan,
					    const struct copy *copy,
					    const struct mac_pair *via_kernel)
{
	if (frame.data + EXT_HEADER_OFFSET > frame.end)
		return false;
	rewrite_hop(frame.data, plan, copy, via_kernel);
	return rewrite_headers(frame, plan, copy, &copy->dst);
}

static __always_inline bool rewrite_reply(struct frame frame, const struct plan *plan,
					  const struct address *router)
{
	struct ip6 *ip = frame.data + ETH_HLEN;

	if (frame.data + EXT_HEADER_OFFSET > frame.end)
		return false;
	rewrite_hop(frame.data, plan, &plan->reply, NULL);
	ip->src = *router;
	ip->hop_limit = REPLY_HOP_LIMIT;
	ip->payload_len = bpf_htons(plan->reply_len - EXT_HEADER_OFFSET);
	return rewrite_headers(frame, plan, &plan->reply, router);
}

/* Once the extension headers are gone: the header that all unicast copies share. */
static __always_inline bool rewrite_stripped(struct frame frame, const struct plan *plan)
{
	struct ethhdr *eth = frame.data;
	struct ip6 *ip = frame.data + ETH_HLEN;

	if (frame.data + EXT_HEADER_OFFSET > frame.end)
		return false;
	eth->h_proto = bpf_htons(ETH_P_IPV6);
	ip->class_and_flow = plan->ip.class_and_flow;
	ip->payload_len = plan->udp.len;
	ip->next_header = IPPROTO_UDP;
	ip->src = plan->ip.src;
	return true;
}

static __always_inline bool rewrite_unicast(struct frame frame, const struct plan *plan,
					    const struct copy *copy,
					    const struct mac_pair *via_kernel)
{
	struct udphdr *udp = frame.data + EXT_HEADER_OFFSET;

	if ((void *)(udp + 1) > frame.end)
		return false;
	rewrite_hop(frame.data, plan, copy, via_kernel);
	rewrite_udp(udp, plan, &copy->dst, copy->port);
	return true;
}
