"""Solvers with no time steps of their own: states at rest, balances and decay rates."""
