"""``orthogonal_to`` for any model, against dense algebra."""

import copy

import netket as nk
import numpy as np
import pytest
from general_cases import exact_energy, flat, ising, rbm, run, sampled_state

import netket_irl as irl
from netket_irl.errors import InputError, IRLError, UnsupportedError
from netket_irl.tangent.jacobian import Rows
from netket_irl.tangent.penalty import LowerStates, lifts

RING = ising(6, 1.5)
SIGNED = rbm(alpha=2, param_dtype=complex)


def listed(hamiltonian, vector):
    """A state of another model, with these amplitudes."""
    model = nk.models.LogStateVector(hamiltonian.hilbert, param_dtype=complex)
    with np.errstate(divide="ignore"):
        variables = {"params": {"logstate": np.log(vector.astype(complex))}}
    return nk.vqs.FullSumState(hamiltonian.hilbert, model, variables=variables)


def spectrum(hamiltonian):
    levels, vectors = np.linalg.eigh(hamiltonian.to_dense())
    return levels, [listed(hamiltonian, x) for x in vectors.T[:2]]


def overlap(first, second):
    return abs(np.vdot(first.to_array(), second.to_array())) ** 2


@pytest.mark.slow
def test_the_full_sum_finds_the_second_level_and_logs_true_overlaps():
    levels, (ground, _) = spectrum(RING)
    state = nk.vqs.FullSumState(RING.hilbert, SIGNED, seed=0)
    first = overlap(ground, state), exact_energy(RING, state)
    driver, log = run(RING, state, 40, orthogonal_to=[ground])
    logged = log["IRL"]["overlap_0"].values[0], log["Energy"].Mean[0]
    np.testing.assert_allclose(logged, first)
    assert driver.report["energy"] == pytest.approx(exact_energy(RING, state))
    assert driver.report["energy"] == pytest.approx(levels[1], abs=1e-3)
    assert overlap(ground, state) < 1e-5


@pytest.mark.slow
def test_samples_find_the_second_level_and_go_on_from_a_checkpoint(tmp_path):
    hamiltonian = nk.operator.Ising(nk.hilbert.Spin(0.5, 9), nk.graph.Chain(9), 1.5, -1)
    levels, (ground, _) = spectrum(hamiltonian)
    state = sampled_state(hamiltonian, SIGNED, 256, sampler_seed=0)
    driver, _ = run(hamiltonian, state, 80, orthogonal_to=[ground])
    gap = exact_energy(hamiltonian, state) - levels[0]
    assert gap == pytest.approx(levels[1] - levels[0], rel=0.02)
    assert overlap(ground, state) < 0.01
    assert driver.report["overlap_0"] < 0.01 + 3 * driver.report["overlap_0_error"]

    driver.save_checkpoint(tmp_path / "saved")
    fresh = sampled_state(hamiltonian, SIGNED, 256)
    again = irl.driver.VMC_IRL(
        hamiltonian, variational_state=fresh, orthogonal_to=[ground]
    )
    again.load_checkpoint(tmp_path / "saved")
    for each in (driver, again):
        each.run(2, show_progress=False)
    np.testing.assert_array_equal(flat(fresh.parameters), flat(state.parameters))


def test_the_penalty_on_all_rows_is_the_dense_one():
    random = np.random.default_rng(0)
    psi, *lower, change = random.normal(size=(4, 64, 2)) @ [1, 1j]
    lower[0][:9] = 0
    psi, lower = psi / np.linalg.norm(psi), [x / np.linalg.norm(x) for x in lower]
    rows = Rows(np.asarray(RING.hilbert.all_states()), abs(psi) ** 2, np.log(psi), 64)
    states = LowerStates([listed(RING, x) for x in lower])
    penalty = states.penalty(rows, np.array([-2.0, -1.0]), 0.0, 1.0, 2.0)
    dense = sum(x * np.outer(phi, phi.conj()) for x, phi in zip(penalty.lifts, lower))
    mean, phase = np.vdot(psi, dense @ psi).real, psi / abs(psi)
    assert penalty.value == pytest.approx(mean)
    image = phase * penalty.excite(change / phase)
    np.testing.assert_allclose(image, dense @ change - mean * change)
    after = np.vdot(change, dense @ change).real / np.vdot(change, change).real
    assert penalty.rise(np.log(change / psi)) == pytest.approx(after - mean)


