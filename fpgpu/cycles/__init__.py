"""The linear solvers: the paper's two-level cycle and its parts, and their exact relatives."""
