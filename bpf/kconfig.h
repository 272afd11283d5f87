/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* All that bcc's own prelude needs from a kernel tree. The compiler is given
 * this file in place of kernel headers, so none have to be installed.
 */
#pragma once

#include <linux/types.h>

#define CONFIG_BPF_SYSCALL 1

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s8 s8;
typedef __s16 s16;
typedef __s32 s32;
typedef __s64 s64;
typedef unsigned long size_t;
typedef unsigned long uintptr_t;
typedef _Bool bool;

#define true 1
#define false 0
#define NULL ((void *)0)
#define offsetof(type, member) __builtin_offsetof(type, member)

/* bcc sizes ring buffers in these units, whatever the real page size is. */
#define PAGE_SIZE 4096
