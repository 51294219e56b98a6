"""Cells and faces: their edges, their stretching, and values and sums on them."""
