/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Room for a whole frame, outside the packet. */
#pragma once

#include "parse.h"

enum {
	MAX_STASHED = 10240,
};

/* Twice the size: the verifier takes the largest offset with the largest length. */
struct stash {
	u32 ifindex;
	u8 bytes[2 * MAX_STASHED];
};

BPF_PERCPU_ARRAY(stashes, struct stash, 1);

static __always_inline struct stash *current_stash(void)
{
	u32 zero = 0;

	return stashes.lookup(&zero);
}

static __always_inline struct stash *stash_frame(struct hook hook, u32 offset, u64 len)
{
	struct stash *stash = current_stash();

	if (!stash || !check_len(&len, MAX_STASHED) || !load(hook, offset, stash->bytes, len))
		return NULL;
	return stash;
}

static __always_inline bool unstash(struct __sk_buff *skb, u32 to, u64 from, u64 len)
{
	struct stash *stash = current_stash();

	opaque(from);
	if (!stash || from > MAX_STASHED || !check_len(&len, MAX_STASHED))
		return false;
	return !bpf_skb_store_bytes(skb, to, stash->bytes + from, len, 0);
}
