"""What is solved: the problem, with its coefficients, walls and start, and its sweeps."""
