"""What is solved: the problem, its coefficients and sweeps, and the checks on input."""
