"""The same transient on fpgpu and on each peer, set up in the way that suits it best.

Each function takes a case, a cell count and a step count, and returns its own points and the
densities on them at t = 1, one row for each σ. Imports are local, so cold starts can be timed.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    drift: Callable
    expression: str
    half_width: float
    mean: float
    std: float
    sigmas: tuple

    @property
    def domain(self):
        return -self.half_width, self.half_width

    def start(self, x):
        return np.exp(-(((x - self.mean) / self.std) ** 2) / 2) / (self.std * np.sqrt(2 * np.pi))

    def centres(self, cells):
        return (np.arange(cells) + 0.5 - cells / 2) * (2 * self.half_width / cells)


OU = Case(lambda x: -x, "-x", 6, 1, 0.3, (1.0,))
WELL = Case(lambda x: x - x * x * x, "x - x^3", 3, 0, 0.2, tuple(np.linspace(0.3, 1, 32).tolist()))


def _fpgpu(case, cells, **options):
    import fpgpu as fp

    problem = fp.Problem(case.expression, 1, case.domain, fp.Gaussian(case.mean, case.std))
    options = {"backend": "numba", "threads": 1, "sweep": {"sigma": case.sigmas}} | options
    solution = fp.solve(problem, [1], cells=cells, **options)
    return solution.x, solution.density[:, 0]


def fpgpu_fixed(case, cells, steps):
    return _fpgpu(case, cells, dt=1 / steps, estimate_error=False)


def fpgpu_automatic(case, cells, steps):
    return _fpgpu(case, cells, tol=max(0.3 / steps**2, 1e-10), estimate_error=False)


def fpgpu_accurate(case, cells, steps):
    """Climbs by its own ladder of accuracies, for which `cells` stands in."""
    return _fpgpu(case, None, accuracy=max(10.0 ** -(2 + round(np.log2(cells / 30))), 1e-9))


def fourier(case, cells, steps):
    """Fourier collocation and a dense exponential, on an odd number of points, which suits it."""
    from scipy.linalg import expm

    x = case.centres(2 * round(5 * np.log2(cells / 30) + 17) + 1)
    waves = 2j * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    slope = np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(len(x)), axis=0), axis=0).real
    bend, carry = slope @ slope / 2, slope * case.drift(x)
    return x, np.array([expm(sigma**2 * bend - carry) @ case.start(x) for sigma in case.sigmas])


def fpgpu_numpy(case, cells, steps):
    return _fpgpu(case, cells, dt=1 / steps, backend="numpy")


def lapack(case, cells, steps):
    from benchmarks.baselines import lapack_sweep

    start, sigmas = (case.mean, case.std), np.array(case.sigmas)
    return case.centres(cells), lapack_sweep(case.drift, case.domain, start, sigmas, cells, steps)


def chang_cooper(case, cells, steps):
    from pychangcooper import ChangCooper

    # Its grid is logarithmic and starts at 1, so a short stretch of it is nearly even.
    top = 1.001
    scale = 2 * case.half_width / (top - 1)

    def position(energy):
        return (energy - 1) * scale - case.half_width

    x = position(top ** (np.arange(cells) / cells))

    class Equation(ChangCooper):
        def __init__(self, sigma):
            self.sigma = sigma
            super().__init__(cells, top, 1 / steps, case.start(x))

        def _define_terms(self):
            self._heating_term = -case.drift(position(self.half_grid)) / scale
            self._dispersion_term = np.full(cells - 1, self.sigma**2 / 2 / scale**2)

    equations = [Equation(sigma) for sigma in case.sigmas]
    for equation in equations:
        for _ in range(steps):
            equation.solve_time_step()
    return x, np.array([equation.n for equation in equations])


def pyddm_compiled(case, cells, steps):
    """Its Crank–Nicolson solver returns no density, so this is its implicit one, in C."""
    import logging

    import paranoid.settings
    import pyddm

    paranoid.settings.Settings.set(enabled=False)
    pyddm.set_log_level(logging.ERROR)
    dx, dt = 2 * case.half_width / cells, 1 / steps

    class Drift(pyddm.Drift):
        name, required_parameters = "drift", ()

        def get_drift(self, x, **unused):
            return case.drift(x)

    class Start(pyddm.InitialCondition):
        name, required_parameters = "start", ()

        def get_IC(self, x, *unused, **more):
            return case.start(x) / case.start(x).sum()

    rows = []
    for sigma in case.sigmas:
        noise, bound = pyddm.NoiseConstant(noise=sigma), pyddm.BoundConstant(B=case.half_width)
        model = pyddm.Model(Drift(), noise, bound, Start(), dx=dx, dt=dt, T_dur=1)
        rows.append(model.solve_numerical_c().undec / dx)
    return model.x_domain({}), np.array(rows)


@cache
def _pde_class(case, cells):
    """The compiled operators belong to the grid, so no σ compiles anything."""
    import pde

    grid = pde.CartesianGrid([case.domain], cells)
    laplace = grid.make_operator("laplace", bc={"derivative": 0})
    slope = grid.make_operator("d_dx", bc={"value": 0})
    drift = case.drift(grid.axes_coords[0])

    class FokkerPlanck(pde.PDEBase):
        def __init__(self, sigma):
            super().__init__()
            self.diffusion = sigma**2 / 2

        def evolution_rate(self, state, t=0):
            rate = self.diffusion * laplace(state.data) - slope(drift * state.data)
            return pde.ScalarField(grid, rate)

    return FokkerPlanck, pde.ScalarField(grid, case.start(grid.axes_coords[0]))


def py_pde(case, cells, steps):
    equation, start = _pde_class(case, cells)
    options = {"tracker": None, "backend": "numpy", "solver": "scipy", "method": "LSODA"}
    options |= {"lband": 1, "uband": 1, "rtol": 1 / steps**2, "atol": 0.1 / steps**2}
    rows = [equation(sigma).solve(start, 1, **options).data for sigma in case.sigmas]
    return case.centres(cells), np.array(rows)


def fplanck_dense(case, cells, steps):
    """SciPy's dense exponential of its matrix is several times faster than its own propagate."""
    # fplanck 0.2.2 calls this, and NumPy 2 has dropped it.
    np.product = np.prod  # noqa: NPY003, NPY201
    from fplanck import fokker_planck
    from scipy.constants import k
    from scipy.linalg import expm

    rows, h = [], 2 * case.half_width / cells
    for sigma in case.sigmas:
        grid = {"extent": (cells - 0.5) * h, "resolution": h}
        equation = fokker_planck(temperature=sigma**2 / 2 / k, drag=1, force=case.drift, **grid)
        rows.append(expm(equation.master_matrix.toarray()) @ case.start(equation.axes[0]))
    return equation.axes[0], np.array(rows)


