"""The excitation sampler's frequencies, against the squared amplitudes."""

import netket as nk
import numpy as np
import pytest
from backflow_cases import OwnModel, exact, hydrogens, shaken, state_of, vector_of
from scipy import stats

import netket_irl as irl
from netket_irl.errors import InputError, TooLargeError, UnsupportedError
from netket_irl.montecarlo.energy import sample_energy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "spin", "orbitals", "model", "power"),
    [
        (4, 0, None, OwnModel(), 1),
        (5, 1, "local", OwnModel(), 2),
        (5, 1, None, OwnModel(), 2),
    ],
)
def test_frequencies_follow_the_squared_amplitudes(n, spin, orbitals, model, power):
    molecule = hydrogens(n, 1.0, spin, orbitals)
    state = state_of(
        molecule, model, n_samples=2**14, sweep_size=100, machine_pow=power
    )
    state.parameters = shaken(state.parameters, 0.25)
    samples = np.asarray(state.samples).reshape(-1, 2 * n)
    every = exact(molecule).configurations
    counts = (samples[:, None] == every).all(axis=2).sum(axis=0)
    assert counts.sum() == len(samples)
    odds = abs(vector_of(state, molecule)) ** power
    expected = len(samples) * odds / odds.sum()
    is_rare = expected <= max(5, expected.min())
    pooled = [np.append(x[~is_rare], x[is_rare].sum()) for x in (counts, expected)]
    assert len(pooled[0]) > 10
    assert stats.chisquare(*pooled).pvalue > 1e-3
    assert 0.005 < state.sampler_state.acceptance < 1


@pytest.mark.parametrize(
    ("numbers", "u"),
    [((3, 3), 8.0), pytest.param((3, 1), -4.0, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_a_hubbard_operator_is_sampled_as_dense_algebra_says(numbers, u):
    space = nk.hilbert.SpinOrbitalFermions(6, s=0.5, n_fermions_per_spin=numbers)
    graph = nk.graph.Grid([3, 2], pbc=False)
    hubbard = nk.operator.FermiHubbardJax(space, graph, t=1.0, U=u)
    state = state_of(hubbard, OwnModel(), n_samples=2**13, sweep_size=200)
    state.parameters = shaken(state.parameters, 0.1)
    vector, samples = np.asarray(state.to_array()), np.asarray(state.samples)
    counts = np.bincount(
        space.states_to_numbers(samples.reshape(-1, 12)), minlength=len(vector)
    )
    expected = counts.sum() * abs(vector) ** 2
    is_rare = expected <= 5
    pooled = [np.append(x[~is_rare], x[is_rare].sum()) for x in (counts, expected)]
    assert stats.chisquare(*pooled).pvalue > 1e-3
    found = sample_energy(state, hubbard)
    energy = np.vdot(vector, hubbard.to_dense() @ vector).real
    assert abs(found.energy - energy) < 4 * found.error


@pytest.mark.parametrize(
    "name", ["n_chains", "n_chains_per_rank", "sweep_size", "chunk_size"]
)
def test_impossible_sizes_are_refused(name):
    for value in (0, -4, 2.5, "8"):
        with pytest.raises(InputError, match=f"{name} must be an integer"):
            irl.sampler.MetropolisExcitation(hydrogens(2), **{name: value})
    if name.startswith("n_chains"):
        with pytest.raises(TooLargeError, match="Lower n_chains"):
            irl.sampler.MetropolisExcitation(hydrogens(2), **{name: 10**13})


def test_another_power_gives_local_values_but_no_mean():
    molecule = hydrogens(4)
    state = state_of(molecule, machine_pow=1)
    assert np.isfinite(state.local_estimators(molecule.hamiltonian).data).all()
    for mean in (state.expect, state.expect_and_grad):
        with pytest.raises(UnsupportedError, match="machine_pow=1"):
            mean(molecule.hamiltonian)


def test_the_seed_fixes_the_samples():
    first, same, other = (state_of(hydrogens(4), seed=s).samples for s in (0, 0, 1))
    assert np.array_equal(first, same) and not np.array_equal(first, other)


def test_a_hilbert_space_is_refused():
    with pytest.raises(InputError, match="Give a Molecule"):
        irl.sampler.MetropolisExcitation(nk.hilbert.Spin(0.5, 4))
