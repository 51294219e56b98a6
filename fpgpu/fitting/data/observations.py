"""The three kinds of observations, checked row by row."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fpgpu import checks, limits
from fpgpu.arrays import Array, frozen
from fpgpu.errors import ProblemError, public
from fpgpu.fitting.data import dates
from fpgpu.fitting.data.choices import NO_RESPONSE, walls_of
from fpgpu.fitting.data.delays import Formula
from fpgpu.fitting.data.rows import Rows, cells_of, numbers_of, refuse_rows
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Draws, Uniform

Seed: TypeAlias = "int | np.random.Generator | None"
IN_MILLISECONDS = (
    "The times look like milliseconds, and the model like seconds. Divide them by 1000, in a run "
    "file with scale = { COLUMN = 0.001 }."
)
_OTHER_UNITS = 30  # Free: times whose median is this many windows are probably milliseconds.


class ExitTimes(Rows):
    """When each trial ended, and at which wall.

    A row with a missing value is passed over. But if there is a `window`, a trial that has a
    choice and no time was missed, and counts as undecided.

    Parameters
    ----------
    times : array_like
        Infinite for a trial that was still undecided at `window`.
    wall : array_like
        0 and 1, −1 and 1, false and true, or words such as "left" and "right" or "error" and
        "correct". One value stands for all. An undecided trial's is ignored.
    conditions : dict of str to array_like, optional
        Values of "sigma" or of names in `params` or in the delay, with one for each trial.
    delay : float, str or Uniform
        What is added to each exit time: a number, or an expression of parameters and conditions.
        A `Uniform` between two of those varies from trial to trial.
    lapse : float or str
        The share of trials that are uniform over both walls and (0, `window`), or an expression.
    window : float, optional
        The time at which trials were stopped.
    labels : pair, optional
        Any other labels of the left and the right wall, such as ``("f", "j")``.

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
        delay: float | str | Uniform = 0.0,
        lapse: float | str = 0.0,
        window: float | None = None,
        labels: Sequence[Any] | None = None,
    ) -> None:
        given = numbers_of("time", times, infinite=True)
        super().__init__(len(given))
        self._design(delay, lapse, window)
        refuse_rows(
            given < 0, lambda row: f"the time is negative ({given[row]:g}). Mend or remove the row."
        )
        walls = walls_of(cells_of("wall", wall, len(given)), labels, np.isfinite(given))
        columns = _conditions(conditions, len(given))
        missed = np.isnan(given) & ~np.isnan(walls) & bool(window) & (np.ndim(wall) > 0)
        given = np.where(missed, np.inf, given)
        self._check_window(given)
        self._pass_over(np.isnan(given), "the time is missing")
        has_no_wall = np.isnan(walls) | (walls == NO_RESPONSE)
        self._pass_over(has_no_wall & np.isfinite(given), "the choice is missing")
        for name, values in columns.items():
            self._pass_over(np.isnan(values), f"the condition {name} is missing")
        if count := int(missed[self.rows].sum()):
            self.notes.append(f"Trials with no time that count as undecided: {count:,}.")
        self.times = self._kept(given)
        self.wall = self._kept(np.where(np.isfinite(given), walls == 1, 0).astype(np.int64))
        self.conditions = {name: self._kept(values) for name, values in columns.items()}

    def _design(self, delay: Any, lapse: Any, window: float | None) -> None:
        self._delay = Formula("delay", delay, may_vary=True)
        self._lapse = Formula("lapse", lapse)
        self.delay = delay if isinstance(delay, str | Uniform) else self._delay.given
        self.lapse = self._lapse.given
        self.window = None if window is None else checks.positive("window", window)
        if not self._delay.names:
            least, most = (each.item() for each in self._delay.ends({}))
            if not 0 <= least <= most:
                raise ProblemError(f"delay is negative or empty ({self.delay}). Make it 0 or more.")
        if not self._lapse.names and not 0 <= self._lapse.ends({})[0].item() < 1:
            raise ProblemError(
                f"lapse is {self.lapse}. Give a share from 0 to below 1, such as 0.02."
            )
        if window is None and self.lapse:
            raise ProblemError("Lapses are spread over a window. Give window, the longest time.")

    def _check_window(self, times: Array) -> None:
        window = self.window
        if window is None:
            refuse_rows(
                np.isinf(times),
                "the trial is undecided. Give window, the time at which it was stopped.",
            )
        elif (late := np.isfinite(times) & (times > window)).any():
            remedy = "Widen the window, or give inf for a trial that was undecided."
            if np.median(times[np.isfinite(times)]) > _OTHER_UNITS * window:
                remedy = IN_MILLISECONDS
            refuse_rows(
                late,
                lambda row: f"the time {times[row]:g} is past the window of {window:g}. {remedy}",
            )

    @classmethod
    @public
    def draw(
        cls,
        problem: Problem,
        n: int,
        conditions: Mapping[str, ArrayLike] | None = None,
        delay: float | str | Uniform = 0.0,
        lapse: float | str = 0.0,
        window: float | None = None,
        seed: Seed = None,
    ) -> "ExitTimes":
        """Trials of a model. They come from the solved law of exit times, so no step is a bias.

        Parameters
        ----------
        problem : Problem
            On a line, with a start. Its `params` give the names in `delay` and `lapse` too.
        n : int
        conditions, delay, lapse, window
            As for `ExitTimes`.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        ExitTimes

        Examples
        --------
        >>> import fpgpu as fp
        >>> walk = fp.Problem(1, 1, (-1, 1), fp.Point(0), boundary="absorbing")
        >>> round(float(fp.ExitTimes.draw(walk, 100_000, seed=0).wall.mean()), 2)
        0.88
        """
        count = checks.whole("n", n, 1, limits.OBSERVATIONS)
        design = cls(np.zeros(count), 0, conditions, delay, lapse, window)
        if design.skipped:
            raise ProblemError(f"No trial can be drawn where {min(design.skipped)}. Give it.")
        return design._drawn(problem, {}, checks.generator(seed))

    def _drawn(
        self, problem: Problem, values: dict[str, Array], random: np.random.Generator
    ) -> "ExitTimes":
        """New data of the same design, with further `values` for each row."""
        from fpgpu.fitting.draws.trials import trials

        design = self._delay, self._lapse, self.window
        times, wall = trials(problem, len(self), {**self.conditions, **values}, *design, random)
        return self._with(times=frozen(times), wall=frozen(wall))

    def __repr__(self) -> str:
        return f"ExitTimes({len(self):,} trials)"


