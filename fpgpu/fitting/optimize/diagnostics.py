"""The warnings of a fit."""

from collections.abc import Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods.base import OBSERVATION, Bounds, Likelihood
from fpgpu.fitting.optimize.search import ACCURACY, RIVAL, Peak
from fpgpu.fitting.optimize.trust_region import TrustRegion
from fpgpu.fitting.optimize.uncertainty import Uncertainty
from fpgpu.fitting.optimize.unit_cube import UnitCube

_NOTABLE_ERROR = 2 * ACCURACY  # Free: a log-likelihood with this error warns.
_OUTLIER = 25  # Free: a row is named if it lies this far below the median, as at seven spreads.
_FAR_OUTLIER = 180  # Free: it warns from here on, as at nineteen spreads,
_SWAYING = 4  # Free: or if it moves the estimates by so many standard errors.
_MOST_NAMED = 3  # Free
_RUINOUS_ERROR = 2  # Derived: this error can move an estimate by two standard errors.


def too_coarse(error: float) -> str:
    """What to say of a log-likelihood that could not be refined far enough."""
    return (
        f"The log-likelihood is only good to {error:.2g}, for finer grids would take too long. "
        "Look for rows far in the model's tails, and for terms that are rough or nearly free of "
        "noise."
    )


def diagnose(
    cube: UnitCube, bounds: Bounds, best: Peak, others: list[TrustRegion], spread: Uncertainty
) -> Iterator[str]:
    """Each reason not to take the fit at its word. `others` are the ends of the other searches."""
    values = cube.values(best.region.point)

    def listed(mask: Array) -> str:
        names = [name for name, marked in zip(cube.names, mask, strict=True) if marked]
        return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

    if (error := float(best.measured.error[0])) > _NOTABLE_ERROR:
        yield too_coarse(error) + " The estimates cannot be trusted." * (error > _RUINOUS_ERROR)
    if not best.region.converged:
        yield (
            "The search stopped before it reached the optimum. Narrow the bounds, or fix a "
            "parameter."
        )
    for at in np.flatnonzero(spread.on_bound & ~spread.flat):
        name = cube.names[at]
        side = int(best.region.point[at] > 0.5)
        remedy = (
            "Widen it"
            if np.isclose(values[at], bounds[name][side])
            else "That is the shortest time. Allow for lapses"
        )
        yield (
            f"The optimum of {name} is on its {('lower', 'upper')[side]} bound, {values[at]:g}, "
            f"so it has no standard error, and the others' hold for that value. {remedy}, or fix "
            f"{name}."
        )
    if spread.flat.sum() == 1:
        yield (
            f"The data cannot identify {listed(spread.flat)}: it changes nothing here. Fix its "
            "value."
        )
    elif spread.flat.any():
        yield (
            f"The data cannot tell {listed(spread.flat)} apart: other values fit equally well, so "
            "they are not identifiable. Fix one of them."
        )
    if spread.vague.any():
        yield (
            f"The data can hardly tell the values of {listed(spread.vague)} apart, so their "
            "standard errors are rough. Fix a parameter, or add data."
        )
    if not spread.curved:
        yield (
            "The log-likelihood is not smooth and curved at the optimum, so the standard errors "
            "are rough. Draw its profile with log_likelihood."
        )
    # Ends on one ridge are no rivals, and a lower peak is none once the best has been found twice.
    rivals = [each for each in others if not _is_on_flank(each, best, spread)]
    for other in sorted(rivals, key=lambda each: -each.value)[:1]:
        gap = best.value - other.value
        if (gap < RIVAL or best.region.arrivals == 1) and not (spread.flat.any() and gap < 1):
            place = ", ".join(
                f"{name} = {value:.4g}"
                for name, value in zip(cube.names, cube.values(other.point), strict=True)
            )
            yield (
                f"The starts ended at different optima. The next best is at {place}, and its "
                f"log-likelihood is lower by {max(gap, 0):.3g}. Try other seeds, or bounds that "
                "hold one optimum."
            )


def _is_on_flank(other: TrustRegion, best: Peak, spread: Uncertainty) -> bool:
    """An outlier's scores hide that two searches have met, but the Hessian shows it."""
    if not (spread.curved and np.isfinite(spread.covariance).all()) or spread.vague.any():
        return False
    gap = other.point - best.region.point
    fall = gap @ np.linalg.lstsq(spread.covariance, gap)[0] / 2
    return bool(fall < RIVAL and best.value - other.value > fall / 2 - ACCURACY)


def outliers(
    likelihood: Likelihood, best: Peak, spread: Uncertainty
) -> tuple[list[str], list[str]]:
    """Notes of the rows that lie far out, and warnings of those that sway the fit."""
    logs = best.measured.logs[0]
    falls = np.median(logs) - logs
    unscored = best.measured.unscored[0]
    notes: list[str] = []
    warnings: list[str] = []
    for row in np.argsort(-falls)[: min(np.count_nonzero(falls > _OUTLIER), _MOST_NAMED)]:
        where = likelihood.sets.where(int(likelihood.columns[OBSERVATION][row]))
        if unscored[row]:
            warnings.append(
                f"{where}: no parameters that fit the other rows can produce this one, or its "
                "density is too small to score. So the estimates are those of the other rows, and "
                f"the log-likelihood is too high. Check it and its unit.{likelihood.hint}"
            )
            continue
        score = best.region.scores[:, row]
        sway = np.sqrt(abs(score @ np.nan_to_num(spread.covariance, posinf=0) @ score))
        said = (
            f"{where}: this is an outlier. Its log-likelihood is {logs[row]:.4g}, and the median "
        )
        said += f"is {np.median(logs):.3g}."
        if falls[row] > _FAR_OUTLIER or sway > _SWAYING:
            warnings.append(f"{said} It counts in full, so check it, or pass it over.")
        else:
            notes.append(said)
    return notes, warnings
