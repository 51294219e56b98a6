"""Outputs with an envelope: a bound on the size of their error in each cell.

The methods of high order give one beside each output. They do not keep the sign of the masses, so
that is restored here. The fused kernels mirror this file.
"""

from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.grid.moments import TAIL_ERROR, moments
from fpgpu.linalg.resolvent import Resolvent
from fpgpu.quantities import declared as q
from fpgpu.stepping.bdf import Trajectory, flow_rates

FLOWS = 4  # Derived: on a line. They are the two walls, the loss and the source.


class State(NamedTuple):
    """Masses on a line, (..., member, cell), and their flows, (..., member, FLOWS + 2).

    `totals` holds each flow's total, and then the rate into each wall. All are linear in the start
    and in the supply, so any sum of states is a state that keeps the mass balance.
    """

    masses: Array
    totals: Array


class Envelope(NamedTuple):
    """The sums of an envelope, as (member, output, ...). They bound the errors of all quantities.

    Attributes
    ----------
    mass, mean, variance
        Its size, and where it lies.
    totals, outflow
        The errors of the flows, as in `Trajectory`.
    tail_floor
        The density below which the envelope is more than `TAIL_ERROR` of it.
    last
        The envelope's masses at the last output, as (member, cell), if it was asked for.
    """

    mass: Array
    mean: Array
    variance: Array
    totals: Array
    outflow: Array
    tail_floor: Array
    last: Array


def resolved(resolvent: Resolvent, shift: float, state: State, source: Array | None) -> State:
    """(1 − γL)⁻¹ of a state, with γ = 1/shift. That is one step of BDF1."""
    rhs = state.masses * shift
    if source is not None:
        rhs += source
    for wall, feed in enumerate(resolvent.generator.feeds):
        if feed is not None:
            rhs[:, -wall] += feed
    masses = resolvent.solve(rhs)
    rates = flow_rates(resolvent, source, masses)
    return State(masses, np.concatenate([state.totals[:, :FLOWS] + rates / shift, rates[:, :2]], 1))


def combined(weights: Array, states: State) -> State:
    """Sums of a stack of states, with one for each row of `weights`."""
    masses = np.tensordot(weights.astype(states.masses.dtype), states.masses, 1)
    return State(masses, np.tensordot(weights, states.totals, 1))


def restore_sign(masses: Array, signed: Array) -> Array:
    """Cut negative masses and scale the rest to the same sum, in place. Returns what was cut."""
    wanted = masses.sum(axis=-1, dtype=np.float64)
    np.maximum(masses, np.where(signed, -np.inf, 0).astype(masses.dtype)[:, None], out=masses)
    kept = masses.sum(axis=-1, dtype=np.float64)
    masses *= np.where(kept > wanted, np.maximum(wanted, 0) / kept, 1)[..., None]
    return typed(kept - wanted)


def tail_floor(density: Array, envelope: Array) -> Array:
    """As `Envelope.tail_floor`, over the last axis. The envelope is a density too."""
    needed = envelope / TAIL_ERROR
    return typed((needed * (needed > np.abs(density))).max(axis=-1))


class Recorder:
    """Collects the outputs of a reference loop on a line."""

    def __init__(self, resolvent: Resolvent, output_count: int) -> None:
        self._resolvent = resolvent
        grid = resolvent.grid
        shape = (resolvent.members, output_count)
        self._density = np.empty((*shape, grid.size), resolvent.kernels.dtype)
        self._totals = np.empty((*shape, FLOWS + 2))
        self._errors = np.empty((*shape, FLOWS + 2))
        mass, mean, variance, floor = np.empty((4, *shape))
        errors = self._errors[..., :FLOWS], self._errors[..., FLOWS:]
        last = np.empty((resolvent.members, grid.size))
        self._envelope = Envelope(mass, mean, variance, *errors, floor, last)

    def record(self, outputs: slice, values: State, errors: State, signed: Array) -> None:
        """Take some outputs, and an envelope for each or one for all. Both start with that axis.

        The density of the members that are `signed` may rightly be negative.
        """
        grid = self._resolvent.grid
        envelope = self._envelope
        cut = restore_sign(values.masses, signed)
        density = values.masses / grid.volumes
        self._density[:, outputs] = density.swapaxes(0, 1)
        self._totals[:, outputs] = values.totals.swapaxes(0, 1)
        sizes = errors.masses / grid.volumes
        sums = moments(sizes, grid)
        # What was cut counts twice, for the other cells have lost as much.
        envelope.mass[:, outputs] = (sums[q.MASS] + 2 * cut).T
        envelope.mean[:, outputs] = sums[q.MEAN].T
        envelope.variance[:, outputs] = sums[q.VARIANCE].T
        self._errors[:, outputs] = errors.totals.swapaxes(0, 1)
        envelope.tail_floor[:, outputs] = tail_floor(density, sizes).T
        envelope.last[:] = errors.masses[-1]

    def finished(self) -> tuple[Trajectory, Envelope]:
        """All that was recorded."""
        resolvent = self._resolvent
        grid = resolvent.grid
        trajectory = Trajectory(
            self._density,
            self._totals[..., :FLOWS],
            self._totals[..., FLOWS:],
            resolvent.cycles.ravel(),
            resolvent.failed.ravel(),
            resolvent.direct,
            resolvent.unsettled,
            moments(self._density, grid),
            holds_density=True,
        )
        return trajectory, self._envelope
