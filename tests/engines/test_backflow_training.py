"""The backflow's schedule, and the energy from fresh samples."""

import time

import numpy as np
import pytest
from backflow_cases import energy_of, exact, hydrogens

from netket_irl.engines import backflow_training as training


@pytest.mark.slow
def test_training_reaches_the_accuracy_and_the_fresh_energy_is_the_networks():
    molecule = hydrogens(7, spin=1)
    driver = training.first_driver(molecule, 2500, seed=0)
    reason = training.train(driver, 5e-3, np.inf, show_progress=False)
    assert reason == training.SETTLED
    energy = energy_of(driver.state, molecule)
    assert energy - exact(molecule).ground()[0] < 5e-3
    chains = np.array(driver.state.sampler_state.σ)
    fresh = training.fresh_energy(driver, np.inf, target_error=3e-4)
    assert 0 < fresh.error_of_mean <= 3e-4
    assert fresh.mean == pytest.approx(energy, abs=4 * fresh.error_of_mean)
    assert np.array_equal(chains, driver.state.sampler_state.σ)


def test_a_resumed_run_goes_on_as_if_never_stopped(tmp_path):
    molecule, path = hydrogens(8), tmp_path / "run.ckpt"
    whole, first, second = (training.first_driver(molecule, 1500, 0) for _ in range(3))
    options = {"accuracy": 1e-3, "deadline": np.inf, "show_progress": False}
    assert training.train(whole, max_steps=6, **options) == training.OUT_OF_STEPS
    training.train(first, max_steps=3, checkpoint=path, **options)
    second.load_checkpoint(path)
    training.train(second, max_steps=6, **options)
    for name, value in whole.state.parameters.items():
        np.testing.assert_array_equal(second.state.parameters[name], value)


def test_each_other_end_is_named():
    driver = training.first_driver(hydrogens(8), 1500, 0)
    quiet = {"show_progress": False}
    assert (
        training.train(driver, 1e-3, time.monotonic(), **quiet) == training.OUT_OF_TIME
    )
    assert driver.step_count == 0
    reason = training.train(driver, 1e-3, np.inf, callback=lambda *_: False, **quiet)
    assert reason == training.STOPPED
    driver = training.first_driver(hydrogens(2), None, 0)
    assert training.train(driver, 1e-3, np.inf, **quiet) == training.EIGENSTATE
