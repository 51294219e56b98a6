"""Solvers that take the operator as one sparse matrix: the stencil's, or that of plain cells."""
