/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Step 3: the list of copies that a protocol fills in and a back end carries out.
 *
 * Every copy ends in the same payload. The kinds differ in what comes before it:
 *
 *     forward, reply    Ethernet |    IP | list | payload
 *     tunnel            Ethernet | IP IP | list | payload
 *     headed            Ethernet |    IP |  own | payload, with a header for it alone
 *     unicast           Ethernet |    IP |        payload
 *     multicast         Ethernet |                payload, which is an IP packet
 */
#pragma once

#include "parse.h"

enum {
	MAX_COPIES = 128,

	/* XDP rewrites its copies when the driver's batch is flushed, so a plan
	 * must outlive the rest of its batch: 64 packets in NAPI.
	 */
	XDP_PLANS = 128,
	TC_PLAN = 128,

	MEMO_WORDS = 17,
	HEAD_POOL = 2048,
	MAX_HEAD = 448,
};

enum copy_kind {
	KIND_FORWARD,
	KIND_UNICAST,
	KIND_TUNNEL,
	KIND_MULTICAST,
	KIND_REPLY, /* from this router to the sender */
	KIND_HEADED,
	KINDS,
};

#define LIST_KINDS (1 << KIND_FORWARD | 1 << KIND_TUNNEL | 1 << KIND_REPLY)

/* What a copy changes in the list's header. */
struct patch {
	__be64 lead; /* the first 8 bytes */
	struct bitmap marks;
};

struct copy {
	/* From the protocol. */
	struct address dst;
	struct patch patch;
	__be16 port;
	__sum16 check; /* of a list inside UDP */
	u16 head_at; /* in plan->heads */
	u16 head_len;
	u8 kind;
	u8 entry; /* the protocol's own reference to this copy */
	u8 traffic_class;

	/* From route_copy(). */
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

/* Offsets are those of a forwarded copy, whatever frame the packet came in. */
struct plan {
	struct ip ip;
	struct address router;
	struct udphdr udp;
	struct udphdr outer; /* where the list is inside UDP */
	struct address list_src; /* likewise */
	struct bitmap marks_mask; /* the bits that are the bitmap's, and not what follows it */
	__be64 native[2]; /* the first bytes of a multicast copy's IP header */
	u32 len[KINDS]; /* of each kind's frame. A reply may be cut, if no copy follows it */
	u16 head_len; /* of a header for all copies, in `heads`, that the packet lacks */
	u16 longest_head; /* of the copies' own */
	u32 merged; /* the payload of all but one of the datagrams that GRO merged */
	u32 udp_offset; /* 0 if the payload is not UDP */
	u32 lead_offset;
	u32 marks_offset;
	u32 checksum_base;
	u32 count;
	u32 cursor; /* for a subprogram */
	u32 kinds; /* a bit for each kind that some copy has, the reply included */
	u32 fates; /* likewise */
	u32 narrowest; /* the smallest MTU that a copy leaves by */
	u8 payload_type;
	u8 protocol;
	u8 sending; /* TC: the kind that the frame is now */
	bool unfinished_checksum;
	bool control; /* TC: the copies are requests, and no data */
	bool anonymous; /* a copy's unmarked addresses are to be zeroed */
	bool native_ipv4;
	bool leads_back_freely; /* no copy can loop, so none counts as reflected */
	bool in_udp;
	bool from_router; /* the unicast copies have this router's address as their source */
	bool needs_splitting; /* see tc_split() */
	bool unfinished; /* more plans follow for this packet, which takes TC */

	/* See memo.h. */
	u64 memo[MEMO_WORDS];
	u64 memo_until;
	u32 memo_count;
	u32 memo_kinds;
	u32 memo_narrowest;
	u32 memo_fates;
	u32 memo_list_len; /* in `heads` */
	bool delivers; /* the protocol's note that native copies are to be added */

	/* XDP only. */
	u32 serial;
	u32 unsent;
	u32 broadcast_len;
	u32 egress_ifindex;
	u16 egress_slot;
	bool arranged;
	struct shape shape;
	u8 first_on_port[XDP_SLOTS];
	u8 due_on_port[XDP_SLOTS];

