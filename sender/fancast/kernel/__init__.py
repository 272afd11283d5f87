"""What the library and the agent both read from the kernel, with the standard library alone."""
