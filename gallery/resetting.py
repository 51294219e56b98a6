"""A search that starts afresh now and then finds its target soonest at one rate of resetting."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

rates = np.geomspace(0.1, 10, 60)
resets = fp.Jumps(rate="r", to=fp.Point(0))
search = fp.Problem(
    0, 1, (-np.inf, 1), fp.Point(0), boundary="absorbing", jumps=resets, params={"r": 1}
)
time = fp.first_passage(search, sweep={"r": rates}).mean_time

exact = np.expm1(np.sqrt(2 * rates)) / rates  # Evans and Majumdar (2011)
assert np.allclose(time, exact, rtol=5e-3)
assert abs(time.min() - 3.0883) < 0.01

plt.loglog(rates, time, linewidth=4, label="fpgpu")
plt.loglog(rates, exact, "k--", label="Evans and Majumdar")
plt.gca().set(xlabel="rate of resetting", ylabel="mean time to the target")
plt.legend()
plt.savefig("resetting.png", dpi=80)
