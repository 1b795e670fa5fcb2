"""The H block of a peaked state: its rows, its matrix, and what it gains."""

import netket as nk
import numpy as np
import pytest
from backflow_cases import energy_of, exact, hydrogens, state_of
from general_cases import Layer, ising, sampled_state

import netket_irl as irl
from netket_irl.tangent.network import Network
from netket_irl.tangent.sampled import batch as batches
from netket_irl.tangent.sampled.annealing import Annealing
from netket_irl.tangent.sampled.batch_plan import MAX_GROWTH, BatchPlan, grown_block
from netket_irl.tangent.sampled.block import RowHamiltonian
from netket_irl.tangent.sampled.fringe import Surroundings


def test_the_fringe_is_drawn_with_the_chances_that_it_states():
    rng, every = np.random.default_rng(0), np.arange(60)[:, None]
    around = Surroundings(every[:50], np.exp(2 * rng.normal(size=50)))
    samples, values = every[[3, 3, 7, 55]], around.importance * rng.uniform(size=50)
    sums = []
    for _ in range(1000):
        rows, of_sample, chances = around.rows(samples, 20, rng)
        assert len(rows) == 20 and np.array_equal(rows[of_sample], samples)
        assert chances[of_sample].tolist() == [1, 1, 1, 0]
        sums.append(values[rows[chances > 0, 0]] @ (1 / chances[chances > 0]))
    error = np.std(sums) / len(sums) ** 0.5
    assert error > 0 and np.mean(sums) == pytest.approx(values.sum(), abs=4 * error)


def test_among_summed_rows_the_block_is_the_dense_hamiltonian():
    hilbert = nk.hilbert.Spin(0.5, 5)
    hamiltonian = ising(5) + 0.3 * nk.operator.spin.sigmay(hilbert, 0)
    sampler = nk.sampler.ExactSampler(hilbert)
    state = nk.vqs.MCState(sampler, Layer("holomorphic"), n_samples=64, seed=0)
    core = np.asarray(hilbert.all_states())
    batch = batches.measure(hamiltonian, state, Network(state), core, growth=1)
    assert batch.is_peaked and batch.is_summed.sum() == 32
    places = np.asarray(hilbert.states_to_numbers(batch.rows.configurations))
    psi = np.asarray(state.to_array())[places]
    dense = hamiltonian.to_dense()[np.ix_(places, places)]
    shifted = dense - np.vdot(psi, dense @ psi) * np.eye(32)
    change, phases = np.random.default_rng(0).normal(size=32), psi / abs(psi)
    wanted = shifted @ (phases * change) / phases
    np.testing.assert_allclose(RowHamiltonian(batch)(change), wanted, atol=1e-10)


def test_a_flat_state_keeps_the_plain_step():
    state = sampled_state(ising(14, field=3.0), Layer("real"))
    driver = irl.driver.VMC_IRL(ising(14, field=3.0), variational_state=state)
    for _ in range(3):
        driver.run(1, show_progress=False)
        assert driver.report["n_products"] <= 3


@pytest.mark.slow
def test_a_complex_rbm_on_a_molecule_does_not_stall_at_hartree_fock():
    water = irl.Molecule.builtin("H2O")
    pairs = nk.graph.Graph([(i, j) for i in range(7) for j in range(i)])
    sampler = nk.sampler.MetropolisFermionHop(water.hilbert, graph=pairs)
    model = nk.models.RBM(param_dtype=complex)
    state = nk.vqs.MCState(sampler, model, n_samples=256, seed=3, sampler_seed=3)
    driver = irl.driver.VMC_IRL(water.hamiltonian, variational_state=state)
    driver.run(60, show_progress=False)
    matrix, psi = water.hamiltonian.to_dense(), np.asarray(state.to_array())
    assert np.vdot(psi, matrix @ psi).real - np.linalg.eigvalsh(matrix)[0] < 1e-3


def test_the_rows_grow_only_while_drawn_ones_stall_the_variance():
    def growth(variances, noisy_share):
        plan, annealing = BatchPlan(), Annealing()
        for variance in variances:
            older = annealing.after(variance, 0.0)
            plan, annealing = grown_block(plan, older, noisy_share)
        return plan.block_growth

    assert growth(0.7 ** np.arange(100), 0.9) == growth(np.ones(100), 0.1) == 1
    assert growth(np.ones(100), 0.9) == MAX_GROWTH


@pytest.mark.slow
def test_lanczos_in_the_tangent_space_descends_faster_than_one_direction(monkeypatch):
    molecule, errors = hydrogens(6, orbitals=None), {}
    for name, share in (("block", batches.PEAKED_SHARE), ("plain", 2)):
        monkeypatch.setattr(batches, "PEAKED_SHARE", share)
        energies = []
        for seed in range(3):
            state = state_of(molecule, n_samples=128, seed=seed)
            driver = irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
            # Later, with so few samples, rounding decides where the error wanders.
            driver.run(10, show_progress=False)
            assert (driver.report["n_products"] > 3) == (name == "block")
            energies.append(energy_of(state, molecule))
        errors[name] = np.mean(energies) - exact(molecule).ground()[0]
    assert errors["block"] < errors["plain"] / 3, errors
