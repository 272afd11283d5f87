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
#define IP4_OPTION_END 0
#define IP4_OPTION_NOOP 1
#define IP4_OPTION_COPIED 0x80

enum {
	MAX_PIECES = 64,
	MAX_IP4_OPTIONS = 40,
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
	u32 options_len; /* of IPv4's options or IPv6's Hop-by-Hop header, which every piece has */
	u8 option_type; /* see tc_cut_blank_options() */
	u8 option_left;
	u8 next_header;
	bool more; /* the packet itself is not the last of its datagram */
};

BPF_PERCPU_ARRAY(cutters, struct cutter, 1);

static __always_inline struct cutter *current_cutter(void)
{
	u32 zero = 0;

	return cutters.lookup(&zero);
}

static __always_inline u32 piece_header_len(const struct ip *ip)
{
	return ip->upper_offset - ETH_HLEN + (ip->ipv4 ? 0 : sizeof(struct fragment_header));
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
 * headers. False for a packet that is too long, or that has a routing header.
 */
static __always_inline bool cut_begin(struct hook hook, struct cutter *cutter, const struct ip *ip,
				      u32 longest)
{
	u32 room = (longest - piece_header_len(ip)) & ~7, len, pieces;
	struct stash *stash;

	cutter->ip = *ip;
	cutter->options_len = ip->upper_offset - ETH_HLEN - ip_header_len(ip->ipv4);
	if ((!ip->ipv4 && ip->upper_header == IPPROTO_ROUTING) ||
	    longest <= piece_header_len(ip) + 8 || !cut_describe(hook, cutter) ||
	    !(stash = stash_frame(hook, 0, ip->end)))
		return false;

	/* The hop limit is read from the packet, because keep_ttl() may have raised that of `ip`. */
	if (READ_ONCE(ip->ipv4)) {
		cutter->ip.hop_limit = stash->bytes[ETH_HLEN + offsetof(struct ip4, ttl)];
	} else {
		cutter->ip.hop_limit = stash->bytes[ETH_HLEN + offsetof(struct ip6, hop_limit)];
		if (cutter->options_len) /* the Hop-by-Hop header starts with its next header */
			stash->bytes[ETH_HLEN + sizeof(struct ip6)] = IPPROTO_FRAGMENT;
	}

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

/* Only the first piece has every IPv4 option. In the stash, this turns those that the other
 * pieces are not to repeat into padding, so that all the headers have one length.
 */
int tc_cut_blank_options(struct __sk_buff *skb)
{
	struct cutter *cutter = current_cutter();
	struct stash *stash = current_stash();

	if (!cutter || !stash)
		return false;
	cutter->option_left = 0;
	for (u64 i = 0; i < MAX_IP4_OPTIONS && i < READ_ONCE(cutter->options_len); i++) {
		u8 *byte = &stash->bytes[ETH_HLEN + sizeof(struct ip4) + i];

		if (!READ_ONCE(cutter->option_left)) {
			cutter->option_type = byte[0];
			cutter->option_left = byte[0] > IP4_OPTION_NOOP ? byte[1] : 1;
		}
		if (READ_ONCE(cutter->option_type) == IP4_OPTION_END)
			break;
		if (!(READ_ONCE(cutter->option_type) & IP4_OPTION_COPIED))
			byte[0] = IP4_OPTION_NOOP;
		cutter->option_left = READ_ONCE(cutter->option_left) - 1;
	}
	return true;
}

/* Fills the gap that follows a piece's fixed header, and makes an IPv4 header cover it. */
int tc_cut_add_options(struct __sk_buff *skb)
{
	struct cutter *cutter = current_cutter();
	__be32 header[(sizeof(struct ip4) + MAX_IP4_OPTIONS) / 4] = {};
	struct ip4 *fixed = (void *)header;
	u64 at, len;

	if (!cutter)
		return false;
	at = ETH_HLEN + ip_header_len(cutter->ip.ipv4);
	if (!unstash(skb, at, at, cutter->options_len))
		return false;
	if (!READ_ONCE(cutter->ip.ipv4))
		return true;

	len = sizeof(*fixed) + cutter->options_len;
	if (!check_len(&len, sizeof(header)) || bpf_skb_load_bytes(skb, ETH_HLEN, header, len))
		return false;
	fixed->version_and_length = IP4_PLAIN + cutter->options_len / 4;
	fixed->check = 0;
	fixed->check = ~fold(bpf_csum_diff(NULL, 0, header, sizeof(header), 0));
	return !bpf_skb_store_bytes(skb, ETH_HLEN, fixed, sizeof(*fixed), 0) &&
	       call_subprogram(tc_cut_blank_options, skb);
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
	head = ETH_HLEN + piece_header_len(ip);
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
		hop.next_header = cutter->options_len ? IPPROTO_HOPOPTS : IPPROTO_FRAGMENT;
		if (bpf_skb_store_bytes(skb, head - sizeof(header), &header, sizeof(header), 0))
			return false;
	}
	return rewrite_ip(tc_frame(skb), ETH_HLEN, ip, hop) &&
	       (!READ_ONCE(cutter->options_len) || call_subprogram(tc_cut_add_options, skb));
}
