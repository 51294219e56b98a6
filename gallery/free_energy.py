"""The mean time to cross a barrier, from a file of free energies such as PLUMED writes."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid

import fpgpu as fp

kT, D = 2.494, 0.3  # kJ/mol, and nm²/ns


def free_energy(x):
    return 12 * (x * x - 1) ** 2 + 2 * x


points = np.linspace(-1.5, 1.5, 58)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "fes.dat")
    np.savetxt(path, np.c_[points, free_energy(points)], header="! FIELDS cv file.free")
    profile = fp.Table.from_csv(path, column=1)

walls = ("reflecting", "absorbing")
crossing = fp.Problem(
    fp.Potential(profile, kT), np.sqrt(2 * D), (-1.5, 1), fp.Point("x0"),
    params={"x0": -1}, boundary=walls,
)  # fmt: skip
starts = np.linspace(-1, 0.9, 39)
times = fp.first_passage(crossing, sweep={"x0": starts}).mean_time

x = np.linspace(-1.5, 1, 10_001)  # Pontryagin's double integral
weight = np.exp(-free_energy(x) / kT)
exact = np.trapezoid(cumulative_trapezoid(weight, x, initial=0) / weight / D * (x > -1), x)
assert abs(times[0] / exact - 1) < 5e-3

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(profile.x, profile.values, ".")
above.set(ylabel="free energy (kJ/mol)")
below.plot(starts, times)
below.set(xlabel="start (nm)", ylabel="mean time to reach 1 (ns)")
figure.savefig("free_energy.png", dpi=80)
