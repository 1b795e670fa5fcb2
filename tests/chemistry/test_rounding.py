"""Cuts keep degenerate levels degenerate, by dense algebra and PySCF's CASSCF."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from scipy.spatial.transform import Rotation

import netket_irl as irl
from netket_irl.chemistry import mean_field
from netket_irl.chemistry.whole_group import WholeGroup
from netket_irl.errors import InputError

HYDROXYL = "O 0 0 0; H 0 0 0.97"
METHANE = "C 0 0 0; H .6 .6 .6; H -.6 -.6 .6; H .6 -.6 -.6; H -.6 .6 -.6"


def ring(count, radius, height=0.0, decimals=14):
    angles = 2 * np.pi * np.arange(count) / count
    points = (radius * np.c_[np.cos(angles), np.sin(angles)]).round(decimals)
    return "; ".join(f"H {x:.14f} {y:.14f} {height}" for x, y in points)


def turned(geometry, seed):
    mol = gto.M(atom=geometry, spin=None)
    points = Rotation.random(1, seed).apply(mol.atom_coords("Angstrom")) + seed
    order = np.random.default_rng(seed).permutation(mol.natm)
    return [(mol.atom_symbol(k), points[k]) for k in order]


def levels(molecule):
    tensors = np.array(molecule.one_body), np.array(molecule.two_body)
    space = molecule.n_orbitals, molecule.n_electrons
    matrix = fci.direct_spin1.pspace(*tensors, *space, np=2000)[1]
    return np.linalg.eigvalsh(matrix) + molecule.constant


@pytest.mark.parametrize(
    ("geometry", "basis", "options", "level"),
    [
        (HYDROXYL, "cc-pvdz", {"spin": 1, "active_space": (5, 4)}, slice(2)),
        ("C 0 0 0; H 0 0 1.1", "6-31+g", {"spin": 1, "active_space": (3, 3)}, slice(2)),
        ("O 0 0 0; O 0 0 1.2", "6-31g", {"active_space": (8, 6)}, slice(1, 3)),
        ("B", "cc-pvdz", {"spin": 1, "frozen_core": 1}, slice(3)),
        ("C", "cc-pvdz", {"active_space": (4, 4)}, slice(3, 8)),
        ("Ti", "3-21g", {"spin": 2, "charge": 2, "active_space": (2, 5)}, slice(7)),
        (ring(3, 0.6), "cc-pvdz", {"spin": 1, "active_space": (3, 3)}, slice(2)),
        (METHANE, "6-31g", {"spin": 1, "charge": 1, "active_space": (7, 4)}, slice(3)),
    ],
)
def test_a_level_stays_whole_however_the_molecule_lies(geometry, basis, options, level):
    first, second = (
        levels(irl.Molecule(x, basis, **options))[:10]
        for x in (geometry, turned(geometry, 1))
    )
    assert np.ptp(first[level]) < 1e-9
    assert second == pytest.approx(first, abs=1e-6)


def test_coordinates_of_three_decimals_are_symmetric_enough():
    methoxy = f"C 0 0 0; O 0 0 1.38; {ring(3, 1.03, -0.37, 3)}"
    found = levels(irl.Molecule(methoxy, "6-31g", spin=1, active_space=(5, 3)))
    assert found[1] - found[0] < 1e-5
    with pytest.raises(InputError, match=r"\[3, 4\].*active_space=\(4, 4\)"):
        irl.Molecule(ring(6, 1.1, 0, 3), active_space=(4, 3))


@pytest.mark.parametrize("is_cartesian", [False, True])
def test_the_orbitals_are_those_of_a_state_average(is_cartesian):
    mol = gto.M(atom=HYDROXYL, basis="cc-pvdz", spin=1, cart=is_cartesian, verbose=0)
    solved = mol.ROHF().run()
    ours = irl.Molecule.from_pyscf(solved, active_space=(3, 2))
    best = mcscf.CASSCF(solved, 2, 3).state_average_([0.5, 0.5]).run(ours.orbitals)
    assert levels(ours) == pytest.approx([best.e_tot] * 2, abs=1e-7)
    assert levels(ours)[0] < solved.e_tot + 1e-3


def test_a_radical_takes_its_linear_label():
    options = {"basis": "6-31g", "spin": 1, "active_space": (7, 6)}
    result = irl.solve(irl.Molecule("N 0 0 0; O 0 0 1.15", irrep="Pi", **options))
    lowest = levels(irl.Molecule("N 0 0 0; O 0 0 1.15", **options))[0]
    assert (result.irrep, result.energy) == ("E1x", pytest.approx(lowest, abs=1e-7))


@pytest.mark.parametrize(
    ("basis", "core", "change"),
    [("cc-pvdz", 0, 0), ("6-31g", 1, 0), ("cc-pvdz", 1, 1e-3)],
)
def test_saved_parameters_find_their_orbitals_again(basis, core, change):
    first = mean_field.hartree_fock(gto.M(atom=HYDROXYL, basis=basis, spin=1))
    molecule = irl.Molecule(HYDROXYL, basis, spin=1, frozen_core=core)
    assert np.abs(molecule.orbitals - first.coefficients).max() <= change


def test_a_field_takes_the_symmetry_away():
    mol = gto.M(atom=HYDROXYL, basis="6-31g", spin=1, verbose=0)
    solved = mol.ROHF()
    core = solved.get_hcore() + 0.02 * mol.intor("int1e_r")[0]
    solved.get_hcore = lambda *_: core
    molecule = irl.Molecule.from_pyscf(solved.run(), active_space=(5, 4))
    assert levels(molecule)[0] == pytest.approx(mcscf.CASCI(solved, 4, 5).kernel()[0])


@pytest.mark.parametrize(
    ("geometry", "order"),
    [
        (METHANE, 24),
        (ring(5, 1), 20),
        (f"N 0 0 0; {ring(3, 1, 0.4)}", 6),
        (ring(3, 1), 12),
    ],
)
def test_every_operation_is_found_and_keeps_the_hamiltonian(geometry, order):
    mol = gto.M(atom=turned(geometry, 2), basis="cc-pvdz", spin=None, verbose=0)
    solver = mol.RHF()
    energies, orbitals = solver.eig(solver.get_hcore(), solver.get_ovlp())
    group = WholeGroup.of(mol, orbitals)
    assert len(group.matrices) == order
    assert group.averaged(np.diag(energies)) == pytest.approx(
        np.diag(energies), abs=1e-9
    )


def test_the_refusal_of_a_split_names_a_space_that_works():
    with pytest.raises(InputError, match=r"active_space=\(4, 4\)"):
        irl.Molecule.builtin("N2", basis="6-31g", active_space=(2, 2))
    assert (
        irl.Molecule.builtin("N2", basis="6-31g", active_space=(4, 4)).n_orbitals == 4
    )


@pytest.mark.parametrize(("n", "charge", "space"), [(5, 0, (3, 4)), (6, 1, (3, 4))])
def test_a_typed_rings_radical_keeps_its_degenerate_level(n, charge, space):
    """Pairs of atoms at several angles lead to one operation, which must count once."""
    turns, radius = np.exp(2j * np.pi * np.arange(n) / n), 0.7 / np.sin(np.pi / n)
    atoms = [
        (name, np.round([x.real, x.imag, 0], 4))
        for name, length in (("C", radius), ("H", radius + 1.08))
        for x in length * turns
    ]
    molecule = irl.Molecule(atoms, charge=charge, spin=1, active_space=space)
    first, second = irl.solve_states(molecule, 2)
    assert second.energy - first.energy < 1e-4 and first.degeneracy == 2
