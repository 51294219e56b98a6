"""The one warning that says why an answer may be inaccurate."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np

from fpgpu.accuracy.fixed_grid import WARN_ABOVE
from fpgpu.accuracy.window import CRAMPED
from fpgpu.arrays import Array
from fpgpu.errors import AccuracyWarning, ResolutionWarning, warn
from fpgpu.model.domain import AXES
from fpgpu.model.walls import WALL_NAMES
from fpgpu.quantities.flags import Flag
from fpgpu.results.errors import named_errors
from fpgpu.storage.header import Header

_EXAMPLES = 3  # Free: members named in a message


_REFINE = "Add accuracy=5e-3, and the solver refines as far as it needs."
_ADVICE = {
    Flag.COARSE_GRID: "The grid is too coarse{error}. "
    + _REFINE
    + " Or give more cells, or graded "
    "edges that are finest where the density changes most.",
    Flag.STRONG_DRIFT: "The scheme's own diffusion exceeds the true one{error}. " + _REFINE,
    Flag.WALL_LAYER: "The density is under-resolved at a wall{error}. " + _REFINE,
    Flag.LONG_STEP: "The step is too long{error}. Leave dt out, for automatic steps.",
    Flag.MASS_DRIFT: "Rounding moved the mass by over 0.1%, and the density may be as far off. "
    "Use dtype='float64', or fewer steps.",
    Flag.OUT_OF_BUDGET: "The finest grid that the solver allows itself falls short of the "
    "accuracy{error}. Use a domain that fits the density more closely, give finer cells or edges "
    "of your own, or ask for less accuracy.",
    Flag.FEW_CELLS: "The density has features that are too narrow for the cells it is reported on, "
    "or that lie beyond them, so it holds cell means there. The moments, flows and currents come "
    "from a finer grid. To see the density, give more cells or your own edges together with "
    "accuracy=5e-3.",
}
_CRAMPED = (
    "The window that stands for the infinite domain is too small{error}. On a grid that you fixed, "
    "add accuracy=5e-3, and the solver widens it. Otherwise give the domain finite ends."
)
_HEAPED = (
    "Mass heaps on the {walls} wall, which has no noise across it and so holds the mass until the "
    "drift turns. No cells resolve that heap, and a particle with inertia does not bounce there. "
    "Add noise on that axis, a steep force before the wall, or a wall that absorbs."
)
_HEAP_SHARE = 1e-2  # Free: of the mass, in the cells beside a wall
_HEAP_RATIO = 3.0  # Free: by which their density exceeds that of the next cells


class WarningLog:
    """Collects the `warnings` of a run, chunk by chunk."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._sweep = header.sweep
        self._goal = header.settings.get("accuracy") or WARN_ABOVE
        self._cramped = False
        self._heaps: set[int] = set()
        self._counts: Counter[Flag] = Counter()
        self._examples: defaultdict[Flag, list[int]] = defaultdict(list)
        self._errors: defaultdict[Flag, dict[str, float]] = defaultdict(dict)

    def add(self, first: int, fields: Mapping[str, Array]) -> None:
        """Take the fields of the members from flat index `first` on."""
        for flag in Flag if fields["warnings"].any() else ():
            rows = np.flatnonzero(fields["warnings"] & int(flag))
            self._counts[flag] += len(rows)
            named = (first + rows[:_EXAMPLES]).tolist()
            self._examples[flag] = sorted(self._examples[flag] + named)[:_EXAMPLES]
            if flag is Flag.OUT_OF_BUDGET and "window_error" in fields:
                self._cramped |= bool((fields["window_error"][rows] > CRAMPED * self._goal).any())
            if rows.size and "density" in fields:
                self._heaps.update(_heaped_walls(self._header, fields["density"][rows]))
            largest = self._errors[flag]
            for name, errors in named_errors(self._header, fields).items():
                largest[name] = np.fmax.reduce(errors[rows], initial=largest.get(name, 0.0))

    def messages(self) -> list[str]:
        """One paragraph for each flag that was raised."""
        advice = _ADVICE | ({Flag.OUT_OF_BUDGET: _CRAMPED} if self._cramped else {})
        walls = " and the ".join(WALL_NAMES[wall] for wall in sorted(self._heaps))
        causes = [_HEAPED.format(walls=walls)] if walls else []
        return [*self._header.cautions, *causes] + [
            advice[flag].format(error=self._error(flag)) + self._members(flag)
            for flag in Flag
            if self._counts[flag]
        ]

    def warn(self) -> None:
        """Issue the run's one warning, if there is cause."""
        if any(self._counts.values()) or self._header.cautions:
            only_cells = self._counts.total() == self._counts[Flag.FEW_CELLS]
            only_cells &= not self._header.cautions
            warn("\n".join(self.messages()), ResolutionWarning if only_cells else AccuracyWarning)

    def _error(self, flag: Flag) -> str:
        """The quantities that missed, from the worst on, and the error that raised the flag."""
        errors = self._errors[flag]
        missed = [name for name in errors if errors[name] > self._goal]
        missed.sort(key=lambda name: -errors[name])
        if not missed:
            return ""
        # A grid that the user fixed is judged by its density.
        judged = "density" if flag is not Flag.OUT_OF_BUDGET and "density" in missed else missed[0]
        bound = "up to " if self._counts[flag] > 1 else ""
        names = ", ".join(dict.fromkeys([judged, *missed]))
        return f" for {names}: the measured error is {bound}{errors[judged]:.1e}"

    def _members(self, flag: Flag) -> str:
        if not self._sweep.values:
            return ""
        names = [self._sweep.describe(at) for at in self._examples[flag]]
        more = ", ..." if self._counts[flag] > len(names) else "."
        count = f"{self._counts[flag]:,} of {self._sweep.size:,}"
        return f" This affects {count}: {', '.join(names)}{more}"


def _heaped_walls(header: Header, density: Array) -> Iterator[int]:
    """The walls with no noise across them at which one of the densities has a spike."""
    widths = [np.diff(header.coords[f"{name}_edge"]) for name in AXES if name in header.coords]
    noises = header.problem.get("sigma")
    noises = noises if isinstance(noises, list) else [noises] * len(widths)
    masses = np.abs(density) * reduce(np.multiply.outer, widths)
    for index, (noise, own) in enumerate(zip(noises, widths, strict=True)):
        if noise != 0 or "sigma" in header.sweep.values or len(own) < 2:
            continue
        others = tuple(at - len(widths) for at in range(len(widths)) if at != index)
        marginal = masses.sum(axis=others)
        for side, (beside, further) in enumerate([(0, 1), (-1, -2)]):
            heap = marginal[..., beside]
            is_spike = heap / own[beside] > _HEAP_RATIO * marginal[..., further] / own[further]
            if (is_spike & (heap > _HEAP_SHARE * marginal.sum(axis=-1))).any():
                yield 2 * index + side
