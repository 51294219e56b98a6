"""The package as users get it. It needs a package index, so only `make package-check` runs it."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FEW = ("--set", "sweep.sigma.count=4")


def run(*command, cwd, **environment):
    clean = {
        key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "FPGPU"))
    }
    done = subprocess.run(command, cwd=cwd, env=clean | environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def install(what, folder):
    run(sys.executable, "-m", "venv", "--without-pip", folder, cwd=folder)
    pip = (sys.executable, "-m", "pip", "--python", folder / "bin/python")
    run(*pip, "install", "--no-compile", what, cwd=folder)
    return folder


def double_well(environment, cwd, *flags, **variables):
    said = run(environment / "bin/fpgpu", "run", "double-well", *flags, cwd=cwd, **variables)
    assert (cwd / "double-well.nc").exists() and (cwd / "double-well.png").exists()
    return " ".join(said.split())


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def environment(wheel, tmp_path_factory):
    return install(wheel, tmp_path_factory.mktemp("from-wheel"))


def test_the_wheel_has_the_data_and_no_test_code(wheel):
    held = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    data = [
        path
        for pattern in ("*.cu", "*.toml", "py.typed")
        for path in ROOT.glob(f"fpgpu/**/{pattern}")
    ]
    assert len(data) > 10
    assert {path.relative_to(ROOT).as_posix() for path in data} <= held
    assert all(name.startswith("fpgpu/") and "emulator" not in name for name in held)


def test_it_runs_from_a_read_only_folder(environment, tmp_path):
    (package,) = environment.glob("lib/*/site-packages/fpgpu")
    # Permissions do not bind root, but a file where a cache folder belongs stops anyone.
    for marker in list(package.rglob("__init__.py")):
        shutil.rmtree(marker.with_name("__pycache__"), ignore_errors=True)
        marker.with_name("__pycache__").touch()
    before = set(package.rglob("*"))
    no_home = str(package / "__pycache__")
    said = double_well(environment, tmp_path, HOME=no_home, XDG_CACHE_HOME=no_home)
    assert "Backend: numba" in said and "Members: 1,000" in said
    assert set(package.rglob("*")) == before


def test_it_runs_on_numpy_if_numba_cannot_load(environment, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('built for another NumPy')")
    said = double_well(environment, tmp_path, *FEW, PYTHONPATH=str(tmp_path))
    assert "Backend: numpy" in said and "built for another NumPy" in said


def test_it_installs_from_a_git_url(tmp_path_factory, tmp_path):
    environment = install(f"git+{ROOT.as_uri()}", tmp_path_factory.mktemp("from-git"))
    assert "Backend: numba" in double_well(environment, tmp_path, *FEW)
