"""All of a molecule's symmetry, of which the orbitals' labels know the abelian part.

It is what makes orbitals degenerate. No tables are needed: an average over the
operations makes a matrix symmetric, and its eigenvectors then come in whole sets.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.linalg
from pyscf import gto
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from netket_irl.chemistry.point_group import LOOSE

# A few rotations of an atom generate all, so repeated averages over them converge.
ATOM_ROTATIONS, ATOM_PASSES = 8, 50
# An operation whose square is this near the identity makes nothing degenerate.
INVOLUTION = 0.1
# In hartree. An outer field that an operation changes by less has its symmetry.
SAME_FIELD = 1e-6


@dataclass(frozen=True)
class WholeGroup:
    """The operations, as orthogonal matrices over some orbitals.

    There are none if no orbitals or states are degenerate by symmetry.
    """

    matrices: tuple[np.ndarray, ...] = ()
    n_passes: int = 1

    @classmethod
    def of(
        cls, mol: gto.Mole, orbitals: np.ndarray, field: np.ndarray | None = None
    ) -> "WholeGroup":
        """For `orbitals` that span the basis, and any outer `field` over it."""
        if not (mol.natm and isinstance(mol, gto.Mole)):
            return cls()
        found = list(_operations(mol))
        if all(_is_involution(x) for x, _ in found):
            return cls()
        dual = orbitals.T @ mol.intor_symmetric("int1e_ovlp")
        images = [_on_basis(mol, *operation) for operation in found]
        matrices = [
            scipy.linalg.polar(dual @ x @ orbitals)[0]
            for x in images
            if field is None or np.abs(x.T @ field @ x - field).max() < SAME_FIELD
        ]
        return cls(tuple(matrices), ATOM_PASSES if mol.natm == 1 else 1)

    def averaged(self, matrix: np.ndarray) -> np.ndarray:
        """The symmetric part of a matrix over the orbitals."""
        for _ in range(self.n_passes if self.matrices else 0):
            matrix = sum(x @ matrix @ x.T for x in self.matrices) / len(self.matrices)  # type: ignore[assignment]
        return matrix

    def within(self, columns: np.ndarray) -> "WholeGroup":
        """The same over other orbitals, whose span the operations keep."""
        turned = (columns.T @ x @ columns for x in self.matrices)
        return WholeGroup(tuple(turned), self.n_passes)

    def leaks(self, values: np.ndarray) -> np.ndarray:
        """How much the average changes a number that each orbital has."""
        return np.abs(np.diag(self.averaged(np.diag(1.0 * values))) - values)


def asymmetry(mol: gto.Mole) -> float:
    """How far, in bohr, an operation that makes states degenerate misses an atom."""
    points = mol.atom_coords() - mol.atom_coords().mean(axis=0)
    misses = (
        np.linalg.norm(points @ matrix.T - points[atoms], axis=1).max()
        for matrix, atoms in _operations(mol)
        if not _is_involution(matrix)
    )
    return float(max(misses, default=0))


def _is_involution(matrix: np.ndarray) -> bool:
    return np.allclose(matrix @ matrix, np.eye(3), atol=INVOLUTION)


def _operations(mol: gto.Mole) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each orthogonal matrix that keeps the molecule, and where it takes each atom."""
    points = mol.atom_coords() - mol.atom_coords().mean(axis=0)
    kinds = [_kind(mol, atom) for atom in range(mol.natm)]
    unlike = np.where([[x != y for y in kinds] for x in kinds], np.inf, 0)
    order = 2 * max(map(mol.bas_angular, range(mol.nbas))) + 1
    for matrix in _candidates(points, order):
        distances = cdist(points @ matrix.T, points) + unlike
        if distances.min(axis=1).max() < 2 * LOOSE:
            yield matrix, distances.argmin(axis=1)


def _kind(mol: gto.Mole, atom: int) -> tuple:
    shells = (
        (mol.bas_angular(k), *mol.bas_exp(k), *mol.bas_ctr_coeff(k).ravel())
        for k in mol.atom_shell_ids(atom)
    )
    return mol.atom_charge(atom), mol.atom_nelec_core(atom), *shells


def _candidates(points: np.ndarray, order: int) -> Iterator[np.ndarray]:
    """An axis of this `order` stands for a linear molecule's infinite one."""
    if len(points) == 1:
        turns = Rotation.random(ATOM_ROTATIONS, 0).as_matrix()
        for turn, sign in product([np.eye(3), *turns], (1, -1)):
            yield sign * (turn if sign > 0 else turn.T)
        return
    first = points[np.linalg.norm(points, axis=1).argmax()]
    axis = first / np.linalg.norm(first)
    widths = np.linalg.norm(np.cross(axis, points), axis=1)
    if widths.max() < LOOSE:
        normal = scipy.linalg.null_space(axis[None])[:, 0]
        mirror = np.eye(3) - 2 * np.outer(normal, normal)
        angles = np.linspace(0, 2 * np.pi, max(order, 3), endpoint=False)
        turns = Rotation.from_rotvec(np.outer(angles, axis)).as_matrix()
        for turn, flip, sign in product(turns, (np.eye(3), mirror), (1, -1)):
            yield sign * flip @ turn
        return
    # Two atoms that are not in line with the centre fix an operation, up to a mirror.
    pair = np.array([first, points[widths.argmax()]])
    radii = np.linalg.norm(points, axis=1)
    peers = (points[abs(radii - x) < 2 * LOOSE] for x in np.linalg.norm(pair, axis=1))
    for (a, b), sign in product(product(*peers), (1, -1)):
        # A pair at another angle can lead to an operation too, which would count twice.
        if abs(np.linalg.norm(a - b) - np.linalg.norm(pair[0] - pair[1])) > 4 * LOOSE:
            continue
        images = np.array([a, b, sign * np.cross(a, b)])
        yield scipy.linalg.polar(images.T @ np.array([*pair, np.cross(*pair)]))[0]


def _on_basis(mol: gto.Mole, matrix: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """The image of each basis function, as a column."""
    blocks = {
        momentum: _on_shell(momentum, bool(mol.cart), matrix)
        for momentum in set(map(mol.bas_angular, range(mol.nbas)))
    }
    image, spans = np.zeros((mol.nao,) * 2), mol.aoslice_by_atom()[:, 2:]
    for atom, target in enumerate(atoms):
        own = [
            blocks[mol.bas_angular(k)]
            for k in mol.atom_shell_ids(atom)
            for _ in range(mol.bas_nctr(k))
        ]
        if own:
            place = slice(*spans[target]), slice(*spans[atom])
            image[place] = scipy.linalg.block_diag(*own)
    return image


def _on_shell(momentum: int, is_cartesian: bool, matrix: np.ndarray) -> np.ndarray:
    """Fitted to the functions' values, so that it follows PySCF's conventions."""
    powers = np.array(
        [x for x in product(range(momentum, -1, -1), repeat=3) if sum(x) == momentum]
    )
    points = np.random.default_rng(0).normal(size=(4 * len(powers), 3))
    points /= np.linalg.norm(points, axis=1)[:, None]
    values = (np.prod(x[:, None] ** powers, axis=2) for x in (points, points @ matrix))
    combined = np.eye(len(powers)) if is_cartesian else gto.cart2sph(momentum)
    before, after = (x @ combined for x in values)
    return np.linalg.lstsq(before, after)[0]
