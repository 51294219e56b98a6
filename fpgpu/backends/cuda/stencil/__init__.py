"""Kernels that pass over the five-point stencil of the plane."""