def fipy_crank_nicolson(case, cells, steps):
    """The whole sweep is one mesh, with a row for each σ and no flux between rows."""
    import fipy

    members = len(case.sigmas)
    mesh = fipy.Grid2D(dx=2 * case.half_width / cells, nx=cells, ny=members)
    x, row = mesh.faceCenters.value
    inner = (mesh.faceNormals[0] != 0) & mesh.interiorFaces.value
    sigma = np.array(case.sigmas)[np.minimum(row.astype(int), members - 1)]
    diffusion = fipy.FaceVariable(mesh, value=inner * sigma**2 / 2)
    drift = fipy.FaceVariable(mesh, value=[inner * case.drift(x - case.half_width), 0 * x], rank=1)
    density = fipy.CellVariable(mesh, value=np.tile(case.start(case.centres(cells)), members))
    implicit = fipy.DiffusionTerm(diffusion) - fipy.CentralDifferenceConvectionTerm(drift)
    explicit = (diffusion * density.faceGrad - drift * density.faceValue).divergence
    equation = fipy.TransientTerm(2.0) == implicit + explicit
    solver = fipy.LinearLUSolver(tolerance=1e-12)
    for _ in range(steps):
        equation.solve(density, dt=1 / steps, solver=solver)
    return case.centres(cells), density.value.reshape(members, cells)


def euler_maruyama(case, cells, steps):
    """A histogram, with as many paths as balance its noise against its bin width."""
    random, rows = np.random.default_rng(0), []
    for sigma in case.sigmas:
        paths = random.normal(case.mean, case.std, 2 * cells**3)
        for _ in range(steps):
            paths += case.drift(paths) / steps + random.normal(0, sigma / steps**0.5, len(paths))
            paths.clip(*case.domain, out=paths)
        rows.append(np.histogram(paths, cells, case.domain, density=True)[0])
    return case.centres(cells), np.array(rows)


CONTENDERS = {
    "fpgpu, given dt": fpgpu_fixed,
    "fpgpu, automatic steps": fpgpu_automatic,
    "fpgpu, given accuracy": fpgpu_accurate,
    "Fourier": fourier,
    "LAPACK baseline": lapack,
    "pychangcooper": chang_cooper,
    "PyDDM": pyddm_compiled,
    "py-pde": py_pde,
    "fplanck": fplanck_dense,
    "FiPy": fipy_crank_nicolson,
    "Euler–Maruyama": euler_maruyama,
}
TAKES_NO_STEPS = [fpgpu_accurate, fourier]
COMPILES_FOR_EACH_GRID = [py_pde]
