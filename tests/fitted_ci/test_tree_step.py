"""The main job: a small molecule to FCI accuracy, judged by PySCF."""

import json

import flax.serialization
import jax
import netket as nk
import numpy as np
import pytest
import scipy.linalg
from pyscf import fci, gto
from references import (
    KCAL_PER_HARTREE,
    REFERENCE,
    SKEW_H4,
    Exact,
    builtin,
    chain,
    new_driver,
    new_state,
    run,
)

import netket_irl as irl
from netket_irl.chemistry.builtin import builtin_geometries
from netket_irl.errors import InputError, IRLWarning, UnsupportedError
from netket_irl.fitted_ci import judge
from netket_irl.fitted_ci.dense import block as fit
from netket_irl.fitted_ci.dense import schedule, sweep
from netket_irl.fitted_ci.dense.jacobian import moved
from netket_irl.models import FermionicARNN

Fermions = nk.hilbert.SpinOrbitalFermions


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2", "LiH", "F2", "H2O", "H2S", "NH3", "N2"])
def test_five_seeds_meet_the_papers_row(name):
    molecule, row = builtin(name), REFERENCE[name]["paper"]
    exact = Exact(molecule)
    assert exact.ground()[0] == pytest.approx(REFERENCE[name]["fci"], abs=1e-10)
    for seed in range(5):
        driver = new_driver(molecule, row["n_parameters"], seed)
        assert exact.error(driver.state) > 1e-2
        run(driver, row["steps"])
        assert driver.state.n_parameters <= row["n_parameters"]
        assert exact.error(driver.state) * KCAL_PER_HARTREE <= row["error_kcal_mol"]
        assert driver.converged


@pytest.mark.slow
@pytest.mark.parametrize(
    "geometry, options",
    [
        ("O 0 0 0; H 0 2.1 0.3; H 0.2 -1 2.4", {}),
        ("H 0 0 0; H 1.9 0.1 0; H 0 2 0.4; H 2.2 2 1; H 1 1 2.5; H 3 0 2", {}),
        ("Be 0 0 0; H 0 0.1 2.6; H 0 0.3 -2.9", {}),
        (chain(2, 2.0), {"basis": "cc-pvdz"}),
    ],
)
@pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
def test_stretched_and_asymmetric_molecules_reach_1e_11(geometry, options):
    molecule = irl.Molecule(geometry, **options)
    result = irl.solve(molecule)
    assert result.converged and Exact(molecule).error(result.state) < 1e-11


def test_the_log_holds_the_stored_networks_energies(tmp_path):
    molecule = builtin("H2O")
    driver, exact = new_driver(molecule, 200), Exact(molecule)
    energies = []

    def record(step, log, driver):
        energies.append(exact.energy(driver.state))
        return True

    driver.run(5, out=tmp_path / "run", callback=record, show_progress=False)
    energies.append(exact.energy(driver.state))
    log = json.loads((tmp_path / "run.log").read_text())
    ours = {key: entry["value"] for key, entry in log["IRL"].items()}
    np.testing.assert_allclose(
        log["Energy"]["Mean"]["real"], energies[:-1], rtol=0, atol=1e-12
    )
    np.testing.assert_allclose(ours["energy"], energies[1:], rtol=0, atol=1e-12)
    assert (np.diff(energies) < 1e-13).all()
    # This network is too small, and neither its energy nor its status hides that.
    assert energies[-1] - exact.ground()[0] > 1e-7 and not driver.converged
    assert ours["ritz_value"][0] == pytest.approx(exact.ground()[0], abs=1e-11)
    assert {"damping", "residual", "n_products", "method"} <= set(ours)

    fresh = new_state(driver.state.model, seed=5)
    saved = (tmp_path / "run.mpack").read_bytes()
    fresh.variables = flax.serialization.from_bytes(fresh.variables, saved)
    assert exact.energy(fresh) == energies[-1]


