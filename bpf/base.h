/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Addresses, headers and checksum arithmetic. */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>

/* clang-format off */
#define BPF_LICENSE Dual MIT/GPL
/* clang-format on */

#define NSEC_PER_MSEC 1000000ULL

/* A loop that keeps its state in a map and reloads it this way looks the same
 * to the verifier after every round, whichever branch the round took.
 */
#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))

/* Keeps the compiler from moving a bounds check away from the value's use. */
#define opaque(x) asm volatile("" : "+r"(x))

/* Calls a function that is not inlined. The verifier checks such a function once,
 * where it checks inlined code in every round of a loop, many times over. So the
 * rare paths of the per-copy loops are subprograms, and a long loop is a
 * subprogram that does CHUNK rounds at a time. bcc cannot link them, and gives
 * them no argument but the context: the agent resolves SUBPROGRAM_*.
 */
#define call_subprogram(name, ctx) ((int (*)(void *))SUBPROGRAM_##name)(ctx)
#define CHUNK 16

/* The headers below are made of wide words because LLVM copies a byte array
 * into a packet one byte at a time.
 */

/* An IPv4 address is held as ::ffff:a.b.c.d, which has the same checksum. */
struct address {
	__be64 half[2];
};

struct mac_pair {
	__be32 word[3]; /* destination, then source */
};

struct ip6 {
	__be32 class_and_flow;
	__be16 payload_len;
	u8 next_header;
	u8 hop_limit;
	struct address src;
	struct address dst;
};

struct ip4 {
	u8 version_and_length;
	u8 traffic_class;
	__be16 len;
	__be16 id;
	__be16 fragment;
	u8 ttl;
	u8 protocol;
	__sum16 check;
	__be32 src;
	__be32 dst;
};

#define IP4_PLAIN 0x45 /* version 4, and no options */
#define IP4_DONT_FRAGMENT 0x4000
#define IP4_MORE_FRAGMENTS 0x2000
#define IP4_OFFSET 0x1fff
#define ECN_BITS 0x03

static __always_inline u8 with_dscp(u8 traffic_class, u8 ds_byte)
{
	return (ds_byte & ~ECN_BITS) | (traffic_class & ECN_BITS);
}

static __always_inline u32 ip_header_len(bool ipv4)
{
	return ipv4 ? sizeof(struct ip4) : sizeof(struct ip6);
}

/* The next header of a packet that holds another of its own version. */
static __always_inline u8 ip_in_ip(bool ipv4)
{
	return ipv4 ? IPPROTO_IPIP : IPPROTO_IPV6;
}

/* An IPv6 extension header's size in bytes, from its length field. */
static __always_inline u32 ext_header_len(u8 field)
{
	return (field + 1) * 8;
}

static __always_inline u64 address_difference(const struct address *a, const struct address *b)
{
	return (a->half[0] ^ b->half[0]) | (a->half[1] ^ b->half[1]);
}

/* Tests several differences with one branch. In a loop the verifier follows
 * every combination of branches, and would soon run out of its budget.
 */
static __always_inline bool any(u64 differences)
{
	opaque(differences);
	return differences;
}

/* With no branch, for the same reason. */
static __always_inline u32 smaller(u64 a, u64 b)
{
	u64 b_is_smaller = (s64)(b - a) >> 63;

	opaque(b_is_smaller);
	return a + ((b - a) & b_is_smaller);
}

/* 0 or 1, with no branch: see any(). */
static __always_inline u64 expired(u64 deadline, u64 now)
{
	return (deadline - now) >> 63;
}

static __always_inline bool address_equal(const struct address *a, const struct address *b)
{
	return !any(address_difference(a, b));
}

static __always_inline void address_from_ipv4(struct address *a, __be32 ipv4)
{
	a->half[0] = 0;
	a->half[1] = (u64)ipv4 << 32 | 0xffff0000;
}

static __always_inline __be32 address_ipv4(const struct address *a)
{
	return a->half[1] >> 32;
}

/* False for multicast, link-local, loopback and unspecified addresses, and for an
 * IPv4 address in an IPv6 packet.
 */
static __always_inline bool address_is_routable(const struct address *a, bool ipv4)
{
	u16 top = bpf_ntohs((u16)(ipv4 ? address_ipv4(a) : a->half[0]));

	if (ipv4)
		return top >= 0x0100 && top < 0xe000 && top >> 8 != 127 && top != 0xa9fe;
	return a->half[0] && top < 0xff00 && (top & 0xffc0) != 0xfe80;
}

