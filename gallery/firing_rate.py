"""A leaky integrate-and-fire neuron: its firing rate against its input, for three noises."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

reset = ("reflecting", fp.Reinjecting(at=0))
neuron = fp.Problem("mu - x", 0.5, (-3, 1), params={"mu": 0.8}, boundary=reset)
noises, inputs = [0.2, 0.5, 0.8], np.linspace(0, 2, 41)
rates = fp.steady_state(neuron, sweep={"sigma": noises, "mu": inputs}).outflow[..., 1]
assert abs(rates[1, 16] - 0.408433) < 1e-3  # Siegert's formula, at an input of 0.8

plt.plot(inputs, rates.T, label=[f"σ = {noise}" for noise in noises])
plt.gca().set(xlabel="input", ylabel="firing rate")
plt.legend()
plt.savefig("firing_rate.png", dpi=80)
