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
 * rare paths of the per-copy loops are subprograms. bcc cannot link them, and
 * gives them no argument but the context: the agent resolves SUBPROGRAM_*.
 */
#define call_subprogram(name, ctx) ((int (*)(void *))SUBPROGRAM_##name)(ctx)

/* The headers below are made of wide words because LLVM copies a byte array
 * into a packet one byte at a time.
 */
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

#define EXT_HEADER_OFFSET (ETH_HLEN + sizeof(struct ip6))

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

static __always_inline bool address_equal(const struct address *a, const struct address *b)
{
	return !any(address_difference(a, b));
}

/* False for multicast, link-local, and ::/64, which holds the loopback,
 * unspecified and IPv4-mapped addresses.
 */
static __always_inline bool address_is_routable(const struct address *a)
{
	u16 top = bpf_ntohs((u16)a->half[0]);

	return a->half[0] && top < 0xff00 && (top & 0xffc0) != 0xfe80;
}

/* Fibonacci hashing: use the top bits. Consecutive addresses spread evenly. */
static __always_inline u64 address_hash(const struct address *a)
{
	const u64 golden = 0x9e3779b97f4a7c15ULL;
	u64 prefix = bpf_ntohll(a->half[0]) * golden;

	return ((prefix ^ (prefix >> 32)) + bpf_ntohll(a->half[1])) * golden;
}

/* Ones' complement sums (RFC 1071) are kept unfolded, in memory order. */
static __always_inline u64 address_sum(const struct address *a)
{
	return (a->half[0] >> 32) + (u32)a->half[0] + (a->half[1] >> 32) + (u32)a->half[1];
}

static __always_inline u16 fold(u64 sum)
{
	sum = (sum >> 32) + (u32)sum;
	sum = (sum >> 16) + (u16)sum;
	sum = (sum >> 16) + (u16)sum;
	return (sum >> 16) + sum;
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
