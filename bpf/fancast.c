/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The two entry points. They pick out the packets of the protocols that are
 * switched on, and leave all others as they are.
 *
 * Each protocol is a program of its own, with its own verifier budget, that
 * runs parse, admit, plan, emit and count.
 */
#include "meadcast.c"

#define PACKET_HOST 0

BPF_PROG_ARRAY(tc_protocols, PROTOCOLS);
BPF_PROG_ARRAY(xdp_protocols, PROTOCOLS);

static __always_inline enum protocol classify(struct hook hook, struct packet *pkt)
{
	if (!parse_routing_header(hook, pkt))
		return PROTOCOLS;
	if (meadcast_matches(pkt))
		return PROTOCOL_MEADCAST;
	return PROTOCOLS;
}

int fancast_tc(struct __sk_buff *skb)
{
	enum protocol protocol;
	struct packet *pkt;

	if (skb->tc_index == RETURNING_COPY) {
		skb->tc_index = 0;
		return TC_ACT_UNSPEC;
	}
	if (skb->protocol != bpf_htons(ETH_P_IPV6) || skb->pkt_type != PACKET_HOST ||
	    skb->vlan_present || !(pkt = current_packet()))
		return TC_ACT_UNSPEC;

	protocol = classify((struct hook){ skb, BACKEND_TC }, pkt);
	if (protocol == PROTOCOLS)
		return TC_ACT_UNSPEC;

	pkt->ifindex = skb->ifindex;
	pkt->frame_len = skb->len;
	pkt->segment_len = skb->gso_size;
	tc_protocols.call(skb, protocol);
	return TC_ACT_UNSPEC;
}

int fancast_xdp(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct ethhdr *eth = frame.data;
	enum protocol protocol;
	struct packet *pkt;
	struct port *port;

	if ((void *)(eth + 1) > frame.end || eth->h_proto != bpf_htons(ETH_P_IPV6) ||
	    !(pkt = current_packet()))
		return XDP_PASS;

	protocol = classify((struct hook){ xdp, BACKEND_XDP }, pkt);
	if (protocol == PROTOCOLS)
		return XDP_PASS;

	pkt->ifindex = xdp->ingress_ifindex;
	port = ports.lookup(&pkt->ifindex);
	if (!port || mac_difference(port->mac, &pkt->macs))
		return XDP_PASS;

	pkt->frame_len = bpf_xdp_get_buff_len(xdp);
	xdp_protocols.call(xdp, protocol);
	return XDP_PASS;
}
