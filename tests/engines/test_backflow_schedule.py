"""When a backflow's training ends, in one run and across several."""

import numpy as np
import pytest
from backflow_cases import energy_of, exact, hydrogens

import netket_irl as irl
from netket_irl.engines.backflow import training as backflow_training
from netket_irl.engines.backflow import trends
from netket_irl.engines.backflow.trends import has_settled

pytestmark = pytest.mark.filterwarnings("ignore:Whether the accuracy")


def first_settled(energies, accuracy):
    counts = range(len(energies))
    return next((n for n in counts if has_settled(energies[:n], accuracy)), None)


def test_a_run_has_settled_once_less_than_the_accuracy_is_left_to_gain():
    steps = np.arange(1, 2001)
    assert first_settled(np.zeros(2000), 1e-3) == 175
    assert first_settled(-1e-5 * steps, 1e-3) is None
    count = first_settled(0.5 / steps, 1e-3)
    assert 0.25e-3 < 0.5 / count < 1e-3
    noise = np.random.default_rng(0).normal(0, 3e-3, 2000)
    assert first_settled(noise, 1e-3) > 175
    # Steps whose energies are unknown show nothing.
    assert first_settled(np.where(steps <= 200, np.nan, 0), 1e-3) == 550


@pytest.mark.slow
@pytest.mark.parametrize("first", [16, 175])
def test_a_resumed_run_settles_where_an_unbroken_one_does(first, tmp_path, monkeypatch):
    if first == 16:
        monkeypatch.setattr(trends, "MIN_TREND_STEPS", 10)
        monkeypatch.setattr(trends, "TREND_EVERY", 4)
    molecule, path = hydrogens(8), tmp_path / "run.ckpt"
    accuracy = 0.2 if first == 16 else 5e-3
    wishes = {"n_parameters": 1500, "model": "backflow", "accuracy": accuracy}
    whole = irl.solve(molecule, **wishes)
    count, summary = whole.driver.step_count, whole.to_dict()
    assert count >= first and summary["stop_reason"] == backflow_training.SETTLED
    energy = energy_of(whole.state, molecule)
    assert energy - exact(molecule).ground()[0] < accuracy
    assert whole.energy == pytest.approx(energy, abs=4 * whole.energy_error)

    part = irl.solve(molecule, steps=count - 3, checkpoint=path, **wishes)
    assert part.to_dict()["stop_reason"] == backflow_training.OUT_OF_STEPS
    # The second time it is finished already.
    for _ in range(2):
        assert irl.solve(molecule, resume=path, checkpoint=path).to_dict() == summary


@pytest.mark.slow
def test_an_eigenstate_ends_the_run():
    result = irl.solve(hydrogens(2), model="backflow", accuracy=1e-3)
    assert (
        result.converged
        and result.to_dict()["stop_reason"] == backflow_training.EIGENSTATE
    )
