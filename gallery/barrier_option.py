"""A call that is knocked out at 90: one backward solve gives its price and Greeks at any spot."""

import numpy as np

import fpgpu as fp

stock = fp.Problem("0.05*x", "0.2*x", (90, np.inf), loss=0.05, boundary="absorbing")
price = fp.backward(stock, payoff="max(x - 100, 0)", times=[0.1, 0.3, 1], accuracy=1e-5)

# Merton's formula gives these for a spot of 100 and a year to go.
found = [price.at(100, derivative=order)[-1] for order in range(3)]
assert np.allclose(found, [8.665472, 0.830169, -0.0010058], rtol=1e-4, atol=0)

price.plot().savefig("barrier_option.png", dpi=70)
