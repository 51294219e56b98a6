"""The three kinds of observations, checked row by row."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fpgpu import checks, limits
from fpgpu.arrays import Array, frozen
from fpgpu.errors import ProblemError
from fpgpu.model.starts import Draws

_WALL_WORDS = {"left": 0, "lower": 0, "false": 0, "right": 1, "upper": 1, "true": 1}
_OTHER_UNITS = 30  # Free: times whose median is this many windows are probably milliseconds.


class RowError(ProblemError):
    """An observation is wrong. `reasons` holds its row and the fault."""


def refuse_rows(wrong: Array, fault: str | Callable[[int], str]) -> None:
    """Raise for the first row that `wrong` marks."""
    if len(rows := np.flatnonzero(wrong)):
        row = int(rows[0])
        text = fault if isinstance(fault, str) else fault(row)
        text += f" {len(rows):,} rows have this fault." * (len(rows) > 1)
        raise RowError(f"Row {row} of the data, counted from 0: {text}", {row: text})


class ExitTimes:
    """When each trial ended, and at which wall.

    Parameters
    ----------
    times : array_like
        Infinite for a trial that was still undecided at `window`.
    wall : array_like
        0 or "left", and 1 or "right". One value stands for all. An undecided trial's is ignored.
    conditions : dict of str to array_like, optional
        Values of "sigma" or of names in `params`, with one for each trial.
    delay : float or str
        What is added to each exit time: a number, or the name of a parameter.
    lapse : float or str
        The share of trials that are uniform over both walls and (0, `window`), or its name.
    window : float, optional
        The time at which trials were stopped.

    Examples
    --------
    >>> len(ExitTimes([0.4, 0.7], [1, 0], conditions={"coh": [0.5, 0.1]}, delay="t0"))
    2
    """

    def __init__(
        self,
        times: ArrayLike,
        wall: ArrayLike,
        conditions: Mapping[str, ArrayLike] | None = None,
        delay: float | str = 0.0,
        lapse: float | str = 0.0,
        window: float | None = None,
    ) -> None:
        self.times = _column("time", times, infinite=True)
        refuse_rows(
            self.times < 0,
            lambda row: f"the time is negative ({self.times[row]:g}). Mend or remove the row.",
        )
        self.wall = _walls(wall, np.isinf(self.times))
        conditions = {} if conditions is None else conditions
        if not hasattr(conditions, "items"):  # A data frame will do.
            raise ProblemError(
                f"conditions is {checks.brief(conditions)}. Give a mapping, as in "
                "{'coh': values}."
            )
        self.conditions = {
            name: _column(f"condition {name}", values, len(self))
            for name, values in conditions.items()
        }
        self.delay = delay if isinstance(delay, str) else checks.number("delay", delay)
        self.lapse = lapse if isinstance(lapse, str) else checks.number("lapse", lapse)
        self.window = None if window is None else checks.positive("window", window)
        if not isinstance(self.delay, str) and self.delay < 0:
            raise ProblemError(f"delay is negative ({self.delay:g}). Make it 0 or more.")
        if not isinstance(self.lapse, str) and not 0 <= self.lapse < 1:
            raise ProblemError(
                f"lapse is {self.lapse:g}. Give a share from 0 to below 1, such as 0.02."
            )
        self._check_window()

    def _check_window(self) -> None:
        times = self.times
        window = self.window
        if window is None:
            if self.lapse:
                raise ProblemError(
                    "Lapses are spread over a window. Give window, the longest time."
                )
            refuse_rows(
                np.isinf(times),
                "the trial is undecided. Give window, the time at which it was stopped.",
            )
        elif (late := np.isfinite(times) & (times > window)).any():
            remedy = "Widen the window, or give inf for a trial that was undecided."
            if np.median(times[np.isfinite(times)]) > _OTHER_UNITS * window:
                remedy = (
                    "The times look like milliseconds, and the window like seconds. Divide the "
                    "times by 1000."
                )
            refuse_rows(
                late,
                lambda row: f"the time {times[row]:g} is past the window of {window:g}. {remedy}",
            )

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"ExitTimes({len(self):,} trials)"


class Series:
    """One path, seen at rising times. Its likelihood is conditional on the first value.

    Parameters
    ----------
    t : array_like
        The times, evenly spaced or not.
    x : array_like
        The value at each.
    """

    def __init__(self, t: ArrayLike, x: ArrayLike) -> None:
        self.t = times = _column("time", t)
        self.x = _column("value", x, len(times))
        if len(times) < 2:
            raise ProblemError("A series needs two rows or more. Give its times and its values.")
        refuse_rows(
            np.append(False, times[1:] <= times[:-1]),
            lambda row: (
                f"the time {times[row]:.10g} follows {times[row - 1]:.10g}. Sort the rows by "
                "rising time, and remove repeats."
            ),
        )

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"Series({len(self):,} values)"


class Samples:
    """Independent draws. If mass can leave the domain, they are draws of what is inside.

    They are data to fit, or as a problem's `initial` the points at which it starts.

    Parameters
    ----------
    x : array_like
    t : float or array_like, optional
        The time after the start, for all draws or for each. Without it they are draws at rest.
    """

    def __init__(self, x: ArrayLike, t: ArrayLike | None = None) -> None:
        self.x = _column("value", x)
        self.t = times = None if t is None else _column("time", t, len(self))
        if times is not None:
            refuse_rows(
                times <= 0,
                lambda row: (
                    f"the time is {'negative' if times[row] else 'zero'} ({times[row]:g}). Give a "
                    "time after the start."
                ),
            )

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"Samples({len(self):,} draws)"

    def _as_start(self, dimensions: int) -> Draws:
        if dimensions > 1 or (self.t is not None and np.ptp(self.t)):
            raise ProblemError("A start from Samples needs draws on a line, all from one time.")
        return Draws(self.x)


Data: TypeAlias = ExitTimes | Series | Samples


def _cells(what: str, given: Any, rows: int | None) -> Array:
    """A flat array. If the number of `rows` is known, one value may stand for all."""
    if (
        hasattr(given, "__len__")
        and getattr(given, "ndim", True)
        and len(given) > limits.OBSERVATIONS
    ):
        raise ProblemError(
            f"The data has more rows than the limit of {limits.OBSERVATIONS:,}. Fit a part of it."
        )
    cells = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
    if np.ma.is_masked(given):
        refuse_rows(np.ma.getmaskarray(given), f"the {what} is masked. Remove the row.")
    if cells.ndim == 0:
        cells = np.repeat(cells, rows or 1)
    if cells.ndim != 1 or not len(cells):
        raise ProblemError(
            f"The data's {what} has shape {cells.shape}. Give a flat list that is not empty."
        )
    if len(cells) != (rows or len(cells)):
        raise ProblemError(
            f"The data has {rows:,} rows, but its {what} has {len(cells):,}. Give one for each row."
        )
    return cells


def _column(what: str, given: Any, rows: int | None = None, infinite: bool = False) -> Array:
    cells = _cells(what, given, rows)
    if cells.dtype.kind not in "fiub":
        remedy = (
            "Give dates as numbers, such as years."
            if cells.dtype.kind in "mM"
            else "Mend or remove the row."
        )
        refuse_rows(
            np.array(
                [
                    not (checks.is_number(each) or isinstance(each, bool | np.bool_))
                    or isinstance(each, np.timedelta64)
                    for each in cells
                ]
            ),
            lambda row: f"the {what} is {checks.brief(cells[row])}, which is no number. {remedy}",
        )
    values = cells.astype(float)
    refuse_rows(
        np.isnan(values) | (np.isinf(values) & (not infinite)),
        lambda row: (
            f"the {what} is {'NaN' if np.isnan(values[row]) else 'infinite'}. Mend or remove the "
            "row."
        ),
    )
    return frozen(values)


def _walls(given: Any, undecided: Array) -> Array:
    def wall_of(cell: Any) -> float:
        if isinstance(cell, str):
            return _WALL_WORDS.get(cell.strip().lower(), np.nan)
        return (
            float(cell) if checks.is_number(cell) or isinstance(cell, bool | np.bool_) else np.nan
        )

    cells = _cells("wall", given, len(undecided))
    walls = (
        cells.astype(float) if cells.dtype.kind in "fiub" else np.array(list(map(wall_of, cells)))
    )
    refuse_rows(
        ~(undecided | (walls == 0) | (walls == 1)),
        lambda row: (
            f"the wall {checks.brief(cells[row : row + 1].tolist()[0])} is unknown. Give 0 for "
            "the left wall and 1 for the right."
        ),
    )
    return frozen(np.where(undecided, 0, walls).astype(np.int64))
