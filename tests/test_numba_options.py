"""The kernels still compile and agree with NumPy once Numba drops its undocumented options."""

import os
import subprocess
import sys

CODE = """
from numba.core import cpu, dispatcher
import numba

known = cpu.CPUTargetOptions
def hide(name):
    def refuse(*arguments):
        raise AttributeError(name)
    return property(refuse)
hidden = {name: hide(name) for name in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper")}
cpu.CPUTargetOptions = type("Options", (), hidden)()
resolve = dispatcher.Dispatcher.get_call_template
dispatcher.Dispatcher.get_call_template = lambda self, types, named: resolve(self, types, named)

from fpgpu.backends.cpu import compiler
cpu.CPUTargetOptions = known
assert set(compiler._HELPER_OPTIONS) == {"error_model", "forceinline"}
assert "get_call_template" not in vars(compiler.helper(lambda: 0))

import tests.test_properties as properties
properties.test_random_problems("numba", 1)
"""


def test_public_options_suffice(tmp_path, pytestconfig):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", CODE], env=env, cwd=pytestconfig.rootpath, check=True)
