"""The kernels load where nothing can be written."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import netket_irl
from netket_irl.fock.jit import compiled

CODE = """
import numpy as np
from netket_irl.fock import kernels, matrix
assert "copy" in kernels.__file__
print(matrix.hash_table(np.array([[1, 2], [3, 4], [1, 2]]))[1].tolist())
"""


def test_kernels_run_without_a_cache_folder(tmp_path):
    package = tmp_path / "copy" / "netket_irl"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(netket_irl.__file__).parent, package, ignore=ignored)
    # Root ignores permissions, so plain files block the folders.
    for blocked in (package / "fock" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    printed = subprocess.check_output(
        [sys.executable, "-B", "-c", CODE],
        cwd=package.parent,
        env=kept | {"HOME": str(tmp_path / "home")},
        text=True,
    )
    assert printed.strip() == "[0, 1, 0]"


def test_a_kernel_follows_an_upgrade_of_another_file(tmp_path):
    (tmp_path / "scaling.py").write_text(
        "from factors import FACTOR\nfrom netket_irl.fock.jit import compiled\n"
        "print(compiled(lambda x: FACTOR * x)(1))"
    )
    for factor in (2, 3):
        (tmp_path / "factors.py").write_text(f"FACTOR = {factor}")
        command = [sys.executable, "-B", tmp_path / "scaling.py"]
        assert int(subprocess.check_output(command)) == factor


def doubled(x):
    return 2 * x


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_garbled_cache_is_written_again(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled(doubled)(1)
    (file,) = tmp_path.rglob(f"*.{ending}")
    for damaged in (b"", file.read_bytes()[:40], b"not a cache"):
        file.write_bytes(damaged)
        assert compiled(doubled)(2) == 4
        again = compiled(doubled)
        assert again(3) == 6 and again.stats.cache_hits


def test_kernels_run_on_a_full_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        found = compiled(doubled)(2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == 4 and not list(tmp_path.rglob("*.nbc"))
