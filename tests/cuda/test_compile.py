"""Every kernel compiles with NVRTC, which needs no device."""

import pytest

from fpgpu.backends.cuda import modules
from tests.cuda import nvrtc

pytest.importorskip("cuda.core", reason="NVRTC comes with the dev extra on Linux")


def spills(kernel, architecture, **which):
    names = list(dict.fromkeys(nvrtc.instances(kernel, **which)))
    resources = nvrtc.compile_instances(kernel, names, architecture)[1]
    assert resources
    return {name: spilt for name, (_, spilt) in resources.items() if spilt}


@pytest.mark.parametrize("architecture", [70, 75, 86, 90, 120])
@pytest.mark.parametrize("kernel", nvrtc.MODULES)
def test_the_default_size_compiles_and_spills_nothing(kernel, architecture):
    assert not spills(kernel, architecture, dtypes=nvrtc.DTYPES[:1], every=False)


@pytest.mark.gpu
@pytest.mark.slow_on_device
@pytest.mark.parametrize("architecture", [75, 86, 90])
@pytest.mark.parametrize("kernel", nvrtc.MODULES)
def test_no_instance_spills(kernel, architecture):
    assert not spills(kernel, architecture)


@pytest.mark.parametrize("architecture", [70, 75, 86, 90, 120])
def test_a_tile_fits_in_a_blocks_registers(architecture):
    name = modules.instance("smooth_tiles", nvrtc.DTYPES[0])
    assert nvrtc.compile_instances("smooth_tiles", [name], architecture)[1][name][0] * 1024 <= 65536


def test_a_plain_step_moves_no_cells_through_global_memory():
    launch, name = nvrtc.fused_instance(243, False, nvrtc.DTYPES[0])
    counts = nvrtc.plain_step_instructions(nvrtc.compile_instances(launch.kernel, [name], 86)[0])
    assert counts["DFMA"] >= 4 * launch.rows  # The path does hold the solve.
    assert counts["STG"] == counts["MUFU"] == 0
    assert counts["LDG"] <= 4
