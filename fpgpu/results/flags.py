"""The one warning that says why an answer may be inaccurate."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from fpgpu.accuracy.fixed_grid import WARN_ABOVE
from fpgpu.accuracy.window import CRAMPED
from fpgpu.arrays import Array
from fpgpu.errors import AccuracyWarning, ResolutionWarning, warn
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


class WarningLog:
    """Collects the `warnings` of a run, chunk by chunk."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._sweep = header.sweep
        self._goal = header.settings.get("accuracy") or WARN_ABOVE
        self._cramped = False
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
            largest = self._errors[flag]
            for name, errors in named_errors(self._header, fields).items():
                largest[name] = np.fmax.reduce(errors[rows], initial=largest.get(name, 0.0))

    def messages(self) -> list[str]:
        """One paragraph for each flag that was raised."""
        advice = _ADVICE | ({Flag.OUT_OF_BUDGET: _CRAMPED} if self._cramped else {})
        return [*self._header.cautions] + [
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
