/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 3: the list of copies that a protocol fills in and a back end carries out. */
#pragma once

#include "parse.h"
#include "router.h"

enum {
	MAX_COPIES = 64,

	/* XDP rewrites its copies when the driver's batch is flushed, so a plan
	 * must outlive the rest of its batch: 64 packets in NAPI.
	 */
	XDP_PLANS = 128,
	TC_PLAN = 128,
};

enum copy_kind {
	KIND_FORWARD, /* keep the headers, with `patch` written over a part of them */
	KIND_UNICAST, /* remove every extension header */
	KIND_REPLY, /* like KIND_FORWARD, but from this router to the sender */
};

struct patch {
	__be64 word[2];
};

struct copy {
	/* From the protocol. */
	struct address dst;
	struct patch patch;
	__be16 port;
	u8 kind;
	u8 entry; /* the protocol's own reference to this copy */

	/* From route_copies(). */
	u8 fate;
	u8 xdp_slot;
	u8 next_on_port; /* XDP only */
	u32 ifindex;
	struct mac_pair macs;
};

/* How many copies leave by each XDP slot. */
struct shape {
	u8 copies[XDP_SLOTS];
} __attribute__((aligned(8)));

struct plan {
	struct ip6 ip;
	struct udphdr udp;
	u32 len;
	u32 udp_offset; /* 0 if the packet carries no UDP */
	u32 patch_offset;
	u32 reply_len; /* the reply is cut to this; no unicast copy may follow a cut */
	u32 count;
	u32 unicast_count;
	u32 checksum_base;
	u8 protocol;
	bool unfinished_checksum;
	bool has_reply;

	/* From route_copies(). */
	u32 wire_len[2]; /* by kind: the IPv6 length of a copy on the wire */
	u32 fates; /* a bit for each fate that some copy has */

	/* XDP only. */
	u32 serial;
	u32 unsent;
	u32 egress_ifindex;
	u16 egress_slot;
	bool stripped;
	struct shape shape;
	u8 first_on_port[XDP_SLOTS];

	struct copy reply;
	struct copy copies[MAX_COPIES];
};

BPF_PERCPU_ARRAY(plans, struct plan, TC_PLAN + 1);

static __always_inline void plan_begin(struct plan *plan, const struct packet *pkt,
				       enum protocol protocol)
{
	plan->ip = pkt->ip;
	plan->len = pkt->len;
	plan->reply_len = pkt->len;
	plan->protocol = protocol;
	plan->udp_offset = 0;
	plan->count = 0;
	plan->unicast_count = 0;
	plan->has_reply = false;
}

static __always_inline struct copy *plan_copy(struct plan *plan, u64 index)
{
	opaque(index);
	return &plan->copies[index % MAX_COPIES];
}

/* A protocol adds at most MAX_COPIES. */
static __always_inline struct copy *plan_add(struct plan *plan, enum copy_kind kind,
					     const struct address *dst, __be16 port)
{
	u32 index = READ_ONCE(plan->count);
	struct copy *copy = plan_copy(plan, index);

	plan->count = index + 1;
	if (kind == KIND_UNICAST)
		plan->unicast_count = READ_ONCE(plan->unicast_count) + 1;
	copy->kind = kind;
	copy->dst = *dst;
	copy->port = port;
	return copy;
}

/* The reply goes back to the neighbour that the packet came from. */
static __always_inline struct copy *plan_add_reply(struct plan *plan, const struct packet *pkt)
{
	struct copy *reply = &plan->reply;

	set_macs(&reply->macs, source_mac(&pkt->macs), &pkt->macs);
	reply->ifindex = pkt->ifindex;
	reply->kind = KIND_REPLY;
	reply->fate = COPY_REPLY;
	reply->dst = pkt->ip.src;
	reply->port = plan->udp.dest;
	plan->has_reply = true;
	return reply;
}

/* The bytes of extension headers that a unicast copy sheds. */
static __always_inline u32 plan_ext_len(const struct plan *plan)
{
	return plan->udp_offset - EXT_HEADER_OFFSET;
}

static __always_inline u32 copy_len(const struct plan *plan, enum copy_kind kind)
{
	if (kind == KIND_REPLY)
		return plan->reply_len;
	return kind == KIND_UNICAST ? plan->len - plan_ext_len(plan) : plan->len;
}
