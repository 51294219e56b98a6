"""Time: the BDF formulas, plans of steps, and the control of their error."""
