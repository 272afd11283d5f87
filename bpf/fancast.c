/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The entry points. They pick out the packets of the protocols that are
 * switched on, and leave all others as they are.
 *
 * Each protocol is a program of its own, with its own verifier budget, that
 * runs parse, admit, plan, emit and count.
 */
#include "bare.h"
#include "ccsm.c"
#include "control.c"
#include "edge.c"
#include "foreign.h"
#include "meadcast.c"
#include "oasis.c"
#include "priority_tag.h"
#include "source_multicast.c"
#include "xcast.c"

/* The types of frame that the kernel's stack takes. */
#define PACKET_HOST 0
#define PACKET_BROADCAST 1
#define PACKET_MULTICAST 2

BPF_PROG_ARRAY(tc_protocols, PROTOCOLS);
BPF_PROG_ARRAY(xdp_protocols, PROTOCOLS);
BPF_PROG_ARRAY(loop_protocols, PROTOCOLS);

/* The edge and the agent's messages need TC, to which XDP passes all that it leaves. */
static __always_inline enum protocol classify(struct hook hook, struct packet *pkt,
					      __be16 ethertype, u32 start)
{
	if ((ethertype != bpf_htons(ETH_P_IP) && ethertype != bpf_htons(ETH_P_IPV6)) ||
	    !parse_ip(hook, ethertype == bpf_htons(ETH_P_IP), start, &pkt->ip))
		return PROTOCOLS;
	if (parse_tunnel(hook, pkt)) {
		if (xcast_matches_tunnel(pkt))
			return PROTOCOL_XCAST;
		leave_tunnel(pkt);
	}
	if (pkt->ip.upper_header == IPPROTO_ROUTING) {
		u8 format;

		if (!parse_routing_header(hook, pkt))
			return PROTOCOLS;
		if (sm_matches(hook, pkt))
			return PROTOCOL_SOURCE_MULTICAST;
		format = pkt->ip.offset == start ? carried_format(pkt) : 0;
		if (format == FORMAT_OASIS || format == FORMAT_CCSM)
			return format == FORMAT_OASIS ? PROTOCOL_OASIS : PROTOCOL_CCSM;
		if (pkt->ip.offset == start && meadcast_matches(pkt))
			return PROTOCOL_MEADCAST;
	}
	if (pkt->ip.offset == start && meadcast_udp_matches(hook, pkt))
		return PROTOCOL_MEADCAST;
	if (xcast_matches(pkt))
		return PROTOCOL_XCAST;
	if (hook.backend == BACKEND_XDP || pkt->ip.offset != start) /* another's tunnel */
		return PROTOCOLS;
	if (control_matches(hook, pkt))
		return PROTOCOL_CONTROL;
	return edge_matches(pkt) ? PROTOCOL_EDGE : PROTOCOLS;
}

static __always_inline enum protocol tc_classify(struct __sk_buff *skb, struct packet *pkt)
{
	struct hook hook = { skb, BACKEND_TC };
	enum protocol protocol = classify(hook, pkt, skb->protocol, ETH_HLEN);

	if (protocol == PROTOCOLS || !parse_macs(hook, pkt))
		return PROTOCOLS;
	pkt->frame_len = skb->len;
	pkt->segment_len = skb->gso_size;
	return protocol;
}

/* NULL for a packet that is to be left alone. */
static __always_inline struct packet *tc_arrive(struct __sk_buff *skb)
{
	struct packet *pkt;

	if (skb->tc_index == RETURNING_COPY) {
		skb->tc_index = 0;
		return NULL;
	}
	if (skb->pkt_type > PACKET_MULTICAST || is_for_a_vlan(skb) || !(pkt = current_packet()))
		return NULL;
	pkt->ifindex = skb->ifindex;
	pkt->to_group_mac = skb->pkt_type != PACKET_HOST;
	pkt->looped = pkt->was_split = pkt->lap = 0;
	return pkt;
}

