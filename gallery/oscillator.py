"""A noisy oscillator in the plane: the density rings a limit cycle, and the current runs round."""

import numpy as np

import fpgpu as fp

growth = "(1 - x^2 - y^2)"
hopf = fp.Problem((f"{growth}*x - y", f"{growth}*y + x"), 0.5, ((-2, 2), (-2, 2)))
solution = fp.steady_state(hopf)

# The turning does not change the density, which is that of the radial potential.
squared = solution.x[:, None] ** 2 + solution.y**2
exact = np.exp(-((squared - 1) ** 2) / (2 * 0.5**2))
assert np.abs(solution.density / solution.density.sum() - exact / exact.sum()).sum() < 2e-3

solution.plot().savefig("oscillator.png", dpi=80)
