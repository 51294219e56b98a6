"""From an answer between fixed walls back to the user's own x. See `mapping.moving_walls`."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Axis
from fpgpu.mapping.moving_walls import STOP
from fpgpu.quantities.flags import Flag
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.job import Job

# Centre values carry a density if they give its mass to this share. If fewer cells than the second
# lie between the walls, while the third share of the most mass is left, that warns.
_MASS_DEFECT, _FEWEST_CELLS, _NOTABLE_MASS = 2e-3, 8, 1e-3
_FINE_GOAL = 1e-3  # Below this accuracy, interpolation takes six points and not four.
_NUMBERS = ("mass", "mean", "variance", "wall_mass", "absorbed", "outflow")
_ON_CELLS = ("density", "current", "cell_means", "tail_floor")


def unmapped(job: Job, equation: Equation, found: Fields) -> Fields:
    """The fields of `job`, from those `found` for its inner one."""
    assert job.frame is not None
    if "mean" not in found:  # Odds, times and rates are the same in any frame.
        return found
    members, timed = len(equation.block), bool(len(job.times))
    names = _NUMBERS + (_ON_CELLS if job.keep != "moments" else ())
    fields = {name: np.asarray(found[name]) for name in names if name in found}
    fields = fields if timed else {name: each[:, None] for name, each in fields.items()}
    times = job.times[None] if timed else np.zeros((1, 1))
    scope = equation.parameters((-1, 1)) | {"t": times}
    offset, length, speed, stretching = np.broadcast_arrays(
        times, *(each(scope) for each in job.frame.change[:4])
    )[1:]
    fields["mean"] = offset + length * fields["mean"]
    fields["variance"] = length * length * fields["variance"]
    flags = np.zeros(members, np.int8)
    if "density" in fields:
        (inner,), (axis,) = equation.grid.axes, job.grid.axes
        a, size, points = offset[..., None], length[..., None], 6 if job.goal < _FINE_GOAL else 4
        edges, centres = (axis.edges - a) / size, (axis.centres - a) / size
        if "current" in fields:  # J = J̃ + u (a′ + L′ξ)
            carried = _values(fields["density"], inner.centres, edges, points) / size
            relative = _values(fields["current"], inner.edges, edges, points)
            velocity = np.nan_to_num(
                speed[..., None] + stretching[..., None] * edges, posinf=0, neginf=0
            )
            slack = 1e-9 * inner.widths.min()
            within = (edges >= inner.edges[0] - slack) & (edges <= inner.edges[-1] + slack)
            fields["current"] = (relative + carried * velocity) * within
        masses, means = _cell_masses(job, inner, fields, edges, centres, points)
        fields["density"], fields["cell_means"] = masses / axis.widths, means
        few = ((centres > inner.edges[0]) & (centres < inner.edges[-1])).sum(
            axis=-1
        ) < _FEWEST_CELLS
        notable = np.abs(fields["mass"]) > _NOTABLE_MASS * np.maximum(
            np.abs(fields["mass"]).max(), np.abs(fields["absorbed"]).max()
        )
        if job.frame.meet:
            notable = notable & (times < scope[STOP])
        flags |= (few & notable & job.estimate_error).any(axis=1) * np.int8(Flag.FEW_CELLS)
        if "tail_floor" in fields:
            fields["tail_floor"] = fields["tail_floor"] / length
    if job.frame.meet:
        _absorb_the_rest(job, fields, np.broadcast_to(times >= scope[STOP], (members, times.size)))
    least = (
        fields["density"].min(axis=(1, 2))
        if "density" in fields
        else found["least_density"] / length.max(axis=1)
    )
    fields = fields if timed else {name: each[:, 0] for name, each in fields.items()}
    return found | fields | {"least_density": least, "warnings": found["warnings"] | flags}


def _values(values: Array, nodes: Array, places: Array, points: int) -> Array:
    """Interpolate along the last axis, at `places` that may differ from row to row."""
    count = min(points, len(nodes))
    places = np.clip(places, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2])
    first = np.clip(np.searchsorted(nodes, places) - count // 2, 0, len(nodes) - count)
    differences = [values]  # Newton's form, which needs no weights for each place
    for k in range(1, count):
        differences.append(np.diff(differences[-1]) / (nodes[k:] - nodes[:-k]))
    rows, found = np.arange(values[..., 0].size).reshape(*values.shape[:-1], 1), np.zeros(1)
    for k, each in reversed(list(enumerate(differences))):
        found = found * (places - nodes[first + k]) + each.take(first + rows * each.shape[-1])
    return found


def _cell_masses(
    job: Job, inner: Axis, fields: Fields, edges: Array, centres: Array, points: int
) -> tuple[Array, Array]:
    """The mass in each reported cell, and at which outputs that is no centre value times a width.

    A cell that a wall cuts holds the mass that is in it, unless the density vanishes at that wall.
    """
    density, mass, (lo, hi) = fields["density"], fields["mass"], inner.edges[[0, -1]]
    below = np.concatenate([0 * density[..., :1], np.cumsum(density * inner.widths, axis=-1)], -1)
    exact = np.diff(_values(below, inner.edges, np.clip(edges, lo, hi), 2))
    masses = _values(density, inner.centres, centres, points) * np.diff(edges)
    masses *= (centres > lo) & (centres < hi)
    floor = np.where(density.min(axis=-1, keepdims=True) < 0, -np.inf, 0)
    masses, exact = np.maximum(masses, floor), np.maximum(exact, floor)
    for wall, end in zip(inner.walls, (lo, hi), strict=True):
        if wall.feeds or not wall.vanishes:
            margin = 1e-9 * np.diff(edges)
            masses = np.where(
                (edges[..., :-1] < end - margin) & (edges[..., 1:] > end + margin), exact, masses
            )
    summed, size = masses.sum(axis=-1), np.abs(exact).sum(axis=-1)
    defect = np.nan_to_num(np.abs(summed - mass) / size)
    masses *= np.where(
        (defect <= job.goal / 2) & (summed > 0) & (floor[..., 0] == 0), mass / summed, 1
    )[..., None]
    means = (defect > _MASS_DEFECT) | (fields["cell_means"] > 0)
    return np.where(means[..., None], exact, masses), means


def _absorb_the_rest(job: Job, fields: Fields, met: Array) -> None:
    """Walls that have met take what is left: those that leak in equal shares, or else both."""
    takes = np.array([wall.leaks and not wall.returns for wall in job.grid.walls])
    shares = takes / takes.sum() if takes.any() else np.full(2, 0.5)
    fields["absorbed"] = fields["absorbed"] + (met * fields["mass"])[..., None] * shares
    for name in ("mass", "wall_mass", "outflow", "density", "current", "mean", "variance"):
        if name in fields:
            mask = met[..., None] if fields[name].ndim > 2 else met
            fields[name] = np.where(
                mask, np.nan if name in ("mean", "variance") else 0, fields[name]
            )