static __always_inline bool address_is_multicast(const struct address *a, bool ipv4)
{
	return ipv4 ? (address_ipv4(a) & 0xf0) == 0xe0 : (u8)a->half[0] == 0xff;
}

/* A group that may leave its link: outside 224.0.0.0/24, or of scope 3 or wider. */
static __always_inline bool address_is_routed_group(const struct address *a, bool ipv4)
{
	if (!address_is_multicast(a, ipv4))
		return false;
	return ipv4 ? bpf_ntohl(address_ipv4(a)) >> 8 != 0xe00000 : (a->half[0] >> 8 & 0xf) > 2;
}

#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL

/* Fibonacci hashing: use the top bits. Consecutive addresses spread evenly. */
static __always_inline u64 address_hash(const struct address *a)
{
	u64 prefix = bpf_ntohll(a->half[0]) * GOLDEN_RATIO;

	return ((prefix ^ (prefix >> 32)) + bpf_ntohll(a->half[1])) * GOLDEN_RATIO;
}

/* Ones' complement sums (RFC 1071) are kept unfolded, in memory order. */
static __always_inline u64 word_sum(__be64 word)
{
	return (word >> 32) + (u32)word;
}

static __always_inline u64 address_sum(const struct address *a)
{
	return word_sum(a->half[0]) + word_sum(a->half[1]);
}

static __always_inline u16 fold(u64 sum)
{
	sum = (sum >> 32) + (u32)sum;
	sum = (sum >> 16) + (u16)sum;
	sum = (sum >> 16) + (u16)sum;
	return (sum >> 16) + sum;
}

static __always_inline u64 ip4_sum(const struct ip4 *header)
{
	const u32 *word = (const u32 *)header;

	return (u64)word[0] + word[1] + word[2] + word[3] + word[4];
}

/* A bit for each entry of a list, as on the wire: the first entry is the top bit. */
struct bitmap {
	__be64 word[2];
};

static __always_inline __be64 bitmap_bit(u64 index)
{
	return 1ULL << ((index ^ 7) % 64);
}

static __always_inline __be64 *bitmap_word(struct bitmap *bitmap, u64 index)
{
	index /= 64;
	opaque(index);
	return &bitmap->word[index % 2];
}

static __always_inline bool bitmap_has(struct bitmap *bitmap, u64 index)
{
	return *bitmap_word(bitmap, index) & bitmap_bit(index);
}

static __always_inline void bitmap_set(struct bitmap *bitmap, u64 index)
{
	*bitmap_word(bitmap, index) |= bitmap_bit(index);
}

static __always_inline struct bitmap bitmap_of(u64 index)
{
	return (struct bitmap){ { index < 64 ? bitmap_bit(index) : 0,
				  index < 64 ? 0 : bitmap_bit(index) } };
}

static __always_inline void bitmap_add(struct bitmap *bitmap, const struct bitmap *more)
{
	bitmap->word[0] |= more->word[0];
	bitmap->word[1] |= more->word[1];
}

static __always_inline bool bitmap_any(const struct bitmap *bitmap)
{
	return any(bitmap->word[0] | bitmap->word[1]);
}

/* The bitmap of the first `count` entries. */
static __always_inline struct bitmap bitmap_first(u64 count)
{
	u64 high = count < 64 ? ~(-1ULL >> count) : -1ULL;
	u64 low = count <= 64 ? 0 : -1ULL << ((128 - count) % 64);

	return (struct bitmap){ { bpf_htonll(high), bpf_htonll(low) } };
}

static __always_inline void set_macs(struct mac_pair *macs, const void *dst, const void *src)
{
	const u16 *d = dst, *s = src;

	macs->word[0] = d[0] | (u32)d[1] << 16;
	macs->word[1] = d[2] | (u32)s[0] << 16;
	macs->word[2] = s[1] | (u32)s[2] << 16;
}

static __always_inline const void *source_mac(const struct mac_pair *macs)
{
	return (const u8 *)macs + ETH_ALEN;
}

static __always_inline u64 mac_difference(const void *a, const void *b)
{
	const u16 *x = a, *y = b;

	return (x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]);
}
