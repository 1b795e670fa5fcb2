import os
from pathlib import Path

import pytest
from hypothesis import settings

# Parallel test workers fill the cores already, and spinning threads would starve them.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100
)
settings.load_profile("seeded")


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
    from netket_irl.selected_ci import contest, probe, problem

    monkeypatch.setattr(problem, "PLAIN_WORK", 0)
    monkeypatch.setattr(problem, "WHOLE_WORK", 0)
    monkeypatch.setattr(contest, "CHEAP_WORK", 0)
    monkeypatch.setattr(probe, "WORTH_CUTTING", 1)
