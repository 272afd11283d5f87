/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Hands the agent its messages, within a limit for each port: IGMP and MLD on
 * edge ports, and what other agents send to all routers, to this one, or to a
 * host on one of its access networks.
 */
#include "emit_tc.h"
#include "groups.h"
#include "stash.h"

#define CHANNEL_MAGIC 0x66637374 /* "fcst" */
#define MLD_QUERY 130
#define MLD_DONE 132
#define MLD2_REPORT 143

struct control_settings {
	__be16 channel_port; /* 0 if this router has no key */
};

/* Each has its own limit, so that a flood of one does not cost a router its neighbours. */
enum message_class {
	MESSAGE_MEMBERSHIP,
	MESSAGE_TO_LINK,
	MESSAGE_ROUTED,
};

struct message_source {
	u32 ifindex;
	u32 class;
};

BPF_ARRAY(control_config, struct control_settings, 1);
BPF_TABLE("lru_hash", struct message_source, u64, messages_spent, 1024);
BPF_RINGBUF_OUTPUT(messages, 256);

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

static __always_inline enum message_class message_class(const struct ip *ip)
{
	if (ip->upper_header != IPPROTO_UDP)
		return MESSAGE_MEMBERSHIP;
	return address_is_multicast(&ip->dst, ip->ipv4) ? MESSAGE_TO_LINK : MESSAGE_ROUTED;
}

static __always_inline bool admit_message(struct trip *trip)
{
	struct message_source source = { trip->pkt->ifindex, message_class(&trip->pkt->ip) };
	u64 fresh = 0, *spent;

	messages_spent.insert(&source, &fresh);
	spent = messages_spent.lookup(&source);
	return spent && take(spent, &trip->settings->messages, trip->pkt->now, 1);
}

/* The record is the interface, and then the frame. */
static __always_inline enum outcome control_deliver(struct trip *trip)
{
	u64 len = trip->pkt->frame_len;
	struct stash *stash;

	if (!admit_message(trip))
		return OUTCOME_RATE_LIMITED;
	if (!(stash = stash_frame(trip->hook, 0, len)) || !check_len(&len, MAX_STASHED))
		return OUTCOME_TOO_BIG;
	stash->ifindex = trip->pkt->ifindex;
	if (messages.ringbuf_output(stash, sizeof(stash->ifindex) + len, 0))
		return OUTCOME_QUEUE_FULL;
	return OUTCOME_TO_AGENT;
}

/* The router is a host too, so its stack also gets IGMP and MLD. */
int tc_control(struct __sk_buff *skb)
{
	struct trip trip;

	if (!tc_begin(&trip, skb, PROTOCOL_CONTROL))
		return TC_ACT_UNSPEC;
	count_packet(&trip, control_deliver(&trip));
	return message_class(&trip.pkt->ip) == MESSAGE_MEMBERSHIP ? TC_ACT_UNSPEC : TC_ACT_SHOT;
}
