import re

import numpy as np
import pytest
from pyscf import gto

import netket_irl as irl
from netket_irl.chemistry import basis
from netket_irl.errors import InputError, UnsupportedError

WATER = "O 0 0 0; H1 0 0.76 0.59; H 0 -0.76 0.59"
# Sets that fit densities or potentials, and files that hold potentials alone.
NO_ORBITALS = re.compile(r"fit|ri$|^(weigend|ahlrichs|demon|sap|ecp)")
# Their contractions suit a relativistic Hamiltonian, with all electrons.
RELATIVISTIC = re.compile(r"dk|^ano")
# Both sides of each atomic number at which a family starts to leave its core out.
ELEMENTS = ["Li", "Ne", "Na", "Zn", "Kr", "Rb", "Y", "I", "Ce", "Au"]


def pyscf_energy(geometry, name, **options):
    mol = gto.M(atom=geometry, basis=name, verbose=0, **options)
    return mol.RHF().run(conv_tol=1e-11).e_tot


def core_share(element, shells):
    only_s = {element: [shell for shell in shells if shell[0] == 0]}
    mol = gto.M(atom=element, basis=only_s, spin=None, verbose=0)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    frame = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    lowest = np.linalg.eigvalsh(frame.T @ mol.RHF().get_hcore() @ frame)[0]
    return -2 * lowest / gto.charge(element) ** 2


def test_every_shipped_basis_holds_its_core_or_gets_a_potential_or_is_refused():
    files = {
        str(x): name for name, x in (gto.basis.ALIAS | gto.basis.GTH_ALIAS).items()
    }
    outcomes = {"core": 0, "potential": 0, "refused": 0}
    for name in files.values():
        for element in () if NO_ORBITALS.search(name) else ELEMENTS:
            try:
                shells = basis.load_shells(name, element)
                outcome = "potential" if basis.load_potential(name, element) else "core"
            except InputError:
                continue
            except UnsupportedError:
                outcome = "refused"
            outcomes[outcome] += 1
            if outcome == "core":
                least = 0.55 if RELATIVISTIC.search(name) else basis.LEAST_CORE_SHARE
                assert core_share(element, shells) > least, (name, element)
            elif outcome == "potential":
                assert core_share(element, shells) < 0.96, (name, element)
    assert min(outcomes.values()) > 50


@pytest.mark.parametrize(
    "geometry, name, potential",
    [
        ("Zn", "aug-cc-pVDZ-PP", "cc-pvdz-pp"),
        ("Cd", "cc-pwcvdz-pp@3s2p1d", "cc-pvdz-pp"),
        ("H 0 0 0; I 0 0 1.61", "def2-mtzvp", {"I": "def2-svp"}),
        ("H 0 0 0; Na 0 0 1.9", "unc-lanl2dz", {"Na": "lanl2dz"}),
    ],
)
def test_a_valence_basis_runs_with_its_potential(geometry, name, potential):
    space = (4, 2) if "I" in geometry else (2, 1)
    molecule = irl.Molecule(geometry, name, active_space=space)
    expected = pyscf_energy(geometry, name, ecp=potential)
    assert molecule.hf_energy == pytest.approx(expected, abs=1e-8)


def test_a_basis_that_cannot_hold_its_core_is_refused():
    sodium = {"atom": "Na", "basis": "lanl2dz", "charge": -1, "verbose": 0}
    for source in (gto.M(**sodium), gto.M(**sodium).RHF()):
        with pytest.raises(UnsupportedError, match="Na cannot hold its 1s"):
            irl.Molecule.from_pyscf(source)
    assert irl.Molecule.from_pyscf(gto.M(**sodium, ecp="lanl2dz")).n_electrons == (1, 1)


@pytest.mark.parametrize(
    "name",
    [
        {"O": "sto-3g", "H": "sto-3g", "H1": "6-31g"},
        {"default": "sto-3g", "o": "6-31g"},
        {8: "6-31g", "H": "sto-3g", "N": "cc-pvdz"},
        "unc-sto-3g",
        "cc-pvdz@2s1p",
        "6-31G(d)",
    ],
)
def test_pyscfs_spellings_give_pyscfs_energy(name):
    expected = pyscf_energy(WATER, name)
    assert irl.Molecule(WATER, name).hf_energy == pytest.approx(expected, abs=1e-9)


def test_labels_lower_the_symmetry_only_where_the_basis_differs():
    same = irl.Molecule(WATER, {"default": "sto-3g", "H1": "sto-3g"})
    assert same.point_group == "C2v"
    assert irl.Molecule(WATER, {"default": "sto-3g", "H1": "6-31g"}).point_group == "Cs"
    with pytest.raises(InputError, match="'h2', but no atom"):
        irl.Molecule(WATER, {"default": "sto-3g", "H2": "6-31g"})


@pytest.mark.parametrize(
    "name",
    ["sto-3g@4s", "cc-pvdz@1p2s", "sto-3g@", "6-31g(z)", "unc-", {"O": "sto-3g"}],
)
def test_an_impossible_spelling_is_refused(name):
    with pytest.raises(InputError, match="basis"):
        irl.Molecule(WATER, name)


@pytest.mark.parametrize(
    "geometry, name, potential",
    [
        ("He 0 0 0; ghost-He 0 0 1.5", "6-31g", {}),
        ("He 0 0 0; ghost-He 0 0 1.5", {"He": "sto-3g", "ghost-He": "6-31g"}, {}),
        ("Li 0 0 0; H 0 0 1.6; ghost-O 0 2 0", "sto-3g", {}),
        ("Na 0 0 0; H 0 0 1.9; ghost-Na 0 0 4", "lanl2dz", {"Na": "lanl2dz"}),
    ],
)
def test_a_ghost_lends_its_basis_and_nothing_else(geometry, name, potential):
    molecule = irl.Molecule(geometry, name, frozen_core=True)
    expected = pyscf_energy(geometry, name, ecp=potential)
    assert molecule.hf_energy == pytest.approx(expected, abs=1e-9)
