"""What fits and draws ask of a problem, and how accurate draws are."""

from fpgpu import checks
from fpgpu.errors import AccuracyWarning, ProblemError, warn
from fpgpu.model.problem import Problem

ACCURACY = 1e-4  # Derived: of a chance. A million draws cannot show an error below 5e-4.
_NOTABLE = 10 * ACCURACY  # Free


def check_problem(problem: Problem, what: str) -> None:
    """It must be linear, and on a line."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem is {checks.brief(problem)}. Build one with fp.Problem(...).")
    if problem.dimensions > 1 or problem.region_terms:
        raise ProblemError(
            f"{what} works on a line only, and with no regions. Take one coordinate, between walls."
        )
    if problem.state_names:
        raise ProblemError(
            f"{what} needs a linear equation, but this one depends on the density through "
            f"{min(problem.state_names)}. Put a parameter in its place."
        )


def refuse_feeding(problem: Problem, what: str) -> None:
    """Paths that enter later have no place among single paths."""
    if problem.is_fed:
        raise ProblemError(
            f"{what} follows single paths, but this problem has a source or a wall that feeds it. "
            "Remove that."
        )


def check_exits(problem: Problem, what: str) -> None:
    """Its paths must have exit times."""
    refuse_feeding(problem, what)
    if problem.initial is None or not problem.has_exit:
        raise ProblemError(
            "Exit times need a start and a wall to leave by. Give initial, such as fp.Point(0), "
            "and boundary='absorbing'."
        )


def warn_if_rough(error: float) -> None:
    """Given the largest error of a chance that some draw rests on."""
    if error > _NOTABLE:
        warn(
            f"The law that these are drawn from is only good to {error:.1e}, for finer grids would "
            "take too long. Look for terms that are rough or nearly free of noise.",
            AccuracyWarning,
        )