def test_it_holds_still_once_converged_and_wakes_for_new_parameters(monkeypatch):
    molecule = builtin("H2O")
    driver = new_driver(molecule)
    run(driver, 1)
    before = driver.state.parameters
    with monkeypatch.context() as patch:
        patch.delattr(schedule, "improve")
        patch.delattr(judge, "expectation")
        log = run(driver, 3)
    jax.tree.map(np.testing.assert_array_equal, before, driver.state.parameters)
    assert not log["IRL"]["n_products"].values.any()

    driver.state.init(7)
    run(driver, 2)
    assert Exact(molecule).error(driver.state) < 1e-14
    driver.state.parameters = jax.tree.map(lambda x: x * np.nan, before)
    with pytest.raises(InputError, match="NaN"):
        run(driver, 1)


def hopping(hilbert, pairs, interaction):
    terms = [f"{i}^ {j}" for i, j in pairs] + [f"{j}^ {i}" for i, j in pairs]
    repulsions = [f"{i}^ {i} {j}^ {j}" for i, j in pairs]
    weights = list(-np.tile(1 + 0.1 * np.arange(len(pairs)), 2))
    weights += [interaction] * len(pairs)
    return nk.operator.FermionOperator2nd(hilbert, terms + repulsions, weights)


def hubbard(scale=1.0):
    hilbert = Fermions(6, s=1 / 2, n_fermions_per_spin=(3, 3))
    graph = nk.graph.Chain(6)
    return nk.operator.FermiHubbardJax(hilbert, graph=graph, t=scale, U=4 * scale)


RING = [(i, (i + 1) % 8) for i in range(8)]
OPERATORS = {
    "hubbard": hubbard,
    "hubbard, 1000 times": lambda: hubbard(1e3),
    "spinless": lambda: hopping(Fermions(8, n_fermions=3), RING, 2.0),
    "spin flips": lambda: hopping(Fermions(4, s=1 / 2, n_fermions=3), RING, 1.0),
}


# NetKet compiles each general fermion operator for most of a minute.
@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATORS)
def test_any_real_conserving_operator_takes_the_tree_step(name):
    operator = OPERATORS[name]()
    state = nk.vqs.FullSumState(
        operator.hilbert, FermionicARNN(operator.hilbert), seed=1
    )
    driver = irl.driver.VMC_IRL(operator, variational_state=state)
    run(driver, 5)
    matrix, vector = operator.to_sparse().toarray(), np.asarray(state.to_array())
    assert driver.method == "tree" and driver.converged
    lowest = np.linalg.eigvalsh(matrix)[0]
    assert np.vdot(vector, matrix @ vector).real == pytest.approx(lowest, rel=1e-12)
    assert driver.report["energy"] == pytest.approx(lowest, rel=1e-12)


@pytest.mark.slow
def test_a_general_operator_may_break_the_models_symmetry():
    molecule = irl.Molecule(chain(4, 1.0))
    operator = hopping(molecule.hilbert, [(0, 1), (1, 2), (2, 3), (4, 6)], 1.0)
    state = nk.vqs.FullSumState(
        molecule.hilbert, FermionicARNN.for_molecule(molecule), seed=0
    )
    driver = irl.driver.VMC_IRL(operator, variational_state=state)
    run(driver, 2)
    assert driver.report["energy"] == pytest.approx(state.expect(operator).mean.real)
    assert not driver.converged


def test_complex_and_non_hermitian_operators_are_not_for_the_tree():
    hilbert = Fermions(3, n_fermions=1)
    state = nk.vqs.FullSumState(hilbert, FermionicARNN(hilbert), seed=0)
    for weights, words in (
        ([1j, -1j], "real Hamiltonian"),
        ([1, 2], "Hermitian operator"),
    ):
        operator = nk.operator.FermionOperator2nd(hilbert, ["0^ 1", "1^ 0"], weights)
        with pytest.raises(UnsupportedError, match=words):
            irl.driver.VMC_IRL(operator, variational_state=state, method="tree")