	struct copy reply;
	struct copy copies[MAX_COPIES];
	__be64 heads[(HEAD_POOL + MAX_HEAD) / 8];
};

BPF_PERCPU_ARRAY(plans, struct plan, TC_PLAN + 1);

/* Where a part of the received frame stands once a tunnel's header is gone. */
static __always_inline u32 plan_offset(const struct packet *pkt, u32 offset)
{
	return offset - pkt->ip.offset + ETH_HLEN;
}

/* Sets the sizes of the copies. `list_len` is all between IP header and payload. */
static __always_inline void plan_measure(struct plan *plan, u32 list_len, u32 payload_len)
{
	u32 ip_len = ip_header_len(plan->ip.ipv4);

	plan->len[KIND_MULTICAST] = ETH_HLEN + payload_len;
	plan->len[KIND_UNICAST] = plan->len[KIND_HEADED] = ETH_HLEN + ip_len + payload_len;
	plan->len[KIND_FORWARD] = plan->len[KIND_REPLY] = plan->len[KIND_UNICAST] + list_len;
	plan->len[KIND_TUNNEL] = plan->len[KIND_FORWARD] + ip_len;
}

/* The received packet's payload starts at `offset`. */
static __always_inline void plan_payload(struct plan *plan, const struct packet *pkt, u32 offset,
					 u8 type)
{
	plan_measure(plan, offset - pkt->ip.offset - ip_header_len(pkt->ip.ipv4),
		     pkt->ip.end - offset);
	plan->payload_type = type;
}

static __always_inline enum outcome plan_udp(struct hook hook, struct plan *plan,
					     const struct packet *pkt, u32 offset)
{
	enum outcome outcome = parse_udp(hook, pkt, offset, &plan->udp);

	if (outcome)
		return outcome;
	plan_payload(plan, pkt, offset, IPPROTO_UDP);
	plan->udp_offset = plan_offset(pkt, offset);
	if (hook.backend == BACKEND_TC && pkt->segment_len)
		plan->merged = bpf_ntohs(plan->udp.len) - sizeof(plan->udp) - pkt->segment_len;
	return PROCEED;
}

static __always_inline void plan_clear(struct plan *plan)
{
	plan->count = 0;
	plan->kinds = 0;
	plan->fates = 0;
	plan->narrowest = -1;
	plan->longest_head = 0;
	plan->memo_until = 0;
	plan->arranged = false;
}

static __always_inline void plan_begin(struct plan *plan, const struct packet *pkt,
				       const struct settings *settings, enum protocol protocol)
{
	plan->ip = pkt->ip;
	plan->router = *router_address(settings, pkt->ip.ipv4);
	plan->udp_offset = 0;
	plan->merged = 0;
	plan->anonymous = false;
	plan->control = false;
	plan->head_len = 0;
	plan->leads_back_freely = false;
	plan->in_udp = plan->from_router = plan->needs_splitting = false;
	plan->unfinished = false;
	if (!keeps_plans(protocol) || plan->protocol != protocol)
		plan_clear(plan);
	plan->protocol = protocol;
}

static __always_inline struct copy *plan_copy(struct plan *plan, u64 index)
{
	opaque(index);
	return &plan->copies[index % MAX_COPIES];
}

/* A subprogram's argument is a copy, or MAX_COPIES for the reply. */
static __always_inline struct copy *plan_argument(struct plan *plan, const struct packet *pkt)
{
	return pkt->argument < MAX_COPIES ? plan_copy(plan, pkt->argument) : &plan->reply;
}

/* Is there a copy at the cursor? */
static __always_inline bool plan_next(const struct plan *plan)
{
	return READ_ONCE(plan->cursor) < READ_ONCE(plan->count);
}

/* A protocol adds at most MAX_COPIES. */
static __always_inline struct copy *plan_add(struct plan *plan, enum copy_kind kind,
					     const struct address *dst, __be16 port)
{
	u32 index = READ_ONCE(plan->count);
	struct copy *copy = plan_copy(plan, index);

	plan->count = index + 1;
	plan->kinds = READ_ONCE(plan->kinds) | 1 << kind;
	copy->kind = kind;
	copy->dst = *dst;
	copy->port = port;
	copy->traffic_class = plan->ip.traffic_class;
	return copy;
}

/* Room for MAX_HEAD bytes. What is written past the pool is not to be sent. */
static __always_inline void *plan_head(struct plan *plan, u64 offset)
{
	opaque(offset);
	if (offset > HEAD_POOL)
		offset = HEAD_POOL;
	opaque(offset);
	return (void *)plan->heads + offset;
}

static __always_inline struct copy *plan_add_headed(struct plan *plan, const struct address *dst,
						    u32 head_at, u32 head_len)
{
	struct copy *copy = plan_add(plan, KIND_HEADED, dst, 0);

	copy->head_at = head_at;
	copy->head_len = head_len;
	plan->len[KIND_HEADED] = plan->len[KIND_UNICAST] + head_len;
	plan->longest_head = ~smaller((u16)~plan->longest_head, (u16)~head_len);
	return copy;
}

static __always_inline void plan_mtu(struct plan *plan, u32 mtu)
{
	plan->narrowest = smaller(plan->narrowest, mtu);
}

static __always_inline void plan_fate(struct plan *plan, struct copy *copy, enum fate fate)
{
	copy->fate = fate;
	plan->fates |= 1 << (READ_ONCE(copy->fate) & 31);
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
	reply->traffic_class = plan->ip.traffic_class;
	plan->kinds |= 1 << KIND_REPLY;
	return reply;
}

static __always_inline u32 copy_len(const struct plan *plan, u64 kind)
{
	opaque(kind);
	return kind < KINDS ? plan->len[kind] : 0;
}

static __always_inline u32 own_len(const struct plan *plan, const struct copy *copy)
{
	return copy->kind == KIND_HEADED ? plan->len[KIND_UNICAST] + copy->head_len :
					   copy_len(plan, copy->kind);
}

/* What must fit the MTU. */
static __always_inline u32 wire_len(const struct plan *plan, u64 kind)
{
	return copy_len(plan, kind) - ETH_HLEN - plan->merged;
}
