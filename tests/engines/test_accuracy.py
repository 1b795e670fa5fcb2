"""Asking for an accuracy, judged by PySCF from the stored network's amplitudes."""

from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from references import REFERENCE, Exact, builtin, run

import netket_irl as irl
from netket_irl.errors import CheckpointError, InputError, IRLWarning
from netket_irl.fitted_ci import growth
from netket_irl.pyscf_plugin import solver as pyscf_solver
from netket_irl.selected_ci import ladder

CHECKPOINTS = Path(__file__).parents[1] / "data" / "checkpoints"
FCI = REFERENCE["NH3"]["fci"]


@pytest.fixture(autouse=True)
def small_sets(monkeypatch):
    """Sectors that PySCF can check then get working sets, as large ones do."""
    monkeypatch.setattr(ladder, "SMALLEST_SET", 100)
    monkeypatch.setattr(growth, "CHEAP_SIZE", 200)


@cache
def ammonia(accuracy):
    return irl.solve(builtin("NH3"), accuracy=accuracy)


def test_a_finer_accuracy_is_met_by_a_larger_network():
    sizes = []
    for accuracy in (1e-3, 1e-6, 1e-10):
        result = ammonia(accuracy)
        energy = Exact(result.molecule).energy(result.state)
        assert result.accuracy_met and -1e-12 < energy - FCI < accuracy
        assert abs(result.energy - energy) <= 4 * result.energy_error + 1e-12
        sizes.append(result.state.n_parameters)
    assert sizes == sorted(set(sizes))


@pytest.mark.parametrize("seed", range(3))
def test_stuck_experts_are_given_room_to_reach_rounding(seed):
    result = irl.solve(builtin("H2O"), accuracy=1e-13, seed=seed)
    energy = Exact(result.molecule).energy(result.state)
    assert result.accuracy_met
    assert energy == pytest.approx(REFERENCE["H2O"]["fci"], abs=2e-12)


def test_properties_come_back_in_the_callers_orbitals():
    molecule, result = builtin("NH3"), ammonia(1e-10)
    exact = Exact(molecule)
    assert np.abs(result.molecule.one_body - molecule.one_body).max() > 1e-3
    ground = exact.ground()[1]
    one, two = fci.direct_spin1.make_rdm12(ground, *exact.space)
    np.testing.assert_allclose(result.rdm1(), one, atol=3e-5)
    np.testing.assert_allclose(result.rdm2(), two, atol=3e-5)
    assert abs(np.asarray(result).ravel() @ ground) > 1 - 1e-9
    np.testing.assert_allclose(result.dipole(), irl.solve(molecule).dipole(), atol=1e-4)


def test_without_an_accuracy_the_orbitals_and_the_model_stay():
    molecule = builtin("LiH")
    result = irl.solve(molecule)
    assert result.accuracy_met is None and result.molecule.one_body is molecule.one_body
    assert set(result.state.parameters) == {"hidden", "output", "bias"}


@pytest.mark.parametrize(
    "limit, remedy",
    [({"max_time": 1e-3}, "max_time"), ({"n_parameters": 150}, "n_parameters")],
)
def test_a_run_that_falls_short_returns_its_best_and_says_why(limit, remedy):
    with pytest.warns(IRLWarning, match=f"was not met.*Raise {remedy}"):
        result = irl.solve(builtin("NH3"), accuracy=1e-9, **limit)
    energy = Exact(result.molecule).energy(result.state)
    assert result.accuracy_met is False and 1e-9 < energy - FCI < 0.05
    assert abs(result.energy - energy) <= 4 * result.energy_error + 1e-12
    assert result.state.n_parameters <= limit.get("n_parameters", np.inf)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"accuracy": 0}, "above 0"),
        ({"accuracy": float("nan")}, "above 0"),
        ({"accuracy": "1e-3"}, "above 0"),
        ({"accuracy": 1e-18}, "rounding"),
        ({"accuracy": 1e-3, "max_time": -1}, "above 0"),
        ({"max_time": 10, "steps": 0}, "at least one step"),
    ],
)
def test_impossible_wishes_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        irl.solve(builtin("LiH"), **options)


def test_excited_open_shell_and_pinned_states_meet_it():
    molecule = irl.Molecule.builtin("H2O", charge=1, spin=1, total_spin=0.5)
    levels = np.linalg.eigvalsh(Exact(molecule).dense())
    results = irl.solve_states(molecule, 3, accuracy=1e-6)
    for result, level in zip(results, levels):
        assert result.accuracy_met and result.s2 == pytest.approx(0.75, abs=1e-4)
        assert abs(Exact(result.molecule).energy(result.state) - level) < 1e-6


