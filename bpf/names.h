/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The names that label every counter. The agent reads them from here. */
#pragma once

enum protocol {
	PROTOCOL_MEADCAST,
	PROTOCOL_XCAST,
	PROTOCOL_SOURCE_MULTICAST,
	PROTOCOL_CCSM,
	PROTOCOL_OASIS,

	/* What the protocols share, which has programs and counters as they do. */
	PROTOCOL_EDGE,
	PROTOCOL_CONTROL,
	PROTOCOLS,
};

/* See memo.h. */
static __always_inline bool keeps_plans(enum protocol protocol)
{
	return protocol <= PROTOCOL_OASIS;
}

enum backend {
	BACKEND_TC,
	BACKEND_XDP,
	BACKENDS,
};

/* What became of a packet. Each packet of ours gets exactly one. */
enum outcome {
	PROCEED, /* no outcome yet: go on to the next step */

	OUTCOME_REPLICATED,
	OUTCOME_DISCOVERY,
	OUTCOME_TRANSIT,
	OUTCOME_FRAGMENTED,
	OUTCOME_TO_AGENT,
	OUTCOME_NO_LISTENERS,
	OUTCOME_NOT_DESIGNATED,
	OUTCOME_DUPLICATE,

	/* Refused: see refusal(). */
	OUTCOME_SENDER_DENIED,
	OUTCOME_RECEIVER_DENIED,
	OUTCOME_REVERSE_PATH,
	OUTCOME_IPSEC_REQUIRED,
	OUTCOME_RATE_LIMITED,
	OUTCOME_HOP_LIMIT,
	OUTCOME_FORWARDING_OFF,

	/* Always dropped. */
	OUTCOME_TRUNCATED,
	OUTCOME_BAD_LENGTH,
	OUTCOME_BAD_HEADER,
	OUTCOME_BAD_BITMAP,
	OUTCOME_BAD_PORTS,
	OUTCOME_BAD_CHECKSUM,
	OUTCOME_BAD_ADDRESS,
	OUTCOME_REPEATED_ADDRESS,
	OUTCOME_UNKNOWN_SESSION,
	OUTCOME_WRONG_SENDER,
	OUTCOME_NOT_A_SOURCE,
	OUTCOME_CORE_ON_ACCESS,
	OUTCOME_TOO_BIG,
	OUTCOME_QUEUE_FULL,
	OUTCOME_INTERNAL_ERROR,
	OUTCOMES,
};

/* A well-formed packet that this router will not serve. */
static __always_inline bool refusal(enum outcome outcome)
{
	return outcome >= OUTCOME_SENDER_DENIED && outcome <= OUTCOME_FORWARDING_OFF;
}

/* What became of one planned copy. */
enum fate {
	/* Sent straight to the next hop. */
	COPY_FORWARDED,
	COPY_UNICAST,
	COPY_TUNNELLED,
	COPY_MULTICAST,
	COPY_DETOURED,
	COPY_REFLECTED,

	/* Control traffic, whichever way it left. */
	COPY_REQUEST,
	COPY_REPLY,

	/* Given to the kernel, which sends it or tells the sender why not. */
	COPY_VIA_KERNEL,
	COPY_KERNEL_POLICY,
	COPY_NO_ROUTE,
	COPY_TOO_BIG,

	/* Not sent. */
	COPY_DENIED,
	COPY_POLICY_DENIED,
	COPY_UNKNOWN_ROUTER,
	COPY_NO_TUPLE,
	COPY_DEAD_END,
	COPY_NOT_CODED,
	COPY_RATE_LIMITED,
	COPY_REFLECTION_LIMITED,
	COPY_REPLY_LIMITED,
	COPY_SEND_FAILED,
	COPY_DRIVER_REFUSED,
	FATES,
};

#define DIRECT_FATES                                                                               \
	(1 << COPY_FORWARDED | 1 << COPY_UNICAST | 1 << COPY_TUNNELLED | 1 << COPY_MULTICAST |     \
	 1 << COPY_DETOURED)

/* A notice names these entries to the sender, which had better use unicast. */
#define SENDER_IS_TOLD (1 << COPY_REFLECTED | 1 << COPY_DENIED | 1 << COPY_POLICY_DENIED)

static __always_inline bool copy_via_kernel(enum fate fate)
{
	return fate >= COPY_VIA_KERNEL && fate <= COPY_TOO_BIG;
}

/* Why XDP left a packet to TC, which then gives it its outcome. */
enum handover {
	NO_HANDOVER,
	HANDOVER_NOT_REPLICATED,
	HANDOVER_SLOW_COPY,
	HANDOVER_SEVERAL_PLANS,
	HANDOVER_PORT,
	HANDOVER_CHECKSUM,
	HANDOVER_NEW_SHAPE,
	HANDOVER_ORDER,
	HANDOVER_MULTI_BUFFER,
	HANDOVER_HEADROOM,
	HANDOVERS,
};
