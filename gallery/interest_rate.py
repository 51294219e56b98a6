"""A square-root interest rate. Discounting is a loss, so the mass left is a bond's price."""

import numpy as np

import fpgpu as fp

speed, level, volatility, now = 0.5, 0.04, 0.12, 0.07
rate = fp.Problem(
    drift=lambda x: speed * (level - x),
    sigma=lambda x: volatility * np.sqrt(x),
    domain=(0, 0.25),
    initial=fp.Point(now),
    loss="x",
)
years = np.array([0.25, 1, 2, 5, 10])
solution = fp.solve(rate, years, cells=729)

# The formula of Cox, Ingersoll and Ross
root = np.sqrt(speed**2 + 2 * volatility**2)
lower = (root + speed) * np.expm1(root * years) + 2 * root
factor = (2 * root * np.exp((speed + root) * years / 2) / lower) ** (
    2 * speed * level / volatility**2
)
price = factor * np.exp(-2 * np.expm1(root * years) / lower * now)
assert np.abs(solution.mass - price).max() < 1e-4

solution.plot().savefig("interest_rate.png", dpi=80)
