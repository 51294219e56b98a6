"""Simulate decisions at four strengths of evidence, and recover the parameters behind them."""

import numpy as np

import fpgpu as fp

truth = {"k": 6, "B": 0.8, "t0": 0.3}
params = {"c": 0, **truth}
model = fp.Problem("k*c", 1, ("-B", "B"), fp.Point(0), boundary="absorbing", params=params)

strength = np.repeat([0.0, 0.1, 0.2, 0.4], 600)
data = fp.ExitTimes.draw(model, 2400, conditions={"c": strength}, delay="t0", window=2.5, seed=1)
fit = fp.fit(model, data, free={"k": (0, 20), "B": (0.3, 3), "t0": (0, 0.5)})
assert all(abs(fit.params[name] - truth[name]) < 3 * fit.stderr[name] for name in truth)

fit.plot().savefig("fitted_decisions.png", dpi=72)
