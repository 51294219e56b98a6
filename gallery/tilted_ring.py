"""A tilted ring: noise lets the phase slip before the tilt alone would."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

sigma, tilt = [0.2, 0.5, 1.0], np.linspace(0, 2, 101)
ring = fp.Problem("tilt - sin(x)", 1, (0, "2*pi"), params={"tilt": 0}, boundary="periodic")
current = fp.steady_state(ring, sweep={"sigma": sigma, "tilt": tilt}).current[..., 0]

assert abs(current[2, 25] - 0.027947) < 1e-5  # Stratonovich's formula at σ = 1, tilt 0.5

plt.plot(tilt, 2 * np.pi * current.T, label=[f"σ = {each}" for each in sigma])
plt.plot(tilt, np.sqrt(np.maximum(tilt**2 - 1, 0)), "k--", label="no noise")
plt.gca().set(xlabel="tilt", ylabel="mean velocity")
plt.legend()
plt.savefig("tilted_ring.png", dpi=80)
