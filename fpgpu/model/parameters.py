"""The named numbers of a problem, and constant expressions."""

import keyword
from collections.abc import Mapping
from typing import Any, NoReturn

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.expressions.parser import spelling
from fpgpu.model.coefficient import coefficient
from fpgpu.model.conversion import as_mapping, converted


class Parameters(dict[str, float]):
    """Named numbers that cannot be changed, for a change would not reach the parsed problem."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("A Problem's params cannot be changed. Use problem.replace(name=value).")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (dict(self),)


def constant(what: str, given: object) -> float:
    """A number, or an expression of constants such as "2*pi"."""
    given = converted(what, given)
    if isinstance(given, str):
        given = float(coefficient(what, given, [])({}, 0))
    return checks.number(what, given)


def checked_params(params: object, axes: tuple[str, ...]) -> dict[str, float]:
    """The user's `params` as numbers, under names that an expression can hold."""
    if params is None:
        return {}
    params = as_mapping(params)
    if not isinstance(params, Mapping):
        raise ProblemError(f"params is {checks.brief(params)}. Give a mapping, as in {{'a': 1}}.")
    spelt: dict[str, str] = {}
    params = {checks.name_of(name): value for name, value in params.items()}
    for name in params:
        if not isinstance(name, str) or not name.isidentifier():
            raise ProblemError(f"{checks.brief(name)} is no name. Use letters, digits and _.")
        if spelt.setdefault(spelling(name), name) != name:
            raise ProblemError(f"Two parameters are spelt like {name!r}. Rename one.")
        if spelling(name) in (*axes, "t", "pi", "e", "sigma") or keyword.iskeyword(name):
            raise ProblemError(f"The parameter name {name!r} is reserved. Try '{name}_0'.")
    return {name: constant(f"The parameter {name}", value) for name, value in params.items()}
