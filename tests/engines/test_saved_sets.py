"""A run towards an accuracy loses no working set, wherever it is stopped."""

from pathlib import Path

import pytest
from references import REFERENCE, Exact, builtin

import netket_irl as irl
from netket_irl.driver import checkpoint
from netket_irl.engines import pilot
from netket_irl.engines.arnn import orbitals
from netket_irl.errors import CheckpointError
from netket_irl.fitted_ci import growth
from netket_irl.selected_ci import ladder

CHECKPOINTS = Path(__file__).parents[1] / "data" / "checkpoints"
FCI = REFERENCE["NH3"]["fci"]


@pytest.fixture(autouse=True)
def small_sets(monkeypatch, no_whole_sectors):
    monkeypatch.setattr(ladder, "SMALLEST_SET", 100)
    monkeypatch.setattr(growth, "CHEAP_SIZE", 200)


def stopped_in(owner, name, **wishes):
    def stop(*arguments, **options):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, stop)
        irl.solve(builtin("NH3"), **wishes)


def resumed_from(path, monkeypatch, **wishes):
    """The result, and the size of the set that its run began with."""
    sizes, rounds = [], growth.Growth.rounds

    def recorded(self, count, start, *others):
        sizes.append(len(start.matrix.keys))
        return rounds(self, count, start, *others)

    monkeypatch.setattr(growth.Growth, "rounds", recorded)
    monkeypatch.setattr(orbitals, "natural_rotation", None)
    return irl.solve(builtin("NH3"), resume=path, **wishes), sizes[0]


def saved_size(path):
    return len(checkpoint.read(path)["notes"]["larger_set"]["working_set"])


def assert_met(result, accuracy):
    assert result.accuracy == accuracy and result.accuracy_met
    assert -1e-12 < Exact(result.molecule).energy(result.state) - FCI < accuracy


def test_a_run_that_is_stopped_in_its_set_up_begins_again(tmp_path):
    path = tmp_path / "saved"
    stopped_in(pilot, "choose", accuracy=1e-3, checkpoint=path)
    with pytest.raises(CheckpointError, match="another Hamiltonian"):
        irl.solve(builtin("H2O"), resume=path)
    assert_met(irl.solve(builtin("NH3"), resume=path), 1e-3)


def test_a_run_that_is_stopped_in_its_first_fit_goes_on_from_its_set(
    tmp_path, monkeypatch
):
    path = tmp_path / "saved"
    stopped_in(growth, "fit", accuracy=1e-6, checkpoint=path)
    with pytest.raises(CheckpointError, match="no network yet.*resume"):
        irl.load(path)
    size = saved_size(path)
    result, first_size = resumed_from(path, monkeypatch, checkpoint=path)
    assert_met(result, 1e-6)
    assert first_size == size == result.to_dict()["set_size"]
    assert checkpoint.read(path)["notes"]["larger_set"] is None


def test_a_set_that_has_outgrown_the_last_fit_is_kept_beside_it(tmp_path, monkeypatch):
    path = tmp_path / "saved"
    rough = irl.solve(builtin("NH3"), accuracy=1e-2, checkpoint=path)
    stopped_in(growth, "fit", accuracy=1e-9, checkpoint=path, resume=path)
    assert irl.load(path).energy == rough.energy
    result, first_size = resumed_from(path, monkeypatch)
    assert first_size == saved_size(path) > rough.to_dict()["set_size"]
    assert_met(result, 1e-9)


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_set_still_opens_and_runs_on(version, monkeypatch):
    path = CHECKPOINTS / f"format-{version}-unfitted.ckpt"
    result, first_size = resumed_from(path, monkeypatch)
    assert first_size == saved_size(path)
    assert_met(result, 1e-4)
