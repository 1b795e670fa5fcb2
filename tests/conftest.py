import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Parallel test workers fill the cores already, and spinning threads would starve them.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
# PySCF changes its algorithms once the process has outgrown this many megabytes, so a
# test would depend on those before it.
os.environ.setdefault("PYSCF_MAX_MEMORY", "16000")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Each compiled function maps memory, and XLA aborts at Linux's 65,530 maps."""
    maps = Path("/proc/self/maps")
    if "jax" in sys.modules and maps.exists() and maps.read_text().count("\n") > 30_000:
        sys.modules["jax"].clear_caches()


@pytest.fixture(autouse=True)
def no_timed_audits(monkeypatch):
    """The clock decides whether a run is audited, and no test may depend on it."""
    monkeypatch.setattr("netket_irl.driver.auditing.TIME_SHARE", 0.0)


@pytest.fixture(scope="session")
def user_inputs():
    """Real users' files, which are kept outside the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "inputs"
    if not folder.is_dir():
        pytest.skip("the folder of users' files is absent")
    return folder


@pytest.fixture
def no_whole_sectors(monkeypatch):
    """Small problems are then searched as large ones are."""
    from netket_irl.selected_ci import probe, problem
    from netket_irl.selected_ci import search as search

    monkeypatch.setattr(problem, "PLAIN_WORK", 0)
    monkeypatch.setattr(problem, "WHOLE_WORK", 0)
    monkeypatch.setattr(search, "CHEAP_WORK", 0)
    monkeypatch.setattr(probe, "WORTH_CUTTING", 1)
