"""Which engine an accuracy gets, and what a backflow refuses."""

import warnings
from functools import cache

import numpy as np
import pytest
from pyscf import gto, lo
from pyscf.tools import fcidump
from references import builtin, chain

import netket_irl as irl
from netket_irl.chemistry.molecule import system_of
from netket_irl.engines import pilot
from netket_irl.engines.locality import is_chain, localised
from netket_irl.engines.options import SolveOptions
from netket_irl.errors import InputError, IRLWarning, UnsupportedError
from netket_irl.hamiltonian.spin_penalty import is_steered


@cache
def hydrogens(n, spacing=1.8, **pins):
    return irl.Molecule(chain(n, spacing), "sto-6g", unit="bohr", **pins)


def chosen(molecule, n_states=1, **wishes):
    return pilot.choose(molecule, n_states, SolveOptions(**{"accuracy": 1e-3} | wishes))


def test_a_listable_sector_and_a_polarised_basis_need_no_selection(monkeypatch):
    monkeypatch.setattr(pilot, "_outlook", None)
    stretched = irl.Molecule("N 0 0 0; N 0 0 2.2", "cc-pvdz")
    for molecule, words in [(hydrogens(12, 3.6), "listed"), (stretched, "nonlocal")]:
        model, reason, system = chosen(molecule, accuracy=1e-6)
        assert model == "arnn" and words in reason and system is molecule._system


def test_a_list_is_kept_for_as_long_as_it_can_reach_the_accuracy():
    assert chosen(builtin("Li2O"), accuracy=1e-9).model == "arnn"
    assert chosen(hydrogens(14), accuracy=5e-4, max_time=180).model == "arnn"
    assert chosen(hydrogens(14), accuracy=5e-4, max_time=10).model == "backflow"
    assert chosen(hydrogens(14, 3.0)).model == "backflow"
    assert chosen(hydrogens(18), accuracy=3e-2).model == "arnn"
    model, _, system = chosen(hydrogens(18))
    overlap = gto.M(atom=chain(18, 1.8), basis="sto-6g", unit="bohr").intor(
        "int1e_ovlp"
    )
    lowdin = lo.orth.lowdin(overlap)
    assert model == "backflow"
    assert (
        np.abs(np.linalg.solve(lowdin, system.origin["orbitals"])).max(0).min() > 0.999
    )


def test_a_pinned_spin_goes_to_a_backflow_only_with_the_given_electrons():
    model, _, system = chosen(hydrogens(18, total_spin=0))
    assert model == "backflow" and is_steered(system)
    model, reason, _ = chosen(hydrogens(18, total_spin=1))
    assert model == "arnn" and "above S_z" in reason


def test_what_a_backflow_cannot_obey_is_refused_or_left_to_the_arnn():
    molecule, words = hydrogens(18, irrep="Ag"), "pinned irrep"
    model, reason, _ = chosen(molecule)
    assert model == "arnn" and words in reason
    with pytest.raises(UnsupportedError, match=words):
        irl.solve(molecule, model="backflow")


@pytest.mark.parametrize(
    "places, expected",
    [
        ([(1.8 * k, 0) for k in range(8)], True),
        ([(3.0 * k, k % 2) for k in (0, 3, 5, 1, 2, 4)], True),
        ([(3.0 * i, 3.0 * j) for i, j in np.ndindex(3, 2)], False),
        ([(x, 0) for x in (0, 1.4, 6, 7.4)], False),
    ],
)
def test_a_chain_is_known_by_its_links(places, expected):
    molecule = irl.Molecule([("H", (*x, 0)) for x in places], unit="bohr")
    assert is_chain(localised(system_of(molecule))) == expected


def test_a_molecules_excited_states_get_a_backflow_only_by_name():
    model, reason, _ = chosen(hydrogens(18), 2)
    assert model == "arnn" and "excited states" in reason


@pytest.mark.parametrize("wishes", [{"steps": 3}, {"n_parameters": 500}])
def test_a_budget_too_small_for_a_backflow_goes_to_the_arnn(wishes):
    assert chosen(hydrogens(18), **wishes).model == "arnn"


def test_a_max_time_alone_sends_a_sheet_to_the_backflow():
    atoms = [("H", (3.0 * i, 3.0 * j, 0)) for i in range(4) for j in range(4)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Hartree-Fock solution is unstable")
        sheet = irl.Molecule(atoms, "sto-6g", unit="bohr")
    assert chosen(sheet, accuracy=None, max_time=300).model == "backflow"
    assert chosen(builtin("Li2O"), accuracy=None, max_time=300).model == "arnn"


def test_without_an_accuracy_there_is_no_pilot():
    assert chosen(hydrogens(18), accuracy=None).model == "arnn"


@pytest.mark.parametrize("model", ["rbm", "", 1, irl.models.FermionicBackflow])
def test_an_unknown_model_is_refused(model):
    with pytest.raises(InputError, match="'arnn', 'backflow' or None"):
        irl.solve(builtin("H2"), model=model)
    with pytest.raises(InputError, match="'arnn', 'backflow' or None"):
        irl.scan("H 0 0 0; H 0 0 {r}", [1.0], model=model)


def test_site_orbitals_stay_and_others_are_localised(tmp_path):
    canonical = hydrogens(8)
    for molecule in (canonical.with_orbitals("local"), canonical):
        tensors = np.array(molecule.one_body), np.array(molecule.two_body)
        fcidump.from_integrals(str(tmp_path / "dump"), *tensors, 8, 8, nuc=1.0)
        given = irl.Molecule.from_fcidump(tmp_path / "dump")._system
        assert (localised(given) is given) == (molecule is not canonical)
        assert np.einsum("pppp->p", localised(given).integrals.two_body).min() > 0.8


def test_the_pilot_sends_a_hubbard_model_to_the_backflow_as_it_is(tmp_path):
    ring = -np.roll(np.eye(4), 1, axis=0) - np.roll(np.eye(4), -1, axis=0)
    hopping = np.kron(ring, np.eye(4)) + np.kron(np.eye(4), ring)
    repulsion = np.zeros((16,) * 4)
    np.fill_diagonal(repulsion, 8.0)
    fcidump.from_integrals(str(tmp_path / "dump"), hopping, repulsion, 16, 10, nuc=1.0)
    molecule = irl.Molecule.from_fcidump(tmp_path / "dump")
    with pytest.warns(IRLWarning, match="is unknown"):
        result = irl.solve(molecule, 10**6, accuracy=0.03, max_time=1e-3)
    assert result.model == "backflow" and "determinants miss" in result.model_reason
    assert result.state.n_parameters < 50_000
    np.testing.assert_array_equal(result.molecule.one_body, hopping)
