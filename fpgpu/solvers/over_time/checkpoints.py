"""Earlier times at which two solves must agree too, wherever mass can circulate.

Long steps and wide cells both damp a slow oscillation away, and two solves that do so agree on the
wrong answer. They differ while it is dying, so that is where to look: at T/4, T/16 and so on, down
to the time of one turn.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, at_outputs
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.envelope import Envelope

RATIO = 4.0  # Free: between one checkpoint and the next


def checkpoints(equation: Equation, end: float) -> Array:
    """From the latest to the earliest."""
    return _down_to(end, equation.turnover_rate() * end)


def _down_to(end: float, turns: float) -> Array:
    return end / RATIO ** np.arange(1, math.floor(math.log(max(turns, 1), RATIO)) + 1)


def without_outputs(wanted: Array, outputs: Array) -> Array:
    """The checkpoints that no output lies near enough to stand for."""
    if not wanted.size:
        return wanted
    first, beyond = (np.searchsorted(outputs, wanted * RATIO**power) for power in (-0.5, 0.5))
    return np.asarray(wanted[first == beyond])


def with_settling(
    equation: Equation, answer: Answer, wanted: Array, recorded: Array, hidden: int
) -> Answer:
    """The answer at the outputs alone, with its distances from its last density.

    Its densities are those at the `recorded` times, of which the last `hidden` are no outputs.
    """
    if wanted.size:
        density = answer[q.DENSITY]
        volumes = equation.grid.volumes
        nearest = np.abs(np.log(recorded / wanted[:, None])).argmin(axis=1)
        last = density[:, len(recorded) - hidden - 1]
        earlier = [equation.start.masses / volumes, *(density[:, at] for at in nearest.tolist())]
        size = np.maximum(q.l1_norm(last, volumes), 1e-300)
        # Where mass drains or builds up, it is the shape that must settle.
        shapes = [(each.T / q.l1_norm(each, volumes)).T - (last.T / size).T for each in earlier]
        distances = np.stack([q.l1_norm(each, volumes) for each in shapes], axis=1)
        answer[q.SETTLING] = np.fmax(distances, 1e-300)
        answer[q.SETTLING_TIMES] = recorded[None, nearest]
    return at_outputs(answer, slice(-hidden)) if hidden else answer


class Recorded(NamedTuple):
    """The times at which automatic methods record: the outputs, and then some checkpoints."""

    times: Array
    wanted: Array  # The checkpoints at which levels are compared
    hidden: int  # How many of the times are no outputs

    @classmethod
    def of(cls, equation: Equation, outputs: Array, earliest: float = np.inf) -> "Recorded":
        """For a run with these outputs. Its checkpoints go on to the `earliest` time."""
        if not equation.can_circulate:
            return cls(outputs, outputs[:0], 0)
        wanted = checkpoints(equation, outputs[-1])
        further = _down_to(outputs[-1], RATIO * outputs[-1] / earliest)
        hidden = without_outputs(max(wanted, further, key=len), outputs)
        return cls(np.concatenate([outputs, hidden]), wanted, hidden.size)

    @property
    def rising(self) -> Array:
        """The same times in order."""
        return np.sort(self.times) if self.hidden else self.times

    def reordered(self, trajectory: Trajectory, envelope: Envelope) -> tuple[Trajectory, Envelope]:
        """What was recorded at the `rising` times, in the order of `times`."""
        if not self.hidden:
            return trajectory, envelope
        order = np.argsort(np.argsort(self.times))
        trajectory.masses = trajectory.masses[:, order]
        trajectory.totals = trajectory.totals[:, order]
        trajectory.outflow = trajectory.outflow[:, order]
        trajectory.moments = trajectory.moments and at_outputs(trajectory.moments, order)
        sums = [each[:, order] for each in envelope[:-1]]
        return trajectory, Envelope._make([*sums, envelope.last])

    def settled(self, equation: Equation, answer: Answer) -> Answer:
        """As `with_settling`."""
        return with_settling(equation, answer, self.wanted, self.times, self.hidden)