def test_a_shift_that_the_tree_step_cannot_use_is_named():
    with pytest.warns(IRLWarning, match="unused here.*diag_shift"):
        new_driver(builtin("H2"), diag_shift=0.1)


@pytest.mark.parametrize("spin", [0, 1, 2])
def test_a_molecules_pinned_spin_holds_for_a_model_of_its_space_alone(spin):
    molecule = irl.Molecule(SKEW_H4, total_spin=spin)
    state = new_state(FermionicARNN(molecule.hilbert))
    run(irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state), 3)
    exact = Exact(molecule)
    values, vectors = scipy.linalg.eigh(exact.dense())
    multiplicities = [fci.spin_square(x.copy(), *exact.space)[1] for x in vectors.T]
    level = values[np.round(multiplicities) == 2 * spin + 1][0]
    assert exact.energy(state) == pytest.approx(level, abs=1e-10)


@pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
@pytest.mark.parametrize("irrep", ["A1", "B1", "B2"])
def test_so_does_its_pinned_irrep(irrep):
    molecule = irl.Molecule.builtin("H2O", irrep=irrep)
    state = new_state(FermionicARNN(molecule.hilbert))
    run(irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state), 3)
    mol = gto.M(atom=builtin_geometries()["H2O"], symmetry=True, verbose=0)
    solver = fci.FCI(mol.RHF().run(), singlet=False).set(wfnsym=irrep, conv_tol=1e-12)
    level = min(solver.kernel(nroots=3)[0])
    assert Exact(molecule).energy(state) == pytest.approx(level, abs=1e-9)


@pytest.mark.parametrize("lower_steps, is_eigenstate", [(0, False), (2, True)])
def test_an_excited_state_converges_only_above_exact_ones(lower_steps, is_eigenstate):
    molecule = irl.Molecule.builtin("LiH", irrep="A1", total_spin=0)
    lower = irl.solve(molecule, steps=lower_steps).state
    state = new_state(FermionicARNN.for_molecule(molecule, state=1))
    driver = irl.driver.VMC_IRL(
        molecule.hamiltonian, variational_state=state, orthogonal_to=[lower]
    )
    run(driver, 4)
    exact = Exact(molecule)
    vector = exact.amplitudes(state)
    image = exact.apply(vector)
    variance = image @ image - (vector @ image) ** 2
    assert driver.converged == (variance < 1e-10) == is_eigenstate


def test_a_raised_budget_replaces_the_earlier_network():
    small = irl.solve(builtin("H2O"), 120, steps=2)
    larger = irl.solve(builtin("H2O"), 600, initial=small)
    assert larger.state.n_parameters > 120 and larger.converged and not small.converged


def test_a_stuck_block_is_restarted():
    molecule = builtin("LiH")
    driver = new_driver(molecule)
    # With no weights every hidden unit is dead, and no gradient revives it.
    driver.state.parameters = jax.tree.map(np.zeros_like, driver.state.parameters)
    log = run(driver, 1)
    assert log["IRL"]["n_restarts"].values[0] > 0
    assert Exact(molecule).error(driver.state) < 1e-14


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_worse_network_is_never_stored(monkeypatch, value):
    driver = new_driver(builtin("H2O"), 200)
    run(driver, 1)
    before = driver.state.parameters

    def spoil(_fit, block, *_):
        return fit.Fitted(moved(block, np.full(block.size, value)), 0.0, 1.0), 0

    monkeypatch.setattr(sweep, "_fit_with_restarts", spoil)
    run(driver, 1)
    assert not driver.report["accepted"]
    jax.tree.map(np.testing.assert_array_equal, before, driver.state.parameters)


def test_plain_lanczos_needs_more_steps():
    molecule = builtin("H2O")
    driver, exact = new_driver(molecule, eigensolver="plain"), Exact(molecule)
    log = run(driver, 1)
    first = exact.error(driver.state)
    assert log["IRL"]["n_products"].values[0] == 20 and not driver.converged
    run(driver, 4)
    assert exact.error(driver.state) < first / 100 and first > 1e-9
