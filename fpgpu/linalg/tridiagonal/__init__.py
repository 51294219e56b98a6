"""Direct solves and eigenvalues on a line, by elimination that never subtracts."""
