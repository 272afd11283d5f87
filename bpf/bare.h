/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Bare devices carry IP with no Ethernet header: TUN, WireGuard, PPP, and IP tunnels.
 *
 * Every other step expects that header. So a packet of ours gets one as it arrives, with zeroes for
 * its addresses, and the header is taken off again as a copy leaves by a bare device.
 */
#pragma once

#include "frame.h"
#include "loop.h"
#include "nexthop.h"

/* Whether an Ethernet header stands before the IP header. TC is not told where the IP header is,
 * but it can read from there, and so compare that with the start of the frame.
 */
static __always_inline bool has_ethernet_header(struct __sk_buff *skb)
{
	u64 ip[2], first[2];

	return !bpf_skb_load_bytes_relative(skb, 0, ip, sizeof(ip), BPF_HDR_START_NET) &&
	       !bpf_skb_load_bytes(skb, 0, first, sizeof(first)) &&
	       any((ip[0] ^ first[0]) | (ip[1] ^ first[1]));
}

/* Where the IP header of an arriving packet is. IPsec's devices, xfrm and vti, keep the Ethernet
 * header of the encrypted packet before the decrypted one.
 */
static __always_inline u32 bare_ip_offset(struct __sk_buff *skb)
{
	return has_ethernet_header(skb) ? ETH_HLEN : 0;
}

static __always_inline bool bare_add_header(struct __sk_buff *skb)
{
	struct ethhdr eth = { .h_proto = skb->protocol };

	return (has_ethernet_header(skb) || !bpf_skb_change_head(skb, ETH_HLEN, 0)) &&
	       !bpf_skb_store_bytes(skb, 0, &eth, sizeof(eth), 0);
}

/* The kernel takes the header off for most types of bare device, but not for ip6gre, nor for PPP in
 * early releases of Linux 6.1. This runs on what leaves by those. It passes a copy to the
 * neighbour layer, which drops the header and sends the packet by the same device again.
 */
int fancast_tc_strip(struct __sk_buff *skb)
{
	/* A bare device has one neighbour, so any next hop will do. Naming one spares a route. */
	struct bpf_redir_neigh next_hop = { .nh_family = AF_INET6 };
	u8 unicast = 0;

	if (!has_ethernet_header(skb))
		return TC_ACT_UNSPEC;
	if (skb->protocol == bpf_htons(ETH_P_IP))
		next_hop.nh_family = AF_INET;
	bpf_skb_store_bytes(skb, 0, &unicast, sizeof(unicast), 0); /* or the helper drops it */
	return redirect_neigh(skb->ifindex, &next_hop, sizeof(next_hop), 0);
}
