/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What only the kernel can judge: IPsec policies, and routing rules that choose by more than a
 * route lookup is told. The agent reads both, and lists the destinations that they claim. A copy
 * for such a destination is handed to the kernel, which treats it as it does any other packet.
 *
 * The agent hears of a change a moment after it has taken effect, and it may not be running at all.
 * So the programs also watch the kernel's own counts of policies and of changes to rules. While
 * those differ from what the agent last saw, every destination counts as claimed.
 */
#pragma once

#include "parse.h"

/* Far less than it takes a command that changes a policy to return to its shell. */
#define WATCH_INTERVAL (NSEC_PER_MSEC / 10)

/* bcc would put an older helper in this one's place on some kernels. */
#define read_kernel ((long (*)(void *, u32, u64))BPF_FUNC_probe_read_kernel)

enum {
	WATCHED_WORDS = 8,
};

/* What the kernel's policy has to say about a destination, as bits. */
enum claim {
	CLAIM_ROUTE = 1, /* the kernel must route every copy for it */
	CLAIM_GUARD = 2, /* and its datagrams may not leave hidden in a list for another address */
	CLAIM_INBOUND = 4, /* a packet for it may have to arrive under IPsec */
};

/* A 32-bit word in the kernel's `struct net`, or in a structure that it points to. */
struct watched_word {
	u32 pointer_offset; /* 0 if the word is in `struct net` itself */
	u32 offset; /* 0 for an entry that is not in use */
};

/* The agent writes the offsets, which it has from the kernel's type information. */
struct policy_watch {
	u32 device_offset; /* of `dev` in `struct sk_buff` */
	u32 net_offset; /* of `nd_net` in `struct net_device` */
	struct watched_word words[WATCHED_WORDS];

	/* From tc_stamp_policy(). */
	u64 net;
	u64 stamp;
};

struct known_policy {
	u64 stamp; /* as it was just before the agent read the policy */
	bool has_claims;
	bool has_inbound; /* some IPsec policy is about packets that arrive */
	bool routes_by_origin; /* some rule chooses by the source, or by the port of arrival */
};

/* A source prefix, behind 128 bits that must match exactly. */
struct source_key {
	u32 length;
	__be32 scope[4];
	__be32 source[4];
};

BPF_ARRAY(policy_watches, struct policy_watch, 1);
BPF_ARRAY(known_policies, struct known_policy, 1);
BPF_LPM_TRIE(claims, struct prefix, u8, MAX_PREFIXES);

/* The scope is an address of this router. 1 if the source may reach it only under IPsec. */
BPF_LPM_TRIE(ipsec_demands, struct source_key, u8, MAX_PREFIXES);

/* The scope starts with the request number (reqid) of a security association, or with 0 for any.
 * A policy lets these sources arrive through that association.
 */
BPF_LPM_TRIE(ipsec_sources, struct source_key, u8, MAX_PREFIXES);

/* A digest of the watched words. A word that cannot be read counts as 0. */
static __always_inline u64 policy_stamp(const struct policy_watch *watch)
{
	u64 stamp = 0;

	for (int i = 0; i < WATCHED_WORDS && watch->words[i].offset; i++) {
		u64 base = watch->net;
		u32 word = 0;

		if (watch->words[i].pointer_offset)
			read_kernel(&base, sizeof(base), base + watch->words[i].pointer_offset);
		read_kernel(&word, sizeof(word), base + watch->words[i].offset);
		stamp = (stamp + word) * GOLDEN_RATIO;
	}
	return stamp;
}

/* Only the agent runs this, on a made-up packet that belongs to its network namespace. */
int tc_stamp_policy(struct __sk_buff *skb)
{
	u64 device = 0, net = 0;
	struct policy_watch *watch;
	u32 zero = 0;

	watch = policy_watches.lookup(&zero);
	if (!watch)
		return 0;
	read_kernel(&device, sizeof(device), (u64)skb + watch->device_offset);
	read_kernel(&net, sizeof(net), device + watch->net_offset);
	watch->net = net;
	watch->stamp = policy_stamp(watch);
	return 0;
}

static __always_inline bool has_source(const u8 *found)
{
	return found && *found;
}

/* Judges the packet's outermost header by the IPsec policies for what arrives. */
static __always_inline void judge_arrival(struct hook hook, struct packet *pkt)
{
	struct source_key key = { 256 };
	struct bpf_xfrm_state association;
	struct ip outer;

	if (!parse_ip(hook, pkt->ip.ipv4, ETH_HLEN, &outer))
		return;
	__builtin_memcpy(key.source, &outer.src, sizeof(outer.src));
	if (hook.backend == BACKEND_TC &&
	    !bpf_skb_get_xfrm_state(hook.ctx, 0, &association, sizeof(association), 0)) {
		pkt->is_vouched_for = has_source(ipsec_sources.lookup(&key));
		key.scope[0] = association.reqid;
		pkt->is_vouched_for |= has_source(ipsec_sources.lookup(&key));
	}
	__builtin_memcpy(key.scope, &outer.dst, sizeof(outer.dst));
	pkt->lacks_protection = !pkt->is_vouched_for && has_source(ipsec_demands.lookup(&key));
}

/* Brings this CPU's view of the policy up to date, and applies it to the packet in hand. */
static __always_inline int consult_policy(struct hook hook)
{
	const struct settings *router;
	const struct known_policy *known;
	const struct policy_watch *watch;
	struct packet *pkt = current_packet();
	struct policy_view *view;
	u32 zero = 0;

	if (!pkt || !(router = settings.lookup(&zero)) || !(known = known_policies.lookup(&zero)) ||
	    !(watch = policy_watches.lookup(&zero)))
		return 0;
	view = &pkt->policy;
	if (view->until <= pkt->now || view->epoch != router->epoch) {
		view->epoch = READ_ONCE(router->epoch);
		view->until = pkt->now + WATCH_INTERVAL;
		view->is_stale = policy_stamp(watch) != known->stamp;
		view->has_claims = known->has_claims || view->is_stale;
		view->has_inbound = known->has_inbound;
		view->routes_by_origin = known->routes_by_origin || view->is_stale;
	}

	pkt->is_vouched_for = pkt->lacks_protection = false;
	if (view->has_inbound && (pkt->looped || pkt->was_split))
		pkt->is_vouched_for = pkt->was_vouched_for; /* it was judged as it came in */
	else if (view->has_inbound)
		judge_arrival(hook, pkt);
	pkt->epoch = view->epoch << 2 | view->is_stale << 1 | pkt->is_vouched_for;
	return 0;
}

TC_SUBPROGRAM(consult_policy)
XDP_SUBPROGRAM(consult_policy)

/* Most packets on most routers find that the last packet's answers still hold. */
static __always_inline void follow_policy(struct hook hook, struct packet *pkt, u16 epoch)
{
	const struct policy_view *view = &pkt->policy;

	if (any(expired(view->until, pkt->now) | (view->epoch ^ epoch) | view->has_inbound))
		call_on_hook(consult_policy, hook);
}

/* The bits of `enum claim`. */
static __always_inline u8 claims_on(const struct packet *pkt, const struct address *destination)
{
	struct prefix prefix;
	const u8 *found;

	host_prefix(&prefix, destination);
	found = claims.lookup(&prefix);
	return (found ? *found : 0) | pkt->policy.is_stale * (CLAIM_ROUTE | CLAIM_GUARD);
}
