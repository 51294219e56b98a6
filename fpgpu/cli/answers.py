"""The numbers of a small result, each with its estimated error."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.results.errors import named_errors
from fpgpu.storage.header import WALL_NAMES, Chunk, Header

FIELDS = (
    "probability",
    "mean_time",
    "rates",
    "mass",
    "mean",
    "variance",
    "absorbed",
    "outflow",
    "lost",
)
ERRORS = ("errors", "window_error", "error_estimate", "moment_error", "flow_error")
MOST_MEMBERS = 12  # Free: whose answers are printed
_MOST_TIMES = 8  # Free
_MOST_RATES = 10  # Free
_DIGITS = 6  # Free
_ROUNDING = 1e-12  # Free: a mean below this share of the spread is shown as 0.


def answer_lines(header: Header, chunk: Chunk) -> Iterator[str]:
    """For each solved member, its numbers at rest or at its last few times."""
    times = header.coords.get("t")
    errors = named_errors(header, chunk.fields)
    shown = _MOST_TIMES if header.sweep.size <= 2 else 1
    for row in np.flatnonzero(chunk.fields["status"] == 0).tolist():
        member = {name: values[row] for name, values in chunk.fields.items()}
        measured = {name: float(values[row]) for name, values in errors.items()}
        swept = header.sweep.block(row, row + 1).values
        for moment in [None] if times is None else range(len(times))[-shown:]:
            where = [f"{name} = {values[0]:g}" for name, values in swept.items()]
            where += [] if times is None else [f"t = {times[moment]:g}"]
            yield "Answer" + (f" at {', '.join(where)}:" if where else ":")
            now = {
                name: values[moment] if "t" in header.variables[name].dims else values
                for name, values in member.items()
            }
            for label, value, error in _numbers(header, now, measured):
                yield f"  {label:<24}{value:.{_DIGITS}g}" + (
                    f" ± {error:.1e}" if error >= 0 else ""
                )


def _numbers(
    header: Header, now: dict[str, Array], measured: dict[str, float]
) -> Iterator[tuple[str, float, float]]:
    """An error of NaN was not measured."""
    errors = defaultdict(lambda: np.nan, measured)
    walls = [wall for pair in header.walls for wall in pair]
    exits = [(at, WALL_NAMES[at]) for at, wall in enumerate(walls) if wall.leaks]
    lost = ["lost"] * ("loss" in header.problem)
    if "rates" in now:
        for mode, rate in enumerate(now["rates"][:_MOST_RATES], 1):
            yield f"rate {mode}", rate, rate * errors["rates"]
    elif "probability" in now:
        for at, name in exits:
            chance = now["probability"][at]
            yield f"probability, {name}", chance, chance * errors["probability"]
        for name in (*lost, "mean_time"):
            yield name.replace("_", " "), float(now[name]), float(now[name]) * errors[name]
    else:
        if exits or lost or "source" in header.problem or any(wall.feeds for wall in walls):
            yield "mass", float(now["mass"]), abs(float(now["mass"])) * errors["mass"]
        means, variances = np.atleast_1d(now["mean"], now["variance"])
        for axis, mean, variance in zip("xy", means, variances, strict=False):
            suffix = f" of {axis}" * (len(means) > 1)
            spread = np.sqrt(abs(variance))
            yield (
                "mean" + suffix,
                0 if abs(mean) < _ROUNDING * spread else mean,
                spread * errors["mean"],
            )
            yield "variance" + suffix, variance, 2 * abs(variance) * errors["variance"]
        for at, name in exits:
            for flow in ["absorbed"] + ["outflow"] * ("outflow" in now and "t" in header.coords):
                yield f"{flow}, {name}", now[flow][at], abs(now[flow][at]) * errors[flow]
        for name in lost:
            yield name, float(now[name]), abs(float(now[name])) * errors[name]
