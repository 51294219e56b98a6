"""Dense matrices from the paper's δ-weighted flux, which share no code with the package."""

import numpy as np


def generator(drift, sigma, edges, boundary="reflecting"):
    """L in du/dt = L u, for equal cells and constant noise."""
    cells, h, diffusion = len(edges) - 1, edges[1] - edges[0], sigma**2 / 2
    matrix = np.zeros((cells, cells))

    def weights(x, distance):
        """The flux is first·u_below + second·u_above."""
        w = -drift(x) * distance / diffusion
        delta = 0.5 - w / 12 if abs(w) < 1e-4 else 1 / w - 1 / np.expm1(w)
        return drift(x) * delta + diffusion / distance, drift(x) * (
            1 - delta
        ) - diffusion / distance

    for face in range(boundary != "periodic", cells):
        for cell, weight in zip((face - 1, face), weights(edges[face], h), strict=True):
            matrix[face, cell] += weight / h
            matrix[face - 1, cell] -= weight / h
    if boundary == "absorbing":
        matrix[0, 0] += weights(edges[0] + h / 4, h / 2)[1] / h
        matrix[-1, -1] -= weights(edges[-1] - h / 4, h / 2)[0] / h
    return matrix


def bdf(matrix, start, dt, steps, order, source=lambda t: 0):
    identity, before, now = np.eye(len(start)), None, start
    for step in range(1, steps + 1):
        weight, history = (
            (dt, now) if before is None or order == 1 else (2 * dt / 3, (4 * now - before) / 3)
        )
        before, now = (
            now,
            np.linalg.solve(identity - weight * matrix, history + weight * source(step * dt)),
        )
    return now


def matrix_of(system, member=0):
    """The matrix of one member of a `Generator`, in one or two dimensions."""
    shape = system.sink.shape[1:]
    matrix = np.diag(system.sink[member].ravel())
    for cell, place in enumerate(np.ndindex(shape)):
        for axis in range(len(shape)):
            for step, rates in ((-1, system.down), (1, system.up)):
                target = np.add(place, step * np.eye(len(shape), dtype=int)[axis])
                rate = rates[axis][member][place]
                matrix[cell, cell] += rate
                matrix[np.ravel_multi_index(target, shape, mode="wrap"), cell] -= rate
    return matrix


def fitted_order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
