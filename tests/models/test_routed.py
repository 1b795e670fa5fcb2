"""The network of routed experts, as a Flax module."""

import netket as nk
import numpy as np
import pytest
import scipy.stats
from references import SKEW_H4, Exact, builtin, configurations, new_state, run

import netket_irl as irl
from netket_irl.fitted_ci.setup import signed_network
from netket_irl.fock import determinants
from netket_irl.models.arnn.routing import RoutedLayout


@pytest.fixture(scope="module")
def trained():
    result = irl.solve(builtin("N2"), accuracy=1e-5)
    assert result.state.model.layout.depth > 1
    return result


@pytest.fixture(scope="module")
def random_state(trained):
    state = new_state(trained.state.model, seed=1)
    noise = np.random.default_rng(0).normal(size=state.n_parameters)
    state.parameters = {"experts": state.parameters["experts"] + 0.3 * noise}
    return state


def test_any_weights_are_normalised_and_agree_with_the_compiled_twin(
    trained, random_state
):
    exact = Exact(trained.molecule)
    keys = determinants.from_occupations(exact.configurations, 10)
    twin = signed_network(random_state).amplitudes(keys)
    np.testing.assert_allclose(exact.amplitudes(random_state), twin, atol=1e-14)
    assert random_state.n_parameters == trained.state.model.layout.n_parameters()


def test_samples_follow_the_squared_amplitudes(trained, random_state):
    exact, count = Exact(trained.molecule), 20_000
    expected = count * exact.amplitudes(random_state) ** 2
    samples = np.asarray(random_state.sample(n_samples=count)).reshape(-1, 20)
    place = {row.tobytes(): k for k, row in enumerate(exact.configurations)}
    seen = np.bincount(
        [place[x.tobytes()] for x in samples.astype(np.int8)], None, exact.size
    )
    assert not seen[expected == 0].any()
    common = expected > 5
    pooled = [np.append(x[common], x[~common].sum()) for x in (seen, expected)]
    assert common.sum() > 50 and scipy.stats.chisquare(*pooled).pvalue > 1e-3


@pytest.mark.slow
def test_a_stock_driver_trains_it():
    result = irl.solve(irl.Molecule(SKEW_H4), accuracy=1e-4)
    molecule, state = result.molecule, new_state(result.state.model)
    before = Exact(molecule).energy(state)
    optimizer = nk.optimizer.Adam(0.02)
    run(nk.driver.VMC(molecule.hamiltonian, optimizer, variational_state=state), 60)
    assert Exact(molecule).energy(state) - result.energy < 0.2 * (
        before - result.energy
    )
    assert np.isneginf(state.log_value(configurations(4, (3, 1))).real).all()


@pytest.mark.parametrize("name", ["roots", "branches", "questions", "widths"])
def test_damaged_routes_are_refused_before_a_kernel_reads_them(trained, name):
    stored = trained.state.model.layout.to_dict()
    assert RoutedLayout.from_dict(stored) == trained.state.model.layout
    stored["routes"][name] = stored["routes"][name] + 1000
    with pytest.raises(ValueError, match="trees"):
        RoutedLayout.from_dict(stored)
