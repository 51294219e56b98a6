"""From the velocity and the diffusion on the faces to the rates at which mass jumps between cells.

The unknowns are cell masses, shaped (member, *cells). Neighbours wrap around on every axis, and a
wall is a jump rate of zero, so intervals and rings share all code.
"""
