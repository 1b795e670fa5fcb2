"""Abelian point groups of a geometry, exact or nearly so, and orbitals to match."""

from contextlib import suppress

import numpy as np
from pyscf import gto, lib, symm

# In bohr. Coordinates typed with three or four decimals are symmetric within LOOSE.
LOOSE, TIGHT = 2e-3, 1e-8
ABELIAN = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}
# Detection fails in all these ways near its tolerance, and symmetry only saves time.
DETECTION_FAILURES = (RuntimeError, LookupError, ValueError, AssertionError)
# Two groups' labels commute to rounding, or else fail to by about one.
COMMUTING = 1e-9
# Relative to the core Hamiltonian. A symmetry that holds this well is exact.
ROUNDING = 1e-12


def _with_group(mol: gto.Mole, tolerance: float) -> gto.Mole | None:
    # PySCF reads this setting from its modules, and offers no argument for it.
    setting = lib.temporary_env(symm.geom, TOLERANCE=tolerance)
    with suppress(*DETECTION_FAILURES), setting:
        found = mol.copy().build(False, False, symmetry=True)
        if found.groupname in ABELIAN:
            found = mol.copy().build(False, False, symmetry=ABELIAN[found.groupname])
        complete = sum(block.shape[1] for block in found.symm_orb) == mol.nao
        if found.groupname != "C1" and complete:
            return found
    return None


def as_built(mol: gto.Mole) -> gto.Mole | None:
    """A molecule that has a group, in its abelian part and with its own axes."""
    if not mol.symmetry or mol.groupname == "C1":
        return None
    if subgroup := ABELIAN.get(mol.groupname):
        mol = mol.copy().set(symmetry=True, symmetry_subgroup=subgroup)
        return mol.build(False, False)
    return mol


def with_symmetry(mol: gto.Mole) -> gto.Mole | None:
    """A copy with the largest group that the geometry nearly has, if it has one.

    The coordinates stay as they are. An exact symmetry is never given up for a
    larger group that holds only nearly.
    """
    exact, near = _with_group(mol, TIGHT), _with_group(mol, LOOSE)
    if exact is None or near is None:
        return exact or near
    first, second = _label_operator(exact), _label_operator(near)
    compatible = np.abs(first @ second - second @ first).max() < COMMUTING
    return near if compatible and len(near.irrep_id) > len(exact.irrep_id) else exact


def is_exact(mol: gto.Mole, core_hamiltonian: np.ndarray) -> bool:
    """Whether the group of `mol` holds to rounding."""
    labels = _label_operator(mol)
    commutator = labels @ core_hamiltonian - core_hamiltonian @ labels
    return np.abs(commutator).max() < ROUNDING * np.abs(core_hamiltonian).max()


def irrep_names(group: str) -> tuple[str, ...]:
    """The names of the labels 0, 1, ... of a group."""
    table = symm.param.IRREP_ID_TABLE[ABELIAN.get(group, group)]
    return tuple(sorted(table, key=table.__getitem__))


def adapt(
    mol: gto.Mole, orbitals: np.ndarray, energies: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rotate orbitals among themselves, as close to pure irreps as they can get.

    Returns them with their energies and labels, canonical within each irrep.
    """
    values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    orthonormal = (vectors * np.sqrt(np.abs(values))) @ vectors.T @ orbitals
    labels, rotation = np.linalg.eigh(
        orthonormal.T @ _label_operator(mol) @ orthonormal
    )
    labels, adapted = np.rint(labels).astype(int), np.empty(len(energies))
    for label in np.unique(labels):
        own = rotation[:, labels == label]
        adapted[labels == label], canonical = np.linalg.eigh(own.T * energies @ own)
        rotation[:, labels == label] = own @ canonical
    return orbitals @ rotation, adapted, labels


def _label_operator(mol: gto.Mole) -> np.ndarray:
    return np.sum([x * u @ u.T for x, u in zip(mol.irrep_id, mol.symm_orb)], axis=0)
