"""Access to the kernel: BPF objects, hooks and netlink. Nothing here knows a protocol."""
