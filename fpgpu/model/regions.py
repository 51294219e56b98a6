"""Parts that are cut out of a domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient, coefficient
from fpgpu.model.conversion import convert_fields
from fpgpu.model.walls import WALL_NAMES, WALLS, Wall

_EDGES = ("absorbing", "reflecting")
_CONDITIONS = ("compare", "chain", "logic", "not")  # The labels of trees that are true or false
_MOST_REGIONS = 64  # Free: each takes an array of rates.


@dataclass(frozen=True)
class Region:
    """The points where a condition holds are outside the domain.

    Each region adds a column to ``absorbed``, ``outflow`` and ``probability``, after the walls.

    Parameters
    ----------
    condition : str or callable
        Such as ``"hypot(x, y) > 1"``. It may name the position and the parameters.
    wall : {"absorbing", "reflecting"}
        What its edge does.

    Examples
    --------
    >>> import fpgpu as fp
    >>> outside = fp.Region("hypot(x, y) > 1")
    >>> disc = fp.Problem((0, 0), 1, ((-1, 1), (-1, 1)), fp.Point(0, 0), regions=outside)
    >>> round(float(fp.first_passage(disc).mean_time), 3)
    0.5
    """

    condition: str | Callable[..., Any]
    wall: str = "absorbing"

    def __post_init__(self) -> None:
        convert_fields(self)
        object.__setattr__(self, "wall", checks.choice("A Region's wall", self.wall, _EDGES))
        if not (isinstance(self.condition, str) or callable(self.condition)):
            raise ProblemError(
                f"A Region's condition is {checks.brief(self.condition)}. Give one such as "
                "'hypot(x, y) > 1', or a callable."
            )


RegionsLike: TypeAlias = Region | Sequence[Region] | Mapping[str, Region] | None


class RegionTerms(NamedTuple):
    """A `Region`, parsed."""

    name: str
    condition: Coefficient
    wall: Wall


def region_terms(given: Any, names: list[str]) -> list[RegionTerms]:
    """Those of a problem's `regions`, whose conditions may hold these `names`."""
    if given is None:
        return []
    if checks.is_sequence(given):
        given = {f"region_{number}": each for number, each in enumerate(given, 1)}
    elif not isinstance(given, Mapping):
        given = {"region": given}
    if len(given) > _MOST_REGIONS:
        raise ProblemError(f"There are over {_MOST_REGIONS} regions. Join some with 'or'.")
    return [_parsed(name, region, names) for name, region in given.items()]


def _parsed(name: Any, region: object, names: list[str]) -> RegionTerms:
    if not isinstance(region, Region):
        raise ProblemError(
            f"regions holds {checks.brief(region)}. Give fp.Region(condition), or a dict of them."
        )
    if not (isinstance(name, str) and name.isidentifier()) or name.lower() in WALL_NAMES:
        raise ProblemError(
            f"A region cannot be called {checks.brief(name)}. Use letters, digits and _, and no "
            "name of a wall."
        )
    condition = coefficient(f"the region {name}", region.condition, [*names, "t"])
    if "t" in condition.names:
        raise ProblemError(f"The region {name} depends on t, but regions cannot move. Remove t.")
    if condition.tree and not _is_condition(condition):
        raise ProblemError(
            f"The region {name} is {checks.brief(region.condition)}, which is no condition. "
            "Compare it with something, as in 'x^2 + y^2 > 1'."
        )
    return RegionTerms(name, condition, WALLS[region.wall]())


def _is_condition(term: Coefficient) -> bool:
    """Products and sums of conditions are taken too."""
    return any(node.label in _CONDITIONS for node in term.node.walk())
