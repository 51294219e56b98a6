"""Time: the BDF formulas, time grids, and the mass balance."""
