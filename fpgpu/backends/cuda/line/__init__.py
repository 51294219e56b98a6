"""Kernels in which a block of threads takes a whole line."""
