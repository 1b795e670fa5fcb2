"""One group and one set of axes for all geometries of a scan.

An irrep's name means something only with the axes, which PySCF chooses anew for each
geometry. Here they follow the atoms, so each operation keeps exchanging the same ones.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.linalg
from pyscf import gto, lib, symm
from scipy.spatial.distance import cdist

from netket_irl.chemistry import point_group


class Axes(NamedTuple):
    """A group's axes as rows, and the atoms that they belong to, in those axes."""

    group: str
    rows: np.ndarray
    points: np.ndarray

    def following(self, mol: gto.Mole) -> np.ndarray | None:
        """The axes for these moved atoms, if the group still holds."""
        moved = _centred(mol)
        fitted = scipy.linalg.polar(self.points.T @ moved)[0]
        # A fit leaves the turn about a linear molecule's axis open.
        for rows in self.rows, fitted * np.linalg.det(fitted):
            if self._asymmetry(moved @ rows.T) < point_group.TIGHT:
                return rows
        return rows if self._asymmetry(moved @ rows.T) < point_group.LOOSE else None

    def imposed_on(self, mol: gto.Mole) -> gto.Mole | None:
        """A copy with this group, as from `point_group.with_symmetry`."""
        if self.group == "C1" or (rows := self.following(mol)) is None:
            return None
        mol, centre = mol.copy(), mol.atom_coords().mean(axis=0)
        with lib.temporary_env(symm.geom, TOLERANCE=2 * point_group.LOOSE):
            columns, labels = symm.symm_adapted_basis(mol, self.group, centre, rows)
        return mol.set(
            symmetry=True,
            topgroup=self.group,
            groupname=self.group,
            symm_orb=columns,
            irrep_id=labels,
            irrep_name=[symm.irrep_id2name(self.group, x) for x in labels],
            _symm_orig=centre,
            _symm_axes=rows,
        )

    def _asymmetry(self, points: np.ndarray) -> float:
        errors = []
        for name in symm.param.OPERATOR_TABLE[self.group]:
            operation = symm.param.D2H_OPS[name]
            images = cdist(self.points @ operation, self.points).argmin(axis=1)
            errors.append(np.abs(points @ operation - points[images]).max())
        return max(errors)


_IN_FORCE: ContextVar[Axes | None] = ContextVar("axes", default=None)


@contextmanager
def keeping(axes: Axes) -> Iterator[None]:
    """Molecules that are built meanwhile get these axes."""
    token = _IN_FORCE.set(axes)
    try:
        yield
    finally:
        _IN_FORCE.reset(token)


def with_group(mol: gto.Mole) -> gto.Mole | None:
    """A copy with the group that is in force, or else with its own, if it has one."""
    axes = _IN_FORCE.get()
    return axes.imposed_on(mol) if axes else point_group.with_symmetry(mol)


def common_axes(mols: Sequence[gto.Mole], others: Iterable[gto.Mole]) -> Axes:
    """Those of the first molecule, or else of the `others`, whose group all share."""
    for mol in chain(mols, others):
        if (symmetric := point_group.with_symmetry(mol)) is None:
            break
        rows = symmetric._symm_axes
        axes = Axes(symmetric.groupname, rows, _centred(mol) @ rows.T)
        if all(axes.following(x) is not None for x in mols):
            return axes
    return Axes("C1", np.eye(3), np.zeros((0, 3)))


def _centred(mol: gto.Mole) -> np.ndarray:
    return mol.atom_coords() - mol.atom_coords().mean(axis=0)
