"""A decision between bounds that close in, until they meet at t = 3."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

evidence = fp.Problem(1, 1.3, ("t/2 - 1.5", "1.5 - t/2"), fp.Point(0), boundary="absorbing")
solution = fp.solve(evidence, np.arange(1, 101) / 50)
assert np.allclose(solution.absorbed[49], [0.15099, 0.64394], rtol=1e-3)  # by t = 1

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.pcolormesh(solution.t, solution.x, solution.density.T**0.5, cmap="Blues")
above.plot(solution.t, np.outer(1.5 - solution.t / 2, [-1, 1]), "k")
above.set(ylabel="evidence")
below.plot(solution.t, solution.outflow, label=["wrong", "right"])
below.set(xlabel="decision time", ylabel="density")
below.legend()
figure.savefig("collapsing_bounds.png", dpi=80)
