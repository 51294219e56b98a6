"""Simulate decisions at four strengths of evidence, and recover the parameters behind them."""

import numpy as np

import fpgpu as fp

truth, random, dt = {"k": 6, "B": 0.8, "t0": 0.3}, np.random.default_rng(1), 2e-4
strength = np.repeat([0.0, 0.1, 0.2, 0.4], 600)
x, times = np.zeros(len(strength)), np.full(len(strength), np.inf)
for t in np.arange(dt, 2.5 - truth["t0"], dt):
    going = np.isinf(times)
    x[going] += truth["k"] * strength[going] * dt + np.sqrt(dt) * random.normal(size=going.sum())
    times[going & (np.abs(x) > truth["B"])] = t + truth["t0"]

params = {"k": 1, "c": 0, "B": 1}
model = fp.Problem("k*c", 1, ("-B", "B"), fp.Point(0), boundary="absorbing", params=params)
data = fp.ExitTimes(times, x > 0, conditions={"c": strength}, delay="t0", window=2.5)
fit = fp.fit(model, data, free={"k": (0, 20), "B": (0.3, 3), "t0": (0, 0.5)})
assert all(abs(fit.params[name] - truth[name]) < 3 * fit.stderr[name] for name in truth)

fit.plot().savefig("fitted_decisions.png", dpi=72)
