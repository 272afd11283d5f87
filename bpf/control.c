/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Picks out the agent's messages: IGMP and MLD on edge ports, and what other agents
 * send to all routers, to this one, or to a host on one of its access networks.
 */
#include "emit_tc.h"
#include "groups.h"
#include "messages.h"

#define CHANNEL_MAGIC 0x66637374 /* "fcst" */
#define MLD_QUERY 130
#define MLD_DONE 132
#define MLD2_REPORT 143

struct control_settings {
	__be16 channel_port; /* 0 if this router has no key */
};

BPF_ARRAY(control_config, struct control_settings, 1);

static __always_inline bool is_membership(struct hook hook, struct packet *pkt)
{
	struct ip *ip = &pkt->ip;
	u8 type;

	if (ip->upper_header != (ip->ipv4 ? IPPROTO_IGMP : IPPROTO_ICMPV6) ||
	    !find_edge_port(pkt->ifindex))
		return false;
	if (ip->ipv4)
		return true;
	return load(hook, ip->upper_offset, &type, sizeof(type)) &&
	       ((type >= MLD_QUERY && type <= MLD_DONE) || type == MLD2_REPORT);
}

static __always_inline bool is_for_agent(struct hook hook, struct packet *pkt)
{
	const struct control_settings *config;
	struct ip *ip = &pkt->ip;
	u32 zero = 0;
	struct {
		struct udphdr udp;
		__be32 magic;
	} start;

	if (ip->upper_header != IPPROTO_UDP || !(config = control_config.lookup(&zero)) ||
	    !config->channel_port || !load(hook, ip->upper_offset, &start, sizeof(start)) ||
	    start.udp.dest != config->channel_port || start.magic != bpf_htonl(CHANNEL_MAGIC) ||
	    is_ipv4_fragment(ip))
		return false;
	if (address_is_multicast(&ip->dst, ip->ipv4))
		return !address_is_routed_group(&ip->dst, ip->ipv4);
	return is_own_address(&ip->dst) || find_access_network(&ip->dst);
}

static __always_inline bool control_matches(struct hook hook, struct packet *pkt)
{
	return is_membership(hook, pkt) || is_for_agent(hook, pkt);
}

/* The router is a host too, so its stack also gets IGMP and MLD. */
int tc_control(struct __sk_buff *skb)
{
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_CONTROL))
		return TC_ACT_UNSPEC;
	count_packet(&trip, call_subprogram(tc_deliver_message, skb));
	return message_class(trip.pkt) == MESSAGE_MEMBERSHIP ? TC_ACT_UNSPEC : TC_ACT_SHOT;
}
