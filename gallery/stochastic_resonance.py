"""Stochastic resonance: a weak signal moves the mean most at one particular noise level."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

sigma, force, omega = np.linspace(0.25, 1, 76), 0.01, 0.02
params = {"force": force, "omega": omega}
well = fp.Problem("x - x^3 + force*sin(omega*t)", 0.4, (-3, 3), fp.Gaussian(0, 0.5), params=params)
times = 2 * np.pi / omega * np.linspace(3, 4, 32, endpoint=False)
mean = fp.solve(well, times, sweep={"sigma": sigma}).mean
amplitude = 2 * np.abs(mean @ np.exp(1j * omega * times)) / len(times)

# Linear response, keeping only the hopping between the wells
still = fp.Problem("x - x^3", 0.4, (-3, 3))
rate = fp.relaxation_rates(still, 1, sweep={"sigma": sigma})[:, 0]
variance = fp.steady_state(still, sweep={"sigma": sigma}).variance
theory = force * variance / (sigma**2 / 2) * rate / np.hypot(rate, omega)
assert abs(sigma[amplitude.argmax()] - sigma[theory.argmax()]) < 0.011
assert abs(amplitude.max() / theory.max() - 1) < 0.05

plt.plot(sigma, amplitude, linewidth=4, label="fpgpu")
plt.plot(sigma, theory, "k--", label="linear response")
plt.gca().set(xlabel="σ", ylabel="amplitude of the mean")
plt.legend()
plt.savefig("stochastic_resonance.png", dpi=80)
