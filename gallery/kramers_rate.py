"""Escape over a barrier: the slowest rate follows Kramers' law over twenty decades."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

sigma = np.linspace(0.1, 0.6, 40)
well = fp.Problem("x - x^3", 0.4, (-2, 2))
rate = fp.relaxation_rates(well, 1, cells=2187, sweep={"sigma": sigma})[:, 0]

kramers = np.sqrt(2) / np.pi * np.exp(-0.5 / sigma**2)
assert abs(rate[0] / kramers[0] - 1) < 0.01  # The rate is 8.6e-23 here.

plt.semilogy(1 / sigma**2, rate, linewidth=4, label="fpgpu")
plt.semilogy(1 / sigma**2, kramers, "k--", label="Kramers")
plt.gca().set(xlabel="1/σ²", ylabel="slowest rate")
plt.legend()
plt.savefig("kramers_rate.png", dpi=80)
