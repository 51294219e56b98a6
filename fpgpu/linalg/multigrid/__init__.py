"""The paper's two-level cycle, and the iterative solvers of the plane."""
