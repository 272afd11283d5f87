/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* An explicit list of destinations and their ports, as a packet carries it. */
#pragma once

#include "parse.h"

enum {
	MAX_ENTRIES = 64,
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
	u64 count;
};

BPF_PERCPU_ARRAY(lists, struct list, 1);

static __always_inline struct list *current_list(void)
{
	u32 zero = 0;

	return lists.lookup(&zero);
}

/* The count, in a form that Linux 6.1's verifier knows not to be 0. */
static __always_inline u64 list_count(const struct list *list)
{
	u64 last = (READ_ONCE(list->count) - 1) % MAX_ENTRIES;

	opaque(last);
	return last + 1;
}

static __always_inline enum outcome parse_addresses(struct hook hook, const struct packet *pkt,
						    u32 offset, u64 count, struct list *list)
{
	if (count < 1 || count > MAX_ENTRIES)
		return OUTCOME_BAD_LENGTH;
	list->count = count;
	if (!load_payload(hook, pkt, offset, list->addresses,
			  list_count(list) * sizeof(struct address)))
		return OUTCOME_TRUNCATED;
	return PROCEED;
}

/* Reads one port per address, and moves `offset` on to the UDP header. */
static __always_inline enum outcome parse_ports(struct hook hook, const struct packet *pkt,
						u32 *offset, u8 option_type, struct list *list)
{
	u64 len = list_count(list) * sizeof(__be16);
	struct ports_header header;

	if (!load_payload(hook, pkt, *offset, &header, sizeof(header)))
		return OUTCOME_TRUNCATED;
	if (header.next_header != IPPROTO_UDP)
		return OUTCOME_BAD_HEADER;
	if (header.option_type != option_type || header.option_len != len ||
	    ext_header_len(header.length) != (sizeof(header) + len + 7) / 8 * 8)
		return OUTCOME_BAD_PORTS;
	if (!load_payload(hook, pkt, *offset + sizeof(header), list->ports, len))
		return OUTCOME_TRUNCATED;
	*offset += ext_header_len(header.length);
	return PROCEED;
}

static __always_inline bool listed_before(const struct list *list, u64 index)
{
	for (u64 i = 0; i < index; i++)
		if (address_equal(&list->addresses[i], &list->addresses[index]))
			return true;
	return false;
}

/* An address may stand once, whatever its ports: a list cannot aim several
 * copies at one host. The filter spares most entries the search.
 */
static __always_inline enum outcome check_addresses(struct list *list)
{
	__builtin_memset(list->seen, 0, sizeof(list->seen));
	for (u64 i = 0; i < MAX_ENTRIES && i < READ_ONCE(list->count); i++) {
		u64 hash = address_hash(&list->addresses[i]) >> (64 - SEEN_BITS);
		u64 bit = 1ULL << (hash % 64);
		u64 *seen = &list->seen[hash / 64];

		if (!address_is_routable(&list->addresses[i]))
			return OUTCOME_BAD_ADDRESS;
		if ((*seen & bit) && listed_before(list, i))
			return OUTCOME_REPEATED_ADDRESS;
		*seen |= bit;
	}
	return PROCEED;
}
