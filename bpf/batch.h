/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Counts XDP's copies once the driver has taken or refused them.
 *
 * The kernel sends XDP frames in batches. It runs egress_rewrite() on each frame of a batch,
 * offers them all to the driver, and frees those at the end for which the driver had no room. Only
 * the tracepoint xdp:xdp_devmap_xmit then says how many the driver took. These steps follow each
 * other on one CPU. So egress_rewrite() notes each copy, and trace_batch() counts the notes.
 *
 * The tracepoint also fires for other programs' batches, in any network namespace. Those have
 * left no notes in this router's map, and so count for nothing.
 */
#pragma once

#include "count.h"

enum {
	MAX_BATCH = 32, /* Linux sends 16 at a time */
};

/* One word, so that equal notes are cheap to find. */
union note {
	struct {
		u16 len;
		u8 protocol;
		u8 fate;
	} copy;
	u32 word;
};

struct batch {
	u32 count;
	u32 notes[MAX_BATCH];
};

BPF_PERCPU_ARRAY(batches, struct batch, 1);

static __always_inline struct batch *current_batch(void)
{
	u32 zero = 0;

	return batches.lookup(&zero);
}

static __always_inline void batch_note(enum protocol protocol, enum fate fate, u32 len)
{
	union note note = { .copy = { len, protocol, fate } };
	struct batch *batch = current_batch();

	if (batch)
		batch->notes[batch->count++ % MAX_BATCH] = note.word;
}

static __always_inline void count_notes(union note note, u32 copies)
{
	struct counters *counters = counters_of(note.copy.protocol, BACKEND_XDP);

	if (counters)
		count_copies(counters, note.copy.fate, copies, note.copy.len);
}

/* The tracepoint's arguments are the two devices, the frames sent, those dropped, and an error.
 * Most batches hold copies of one kind and length, so each run of equal notes is counted at once.
 */
int trace_batch(struct bpf_raw_tracepoint_args *ctx)
{
	struct batch *batch = current_batch();
	u32 sent = ctx->args[2], run = 0;
	union note last = {};

	if (!batch || !batch->count)
		return 0;
	for (u32 i = 0; i < MAX_BATCH && i < READ_ONCE(batch->count); i++, run++) {
		union note note = { .word = batch->notes[i] };

		opaque(sent);
		if (i >= sent)
			note.copy.fate = COPY_DRIVER_REFUSED;
		if (i && note.word != last.word) {
			count_notes(last, run);
			run = 0;
		}
		last = note;
	}
	count_notes(last, run);
	batch->count = 0;
	return 0;
}
