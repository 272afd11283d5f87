/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* A tag for VLAN 0 names no VLAN. It only gives its frame a priority (IEEE 802.1p), and the
 * kernel takes the frame as the port's own. Providers and set-top boxes send such frames.
 */
#pragma once

#include "base.h"

#define VLAN_ID_BITS 0x0fff

enum {
	MAX_PRIORITY_TAGS = 3,
};

/* Is the frame another interface's? The kernel has moved the outer tag out of the frame. Where
 * more tags follow a priority tag, this takes it off, as the kernel is about to do.
 */
static __always_inline bool is_for_a_vlan(struct __sk_buff *skb)
{
	for (int i = 0; i < MAX_PRIORITY_TAGS; i++) {
		if (!skb->vlan_present)
			return false;
		if (skb->vlan_tci & VLAN_ID_BITS)
			return true;
		if (skb->protocol != bpf_htons(ETH_P_8021Q) &&
		    skb->protocol != bpf_htons(ETH_P_8021AD))
			return false;
		if (bpf_skb_vlan_pop(skb))
			return true;
	}
	return true;
}

/* For a frame of ours, whose copies must not take the tag to other links. */
static __always_inline bool drop_priority_tag(struct __sk_buff *skb)
{
	return !skb->vlan_present || !bpf_skb_vlan_pop(skb);
}
