/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* CCSM's ASR: who may send to a group, who gets it, and the mapping from MSI to MGI.
 *
 * Each receiver gets a frame to its own Ethernet address (RFC 6085), so a host with no
 * token gets nothing, even beside one that has.
 */
#pragma once

#include "carried.h"

enum {
	CCSM_MAX_ENTRIES = 131072,
	CCSM_MAX_TREES = 4, /* of one MSI */
	CCSM_PAGE = 64,
	CCSM_MAX_PAGES = 8,

	CCSM_UP = 1, /* a flag: on its way to the root */
};

struct ccsm_header {
	struct carried_header fixed;
	__be64 mgi;
};

struct ccsm_host {
	u32 ifindex;
	u16 mac[3];
	u16 zero;
};

/* The trees that a source's packets enter: none while the group has no receiver elsewhere. */
struct ccsm_ingress {
	u64 count;
	__be64 mgis[CCSM_MAX_TREES];
};

struct ccsm_page_key {
	struct address msi;
	u64 page;
};

struct ccsm_page {
	u32 count;
	u32 is_last;
	struct ccsm_host hosts[CCSM_PAGE];
};

BPF_LPM_TRIE(ccsm_ranges, struct prefix, u8, MAX_PREFIXES);
BPF_F_TABLE("hash", struct channel, struct ccsm_host, ccsm_sources, CCSM_MAX_ENTRIES,
	    BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct address, struct ccsm_ingress, ccsm_ingresses, CCSM_MAX_ENTRIES,
	    BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", struct ccsm_page_key, struct ccsm_page, ccsm_receivers, CCSM_MAX_ENTRIES,
	    BPF_F_NO_PREALLOC);

/* The mapping of the packet in hand, since the agent may replace it at any time. */
BPF_PERCPU_ARRAY(ccsm_entering, struct ccsm_ingress, 1);

static __always_inline struct ccsm_ingress *current_ccsm_ingress(void)
{
	u32 zero = 0;

	return ccsm_entering.lookup(&zero);
}

static __always_inline bool ccsm_claims(const struct ip *ip)
{
	struct prefix prefix;

	host_prefix(&prefix, &ip->dst);
	return ccsm_ranges.lookup(&prefix);
}

static __always_inline const struct ccsm_page *ccsm_page(const struct address *msi, u64 page)
{
	struct ccsm_page_key key = { *msi, page };

	return ccsm_receivers.lookup(&key);
}

/* For a native packet. The source must be where it joined. */
int tc_ccsm_check_source(struct __sk_buff *skb)
{
	struct packet *pkt = current_packet();
	const struct ccsm_host *host;
	struct channel channel;

	if (!pkt)
		return OUTCOME_INTERNAL_ERROR;
	channel = (struct channel){ pkt->ip.dst, pkt->ip.src };
	host = ccsm_sources.lookup(&channel);
	if (!host || host->ifindex != pkt->ifindex ||
	    mac_difference(host->mac, source_mac(&pkt->macs)))
		return OUTCOME_NOT_A_SOURCE;
	if (!ccsm_ingresses.lookup(&pkt->ip.dst) && !ccsm_page(&pkt->ip.dst, 0))
		return OUTCOME_NO_LISTENERS; /* case 4 of section 3.5.3 */
	return PROCEED;
}

static __always_inline u32 ccsm_room(void)
{
	const struct carried_settings *config = carried_settings();

	return config ? config->mtu - sizeof(struct ip6) - sizeof(struct ccsm_header) : 0;
}

/* The argument is one of the mapping's trees. */
int tc_ccsm_enter(struct __sk_buff *skb)
{
	const struct ccsm_ingress *ingress = current_ccsm_ingress();
	struct trip trip;
	u64 index;

	if (!ingress || !tc_resume(&trip, skb))
		return OUTCOME_INTERNAL_ERROR;
	index = trip.pkt->argument;
	opaque(index);
	*(struct ccsm_header *)trip.plan->heads =
		(struct ccsm_header){ { .format = FORMAT_CCSM, .flags = CCSM_UP },
				      ingress->mgis[index % CCSM_MAX_TREES] };
	return carried_enter(&trip, &trip.settings->address, sizeof(struct ccsm_header),
			     index ? 0 : FROM_EDGE);
}

/* Sends `pkt->inner` into each of its trees. The first packet also serves the receivers here,
 * so there is one even with no tree.
 */
int tc_ccsm_start(struct __sk_buff *skb)
{
	struct ccsm_ingress *ingress = current_ccsm_ingress();
	struct packet *pkt = current_packet();
	const struct ccsm_ingress *found;
	enum outcome outcome = PROCEED;

	if (!ingress || !pkt)
		return OUTCOME_INTERNAL_ERROR;
	found = ccsm_ingresses.lookup(&pkt->inner.dst);
	*ingress = found ? *found : (struct ccsm_ingress){ 1 };
	for (u32 i = 0; i < CCSM_MAX_TREES && i < READ_ONCE(ingress->count) && !outcome; i++) {
		pkt->argument = i;
		outcome = call_subprogram(tc_ccsm_enter, skb);
	}
	return outcome;
}
