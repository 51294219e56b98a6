"""The Numba backend: explicit vector kernels that release the GIL."""
