"""The fused loops, in which a block of threads takes a whole line through time."""
