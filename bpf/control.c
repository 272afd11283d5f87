/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Picks out the agent's messages: IGMP and MLD on edge ports, and what other agents
 * send to all routers, to this one, or to a host on one of its access networks.
 */
#include "emit_tc.h"
#include "groups.h"
#include "messages.h"

#define CHANNEL_ECHO 0x0107 /* the version and the kind */
#define CHANNEL_ECHO_ANSWER 0x0108
#define CHANNEL_MEMBER_JOIN 0x010d
#define CHANNEL_MEMBER_LEAVE 0x010e
#define MLD_QUERY 130
#define MLD_DONE 132
#define MLD2_REPORT 143

struct control_settings {
	__be16 channel_port; /* 0 if this router has no key */
};

BPF_ARRAY(control_config, struct control_settings, 1);

/* MLD may stand behind more headers than the Hop-by-Hop one, and the agent reads through them.
 * No data is mistaken for it, since the source is one that cannot leave its link.
 */
static __always_inline bool may_hide_mld(const struct ip *ip)
{
	return ip->next_header == IPPROTO_HOPOPTS && !address_is_routable(&ip->src, false) &&
	       (ip->upper_header == IPPROTO_DSTOPTS || ip->upper_header == IPPROTO_FRAGMENT);
}

static __always_inline bool is_membership(struct hook hook, struct packet *pkt)
{
	struct ip *ip = &pkt->ip;
	u8 type;

	if (ip->ipv4)
		return ip->upper_header == IPPROTO_IGMP && find_edge_port(pkt->ifindex);
	if (may_hide_mld(ip))
		return find_edge_port(pkt->ifindex);
	if (ip->upper_header != IPPROTO_ICMPV6 || !find_edge_port(pkt->ifindex))
		return false;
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

/* The version and the kind of a message for the agent, or 0. */
static __always_inline u16 channel_kind(struct hook hook, const struct packet *pkt, u32 offset)
{
	__be16 kind;

	return pkt->ip.upper_header == IPPROTO_UDP && load(hook, offset, &kind, sizeof(kind)) ?
		       bpf_ntohs(kind) :
		       0;
}

static __always_inline bool may_echo(struct packet *pkt)
{
	return !pkt->ip.ipv4 && !pkt->to_group_mac && is_core_port(pkt->ifindex) &&
	       is_own_address(&pkt->ip.dst);
}

/* Shows a neighbour that this router forwards, whether or not its agent runs. */
static __always_inline enum outcome answer_echo(struct trip *trip, u32 offset)
{
	__be16 echo = bpf_htons(CHANNEL_ECHO), answer = bpf_htons(CHANNEL_ECHO_ANSWER);
	struct address addresses[2] = { trip->pkt->ip.dst, trip->pkt->ip.src };
	struct __sk_buff *skb = trip->hook.ctx;
	const struct packet *pkt = trip->pkt;
	struct mac_pair macs;

	if (!admit_message(trip))
		return OUTCOME_RATE_LIMITED;
	set_macs(&macs, source_mac(&pkt->macs), &pkt->macs);
	if (bpf_skb_store_bytes(skb, 0, &macs, sizeof(macs), 0) ||
	    bpf_skb_store_bytes(skb, ETH_HLEN + offsetof(struct ip6, src), addresses,
				sizeof(addresses), 0) ||
	    bpf_skb_store_bytes(skb, offset, &answer, sizeof(answer), 0) ||
	    bpf_l4_csum_replace(skb, pkt->ip.upper_offset + offsetof(struct udphdr, check), echo,
				answer, sizeof(echo) | BPF_F_MARK_MANGLED_0))
		return OUTCOME_INTERNAL_ERROR;
	return bpf_clone_redirect(skb, pkt->ifindex, 0) ? OUTCOME_QUEUE_FULL : OUTCOME_DISCOVERY;
}

/* The router is a host too, so its stack also gets IGMP and MLD. */
int tc_control(struct __sk_buff *skb)
{
	struct trip trip;
	u32 kind_offset;
	u16 kind;

	if (!tc_begin(&trip, skb, PROTOCOL_CONTROL))
		return TC_ACT_UNSPEC;
	kind_offset = trip.pkt->ip.upper_offset + sizeof(struct udphdr) + sizeof(__be32);
	kind = channel_kind(trip.hook, trip.pkt, kind_offset);
	trip.pkt->is_controlled = kind == CHANNEL_MEMBER_JOIN || kind == CHANNEL_MEMBER_LEAVE;
	if (kind == CHANNEL_ECHO && may_echo(trip.pkt))
		return tc_finish(&trip, answer_echo(&trip, kind_offset));
	count_packet(&trip, call_subprogram(tc_deliver_message, skb));
	return message_class(trip.pkt) == MESSAGE_MEMBERSHIP ? TC_ACT_UNSPEC : TC_ACT_SHOT;
}
