"""Results that are averaged over the parameters which vary from path to path.

Each member is solved at the nodes of a rule. Every second node makes a coarser rule, whose answer
measures the error of the averaging, and the nodes are doubled until that is small.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpgpu.accuracy.fixed_grid import WARN_ABOVE
from fpgpu.arrays import Array, along
from fpgpu.job.job import Job
from fpgpu.model.sweep import Block, Sweep
from fpgpu.model.varying import REACH, crossed_with_nodes, product_of, reach_for
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag
from fpgpu.quantities.quantity import CELLS, Quantity, worst
from fpgpu.storage.header import Chunk, Header, Status

Fields = dict[str, Array]
# Solves all members of a job. Those that fail get a status and a reason.
Solve = Callable[[Job], Chunk]

_FIRST_INTERVALS = {True: 16, False: 8}  # Free: for a normal law, and for a uniform one
_MOST_NODES = 5000  # Free: for one member
_BYTES_AT_ONCE = 2**27  # Free: of the nodes' results
_SHARE = 0.1  # Free: of the accuracy, for the averaging
_TRICKLE = 1e-3  # Free: a number is followed down to this share of its member's largest.
_NOTABLE = 1e-3  # Free: nodes with less weight than this in all raise no flag of their own.
_EFFORTS = (q.STEPS.name, q.CYCLES.name)
_BY_MASS = (q.MEAN.name, q.VARIANCE.name, q.COVARIANCE.name)


class _Rule(NamedTuple):
    """The `weights` are (3, node): the rule's own, the coarser one's, and its own without tails."""

    lines: list[Array]
    weights: Array


def _rule(job: Job, level: int) -> _Rule:
    problem = job.request.user_problem
    moves_walls = any(end and end.names & problem.spreads.keys() for end in problem.ends)
    reach = REACH if moves_walls else reach_for(job.target.goal)  # The cells hold no more walls.
    lines = []
    weights = []
    for spread in problem.spreads.values():
        intervals = _FIRST_INTERVALS[spread.is_normal] << level
        nodes, own = spread.rule(intervals, reach)
        coarse = np.zeros(len(own))
        coarse[::2] = spread.rule(intervals // 2, reach)[1]
        inner = own * (np.abs(nodes) < reach * (1 - 1 / _FIRST_INTERVALS[True]))
        lines.append(nodes)
        weights.append([own, coarse, inner / inner.sum()])
    return _Rule(lines, np.array([product_of(each) for each in zip(*weights, strict=True)]))


def fill_with_averages(
    job: Job, header: Header, chunk: Chunk, solve: Solve, report: Callable[[float], None]
) -> None:
    """Put each member's average in the chunk, or else the reason why it has none."""
    at_once = max(_BYTES_AT_ONCE // header.member_bytes(header.variables), 1)
    waiting = [(job.request.sweep.block(chunk.start, chunk.start + len(chunk)), 0)]
    while waiting:
        block, level = waiting.pop()
        rule = _rule(job, level)
        nodes = rule.weights.shape[1]
        if len(block) > (size := max(at_once // nodes, 1)):
            waiting += [(block.take(np.s_[size:]), level), (block.take(np.s_[:size]), level)]
            continue
        nodal = _Nodes(job, block, rule)
        for first in range(0, nodes, at_once):
            nodal.add(slice(first, first + at_once), solve)
        with np.errstate(all="ignore"):
            fields, going = nodal.averaged()
        going &= ~np.isin(block.index, list(nodal.failures))
        if nodes * 2 ** len(rule.lines) > _MOST_NODES:
            going[:] = False
        for name, values in chunk.fields.items():
            values[block.index - chunk.start] = fields[name]
        for member, (reason, status) in nodal.failures.items():
            chunk.fail({member: reason}, status)
        waiting += [(block.take(going), level + 1)] if going.any() else []
        report(len(block) - int(going.sum()))


class _Nodes:
    """The results of some members at the nodes. Of those on cells, only the sums are kept."""

    def __init__(self, job: Job, block: Block, rule: _Rule) -> None:
        self._job = job
        self._block = block
        self._rule = rule
        own = job.task.quantities(job)
        self._on_cells = {each.name for each in (*own, *q.CURRENTS) if CELLS in each.dims}
        self._sums: Fields = {}
        self._small: dict[str, list[Array]] = {}
        self.failures: dict[int, tuple[str, Status]] = {}

    def add(self, some: slice, solve: Solve) -> None:
        """Solve at some of the nodes."""
        problem = self._job.request.user_problem
        block = self._block
        weights = self._rule.weights[:, some]
        values = crossed_with_nodes(
            problem.spreads, problem.fixed_scope, block.values, self._rule.lines, some
        )
        chunk = solve(self._job.asking(sweep=Sweep(values, is_table=True)))
        for row, reason in chunk.reasons.items():
            place = ", ".join(f"{name} = {values[name][row]:g}" for name in problem.spreads)
            self.failures[int(block.index[row // weights.shape[1]])] = (
                f"{reason} That is so at {place}, which varying reaches. Narrow its law.",
                Status(chunk.fields[q.STATUS.name][row]),
            )
        for name, own in chunk.fields.items():
            by_node = own.reshape(len(block), -1, *own.shape[1:]).swapaxes(0, 1)
            if name in self._on_cells:
                self._sums[name] = self._sums.get(name, 0.0) + np.tensordot(weights, by_node, 1)
            else:
                self._small.setdefault(name, []).append(by_node)

    def averaged(self) -> tuple[Fields, Array]:
        """The fields, and the members that need more nodes."""
        job = self._job
        nodal = {name: np.concatenate(each) for name, each in self._small.items()}
        weights = self._rule.weights
        own, coarse, inner = (
            _mixed(nodal, each) | {name: sums[at] for name, sums in self._sums.items()}
            for at, each in enumerate(weights)
        )
        gaps, tails = (_distances(job, own, each) for each in (coarse, inner))
        is_rough = gaps.max(axis=1) > _SHARE * job.target.goal
        if not job.target.measured:
            return own, is_rough
        errors = gaps + tails + _from_nodes(job, nodal, weights[0])
        missed = errors.max(axis=1) > (1 + _SHARE) * (job.target.accuracy or WARN_ABOVE)
        flags = np.zeros(len(errors), np.int8)
        for flag in Flag:
            marked = weights[0] @ (nodal[q.WARNINGS.name] & int(flag) > 0) > _NOTABLE
            flags |= np.int8(flag) * (marked & (missed | (flag is Flag.FEW_CELLS)))
        is_own = (gaps + tails).max(axis=1) > job.target.goal
        flags |= np.int8(Flag.OUT_OF_BUDGET) * (
            is_own | (missed & (flags == 0) & bool(job.target.accuracy))
        )
        return own | _error_fields(job, errors) | {q.WARNINGS.name: flags}, is_rough


def _weighted(weights: Array, values: Array) -> Array:
    """Summed over the first axis. A node of no weight counts for nothing, whatever it holds."""
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    return np.asarray(np.where(weights != 0, weights * values, 0).sum(axis=0))


def _mixed(nodal: Fields, weights: Array) -> Fields:
    """Those of the mixture, from fields that are shaped (node, member, ...)."""
    fields = {}
    for name, values in nodal.items():
        if name in _EFFORTS:
            fields[name] = values.sum(axis=0)
        elif name == q.CELL_MEANS.name:
            fields[name] = _weighted(weights, values) > 0.5
        elif name == q.ON_CPU.name:
            fields[name] = np.bitwise_or.reduce(values)
        else:
            is_number = values.dtype.kind == "f"
            fields[name] = _weighted(weights, values) if is_number else values.max(axis=0)
    if q.MEAN.name not in nodal:
        return fields
    mass = nodal[q.MASS.name]
    shares = along(weights, -mass.ndim) * mass / fields[q.MASS.name]
    fields[q.MEAN.name] = _weighted(shares, nodal[q.MEAN.name])
    offsets = nodal[q.MEAN.name] - fields[q.MEAN.name]
    fields[q.VARIANCE.name] = _weighted(shares, nodal[q.VARIANCE.name] + offsets**2)
    if (own := nodal.get(q.COVARIANCE.name)) is not None:
        between = [offsets[..., i] * offsets[..., j] for i, j in q.pairs(offsets.shape[-1])]
        fields[q.COVARIANCE.name] = _weighted(
            shares, own + np.stack(between, axis=-1).reshape(own.shape)
        )
    return fields


def _floor(quantity: Quantity, values: Array) -> Array:
    largest = np.fmax.reduce(np.abs(values), tuple(range(1, values.ndim)), keepdims=True)
    return np.asarray(largest * (10 * _TRICKLE if CELLS in quantity.dims else _TRICKLE))


def _distances(job: Job, own: Fields, other: Fields) -> Array:
    """As (member, quantity). What is not kept has none."""
    stored = [each for each in job.judged if each.name in own]
    fine, coarse = ({each: fields[each.name] for each in stored} for fields in (own, other))
    if q.MASS in fine:
        fine[q.SIZE] = np.abs(fine[q.MASS]) + 1e-300
    fine |= {a.floor: _floor(a, fine[a]) for a in stored if a.name not in _BY_MASS}
    volumes = job.request.user_grid.volumes
    none = np.zeros(len(own[q.STATUS.name]))
    columns = [worst(a.distance(fine, coarse, volumes)) if a in fine else none for a in job.judged]
    return np.stack(columns, axis=1)


def _from_nodes(job: Job, nodal: Fields, weights: Array) -> Array:
    """The nodes' own errors, each by the largest share that it has in the quantity."""
    errors = nodal[q.ERRORS.name]
    shares = np.zeros(errors.shape) + weights[:, None, None]
    for at, each in enumerate(job.judged):
        name = q.MASS.name if each is q.DENSITY or each.name in _BY_MASS else each.name
        if name in nodal:
            sizes = np.abs(nodal[name]) * along(weights, -nodal[name].ndim)
            whole = sizes.sum(axis=0)
            own = np.nan_to_num(sizes / np.maximum(whole, _floor(each, whole)))
            shares[..., at] = own.reshape(*errors.shape[:2], -1).max(axis=2)
    return np.asarray(np.minimum((shares * errors).sum(axis=0), errors.max(axis=0)))


def _error_fields(job: Job, errors: Array) -> Fields:
    def largest(*group: Quantity) -> Array:
        columns = [at for at, each in enumerate(job.judged) if each in group]
        return np.asarray(errors[:, columns].max(axis=1, initial=0))

    return {
        q.ERRORS.name: errors,
        q.ERROR_ESTIMATE.name: largest(*([q.DENSITY] if q.DENSITY in job.judged else job.judged)),
        q.MOMENT_ERROR.name: largest(*q.MOMENTS, q.COVARIANCE),
        q.FLOW_ERROR.name: largest(*q.FLOWS),
    }
