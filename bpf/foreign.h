/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Most of a router's traffic is unicast TCP or UDP, and none of ours. This tells so from the frame
 * itself, with no copy, no map and no helper. False means only that it takes a closer look.
 */
#pragma once

#include "frame.h"
#include "meadcast_udp.h"
#include "messages.h"

static __always_inline bool is_foreign_transport(u8 protocol, const void *header)
{
	__be32 magic = *(const __be32 *)(header + sizeof(struct udphdr));

	return protocol == IPPROTO_TCP ||
	       (protocol == IPPROTO_UDP && magic != bpf_htonl(CHANNEL_MAGIC) &&
		bpf_ntohl(magic) >> 16 != MEADCAST_MAGIC);
}

static __always_inline bool is_plainly_foreign(struct frame frame)
{
	const u64 start = sizeof(struct udphdr) + sizeof(__be32);
	const struct ethhdr *eth = frame.data;
	const struct ip6 *ip6 = frame.data + ETH_HLEN;
	const struct ip4 *ip4 = frame.data + ETH_HLEN;

	if ((void *)(ip4 + 1) + start > frame.end)
		return false;
	if (eth->h_proto == bpf_htons(ETH_P_IP))
		return ip4->version_and_length == IP4_PLAIN && *(const u8 *)&ip4->dst < 224 &&
		       is_foreign_transport(ip4->protocol, ip4 + 1);
	return eth->h_proto == bpf_htons(ETH_P_IPV6) && (void *)(ip6 + 1) + start <= frame.end &&
	       *(const u8 *)&ip6->dst != 0xff && is_foreign_transport(ip6->next_header, ip6 + 1);
}
