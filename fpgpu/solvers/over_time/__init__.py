"""The integrators, which advance an equation in time."""
