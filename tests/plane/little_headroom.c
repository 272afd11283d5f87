/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Stands in for a driver that leaves little headroom: it moves each frame to the front of its
 * buffer, and then calls the router's program.
 */
#include "base.h"

enum {
	LONGEST = 2048,
};

struct room {
	u8 bytes[LONGEST];
};

BPF_PERCPU_ARRAY(rooms, struct room, 1);
BPF_PROG_ARRAY(next, 1);

int xdp_squeeze(struct xdp_md *xdp)
{
	u64 len = bpf_xdp_get_buff_len(xdp) - 1;
	u32 zero = 0;
	struct room *room = rooms.lookup(&zero);

	opaque(len);
	if (!room || len >= LONGEST || bpf_xdp_load_bytes(xdp, 0, room, ++len))
		return XDP_PASS;
	for (int step = 256; step > 1; step /= 2)
		bpf_xdp_adjust_head(xdp, -step);
	bpf_xdp_store_bytes(xdp, 0, room, len);
	bpf_xdp_adjust_tail(xdp, len - bpf_xdp_get_buff_len(xdp));
	next.call(xdp, 0);
	return XDP_ABORTED;
}
