/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Keeps XDP from overtaking TC.
 *
 * A packet that XDP hands over waits for the end of the driver's batch, and the
 * copies of a later packet would leave before its own. So while one waits, XDP
 * hands over those that follow it too.
 */
#pragma once

#include "base.h"

/* With RPS the packet reaches TC on another CPU, and this one never hears. */
#define BACKLOG_PATIENCE (10 * NSEC_PER_MSEC)

struct backlog {
	u64 packets;
	u64 expires;
};

BPF_PERCPU_ARRAY(tc_backlog, struct backlog, 1);

static __always_inline struct backlog *current_backlog(void)
{
	u32 zero = 0;

	return tc_backlog.lookup(&zero);
}

static __always_inline bool backlog_waiting(u64 now)
{
	struct backlog *backlog = current_backlog();

	if (!backlog || !backlog->packets)
		return false;
	if (backlog->expires <= now)
		backlog->packets = 0;
	return backlog->packets;
}

static __always_inline void backlog_join(u64 now)
{
	struct backlog *backlog = current_backlog();

	if (backlog && !backlog->packets++)
		backlog->expires = now + BACKLOG_PATIENCE;
}

static __always_inline void backlog_leave(void)
{
	struct backlog *backlog = current_backlog();

	if (backlog && backlog->packets)
		backlog->packets--;
}
