"""The slowest mode of a double well moves mass between its wells. The others relax within them."""

import numpy as np

import fpgpu as fp

sigma = 0.35
slow = fp.modes(fp.Problem("x - x^3", sigma, (-2, 2)), 3)

# Kramers' law, with its first correction for a barrier of finite height
kramers = np.sqrt(2) / np.pi * np.exp(-0.5 / sigma**2) * (1 - 0.75 * sigma**2)
assert abs(slow.rates[0] / kramers - 1) < 0.03
assert (slow.observable[0] * slow.x > -1e-9).all()  # It tells the wells apart.

slow.plot().savefig("well_modes.png", dpi=70)
