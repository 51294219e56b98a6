"""The default call on two and three axes: python -m benchmarks.space [table ...]"""

import sys
from functools import partial

import numpy as np
from scipy.linalg import expm

import fpgpu as fp
from benchmarks.release import beside_release
from benchmarks.timing import peak_growth, ratio, seconds, side_by_side, table

PLANE_JOBS = {
    "A double well": (
        "from_gaussian(('x - x^3', '-y'), 0.5, (2.5, 2.5), (0.3, 0.5), 0.2, [0.5, 1, 3])"
    ),
    "Van der Pol": (
        "from_gaussian(('y', '(1 - x^2)*y - x'), 0.5, (4, 4.5), (2, 0), 0.3, [1, 3, 6])"
    ),
    "Kramers": (
        "from_gaussian(('y', 'x - x^3 - y'), (0, 0.4**0.5), (2.6, 2.6), (0.5, 0), 0.25, [1, 3, 6])"
    ),
}
MATRIX = np.array([[-1, 2, 0], [-2, -1, 1], [0, -1, -1]])
REACH, MEAN, STD, CELLS = 4, (1, 0, 0), 0.5, 81
DRIFT = ("-x + 2*y", "-y - 2*x + z", "-z - y")
FLOW = fp.Problem(DRIFT, 1, ((-REACH, REACH),) * 3, fp.Gaussian(MEAN, STD))
SETTLED = 4  # By then a centred start is within 3e-4 of the state at rest.


def places():
    centres = REACH * ((2 * np.arange(CELLS) + 1) / CELLS - 1)
    return np.array(np.meshgrid(centres, centres, centres, indexing="ij"))


def exact(t, mean=MEAN):
    """The drift only turns and shrinks, so the density stays round."""
    variance = 0.5 + (STD**2 - 0.5) * np.exp(-2 * t)
    centre = expm(min(t, 99) * MATRIX) @ mean
    squares = np.square(places() - centre[:, None, None, None]).sum(axis=0)
    return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** 1.5


def ours(at_rest, **options):
    options |= {"backend": "numba", "threads": 1}
    return (fp.steady_state(FLOW, **options) if at_rest else fp.solve(FLOW, [1], **options)).density


def py_pde(at_rest):
    """Compiled operators and Runge–Kutta steps. It reaches the state at rest by running."""
    import pde

    grid = pde.CartesianGrid([(-REACH, REACH)] * 3, CELLS)
    laplace = grid.make_operator("laplace", bc={"derivative": 0})
    divergence = grid.make_operator("divergence", bc={"value": 0})
    drift = np.tensordot(MATRIX, places(), 1)

    class FokkerPlanck(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            return pde.ScalarField(grid, laplace(state.data) / 2 - divergence(drift * state.data))

    start = pde.ScalarField(grid, exact(0, (0, 0, 0) if at_rest else MEAN))
    options = {"tracker": None, "backend": "numpy", "solver": "scipy", "method": "RK23"}
    end = SETTLED if at_rest else 1
    return lambda: FokkerPlanck().solve(start, end, rtol=1e-3, atol=1e-7, **options).data


def fipy(at_rest):
    """Central differences and BiCGStab: Crank–Nicolson, or two long implicit steps."""
    import fipy

    mesh = fipy.Grid3D(*[2 * REACH / CELLS] * 3, *[CELLS] * 3)
    inner = mesh.interiorFaces.value
    drift = fipy.FaceVariable(mesh, value=inner * (MATRIX @ (mesh.faceCenters.value - REACH)))
    implicit = fipy.DiffusionTerm(0.5) - fipy.CentralDifferenceConvectionTerm(drift)
    solver = fipy.LinearBicgstabSolver(tolerance=1e-6)

    def run():
        density = fipy.CellVariable(mesh, value=exact(0, (0, 0, 0) if at_rest else MEAN).T.ravel())
        explicit = (density.faceGrad / 2 - drift * density.faceValue).divergence
        if at_rest:
            equation, steps, dt = fipy.TransientTerm() == implicit, 2, 30
        else:
            equation, steps, dt = fipy.TransientTerm(2.0) == implicit + explicit, 10, 0.1
        for _ in range(steps):
            equation.solve(density, dt=dt, solver=solver)
        return density.value.reshape((CELLS,) * 3).T

    return run


def in_a_box():
    rows = []
    for label, at_rest in (("To t = 1", False), ("At rest", True)):
        calls = [partial(ours, at_rest), py_pde(at_rest), fipy(at_rest)]
        true = exact(np.inf if at_rest else 1)
        errors = [np.abs(call() - true).mean() * (2 * REACH) ** 3 for call in calls]
        times = side_by_side(*calls, rounds=2, warm=False)
        peak = peak_growth(partial(ours, at_rest))
        pairs = zip(times, errors, strict=True)
        found = [f"{seconds(time)}, to {error:.1e}" for time, error in pairs]
        quicker = min(times[1:], key=np.median)
        rows.append([label, *found, ratio(quicker, times[0]), f"{peak:.0f} MB"])
    titles = ["fpgpu", "py-pde", "FiPy", "Ratio to the quicker", "fpgpu's process"]
    return table(["81³ cells", *titles], rows)


TABLES = {"plane-default": partial(beside_release, jobs=PLANE_JOBS), "box": in_a_box}

if __name__ == "__main__":
    for name, make in TABLES.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            print(make(), end="\n\n", flush=True)