def _conditions(given: Any, rows: int) -> dict[str, Array]:
    if given is not None and not hasattr(given, "items"):  # A data frame will do.
        raise ProblemError(
            f"conditions is {checks.brief(given)}. Give a mapping, as in {{'coh': values}}."
        )
    pairs = () if given is None else given.items()
    return {name: numbers_of(f"condition {name}", values, rows) for name, values in pairs}


class Series(Rows):
    """One path. Its likelihood is conditional on the first value.

    The rows are put in the order of their times. A missing value is passed over, and the step goes
    across it. A value on an absorbing wall says that the path ended there.

    Parameters
    ----------
    t : array_like
        The times, evenly spaced or not. They may be dates, as objects, as text or as YYYYMMDD,
        and are then counted from the earliest.
    x : array_like
        The value at each.
    unit : {"days", "seconds", "minutes", "hours", "years"}, optional
        The model's unit of time, for dates. A year has 365.25 days.
    dayfirst : bool, optional
        How to read a date such as "3/4/2024", if no other row shows it.

    Examples
    --------
    >>> Series(["2024-03-04", "2024-03-01", "2024-03-02"], [3.0, 1.0, None]).t
    array([0., 3.])
    """

    def __init__(
        self, t: ArrayLike, x: ArrayLike, unit: str | None = None, dayfirst: bool | None = None
    ) -> None:
        cells = cells_of("time", t, None)
        super().__init__(len(cells))
        times = self._times(cells, unit, dayfirst)
        values = numbers_of("value", x, len(times))
        self._pass_over(np.isnan(values), "the value is missing")
        self._pass_over(np.isnan(times), "the time is missing")
        if (np.diff(times[self.rows]) < 0).any():
            self.rows = self.rows[np.argsort(times[self.rows], kind="stable")]
            self.notes.append("The rows were put in the order of their times.")
        self.t = self._kept(times)
        self.x = self._kept(values)
        if len(self) < 2:
            raise ProblemError("A series needs two rows or more. Give its times and its values.")
        refuse_rows(
            np.isin(np.arange(len(times)), self.rows[1:][np.diff(self.t) == 0]),
            lambda row: (
                f"the time {_shown(cells[row])} comes twice, but a path needs rising times. Remove "
                "repeats. For several paths give a list of Series, or in a run file the key path."
            ),
        )

    def _times(self, cells: Array, unit: str | None, dayfirst: bool | None) -> Array:
        name, days = dates.in_unit(unit)
        found = dates.dates_in(
            cells, None if dayfirst is None else checks.flag("dayfirst", dayfirst)
        )
        if found is None:
            if unit is not None:
                raise ProblemError(
                    "unit is for dates, but the times are numbers. Leave it out, and give them in "
                    "the model's unit."
                )
            return numbers_of("time", cells)
        origin = ""
        if found.dtype.kind == "M" and not np.isnat(found).all():
            first = found[~np.isnat(found)].min()
            origin = f" from {np.datetime_as_string(first, 'auto')}"
            found = found - first
        self.notes.append(f"Times are in {name}{origin}.")
        return np.asarray(found / dates.DAY / days)

    @classmethod
    @public
    def draw(
        cls, problem: Problem, t: ArrayLike, seed: Seed = None, unit: str | None = None
    ) -> "Series":
        """A path of a model. Each step comes from its solved law, so a wall causes no bias.

        Parameters
        ----------
        problem : Problem
            On a line. The path leaves its start at time 0, or without a start is at rest.
        t, unit
            As for `Series`. A path that is absorbed ends on that wall, at the next of these times.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Series
        """
        from fpgpu.fitting.draws.paths import path_from_start

        design = cls(t, 0.0, unit)
        return design._along(path_from_start(problem, design.t, checks.generator(seed)))

    def _drawn(
        self, problem: Problem, values: dict[str, Array], random: np.random.Generator
    ) -> "Series":
        from fpgpu.fitting.draws.paths import path_from

        return self._along(path_from(problem, self.t, float(self.x[0]), values, random))

    def _along(self, x: Array) -> "Series":
        return self._with(t=self.t[: len(x)], x=frozen(x), rows=self.rows[: len(x)])

    def __repr__(self) -> str:
        return f"Series({len(self):,} values)"


