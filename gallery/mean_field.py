"""Particles in a double well that attract each other: below a critical noise they pick a side."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

crowd = fp.Problem("x - x^3 - (x - mean(x))", 0.5, (-4, 4), fp.Gaussian(1, 0.2))
noises, critical = np.linspace(0.3, 1.2, 91), 0.955978
means = fp.steady_state(crowd, sweep={"sigma": noises}).mean
assert np.allclose(means[[20, 40, 50]], [0.922454, 0.794674, 0.666138], rtol=1e-3)
assert np.abs(means[noises > critical]).max() < 1e-6

plt.plot(noises, means, ".-")
plt.axvline(critical, color="k", linestyle="--")
plt.gca().set(xlabel="σ", ylabel="mean at rest")
plt.savefig("mean_field.png", dpi=80)
