"""Heston's model: x is a log price and y its variance. Their noises are correlated."""

import numpy as np

import fpgpu as fp

heston = fp.Problem(
    drift=("-y/2", "2*(0.04 - y)"),
    sigma=("sqrt(y)", "0.3*sqrt(y)"),
    domain=((-1.3, 0.7), (0, 0.3)),
    initial=fp.Point(0, 0.04),
    correlation=-0.7,
)
edges = np.linspace(-1.3, 0.7, 244), fp.graded_edges((0, 0.3), 108, toward="left", power=2)
solution = fp.solve(heston, [1], edges=edges, tol=2e-3)

# A call at the money, against Heston's own formula
price = solution.expectation("100*max(exp(x) - 1, 0)")
assert abs(price[0] - 7.615747) < 0.05

solution.plot().savefig("heston.png", dpi=80)
