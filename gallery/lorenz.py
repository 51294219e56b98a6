"""Lorenz's system with noise: its density at rest has the two wings of the attractor."""

import fpgpu as fp

drift = ("10*(y - x)", "x*(28 - z) - y", "x*y - 8*z/3")
lorenz = fp.Problem(drift, 9, ((-28, 28), (-36, 36), (-6, 58)))
rest = fp.steady_state(lorenz, accuracy=0.05)

# At rest the mean of each variable stands still, and so does that of x².
assert abs(rest.expectation("x*y") / (8 / 3 * rest.mean[2]) - 1) < 1e-2
assert abs(rest.expectation("20*x*(x - y)") / 9**2 - 1) < 5e-2

rest.plot().savefig("lorenz.png", dpi=60)
