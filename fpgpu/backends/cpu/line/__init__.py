"""Kernels that take a whole line: its time loops, its steady states and its rates."""