@pytest.mark.parametrize("share", [0.0, 0.5, 0.85])
def test_a_lower_state_is_lifted_above_the_rest_however_they_mix(share):
    energy = share * -5 + (1 - share) * -3
    assert lifts(np.array([-5.0]), energy, np.array([share]), 0.1) == pytest.approx(2.1)


@pytest.mark.parametrize("mixing", [0.1, 1.0])
def test_the_overlaps_error_bar_is_calibrated(mixing):
    random, x = np.random.default_rng(0), np.asarray(RING.hilbert.all_states())
    psi = random.uniform(0.5, 1, 64)
    psi /= np.linalg.norm(psi)
    other = random.normal(size=64) / 8
    phi = listed(RING, other - (psi @ other - mixing) * psi)
    states, exact = LowerStates([phi]), overlap(phi, listed(RING, psi))
    misses = []
    for drawn in random.choice(64, (200, 1024), p=psi**2):
        rows = Rows(x[drawn], np.full(1024, 1 / 1024), np.log(psi[drawn]), 1024)
        penalty = states.penalty(rows, np.zeros(1), 0.0, 1.0, 2.0)
        found = penalty.details(np.arange(1024).reshape(16, -1))
        misses.append((found["overlap_0"] - exact) / found["overlap_0_error"])
    assert 0.7 < np.mean(np.square(misses)) ** 0.5 < 1.3


def test_a_model_without_signs_cannot_leave_the_ground_state_and_is_refused():
    hamiltonian = ising(4, 3.0)
    _, (ground, _) = spectrum(hamiltonian)
    state = nk.vqs.FullSumState(hamiltonian.hilbert, nk.models.Jastrow(), seed=0)
    state.parameters = {"kernel": np.zeros(6, complex)}
    given = {"variational_state": state, "orthogonal_to": [ground]}
    driver = irl.driver.VMC_IRL(hamiltonian, **given)
    with pytest.raises(IRLError, match="collapsed onto lower state 0.*audit=False"):
        driver.run(5, show_progress=False)
    assert not driver.converged and driver.step_count == 5


def test_a_copy_of_the_lower_state_is_not_called_converged():
    _, (ground, _) = spectrum(RING)
    given = {"variational_state": copy.copy(ground), "orthogonal_to": [ground]}
    driver = irl.driver.VMC_IRL(RING, **given)
    driver.run(1, show_progress=False, audit=False)
    assert not driver.converged and driver.report["overlap_0"] > 0.95


def test_refine_refuses_an_excited_state_until_it_is_trained_as_the_lowest():
    levels, (ground, excited) = spectrum(RING)
    driver, _ = run(RING, excited, 1, orthogonal_to=[ground])
    assert driver.converged and driver.report["energy"] == pytest.approx(levels[1])
    with pytest.raises(UnsupportedError, match="lowest state of its sector"):
        irl.refine(excited, RING, show_progress=False)
    irl.driver.VMC_IRL(RING, variational_state=excited)
    assert "symmetries" in str(irl.refine(excited, RING, show_progress=False))


@pytest.mark.parametrize(
    "lower, options, words",
    [
        (sampled_state(ising(4)), {}, "share the Hilbert space"),
        ("ground", {}, "list of MCState"),
        (sampled_state(RING), {"equations": "printed"}, "no excited states"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(lower, options, words):
    with pytest.raises((InputError, UnsupportedError), match=words):
        run(RING, sampled_state(RING), 1, orthogonal_to=[lower], **options)
