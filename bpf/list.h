/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* An explicit list of destinations and their ports, as a packet carries it. */
#pragma once

#include "parse.h"

enum {
	MAX_ENTRIES = 128,
	SEEN_BITS = 10,
};

/* A Destination Options header that opens with the ports (RFC 5058, 9.3.2). */
struct ports_header {
	u8 next_header;
	u8 length;
	u8 option_type;
	u8 option_len;
};

struct list {
	struct address addresses[MAX_ENTRIES];
	__be16 ports[MAX_ENTRIES];
	u64 seen[(1 << SEEN_BITS) / 64];
	struct bitmap live; /* the entries that still count */
	u64 count;
	u64 cursor; /* for a subprogram */
	u32 offset; /* of the addresses, from the IP header */
	u8 ipv4;
};

BPF_PERCPU_ARRAY(lists, struct list, 1);

static __always_inline struct list *current_list(void)
{
	u32 zero = 0;

	return lists.lookup(&zero);
}

static __always_inline struct address *list_address(struct list *list, u64 index)
{
	opaque(index);
	return &list->addresses[index % MAX_ENTRIES];
}

/* Is there an entry at the cursor? */
static __always_inline bool list_next(const struct list *list)
{
	return READ_ONCE(list->cursor) < READ_ONCE(list->count);
}

static __always_inline __be16 list_port(const struct list *list, u64 index)
{
	opaque(index);
	return list->ports[index % MAX_ENTRIES];
}

static __always_inline u32 address_len(bool ipv4)
{
	return ipv4 ? sizeof(__be32) : sizeof(struct address);
}

/* IPv4 addresses are read in as they stand, and spread out from the last. */
static __always_inline void spread_ipv4(struct list *list)
{
	const __be32 *packed = (const __be32 *)list->addresses;

	for (u64 i = 0; i < MAX_ENTRIES && i < READ_ONCE(list->count); i++) {
		u64 index = READ_ONCE(list->count) - 1 - i;

		opaque(index);
		address_from_ipv4(list_address(list, index),
				  READ_ONCE(packed[index % MAX_ENTRIES]));
	}
}

static __always_inline enum outcome parse_addresses(struct hook hook, const struct packet *pkt,
						    u32 offset, u64 count, bool ipv4,
						    struct list *list)
{
	list->count = count;
	list->ipv4 = ipv4;
	list->offset = offset - pkt->ip.offset;
	if (!load_up_to(hook, pkt, offset, list->addresses, count * address_len(ipv4),
			sizeof(list->addresses)))
		return OUTCOME_TRUNCATED;
	if (ipv4)
		spread_ipv4(list);
	return PROCEED;
}

static __always_inline bool load_ports(struct hook hook, const struct packet *pkt, u32 offset,
				       struct list *list)
{
	return load_up_to(hook, pkt, offset, list->ports, list->count * sizeof(__be16),
			  sizeof(list->ports));
}

/* Reads one port per address, and moves `offset` on to the UDP header. */
static __always_inline enum outcome parse_ports(struct hook hook, const struct packet *pkt,
						u32 *offset, u8 option_type, struct list *list)
{
	u64 len = list->count * sizeof(__be16);
	struct ports_header header;

	if (!load_payload(hook, pkt, *offset, &header, sizeof(header)))
		return OUTCOME_TRUNCATED;
	if (header.next_header != IPPROTO_UDP)
		return OUTCOME_BAD_HEADER;
	if (header.option_type != option_type || header.option_len != len ||
	    ext_header_len(header.length) != (sizeof(header) + len + 7) / 8 * 8)
		return OUTCOME_BAD_PORTS;
	if (!load_ports(hook, pkt, *offset + sizeof(header), list))
		return OUTCOME_TRUNCATED;
	*offset += ext_header_len(header.length);
	return PROCEED;
}

/* Does the entry at the cursor repeat a live one? */
static __always_inline int listed_before(struct hook hook)
{
	struct list *list = current_list();

	for (u64 i = 0; list && i < MAX_ENTRIES && i < READ_ONCE(list->cursor); i++)
		if (!any(address_difference(&list->addresses[i],
					    list_address(list, READ_ONCE(list->cursor))) |
			 (~READ_ONCE(list->live.word[i / 64]) & bitmap_bit(i))))
			return true;
	return false;
}

TC_SUBPROGRAM(listed_before)
XDP_SUBPROGRAM(listed_before)

/* The filter spares most entries the search. */
static __always_inline int check_chunk(struct hook hook)
{
	struct list *list = current_list();

	if (!list)
		return OUTCOME_INTERNAL_ERROR;
	for (int i = 0; i < CHUNK && list_next(list); i++, list->cursor++) {
		const struct address *address = list_address(list, READ_ONCE(list->cursor));
		u64 hash = address_hash(address) >> (64 - SEEN_BITS);
		u64 bit = 1ULL << (hash % 64);
		u64 *seen = &list->seen[hash / 64];

		if (!bitmap_has(&list->live, READ_ONCE(list->cursor)))
			continue;
		if (!address_is_routable(address, READ_ONCE(list->ipv4)))
			return OUTCOME_BAD_ADDRESS;
		if ((*seen & bit) && call_on_hook(listed_before, hook))
			return OUTCOME_REPEATED_ADDRESS;
		*seen |= bit;
	}
	return PROCEED;
}

TC_SUBPROGRAM(check_chunk)
XDP_SUBPROGRAM(check_chunk)

/* A live address may stand once, whatever its ports: a list cannot aim several
 * copies at one host.
 */
static __always_inline enum outcome check_addresses(struct hook hook, struct list *list)
{
	enum outcome outcome = PROCEED;

	__builtin_memset(list->seen, 0, sizeof(list->seen));
	list->cursor = 0;
	for (int i = 0; i < MAX_ENTRIES / CHUNK && !outcome && list_next(list); i++)
		outcome = call_on_hook(check_chunk, hook);
	return outcome;
}
