"""A drift-diffusion decision: how often it is right, and how long it takes."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

evidence = fp.Problem(1, 1, (-1, 1), fp.Point(0), boundary="absorbing")
passage = fp.first_passage(evidence)
assert abs(passage.probability[1] - 1 / (1 + np.exp(-2))) < 1e-6
assert abs(passage.mean_time - np.tanh(1)) < 1e-4

solution = fp.solve(evidence, np.linspace(0.02, 3, 150))
plt.plot(solution.t, solution.outflow[:, 1], label="right")
plt.plot(solution.t, solution.outflow[:, 0], label="wrong")
plt.axvline(passage.mean_time, color="k", linestyle="--", label="mean time")
plt.gca().set(xlabel="decision time", ylabel="density")
plt.legend()
plt.savefig("decision_times.png", dpi=80)
