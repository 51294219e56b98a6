"""The method as readable array code.

The unknowns are cell masses, shaped (member, x) or (member, x, y). Neighbours wrap around on
every axis, and a wall is a rate of zero, so intervals and rings share all code.
"""
