/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What the agent tells the programs about this router. It is the only writer. */
#pragma once

#include "base.h"

enum {
	MAX_PORTS = 4096,
	MAX_ADDRESSES = 16384,
	MAX_PREFIXES = 32768,
	XDP_SLOTS = 64, /* ports that XDP can send on */
	NO_XDP_SLOT = 255,
	COST_SHIFT = 10,
};

enum reverse_path {
	REVERSE_PATH_STRICT,
	REVERSE_PATH_LOOSE,
	REVERSE_PATH_OFF,
};

/* A rate and a burst, both as time: see take(). */
struct limit {
	u64 cost; /* nanoseconds per item, shifted left by COST_SHIFT */
	u64 burst; /* nanoseconds */
};

struct settings {
	struct address address; /* this router's name in lists, and the source of replies */
	struct address ipv4_address;
	struct limit copies;
	struct limit replies;
	struct limit reflections;
	struct limit messages;
	u32 loop_ifindex;
	u16 reverse_path;
	u16 epoch; /* changes whenever a cached decision may have become wrong */
};

/* Copies to an interface that has no entry go through the kernel. */
struct port {
	u16 mac[3];
	u8 xdp_slot;
	bool is_bare; /* it carries IP with no Ethernet header, and its address counts as zeroes */
	bool is_named; /* the configuration names it, so packets may be taken from it */
};

struct prefix {
	u32 length;
	__be32 address[4];
};

BPF_ARRAY(settings, struct settings, 1);
BPF_HASH(ports, u32, struct port, MAX_PORTS);
/* Those that face other routers, whose packets are taken on trust. */
BPF_HASH(core_ports, u32, u8, MAX_PORTS);
BPF_F_TABLE("hash", struct address, u8, own_addresses, MAX_ADDRESSES, BPF_F_NO_PREALLOC);
/* In these two, a value of 0 refuses what a shorter prefix allows. */
BPF_LPM_TRIE(allow_senders, struct prefix, u8, MAX_PREFIXES);
/* The value has a bit for each copy_kind that may be sent there. */
BPF_LPM_TRIE(allow_destinations, struct prefix, u8, MAX_PREFIXES);

static __always_inline bool is_core_port(u32 ifindex)
{
	return core_ports.lookup(&ifindex);
}

static __always_inline bool is_own_address(struct address *address)
{
	return own_addresses.lookup(address);
}

static __always_inline const struct address *router_address(const struct settings *settings,
							    bool ipv4)
{
	return ipv4 ? &settings->ipv4_address : &settings->address;
}

static __always_inline void host_prefix(struct prefix *prefix, const struct address *address)
{
	prefix->length = 128;
	__builtin_memcpy(prefix->address, address, sizeof(*address));
}