def _shown(time: Any) -> str:
    return str(np.datetime_as_string(time, "auto") if isinstance(time, np.datetime64) else time)


class Samples(Rows):
    """Independent draws. If mass can leave the domain, they are draws of what is inside.

    They are data to fit, or as a problem's `initial` the points at which it starts. A row with a
    missing value is passed over.

    Parameters
    ----------
    x : array_like
    t : float or array_like, optional
        The time after the start, for all draws or for each. Without it they are draws at rest.
    """

    def __init__(self, x: ArrayLike, t: ArrayLike | None = None) -> None:
        values = numbers_of("value", x)
        super().__init__(len(values))
        self._pass_over(np.isnan(values), "the value is missing")
        self.t = None
        if t is not None:
            times = numbers_of("time", t, len(values))
            refuse_rows(
                times <= 0,
                lambda row: (
                    f"the time is {'negative' if times[row] else 'zero'} ({times[row]:g}). Give a "
                    "time after the start."
                ),
            )
            self._pass_over(np.isnan(times), "the time is missing")
            self.t = self._kept(times)
        self.x = self._kept(values)

    @classmethod
    @public
    def draw(
        cls, problem: Problem, n: int, t: ArrayLike | None = None, seed: Seed = None
    ) -> "Samples":
        """Independent draws of a model.

        Parameters
        ----------
        problem : Problem
            On a line.
        n : int
        t : float or array_like, optional
            As for `Samples`.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Samples
        """
        design = cls(np.zeros(checks.whole("n", n, 1, limits.OBSERVATIONS)), t)
        return design._drawn(problem, {}, checks.generator(seed))

    def _drawn(
        self, problem: Problem, values: dict[str, Array], random: np.random.Generator
    ) -> "Samples":
        from fpgpu.fitting.draws.samples import samples

        return self._with(x=frozen(samples(problem, len(self), self.t, values, random)))

    def __repr__(self) -> str:
        return f"Samples({len(self):,} draws)"

    def _as_start(self, dimensions: int) -> Draws:
        if dimensions > 1 or (self.t is not None and np.ptp(self.t)):
            raise ProblemError("A start from Samples needs draws on a line, all from one time.")
        return Draws(self.x)


Data: TypeAlias = ExitTimes | Series | Samples
