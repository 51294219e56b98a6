"""The paper's double well: a narrow start splits, and settles on Boltzmann's density."""

import numpy as np

import fpgpu as fp

well = fp.Problem("x - x^3", 0.4, (-2, 2), fp.Gaussian(0, 0.2))
solution = fp.solve(well, times=[0.5, 1, 3, 5, 15, 30])

x = solution.x
boltzmann = np.exp((x**2 - x**4 / 2) / 0.4**2)
boltzmann /= np.trapezoid(boltzmann, x)
assert np.abs(solution.density[-1] - boltzmann).max() < 1e-3

solution.plot().savefig("double_well.png", dpi=80)
