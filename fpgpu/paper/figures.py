"""The paper's three figures of results."""

import numpy as np
from matplotlib.figure import Figure

from fpgpu.paper import experiments


def _stationary(backend: str) -> Figure:
    solution, _ = experiments.stationary(81, backend)
    figure = Figure(figsize=(6, 4), layout="constrained")
    fine = np.linspace(-6, 6, 600)
    axes = figure.add_subplot(xlabel="x", ylabel="density", title="Stationary, N = 81")
    axes.plot(fine, np.exp(-(fine**2)) / np.sqrt(np.pi), label="exact")
    axes.plot(solution.x, solution.density, ".", label="red-black cycle")
    axes.legend(frameon=False)
    return figure


def _mohammadi_borzi(backend: str) -> Figure:
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    for axes, scheme in zip(figure.subplots(1, 2, sharey=True), ("bdf1", "bdf2"), strict=True):
        solution, exact = experiments.decaying("mohammadi-borzi", 243, 243, scheme, backend)
        axes.plot(solution.x, exact[-1], label="exact")
        axes.plot(solution.x, solution.density[-1], "--", label="red-black cycle")
        axes.set(xlabel="x", title=f"{scheme.upper()}, N = 243, T = 1")
    axes.legend(frameon=False)
    return figure


def _double_well(backend: str) -> Figure:
    figure = Figure(figsize=(8, 5), layout="constrained")
    fine = np.linspace(-3, 3, 600)
    at_rest = np.exp((fine**2 - fine**4 / 2) / 0.4**2)
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, end in zip(panels.flat, (0.5, 1, 3, 5, 15, 30), strict=True):
        solution = experiments.double_well(end, backend)
        axes.plot(fine, at_rest / np.trapezoid(at_rest, fine), color="0.7", label="at rest")
        axes.plot(solution.x, solution.density[0], ".-", label="N = 81")
        axes.set(xlabel="x", ylabel="density", title=f"T = {end}")
        axes.label_outer()
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


FIGURES = {
    "stationary.png": _stationary,
    "mohammadi-borzi.png": _mohammadi_borzi,
    "double-well.png": _double_well,
}
