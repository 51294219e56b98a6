"""The numbers of a small result, each with its estimated error."""

from collections.abc import Iterator

import numpy as np

from fpgpu.arrays import Array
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
ERRORS = ("error_estimate", "moment_error", "flow_error")
MOST_MEMBERS = 12  # Free: whose answers are printed
_MOST_TIMES = 8  # Free
_MOST_RATES = 10  # Free
_DIGITS = 6  # Free
_ROUNDING = 1e-12  # Free: a mean below this share of the spread is shown as 0.


def answer_lines(header: Header, chunk: Chunk) -> Iterator[str]:
    """For each solved member, its numbers at rest or at its last few times."""
    times = header.coords.get("t")
    shown = _MOST_TIMES if header.sweep.size <= 2 else 1
    for row in np.flatnonzero(chunk.fields["status"] == 0).tolist():
        member = {name: values[row] for name, values in chunk.fields.items()}
        swept = header.sweep.block(row, row + 1).values
        for moment in [None] if times is None else range(len(times))[-shown:]:
            where = [f"{name} = {values[0]:g}" for name, values in swept.items()]
            where += [] if times is None else [f"t = {times[moment]:g}"]
            yield "Answer" + (f" at {', '.join(where)}:" if where else ":")
            now = {
                name: values[moment] if "t" in header.variables[name].dims else values
                for name, values in member.items()
            }
            for label, value, error in _numbers(header, now):
                yield f"  {label:<24}{value:.{_DIGITS}g}" + (
                    f" ± {error:.1e}" if error >= 0 else ""
                )


def _numbers(header: Header, now: dict[str, Array]) -> Iterator[tuple[str, float, float]]:
    """An error of NaN was not measured."""
    whole = float(now.get("error_estimate", np.nan))
    of_moments, of_flows = (float(now.get(name, whole)) for name in ERRORS[1:])
    walls = [wall for pair in header.walls for wall in pair]
    exits = [(at, WALL_NAMES[at]) for at, wall in enumerate(walls) if wall.leaks]
    lost = ["lost"] * ("loss" in header.problem)
    if "rates" in now:
        for mode, rate in enumerate(now["rates"][:_MOST_RATES], 1):
            yield f"rate {mode}", rate, rate * whole
    elif "probability" in now:
        for at, name in exits:
            yield f"probability, {name}", now["probability"][at], now["probability"][at] * whole
        for name in (*lost, "mean_time"):
            yield name.replace("_", " "), float(now[name]), float(now[name]) * whole
    else:
        if exits or lost or "source" in header.problem or any(wall.feeds for wall in walls):
            yield "mass", float(now["mass"]), abs(float(now["mass"])) * of_moments
        means, variances = np.atleast_1d(now["mean"], now["variance"])
        for axis, mean, variance in zip("xy", means, variances, strict=False):
            suffix = f" of {axis}" * (len(means) > 1)
            spread = np.sqrt(abs(variance))
            yield (
                "mean" + suffix,
                0 if abs(mean) < _ROUNDING * spread else mean,
                spread * of_moments,
            )
            yield "variance" + suffix, variance, 2 * abs(variance) * of_moments
        for at, name in exits:
            yield f"absorbed, {name}", now["absorbed"][at], abs(now["absorbed"][at]) * of_flows
            if "outflow" in now and "t" in header.coords:
                yield f"outflow, {name}", now["outflow"][at], abs(now["outflow"][at]) * of_flows
        for name in lost:
            yield name, float(now[name]), abs(float(now[name])) * of_flows