def test_a_checkpoint_reopens_whole_and_resumes_to_a_finer_accuracy(tmp_path):
    path, saved = tmp_path / "saved", ammonia(1e-3)
    saved.save(path)
    reopened = irl.load(path)
    assert reopened.to_dict() == saved.to_dict()
    np.testing.assert_array_equal(reopened.rdm1(), saved.rdm1())
    finer = irl.solve(builtin("NH3"), accuracy=1e-6, resume=path)
    assert finer.driver.step_count > saved.driver.step_count and finer.accuracy_met
    assert Exact(finer.molecule).energy(finer.state) - FCI < 1e-6


def test_a_dense_network_is_not_resumed_towards_an_accuracy():
    path = CHECKPOINTS / "format-1-molecule.ckpt"
    with pytest.raises(CheckpointError, match="without an accuracy"):
        irl.solve(builtin("LiH"), accuracy=1e-6, resume=path)
    assert irl.solve(builtin("LiH"), resume=path).driver.step_count > 1


def test_format_2_still_opens_and_runs_on():
    result = irl.load(CHECKPOINTS / "format-2-routed.ckpt")
    energy = Exact(result.molecule).energy(result.state)
    assert energy == pytest.approx(result.driver.report["energy"], abs=1e-12)
    assert result.accuracy == 1e-4 and result.accuracy_met
    assert result.fci_estimate == pytest.approx(REFERENCE["H2O"]["fci"], abs=1e-5)
    run(result.driver, 1)
    assert result.energy <= energy + 1e-12


@pytest.mark.parametrize("is_dear", [False, True])
def test_casscf_and_its_warm_starts_match_pyscf(is_dear, monkeypatch):
    monkeypatch.setattr(pyscf_solver, "DEAR_SIZE", 0 if is_dear else np.inf)
    mean_field = gto.M(atom="N 0 0 0; N 0 0 1.2", basis="6-31g", verbose=0).RHF().run()
    ours = mcscf.CASSCF(mean_field, 6, 6)
    ours.fcisolver = irl.PySCFSolver(accuracy=1e-7)
    ours.kernel()
    assert ours.converged and ours.ci.accuracy_met and ours.ci.accuracy == 1e-7
    assert bool(ours.fcisolver._last_loose) == is_dear
    assert ours.e_tot == pytest.approx(
        mcscf.CASSCF(mean_field, 6, 6).kernel()[0], abs=1e-6
    )


@pytest.mark.slow
def test_more_than_32_orbitals_run_save_and_give_densities(tmp_path):
    molecule = irl.Molecule("H 0 0 0; H 0 0 0.8", "aug-cc-pvtz", active_space=(2, 37))
    tensors = np.array(molecule.one_body), np.array(molecule.two_body)
    level, ground = fci.direct_spin1.kernel(*tensors, 37, 2, ecore=molecule.constant)
    irl.solve(molecule, accuracy=1e-7, checkpoint=tmp_path / "saved")
    result = irl.load(tmp_path / "saved")
    assert -1e-10 < Exact(result.molecule).energy(result.state) - level < 1e-7
    one, two = fci.direct_spin1.make_rdm12(ground, 37, 2)
    np.testing.assert_allclose(result.rdm1(), one, atol=1e-3)
    np.testing.assert_allclose(result.rdm2(), two, atol=1e-3)


def test_threads_do_not_change_the_fit(monkeypatch):
    alone = ammonia(1e-6).state.parameters
    backwards = lambda function, items: [function(x) for x in items[::-1]][::-1]  # noqa: E731
    monkeypatch.setattr("netket_irl.fitted_ci.routed.fit.threaded_map", backwards)
    again = irl.solve(builtin("NH3"), accuracy=1e-6).state.parameters
    assert jax.tree.all(jax.tree.map(np.array_equal, alone, again))


@pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
@pytest.mark.parametrize("pins", [{}, {"total_spin": 1}])
def test_a_large_sector_of_more_than_32_orbitals_is_searched(pins, no_whole_sectors):
    molecule = irl.Molecule("Be", "aug-cc-pvtz", active_space=(2, 37), **pins)
    result = irl.solve(molecule, model="arnn", accuracy=1e-4)
    tensors = np.array(molecule.one_body), np.array(molecule.two_body)
    numbers = (2, 0) if pins else (1, 1)
    _, whole = fci.direct_spin1.pspace(*tensors, 37, numbers, np=37**2)
    exact = np.linalg.eigvalsh(whole)[0] + molecule.constant
    assert result.accuracy_met and -1e-6 < result.energy - exact < 1e-4
