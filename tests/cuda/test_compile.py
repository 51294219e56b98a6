"""Every kernel compiles with NVRTC, which needs no device."""

import pytest

from fpgpu.backends.cuda import modules
from fpgpu.backends.cuda.loops.launches import cells_for_every_shape, plan_high_order
from tests.cuda import nvrtc

pytest.importorskip("cuda.core", reason="NVRTC comes with the dev extra on Linux")


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
@pytest.mark.parametrize(
    "kernel", ["assemble", "judge", "moments", "exact_steps", "red_black_steps"]
)
def test_usual_sizes_compile_and_spill_nothing(kernel, architecture):
    if not kernel.endswith("steps"):
        together = next(
            g for g in (modules.OPERATORS, modules.PLANE, modules.SUMMARIES) if kernel in g
        )
        names = [modules.instance(each, t) for each in together for t in nvrtc.DTYPES]
    else:
        names = [
            nvrtc.fused_instance(cells, kernel == "red_black_steps", dtype)[1]
            for cells in nvrtc.USUAL_CELLS
            for dtype in nvrtc.DTYPES
        ]
    resources = nvrtc.compile_instances(kernel, names, architecture)[1]
    assert {name: spilt for name, (_, spilt) in resources.items()} == dict.fromkeys(names, 0)


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES[:: len(nvrtc.ARCHITECTURES) - 1])
@pytest.mark.parametrize("kernel", ["series_sums", "high_order_steps", "coupled_steps"])
def test_the_loops_of_high_order_compile_and_fit_in_a_block(kernel, architecture):
    dtype = nvrtc.DTYPES[0]
    for cells in (243, 5000):
        launch = plan_high_order(kernel, cells, 14, dtype)
        name = modules.instance(kernel, dtype, launch.rows, launch.lanes)
        registers, _ = nvrtc.compile_instances(kernel, [name], architecture)[1][name]
        assert registers * launch.lanes <= 65536


@pytest.mark.parametrize("red_black", [False, True])
def test_the_extreme_instances_fit_in_a_blocks_registers(red_black):
    dtype = nvrtc.DTYPES[0]
    shapes = cells_for_every_shape(red_black, dtype)
    for cells in (shapes[0], *shapes[-2:]):
        launch, name = nvrtc.fused_instance(cells, red_black, dtype)
        registers, _ = nvrtc.compile_instances(launch.kernel, [name], 86)[1][name]
        assert registers * launch.lanes <= 65536


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_a_tile_fits_in_a_blocks_registers(architecture):
    name = modules.instance("smooth_tiles", nvrtc.DTYPES[0])
    assert nvrtc.compile_instances("smooth_tiles", [name], architecture)[1][name][0] * 1024 <= 65536


def test_a_plain_step_moves_no_cells_through_global_memory():
    launch, name = nvrtc.fused_instance(243, False, nvrtc.DTYPES[0])
    counts = nvrtc.plain_step_instructions(nvrtc.compile_instances(launch.kernel, [name], 86)[0])
    assert counts["DFMA"] >= 4 * launch.rows  # The path does hold the solve.
    assert counts["STG"] == counts["MUFU"] == 0
    assert counts["LDG"] <= 4
