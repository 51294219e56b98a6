"""BiCGStab (van der Vorst 1992), as a generator that leaves the stopping to its caller."""

from collections.abc import Callable, Iterator

from fpgpu.arrays import Array


def bicgstab(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], x: Array, r: Array
) -> Iterator[None]:
    """Improve `x`, whose residual is `r`, in place. Yields after each preconditioning.

    It ends on a breakdown. SciPy's and CuPy's versions stop on another norm than ours, and
    would have to be called in two different ways.
    """

    def dot(a: Array, b: Array) -> float:
        return float((a * b).sum())

    shadow, direction = r.copy(), r.copy()
    rho = dot(shadow, r)
    while rho:
        step = precondition(direction)
        image = multiply(step)
        overlap = dot(shadow, image)
        if not overlap:
            return
        alpha = rho / overlap
        x += alpha * step
        r = r - alpha * image
        yield

        step = precondition(r)
        second = multiply(step)
        overlap, size = dot(second, r), dot(second, second)
        if not (overlap and size):
            return
        omega = overlap / size
        x += omega * step
        r -= omega * second
        yield

        previous, rho = rho, dot(shadow, r)
        direction = r + (rho / previous) * (alpha / omega) * (direction - omega * image)