static __always_inline int tc_dispatch(struct __sk_buff *skb, struct packet *pkt)
{
	enum protocol protocol = tc_classify(skb, pkt);

	if (protocol != PROTOCOLS && drop_priority_tag(skb))
		tc_protocols.call(skb, protocol);
	return TC_ACT_UNSPEC;
}

int fancast_tc(struct __sk_buff *skb)
{
	struct packet *pkt;

	if (skb->tc_index != RETURNING_COPY && is_plainly_foreign(tc_frame(skb)))
		return TC_ACT_UNSPEC;
	pkt = tc_arrive(skb);
	return pkt ? tc_dispatch(skb, pkt) : TC_ACT_UNSPEC;
}

int tc_is_ours_without_ethernet(struct __sk_buff *skb)
{
	struct packet *pkt = current_packet();

	return pkt && classify((struct hook){ skb, BACKEND_TC }, pkt, skb->protocol,
			       bare_ip_offset(skb)) != PROTOCOLS;
}

/* For a device with no Ethernet header: see bare.h. */
int fancast_tc_bare(struct __sk_buff *skb)
{
	struct packet *pkt;

	/* On ip6gre the kernel reads a returning copy's header, and takes it for another host's. */
	if (skb->tc_index == RETURNING_COPY)
		bpf_skb_change_type(skb, PACKET_HOST);
	pkt = tc_arrive(skb);
	if (!pkt || !call_subprogram(tc_is_ours_without_ethernet, skb) || !bare_add_header(skb))
		return TC_ACT_UNSPEC;
	return tc_dispatch(skb, pkt);
}

/* The far end of the loop, where a packet is read as if on the port that its mark names. */
int fancast_tc_loop(struct __sk_buff *skb)
{
	struct packet *pkt = current_packet();
	enum protocol protocol;

	if (!pkt)
		return TC_ACT_SHOT;
	pkt->ifindex = skb->mark & ~VOUCHED_FOR;
	pkt->was_vouched_for = skb->mark & VOUCHED_FOR;
	pkt->was_split = skb->tc_index == SPLITTING;
	pkt->looped = !pkt->was_split;
	pkt->lap = pkt->looped ? skb->tc_index : 0;
	pkt->to_group_mac = pkt->looped || skb->pkt_type == PACKET_BROADCAST ||
			    skb->pkt_type == PACKET_MULTICAST;
	skb->mark = 0;
	skb->tc_index = 0;
	if (pkt->lap == RESOLVING)
		return redirect_neigh(pkt->ifindex, NULL, 0, 0);
	protocol = tc_classify(skb, pkt);
	loop_protocols.call(skb, protocol);
	return TC_ACT_SHOT;
}

int fancast_xdp(struct xdp_md *xdp)
{
	struct hook hook = { xdp, BACKEND_XDP };
	struct frame frame = xdp_frame(xdp);
	struct ethhdr *eth = frame.data;
	enum protocol protocol;
	struct packet *pkt;
	struct port *port;

	if (is_plainly_foreign(frame) || (void *)(eth + 1) > frame.end || !(pkt = current_packet()))
		return XDP_PASS;

	pkt->ifindex = xdp->ingress_ifindex;
	pkt->to_group_mac = eth->h_dest[0] & 1;
	pkt->looped = pkt->was_split = pkt->lap = 0;
	protocol = classify(hook, pkt, eth->h_proto, ETH_HLEN);
	if (protocol == PROTOCOLS || !parse_macs(hook, pkt))
		return XDP_PASS;
	port = ports.lookup(&pkt->ifindex);
	/* A driver may run this program on a lower device too, as Hyper-V's does on its virtual
	 * function. Such a frame passes, and reaches TC as one from the named port.
	 */
	if (!port || !port->is_named || mac_difference(port->mac, &pkt->macs))
		return XDP_PASS;

	pkt->frame_len = bpf_xdp_get_buff_len(xdp);
	xdp_protocols.call(xdp, protocol);
	return XDP_PASS;
}
