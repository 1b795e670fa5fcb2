"""The V-score, the stopping rule and the check on the sampler."""

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from general_cases import (
    ISING,
    RBM,
    Layer,
    exact_energy,
    ising,
    lowest_energy,
    run,
    sampled_state,
)
from references import Exact, builtin, new_driver
from scipy.stats import chisquare

import netket_irl as irl
from netket_irl.driver.sampling import SamplerCheck
from netket_irl.errors import InputError, IRLWarning
from netket_irl.operators import configurations
from netket_irl.refinement import v_score

pytestmark = pytest.mark.filterwarnings("error::netket_irl.errors.IRLWarning")


def test_the_v_score_is_that_of_the_dense_matrix():
    hamiltonian = ISING.to_local_operator() + 7.0
    state = nk.vqs.FullSumState(ISING.hilbert, RBM, seed=0)
    psi, matrix = np.asarray(state.to_array()), hamiltonian.to_dense()
    energy = psi @ matrix @ psi
    variance = psi @ matrix @ matrix @ psi - energy**2
    _, log = run(hamiltonian, state, 1)
    expected = 8 * variance / (energy - 7.0) ** 2
    assert log["IRL"]["v_score"].values[0] == pytest.approx(expected)


@pytest.mark.parametrize("spin", [0, 2])
def test_a_molecules_mean_level_is_the_trace_of_pyscfs_matrix(spin):
    molecule = irl.Molecule("H 0 0 0; H 0 0 0.9; H 0 0 2; H 0 0 3.3", spin=spin)
    expected = Exact(molecule).dense().diagonal().mean()
    assert v_score.mean_level(molecule.hamiltonian) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "hilbert",
    [
        nk.hilbert.Spin(1, 4, total_sz=1),
        nk.hilbert.Fock(2, 4, n_particles=3),
        nk.hilbert.SpinOrbitalFermions(3, s=1 / 2, n_fermions_per_spin=(2, 1)),
        nk.hilbert.Spin(0.5, 2) * nk.hilbert.Fock(2, 2, n_particles=2),
    ],
    ids=str,
)
def test_a_space_is_listed_whole_or_drawn_uniformly(hilbert, monkeypatch):
    expected = sorted(hilbert.all_states().tolist())
    assert sorted(configurations.representatives(hilbert, 4000).tolist()) == expected
    monkeypatch.setattr(configurations, "count_states", lambda _: np.inf)
    drawn = configurations.representatives(hilbert, 4000)
    rows, counts = np.unique(drawn, axis=0, return_counts=True)
    assert rows.tolist() == expected
    assert chisquare(counts).pvalue > 1e-3


def test_the_mean_level_of_a_large_sector_is_that_of_free_spins_with_a_fixed_sum():
    hilbert = nk.hilbert.Spin(0.5, 40, total_sz=10)
    bonds = nk.operator.IsingNumba(hilbert, nk.graph.Chain(40), h=0.0)
    expected = 40 * (20**2 - 40) / (40 * 39)
    assert v_score.mean_level(bonds) == pytest.approx(expected, abs=0.3)


def stop_of(energies, error, **options):
    """The step at which the rule ends a run with these energies."""
    rule = irl.driver.PlateauStopping(**options)
    for step, energy in enumerate(energies):
        try:
            rule.on_step_start(step, {}, None)
        except nk.callbacks.StopRun:
            return step
        rule.on_step_end(step, {"Energy": nk.stats.Stats(energy, error, 0.0)}, None)
    return None


@pytest.mark.parametrize("error", [0.01, np.nan])
@pytest.mark.parametrize("seed", range(3))
def test_the_rule_stops_on_a_plateau_and_not_on_a_slope_below_the_noise(seed, error):
    steps, noise = np.arange(600), np.random.default_rng(seed).normal(0, 0.01, 600)
    assert 200 < stop_of(100 * np.exp(-steps / 20) + noise, error) < 450
    assert stop_of(-2e-4 * steps + noise, error) is None
    assert stop_of(-2e-4 * steps + noise, error, tolerance=0.02) == 124


@pytest.mark.parametrize("error", [0.0, 0.01])
def test_a_jump_in_the_energy_is_not_taken_for_a_plateau(error):
    steps, noise = np.arange(700), np.random.default_rng(0).normal(0, error, 700)
    energies = np.where(steps < 90, 0, 5 + np.exp((90 - steps) / 40)) + noise
    assert 300 < stop_of(energies, error, tolerance=1e-3) < 600


@pytest.mark.slow
def test_the_rule_does_not_stop_in_an_eigenstate_of_an_earlier_operator():
    hamiltonian = ising(4).to_local_operator()
    model = nk.models.LogStateVector(hamiltonian.hilbert, param_dtype=float)
    state = nk.vqs.FullSumState(hamiltonian.hilbert, model, seed=0)
    driver = irl.driver.VMC_IRL(hamiltonian, variational_state=state)
    tilted = hamiltonian + nk.operator.spin.sigmaz(hamiltonian.hilbert, 0)

    class Tilt(nk.callbacks.AbstractCallback):
        def on_step_start(self, step, log_data, driver):
            if driver.converged and driver._ham is hamiltonian:
                driver._ham = tilted

    rule = irl.driver.PlateauStopping()
    driver.run(60, callback=[Tilt(), rule], show_progress=False)
    assert rule.has_stopped
    assert exact_energy(tilted, state) == pytest.approx(lowest_energy(tilted))


def test_the_rule_stops_in_an_eigenstate_with_the_steps_counted():
    driver, rule = new_driver(builtin("H2")), irl.driver.PlateauStopping()
    log = nk.logging.RuntimeLog()
    driver.run(50, out=log, callback=rule, show_progress=False)
    assert rule.has_stopped and driver.converged
    assert driver.step_count == len(log["Energy"].iters) < 4


@pytest.mark.parametrize("options", [{"window": 1}, {"tolerance": -1}])
def test_a_bad_rule_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        irl.driver.PlateauStopping(**options)


@pytest.mark.slow
def test_a_sampler_that_breaks_the_constraint_is_refused():
    hilbert = nk.hilbert.Spin(0.5, 8, total_sz=0)
    hamiltonian = nk.operator.Heisenberg(hilbert, nk.graph.Chain(8))
    with pytest.raises(InputError, match="leaves the sector"):
        run(hamiltonian, sampled_state(hamiltonian, n_samples=32), 1)


class Polarised(nn.Module):
    """Zero but on one configuration, which most chains never find."""

    @nn.compact
    def __call__(self, x):
        return jnp.where(x.sum(axis=-1) == 8, Layer("real")(x), -jnp.inf)


def test_samples_without_amplitude_draw_a_warning_and_leave_the_chains_alone():
    state = sampled_state(ISING, Polarised())
    chains = state.sampler_state
    with pytest.warns(IRLWarning, match="zero amplitude"):
        SamplerCheck()(state, is_sampled=False)
    assert state.sampler_state is chains
