from pathlib import Path

import pytest
from hypothesis import settings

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
