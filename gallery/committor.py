"""The chance of reaching one deep well of the Müller–Brown surface before the other."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

# Müller and Brown (1979): the height, the quadratic form and the centre of four bumps
BUMPS = [
    (-200, -1, 0, -10, 1, 0),
    (-100, -1, 0, -10, 0, 0.5),
    (-170, -6.5, 11, -6.5, -0.5, 1.5),
    (15, 0.7, 0.6, 0.7, -1, 1),
]


def energy(x, y):
    return sum(
        height * np.exp(a * (x - p) ** 2 + b * (x - p) * (y - q) + c * (y - q) ** 2)
        for height, a, b, c, p, q in BUMPS
    )


wells = {
    "A": fp.Region("hypot(x + 0.558, y - 1.442) < 0.1"),
    "B": fp.Region("hypot(x - 0.623, y - 0.028) < 0.1"),
}
saddle = (-0.822, 0.624)
surface = fp.Problem(
    fp.Potential(energy, kT=20), 1, ((-1.5, 1.1), (-0.4, 2)), fp.Point(saddle), regions=wells
)
committor = fp.backward(surface, exits={"B": 1}, accuracy=0.02)

# The forward equation gives the same chance for one start.
forward = fp.first_passage(surface)
assert abs(committor.at(*saddle) - forward.probability[forward.walls.index("B")]) < 2e-3

x, y = committor.x, committor.y
plt.colorbar(plt.pcolormesh(x, y, committor.value.T, cmap="coolwarm"), label="chance of B first")
plt.contour(x, y, energy(x, y[:, None]), np.arange(-140, 60, 20), colors="k", linewidths=0.5)
plt.gca().set(xlabel="x", ylabel="y")
plt.savefig("committor.png", dpi=80)
