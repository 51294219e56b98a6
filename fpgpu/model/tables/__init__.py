"""Measured coefficients: on a line or on a grid of points, and as files hold them."""
