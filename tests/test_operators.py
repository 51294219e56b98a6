"""Each single operator, on each backend, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpgpu import backends
from fpgpu.flux.chang_cooper import face_speeds
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.resampling import transfer
from fpgpu.linalg.kernels import Kernels, build_generator, upload_stencils
from fpgpu.linalg.multigrid import smoother, transfers
from fpgpu.model.walls import walls_of
from tests import dense

FLOAT = np.dtype(float)
WALLS = ["reflecting", "absorbing", "periodic"]


def grid_of(shape, wall):
    return Grid(tuple(Axis(np.linspace(-2, 2, cells + 1), walls_of(wall, 1)[0]) for cells in shape))


def random_system(rng, members, shape, ring):
    down, up = ([rng.uniform(0, 5, (members, *shape)) for _ in shape] for _ in range(2))
    for axis in range(0 if ring else len(shape)):
        np.moveaxis(down[axis], axis + 1, 0)[0] = np.moveaxis(up[axis], axis + 1, 0)[-1] = 0
    return Generator(tuple(down), tuple(up), rng.uniform(0.1, 1, (members, *shape)))


def on_device(kernels, system):
    return Generator(
        tuple(map(kernels.upload, system.down)),
        tuple(map(kernels.upload, system.up)),
        kernels.upload(system.sink),
    )


@pytest.mark.parametrize("wall", WALLS)
def test_assembly_is_the_papers_flux(backend, wall):
    grid = grid_of([20], wall)
    kernels, (axis,) = backends.load(backend).kernels(FLOAT, grid), grid.axes

    def drift(x):
        return 0.3 + np.sin(np.pi * x / 2)

    sigmas = np.array([0.4, 2.0])
    coefficients = Coefficients(
        (drift(axis.drift_points)[None],), (sigmas[:, None] ** 2 / 2,), ((), ())
    )
    rates = build_generator(kernels, grid, coefficients.map(kernels.upload), (2,))
    system = Generator(
        (kernels.download(*rates.down),),
        (kernels.download(*rates.up),),
        kernels.download(rates.sink),
    )
    for member, sigma in enumerate(sigmas):
        assert_allclose(
            -dense.matrix_of(system, member),
            dense.generator(drift, sigma, axis.edges, wall),
            rtol=0,
            atol=1e-11,
        )


def test_moments_agree_with_numpy(fast_backend):
    rng = np.random.default_rng(0)
    for cells in (2, 15, 16, 100):
        grid = Grid(
            (Axis(np.cumsum(rng.uniform(0.1, 1, cells + 1)), walls_of("reflecting", 1)[0]),)
        )
        density = rng.normal(1, 1, (3, 2, cells))
        found = backends.load(fast_backend).moments(density, grid)
        for name, expected in backends.load("numpy").moments(density, grid).items():
            assert_allclose(found[name], expected, rtol=1e-11, err_msg=name)


def test_speeds_reach_their_limits():
    forward, backward = face_speeds(
        np.array([0, 0, 2, -2, 2, 1e-200]), np.array([0, 3, 0, 0, 2e-6, 1.0])
    )
    assert forward.tolist() == [0, 3, 2, 0, 2, 1]
    assert backward.tolist() == [0, 3, 0, 2, 0, 1]


@pytest.mark.parametrize("ring", [False, True])
def test_tridiagonal_solve_on_any_cell_count(backend, ring):
    rng = np.random.default_rng(1)
    kernels = backends.load(backend).kernels(FLOAT, grid_of([9], "reflecting"))
    for cells in [*range(2, 14), 27, 100]:
        system, rhs = random_system(rng, 3, (cells,), ring), rng.normal(size=(3, cells))
        found = kernels.download(
            kernels.tridiagonal(on_device(kernels, system))(kernels.upload(rhs.copy()))
        )
        for member in range(3):
            assert_allclose(
                found[member],
                np.linalg.solve(dense.matrix_of(system, member), rhs[member]),
                rtol=0,
                atol=1e-13,
            )


def test_wide_batches_solve_alike():
    rng = np.random.default_rng(2)
    system, rhs = random_system(rng, 400, (11,), False), rng.normal(size=(400, 11))
    found = Kernels(FLOAT).tridiagonal(system)(rhs.copy())
    for member in (0, 399):
        assert_allclose(
            dense.matrix_of(system, member) @ found[member], rhs[member], rtol=0, atol=1e-13
        )


@pytest.mark.parametrize("wall", ["reflecting", "periodic"])
@pytest.mark.parametrize("shape", [(9,), (12,), (5, 6), (4, 37), (7, 18)])
def test_residual_and_smoother(backend, shape, wall):
    rng, grid = np.random.default_rng(3), grid_of(shape, wall)
    kernels = backends.load(backend).kernels(FLOAT, grid)
    system = random_system(rng, 1, shape, wall == "periodic")
    matrix, (x, rhs) = dense.matrix_of(system), rng.normal(size=(2, 1, *shape))
    there, moving = on_device(kernels, system), kernels.upload(x.copy())
    found = kernels.residual(there, there.diagonal(), moving, kernels.upload(rhs))
    assert_allclose(
        kernels.download(found).ravel(), rhs.ravel() - matrix @ x.ravel(), rtol=0, atol=1e-13
    )

    # Gauss–Seidel one cell at a time equals it only if no two neighbours share a colour.
    lines, count = smoother.colouring(grid)
    expected = x.ravel().copy()
    for cell in [*np.argsort((sum(np.ix_(*lines)) % count).ravel(), kind="stable")] * 2:
        expected[cell] += (rhs.flat[cell] - matrix[cell] @ expected) / matrix[cell, cell]
    kernels.smooth(there, there.diagonal(), grid, moving, kernels.upload(rhs), 2)
    assert_allclose(kernels.download(moving).ravel(), expected, rtol=0, atol=1e-13)


def test_line_transfers_are_exact_for_parabolas(backend):
    grid = grid_of([27], "reflecting")
    kernels, (fine,), (coarse,) = (
        backends.load(backend).kernels(FLOAT, grid),
        grid.axes,
        grid.coarse.axes,
    )
    on_fine, on_coarse = (
        (1 + each.centres - each.centres**2)[None] * each.widths for each in (fine, coarse)
    )
    found = kernels.upload(np.ones_like(on_fine))
    kernels.prolong(
        upload_stencils(kernels, [transfers.quadratic(fine)]), kernels.upload(on_coarse), found
    )
    assert_allclose(kernels.download(found), 1 + on_fine, rtol=0, atol=1e-14)
    for build, expected in [
        (transfers.injection, on_coarse),
        (transfers.aggregation, on_fine.reshape(1, 9, 3).sum(2)),
    ]:
        found = kernels.restrict(upload_stencils(kernels, [build(fine)]), kernels.upload(on_fine))
        assert_allclose(kernels.download(found), expected, rtol=0, atol=1e-14)


def test_a_correction_vanishes_toward_an_absorbing_wall_only():
    axis = Axis(np.linspace(0, 1, 10), walls_of(("absorbing", "reflecting"), 1)[0])
    masses = transfer((transfers.linear(axis),), np.ones((1, 3)) / 3)
    assert_allclose(masses[0] * 9, [1 / 3, *[1] * 8])


def test_plane_transfers_on_ragged_grids(backend):
    grid = grid_of([20, 13], "reflecting")
    kernels = backends.load(backend).kernels(FLOAT, grid)
    on_fine, on_coarse = (
        (np.outer(2 + each.axes[0].centres, 3 - each.axes[1].centres) * each.volumes)[None]
        for each in (grid, grid.coarse)
    )
    down, up = (
        upload_stencils(kernels, list(map(build, grid.axes)))
        for build in (transfers.aggregation, transfers.linear)
    )
    assert_allclose(
        kernels.download(kernels.restrict(down, kernels.upload(on_fine))),
        on_coarse,
        rtol=0,
        atol=1e-14,
    )
    found = kernels.upload(np.zeros_like(on_fine))
    kernels.prolong(up, kernels.upload(on_coarse), found)
    assert_allclose(
        kernels.download(found)[:, 2:-2, 2:-2], on_fine[:, 2:-2, 2:-2], rtol=0, atol=1e-14
    )
