/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The yardsticks: loops that rewrite address, port and checksum and parse
 * nothing, and the sink that counts what every method delivers.
 */
#include "base.h"

enum {
	MAX_TARGETS = 64,
	MAX_IFINDEX = 64,
	SINK_UNICAST = 0,
	SINK_LISTS = 1,
};

struct headers {
	struct ip6 ip;
	struct udphdr udp;
};

struct target {
	struct address dst;
	struct mac_pair macs;
	u32 ifindex;
	u32 next_on_port;
	__be16 port;
};

struct targets {
	struct target target[MAX_TARGETS];
	u32 first_on_port[MAX_IFINDEX];
	u32 count;
	u32 frame_len; /* of a delivered copy */
};

struct cursors {
	u32 serial;
	u32 stamp[MAX_IFINDEX];
	u32 next[MAX_IFINDEX];
};

struct arrival_times {
	u64 first;
	u64 last;
	u64 is_on;
};

BPF_ARRAY(arrivals, struct arrival_times, 1);
BPF_ARRAY(bench, struct targets, 1);
BPF_PERCPU_ARRAY(port_cursors, struct cursors, 1);
BPF_PERCPU_ARRAY(delivered, u64, 2);
BPF_XDP_REDIRECT_MAP("devmap", struct bpf_devmap_val, devices, MAX_TARGETS);
BPF_XDP_REDIRECT_MAP("devmap", u32, batch, MAX_TARGETS);

static __always_inline bool retarget(void *data, void *end, const struct target *target)
{
	struct headers *h = data + ETH_HLEN;
	u64 sum;

	if ((void *)(h + 1) > end)
		return false;
	sum = (u16)~fold(address_sum(&h->ip.dst) + h->udp.dest + h->udp.check);
	h->udp.check = (u16)~fold(sum + address_sum(&target->dst) + target->port) ?: 0xffff;
	h->udp.dest = target->port;
	h->ip.dst = target->dst;
	*(struct mac_pair *)data = target->macs;
	return true;
}

int tc_bare(struct __sk_buff *skb)
{
	u32 zero = 0;
	struct targets *targets = bench.lookup(&zero);

	if (!targets)
		return TC_ACT_SHOT;
	for (u64 i = 0; i < MAX_TARGETS && i < targets->count; i++) {
		if (!retarget((void *)(long)READ_ONCE(skb->data),
			      (void *)(long)READ_ONCE(skb->data_end), &targets->target[i]))
			break;
		bpf_clone_redirect(skb, targets->target[i].ifindex, 0);
	}
	return TC_ACT_SHOT;
}

int xdp_bare(struct xdp_md *xdp)
{
	u32 zero = 0, *stamp = (void *)(long)xdp->data;
	struct cursors *cursors = port_cursors.lookup(&zero);

	if (!cursors || (void *)(stamp + 1) > (void *)(long)xdp->data_end)
		return XDP_DROP;
	*stamp = ++cursors->serial;
	return devices.redirect_map(0, BPF_F_BROADCAST);
}

/* Turns each packet into a batch of raw frames, which is what a NIC's ring holds. */
int xdp_feed(struct xdp_md *xdp)
{
	return batch.redirect_map(0, BPF_F_BROADCAST);
}

/* The least that XDP can do to pass a packet on. */
int xdp_transit(struct xdp_md *xdp)
{
	struct mac_pair *macs = (void *)(long)xdp->data;
	u32 zero = 0;
	struct targets *targets = bench.lookup(&zero);

	if (!targets || (void *)(macs + 1) > (void *)(long)xdp->data_end)
		return XDP_DROP;
	*macs = targets->target[0].macs;
	return bpf_redirect(targets->target[0].ifindex, 0);
}

/* What a hook costs other traffic before a program does anything. */
int tc_pass(struct __sk_buff *skb)
{
	return TC_ACT_UNSPEC;
}

int xdp_pass(struct xdp_md *xdp)
{
	return XDP_PASS;
}

int egress_bare(struct xdp_md *xdp)
{
	u32 zero = 0, *stamp = (void *)(long)xdp->data, port = xdp->egress_ifindex % MAX_IFINDEX;
	struct cursors *cursors = port_cursors.lookup(&zero);
	void *end = (void *)(long)xdp->data_end;
	struct targets *targets;
	struct target *target;

	if (!cursors || !(targets = bench.lookup(&zero)) || (void *)(stamp + 1) > end)
		return XDP_DROP;
	if (cursors->stamp[port] != *stamp) {
		cursors->stamp[port] = *stamp;
		cursors->next[port] = targets->first_on_port[port];
	}
	target = &targets->target[cursors->next[port] % MAX_TARGETS];
	cursors->next[port] = target->next_on_port;
	return retarget(stamp, end, target) ? XDP_PASS : XDP_DROP;
}

/* Counts a whole datagram, or a packet with a list. False for anything else. */
static __always_inline bool sink(void *data, void *end, u32 len)
{
	struct headers *h = data + ETH_HLEN;
	u32 kind = SINK_UNICAST, zero = 0;
	struct targets *targets = bench.lookup(&zero);
	struct arrival_times *times;
	u64 *count;

	if (!targets || (void *)(h + 1) > end)
		return false;
	if (h->ip.next_header == IPPROTO_ROUTING && len > targets->frame_len)
		kind = SINK_LISTS;
	else if (h->ip.next_header != IPPROTO_UDP || len != targets->frame_len)
		return false;
	count = delivered.lookup(&kind);
	if (count)
		++*count;
	times = arrivals.lookup(&zero);
	if (times && times->is_on) {
		times->last = bpf_ktime_get_ns();
		times->first = times->first ?: times->last;
	}
	return true;
}

int tc_sink(struct __sk_buff *skb)
{
	bool counted = sink((void *)(long)skb->data, (void *)(long)skb->data_end, skb->len);

	return counted ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

int xdp_sink(struct xdp_md *xdp)
{
	void *data = (void *)(long)xdp->data, *end = (void *)(long)xdp->data_end;

	return sink(data, end, end - data) ? XDP_DROP : XDP_PASS;
}
