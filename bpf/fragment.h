/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Cuts a native packet into IP fragments, which its receivers put together as
 * they would the source's own (RFC 791, and RFC 8200, section 4.5). The packet
 * may be a fragment already.
 */
#pragma once

#include "rewrite.h"
#include "stash.h"

#define IP6_MORE_FRAGMENTS 0x0001
#define IP6_OFFSET 0xfff8

enum {
	MAX_PIECES = 64,
};

struct fragment_header {
	u8 next_header;
	u8 reserved;
	__be16 offset_and_flags;
	__be32 id;
};

struct cutter {
	struct ip ip;
	u32 start; /* of the data, in the stash */
	u32 at;
	u32 size;
	u32 id;
	u32 last_id; /* runs on from a random start */
	u32 first_offset; /* of the data, in its datagram */
	u8 next_header;
	bool more; /* the packet itself is not the last of its datagram */
};

BPF_PERCPU_ARRAY(cutters, struct cutter, 1);

static __always_inline struct cutter *current_cutter(void)
{
	u32 zero = 0;

	return cutters.lookup(&zero);
}

static __always_inline u32 piece_header_len(bool ipv4)
{
	return ipv4 ? sizeof(struct ip4) : sizeof(struct ip6) + sizeof(struct fragment_header);
}

/* A packet that was not to be fragmented may have any ID, so it gets one of ours. */
static __always_inline bool cut_describe(struct hook hook, struct cutter *cutter)
{
	const struct ip *ip = &cutter->ip;
	struct fragment_header header;

	cutter->last_id = (cutter->last_id ?: bpf_get_prandom_u32()) + 1;
	cutter->id = cutter->last_id;
	cutter->start = ip->upper_offset;
	cutter->next_header = ip->upper_header;
	cutter->first_offset = 0;
	cutter->more = false;

	if (is_ipv4_fragment(ip)) {
		cutter->id = ip->id;
		cutter->first_offset = (bpf_ntohs(ip->fragment) & IP4_OFFSET) * 8;
		cutter->more = ip->fragment & bpf_htons(IP4_MORE_FRAGMENTS);
	} else if (!ip->ipv4 && ip->upper_header == IPPROTO_FRAGMENT) {
		if (!load(hook, ip->upper_offset, &header, sizeof(header)))
			return false;
		cutter->id = header.id;
		cutter->start += sizeof(header);
		cutter->next_header = header.next_header;
		cutter->first_offset = bpf_ntohs(header.offset_and_flags) & IP6_OFFSET;
		cutter->more = header.offset_and_flags & bpf_htons(IP6_MORE_FRAGMENTS);
	}
	return true;
}

/* Prepares pieces of about one size, and of at most `longest` bytes with their
 * headers. False for a packet with headers that every piece would have to repeat.
 */
static __always_inline bool cut_begin(struct hook hook, struct cutter *cutter, const struct ip *ip,
				      u32 longest)
{
	u32 room = (longest - piece_header_len(ip->ipv4)) & ~7, len, pieces;

	cutter->ip = *ip;
	if (ip->upper_offset != ETH_HLEN + ip_header_len(ip->ipv4) ||
	    (!ip->ipv4 && ip->upper_header == IPPROTO_ROUTING) ||
	    longest <= piece_header_len(ip->ipv4) + 8 || !cut_describe(hook, cutter) ||
	    !stash_frame(hook, 0, ip->end))
		return false;

	len = ip->end - cutter->start;
	pieces = (len + room - 1) / room;
	cutter->size = ((len + pieces - 1) / pieces + 7) & ~7;
	cutter->at = cutter->start;
	return pieces <= MAX_PIECES && cutter->first_offset + len <= 0xffff;
}

static __always_inline bool cut_more(const struct cutter *cutter)
{
	return READ_ONCE(cutter->at) < READ_ONCE(cutter->ip.end);
}

/* Makes the frame the next piece, but for its Ethernet header. */
int tc_cut_next(struct __sk_buff *skb)
{
	struct cutter *cutter = current_cutter();
	struct fragment_header header;
	u32 offset, len, head;
	struct hop hop;
	struct ip *ip;
	bool more;

	if (!cutter)
		return false;
	ip = &cutter->ip;
	head = ETH_HLEN + piece_header_len(ip->ipv4);
	len = smaller(ip->end - cutter->at, cutter->size);
	offset = cutter->first_offset + cutter->at - cutter->start;
	if (bpf_skb_change_tail(skb, head + len, 0) || !unstash(skb, head, cutter->at, len))
		return false;
	cutter->at += len;
	more = cut_more(cutter) || cutter->more;

	hop = (struct hop){
		&ip->src,      &ip->dst,	 head + len - ETH_HLEN, cutter->next_header,
		ip->hop_limit, ip->traffic_class
	};
	if (ip->ipv4) {
		ip->id = cutter->id;
		ip->fragment = bpf_htons(offset / 8 | (more ? IP4_MORE_FRAGMENTS : 0));
	} else {
		header = (struct fragment_header){ cutter->next_header, 0, bpf_htons(offset | more),
						   cutter->id };
		hop.next_header = IPPROTO_FRAGMENT;
		if (bpf_skb_store_bytes(skb, head - sizeof(header), &header, sizeof(header), 0))
			return false;
	}
	return rewrite_ip(tc_frame(skb), ETH_HLEN, ip, hop);
}
