/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* OASIS's routing header, and its tables. docs/oasis.md draws the header. */
#pragma once

#include "carried.h"

enum {
	OASIS_ID_BITS = 80,
	OASIS_MAX_PREFIXES = 32, /* in a packet */
	OASIS_MAX_TRAIL = 16,
	OASIS_MAX_LEAVES = 8, /* of one router */
	OASIS_MAX_NEIGHBOURS = 128,
	OASIS_MAX_DETOURS = 16,
	OASIS_MAX_GROUPS = 16384,

	/* The flags. */
	OASIS_DIRECT = 1, /* only its destination acts on it */
	OASIS_CODED = 2,
};

/* `own` in the fixed part. */
#define OASIS_COUNT 0
#define OASIS_TRAIL_LEN 1

/* The first `length` bits of a peer's ID. So it also names the peer that is bound to it. */
struct oasis_prefix {
	__be32 word[2];
	__be16 tag;
	u8 length;
	u8 zero;
};

struct oasis_coding {
	__be32 block;
	__be16 mask; /* the block's datagrams that are in the payload */
	u16 zero;
};

/* The routers that a detour has passed. */
struct oasis_trail {
	__be16 tags[OASIS_MAX_TRAIL];
} __attribute__((aligned(8)));

struct oasis_settings {
	struct oasis_prefix leaves[OASIS_MAX_LEAVES];
	struct address detours[OASIS_MAX_DETOURS]; /* the live neighbours, best first */
	u32 leaf_count;
	u32 detour_count;
};

struct mft {
	struct bitmap neighbours; /* by their numbers in oasis_neighbours */
	struct oasis_prefix leaf; /* this router's in the group; of length 0 unless it listens */
	u32 paths; /* 0, or a number in oasis_paths */
};

BPF_ARRAY(oasis_config, struct oasis_settings, 1);
BPF_F_TABLE("hash", struct address, struct mft, mfts, OASIS_MAX_GROUPS, BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", u32, struct oasis_prefix, oasis_neighbours, OASIS_MAX_NEIGHBOURS,
	    BPF_F_NO_PREALLOC);
/* Each leaf's peer. */
BPF_F_TABLE("hash", struct oasis_prefix, struct address, oasis_peers, 16384, BPF_F_NO_PREALLOC);

static __always_inline struct oasis_settings *oasis_settings(void)
{
	u32 zero = 0;

	return oasis_config.lookup(&zero);
}

static __always_inline const struct mft *find_mft(struct address *group)
{
	return mfts.lookup(group);
}

static __always_inline const struct address *oasis_peer(const struct oasis_prefix *prefix)
{
	struct oasis_prefix leaf = *prefix;

	leaf.length = OASIS_ID_BITS;
	return oasis_peers.lookup(&leaf);
}

/* The last 16 bits of a peer's ID, and its name in a trail. */
static __always_inline __be16 oasis_tag(const struct address *address)
{
	u64 folded = address->half[0] ^ address->half[1];

	folded ^= folded >> 32;
	return folded ^ folded >> 16;
}

/* Do two IDs differ within their first `length` bits? Nonzero if so, and with no branch. */
static __always_inline u64 oasis_differ(const struct oasis_prefix *a, const struct oasis_prefix *b,
					u64 length)
{
	u64 first = smaller(length, 32), second = smaller(length - first, 32);
	u64 third = smaller(length - first - second, 16);

	return (u64)bpf_ntohl(a->word[0] ^ b->word[0]) >> (32 - first) |
	       (u64)bpf_ntohl(a->word[1] ^ b->word[1]) >> (32 - second) |
	       (u64)bpf_ntohs(a->tag ^ b->tag) >> (16 - third);
}

static __always_inline u32 oasis_list_len(u32 count)
{
	return (count * sizeof(struct oasis_prefix) + 7) & ~7;
}

/* Of all that is not the list. */
static __always_inline u32 oasis_fixed_len(u8 flags, bool has_trail)
{
	return sizeof(struct carried_header) +
	       (flags & OASIS_CODED) / OASIS_CODED * sizeof(struct oasis_coding) +
	       has_trail * sizeof(struct oasis_trail);
}
