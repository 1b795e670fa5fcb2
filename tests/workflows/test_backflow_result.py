"""A backflow from ``solve``, judged by PySCF from the stored network's amplitudes."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from backflow_cases import energy_of, hydrogens, shaken, state_of, vector_of
from pyscf import fci, gto, mcscf
from pyscf.tools import fcidump
from references import Exact, chain
from workers import outcomes

import netket_irl as irl
from netket_irl.engines.backflow import readout as backflow_readout
from netket_irl.engines.backflow import training as backflow_training
from netket_irl.errors import CheckpointError, IRLWarning, TooLargeError

CHECKPOINTS = Path(__file__).parents[1] / "data" / "checkpoints"
BENT = "H 0 0 0; H 0 0.3 1; H 0.4 0 2.1; H 0 0 3; H 0 0.8 3.9; H 0.3 1 5; He 0 0 6.5"
SMALL = {"n_parameters": 1500, "model": "backflow"}


@cache
def cation():
    return irl.Molecule(BENT, charge=1, spin=1)


@cache
def trained():
    return irl.solve(cation(), steps=20, **SMALL)


def assert_honest(found, exact, error):
    """Within the bars everywhere, and the bars are neither too small nor too large."""
    assert (np.abs(found - exact) < 6 * error + 5e-4).all()
    is_clear = error > 0.05 * error.max()
    assert (
        0.7 < np.sqrt(np.mean(((found - exact)[is_clear] / error[is_clear]) ** 2)) < 1.4
    )


@pytest.mark.slow
def test_properties_and_their_bars_are_in_the_callers_orbitals():
    result, given = trained(), Exact(cation())
    own = vector_of(result.state, result.molecule)
    rotation = np.linalg.solve(result.molecule.orbitals, cation().orbitals)
    assert np.abs(rotation).max(axis=0).min() < 0.7
    vector = fci.addons.transform_ci(
        own.reshape(result.shape), given.space[1], rotation
    )
    energy = vector.ravel() @ given.apply(vector) + given.constant
    assert result.energy == pytest.approx(energy, abs=4 * result.energy_error)
    assert energy - given.ground()[0] < 0.02 and 0 < result.energy_error < 3e-3
    spin = fci.spin_square(vector, *given.space)[0]
    assert result.s2 == pytest.approx(spin, abs=4 * result.s2_error)
    assert 0 < result.s2_error < 0.01

    ones, twos = map(np.array, fci.direct_spin1.make_rdm12s(vector, *given.space))
    one, two = fci.direct_spin1.make_rdm12(vector, *given.space)
    assert_honest(result.rdm1(), one, result.rdm1_error(raw=True))
    assert_honest(
        result.rdm1(by_spin=True), ones, result.rdm1_error(by_spin=True, raw=True)
    )
    assert_honest(result.rdm2(), two, result.rdm2_error(raw=True))
    assert_honest(
        result.rdm2(by_spin=True), twos, result.rdm2_error(by_spin=True, raw=True)
    )
    ground = given.ground()[1].reshape(result.shape)
    exact = fci.direct_spin1.make_rdm12(ground, *given.space)
    for name, matrix in zip(("rdm1", "rdm2"), exact):
        true = abs(getattr(result, name)() - matrix)
        stated = getattr(result, f"{name}_error")()
        # The hole's place is a slow mode, of which one Lanczos step shows little.
        assert np.mean(true <= 2 * stated) > 0.85
        assert (stated >= getattr(result, f"{name}_error")(raw=True)).all()
        assert np.median(stated) < 4 * np.median(true)
    traced = np.einsum("pqrr->pq", result.rdm2())
    np.testing.assert_allclose(traced, 6 * result.rdm1(), atol=1e-6)

    orbitals = cation().orbitals
    mol = gto.M(atom=BENT, charge=1, spin=1, verbose=0)
    dipole = mol.RHF().dip_moment(mol, orbitals @ one @ orbitals.T, verbose=0)
    noise = result.dipole_error() / result._readout().widening
    assert (np.abs(result.dipole() - dipole) < 4 * noise).all() and noise.max() < 0.15
    assert abs(np.vdot(np.asarray(result), vector)) == pytest.approx(1, abs=1e-8)
    assert result.leading_determinants(1)[0][1] == pytest.approx(abs(own).max(), 1e-5)


@pytest.mark.slow
def test_orbitals_that_no_sample_fills_have_an_error():
    molecule = irl.Molecule("Li 0 0 0; H 0 0 1.6")
    result, given = irl.solve(molecule, model="backflow", steps=3), Exact(molecule)
    ground = given.ground()[1].reshape(result.shape)
    true = abs(result.rdm1() - fci.direct_spin1.make_rdm1(ground, *given.space))
    assert (true < 4 * result.rdm1_error()).all()
    assert (true > 6 * result._readout().widening * result.rdm1_error(raw=True)).any()


def test_drawn_double_excitations_are_unbiased_on_a_driver_of_ones_own(monkeypatch):
    monkeypatch.setattr(backflow_readout, "DOUBLES_PER_BLOCK", 60_000)
    molecule = hydrogens(6)
    state = state_of(molecule, n_chains=16)
    state.parameters = shaken(state.parameters, 0.05)
    result = irl.Result(
        irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
    )
    vector, space = vector_of(state, molecule), Exact(molecule).space
    twos = np.array(fci.direct_spin1.make_rdm12s(vector, *space)[1])
    assert_honest(
        result.rdm2(by_spin=True), twos, result.rdm2_error(by_spin=True, raw=True)
    )
    assert (result.model, result.model_reason) == ("backflow", None)


def test_an_arnns_sums_have_no_error_bars():
    result = irl.solve(irl.Molecule.builtin("LiH"))
    for name in ("rdm1", "rdm2", "dipole"):
        error = getattr(result, f"{name}_error")()
        assert error.shape == getattr(result, name)().shape and not error.any()
    assert result.to_dict().keys() == trained().to_dict().keys()


def test_a_state_too_large_to_list_refuses_only_what_needs_the_list(monkeypatch):
    monkeypatch.setattr(backflow_readout, "BYTES_PER_DETERMINANT", 1e15)
    result = irl.Result(trained().driver)
    with pytest.raises(TooLargeError, match="density matrices"):
        result.leading_determinants()
    assert result.to_dict() == trained().to_dict()


def test_an_accuracy_is_never_claimed_and_the_time_ends_the_run():
    with pytest.warns(IRLWarning, match="is unknown.*time ran out. Raise max_time"):
        result = irl.solve(cation(), accuracy=1.0, max_time=1e-3, **SMALL)
    assert result.accuracy == 1.0 and result.accuracy_met is None
    assert result.fci_estimate is result.fci_estimate_error is None
    energy = energy_of(result.state, result.molecule)
    assert result.energy == pytest.approx(energy, abs=4 * result.energy_error)


def test_without_any_bound_it_takes_the_default_steps(monkeypatch):
    monkeypatch.setattr(backflow_training, "DEFAULT_STEPS", 7)
    result = irl.solve(cation(), **SMALL)
    assert result.driver.step_count == 7 and result.accuracy_met is None


def test_a_checkpoint_reopens_whole_and_resumes_as_if_never_stopped(tmp_path):
    files = {"checkpoint": tmp_path / "saved", "out": tmp_path / "run"}
    first = irl.solve(cation(), steps=12, **SMALL, **files)
    reopened = irl.load(files["checkpoint"])
    assert reopened.to_dict() == first.to_dict()
    reopened.driver.run(1, show_progress=False)
    assert reopened.energy != first.energy and not reopened.to_dict()["stop_reason"]

    resumed = irl.solve(cation(), 1500, steps=20, resume=files["checkpoint"], **files)
    assert resumed.to_dict() == trained().to_dict()
    log = json.loads((tmp_path / "run.log").read_text())
    assert log["Energy"]["iters"] == list(range(20))
    for options, words in [
        ({"model": "arnn"}, "model"),
        ({"n_parameters": 9e3}, "size"),
    ]:
        with pytest.raises(CheckpointError, match=words):
            irl.solve(cation(), resume=files["checkpoint"], **options)


def test_another_spin_parity_does_not_take_a_checkpoint(tmp_path):
    molecule = hydrogens(6)
    even, odd = (
        irl.driver.VMC_IRL(
            molecule.hamiltonian,
            variational_state=state_of(
                molecule, irl.models.FermionicBackflow(molecule.hilbert, 4, 1, parity)
            ),
        )
        for parity in (1, -1)
    )
    even.save_checkpoint(tmp_path / "saved")
    with pytest.raises(CheckpointError, match="another model"):
        odd.load_checkpoint(tmp_path / "saved")


def test_format_2_still_opens_and_runs_on():
    result = irl.load(CHECKPOINTS / "format-2-backflow.ckpt")
    energy = energy_of(result.state, result.molecule)
    assert result.energy == pytest.approx(energy, abs=4 * result.energy_error)
    assert result.energy_error < 2e-3 and energy < result.molecule.hf_energy - 0.05
    assert (result.model, result.accuracy) == ("backflow", 1e-3)
    count = result.driver.step_count
    result.driver.run(5, show_progress=False)
    assert result.driver.step_count == count + 5
    assert energy_of(result.state, result.molecule) < energy + 2e-3


@pytest.mark.slow
def test_an_earlier_backflow_is_the_start_only_if_it_is_lower():
    near = irl.Molecule(BENT.replace("3.9", "3.92"), charge=1, spin=1)
    start = irl.solve(near, steps=0, initial=trained(), **SMALL)
    assert energy_of(start.state, start.molecule) < near.hf_energy - 0.05
    far = irl.Molecule("He 0 0 -4; " + chain(6, 2.5), charge=1, spin=1)
    start = irl.solve(far, steps=0, initial=trained(), **SMALL)
    assert energy_of(start.state, start.molecule) < far.hf_energy + 0.01


def test_a_hubbard_model_is_solved_on_its_sites(tmp_path):
    ring = -np.roll(np.eye(6), 1, axis=0)
    hopping, repulsion = ring + ring.T, np.zeros((6,) * 4)
    np.fill_diagonal(repulsion, 4.0)
    fcidump.from_integrals(str(tmp_path / "ring"), hopping, repulsion, 6, 6)
    molecule = irl.Molecule.from_fcidump(tmp_path / "ring")
    result = irl.solve(molecule, model="backflow", steps=30)
    np.testing.assert_array_equal(result.molecule.one_body, hopping)
    level = fci.direct_spin1.kernel(hopping, repulsion, 6, 6)[0]
    assert -4 * result.energy_error < result.energy - level < 0.01 * abs(level)
    assert (np.abs(np.diag(result.rdm1()) - 1) < 0.05).all()


@pytest.mark.slow
def test_casci_takes_a_backflow():
    mean_field = gto.M(atom=chain(7, 1.4), spin=1, verbose=0).RHF().run()
    ours = mcscf.CASCI(mean_field, 7, 7)
    ours.fcisolver = irl.PySCFSolver(model="backflow", steps=40, n_parameters=1500)
    with pytest.warns(IRLWarning, match="not converged"):
        ours.kernel()
    theirs = mcscf.CASCI(mean_field, 7, 7).run()
    assert ours.ci.model == "backflow"
    assert -4 * ours.ci.energy_error < ours.e_tot - theirs.e_tot < 0.01
    np.testing.assert_allclose(ours.make_rdm1(), theirs.make_rdm1(), atol=0.1)


@pytest.mark.slow
def test_two_devices_share_the_chains_and_one_reopens_their_result(tmp_path):
    (first,) = outcomes("backflow_worker.py", [tmp_path / "saved"], n_devices=2)
    assert first["chains"] == [128, 128]
    alone = irl.load(tmp_path / "saved")
    vector = vector_of(alone.state, alone.molecule)
    energy = energy_of(alone.state, alone.molecule)
    assert alone.energy == first["energy"] < alone.molecule.hf_energy - 0.05
    assert first["energy"] == pytest.approx(energy, abs=4 * first["energy_error"])
    spin = fci.spin_square(vector, 6, (3, 3))[0]
    assert first["s2"] == pytest.approx(spin, abs=4 * first["s2_error"])
    assert alone.s2 == pytest.approx(spin, abs=4 * alone.s2_error)
