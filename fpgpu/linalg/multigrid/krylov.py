"""BiCGStab (van der Vorst 1992), as a generator that leaves the stopping to its caller."""

from collections.abc import Callable, Iterator
from typing import Any

from fpgpu.arrays import Array, total


def bicgstab(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    x: Array,
    r: Array,
    xp: Any,
) -> Iterator[None]:
    """Improve `x`, whose residual is `r`, in place. Yields after each preconditioning.

    Each member goes its own way, and stands still after a breakdown. SciPy's and CuPy's versions
    take one system, and stop on another norm than ours.
    """

    def quotient(above: Array, below: Array) -> Array:
        usable = xp.abs(below) > 0
        ratio: Array = xp.where(usable, above, 0) / xp.where(usable, below, 1)
        return ratio

    shadow = r.copy()
    direction = r.copy()
    rho = total(shadow * r)
    while True:
        step = precondition(direction)
        image = multiply(step)
        alpha = quotient(rho, total(shadow * image))
        x += alpha * step
        r = r - alpha * image
        yield

        step = precondition(r)
        second = multiply(step)
        omega = quotient(total(second * r), total(second * second))
        x += omega * step
        r -= omega * second
        yield

        previous = rho
        rho = total(shadow * r)
        beta = quotient(rho, previous) * quotient(alpha, omega)
        direction = r + beta * (direction - omega * image)
