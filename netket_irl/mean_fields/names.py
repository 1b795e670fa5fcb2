"""What kind of order a determinant has, read from its moments and charges."""

import numpy as np

from netket_irl.mean_fields.field import (
    LatticeField,
    MeanField,
    occupations,
    off_diagonal,
)

RESTRICTED = "restricted"
# A moment, or a change of a charge or a bond's density, that counts as none.
FAINT = 0.02
# The share of the moments that makes them one wave. A square wave has 0.81.
ONE_WAVE = 0.7
# Exchange over repulsion: about 0.03 in a d shell, and under 0.01 between hydrogens.
HUND = 0.015


class Namer:
    """Names the determinants of one Hamiltonian, by how they leave its symmetry."""

    def __init__(self, field: MeanField, symmetric: np.ndarray) -> None:
        self._field, self._symmetric = field, symmetric
        self._lattice = isinstance(field, LatticeField)
        # Under Coulomb's law, which is positive, shared orbitals are just restricted.
        coulomb = np.linalg.eigvalsh(field.direct)[0] > 0 and len(symmetric) == 2
        self._may_order = self._lattice or not coulomb
        hopping = field.one_body if self._lattice else field.fock(symmetric).mean(0)
        self._bonds = np.abs(off_diagonal(hopping)) ** 2
        self._waves = field.waves(self._bonds)
        # Orbitals of one centre, which Hund's rule binds.
        sizes = np.abs(np.diag(field.direct)) ** 0.5
        self._partners = field.exchange > HUND * np.outer(sizes, sizes)

    def __call__(self, densities: np.ndarray) -> str:
        first, last = densities[0], densities[-1]
        moments = np.diag(first - last).real
        charges = occupations(densities - self._symmetric).sum(axis=0)
        # <S^2> less its least value: zero where the spins share their orbitals.
        unpaired = min(np.trace(first).real, np.trace(last).real)
        unpaired -= np.vdot(first, last).real
        bound = len(densities) == 2 and np.diag(self._field.direct) @ charges**2 < 0
        # A crystal of charges has moments too, if one spin is in excess.
        crystal = (self._lattice or bound) and charges.std() > max(moments.std(), FAINT)
        if unpaired > FAINT**2 and not crystal:
            # In delocalised orbitals the spin density has next to no diagonal.
            seen = moments @ moments > 0.05 * np.linalg.norm(first - last) ** 2
            return self._of_moments(moments) if seen else "unrestricted"
        if not self._may_order or np.abs(densities - self._symmetric).max() < FAINT:
            return RESTRICTED
        if np.abs(charges).max() < FAINT:
            return "bond-ordered"
        return "paired" if bound else "charge-ordered"

    def _of_moments(self, moments: np.ndarray) -> str:
        large = np.abs(moments) > np.abs(moments).max() / 2
        products = np.outer(moments, moments)
        partners = self._partners & np.outer(large, large)
        opposed = products[np.ix_(large, large)].min() < 0
        if partners.any(axis=1).sum() > large.sum() / 2:
            gains = (self._field.exchange * products)[partners]
            if gains.sum() < 0.9 * np.abs(gains).sum():
                return "irregular"
            return "centres opposed" if opposed else "high-spin"
        strong = self._bonds > self._bonds.max(axis=1) / 4
        if strong.any() and products[strong].max() < 0:
            return "staggered"
        if not opposed and abs(moments.sum()) > 0.5:
            return "polarised"
        if np.vdot(self._bonds, products) > 0:
            return "ferromagnetic domains"
        shares = [np.sum((moments @ x) ** 2) / (moments @ moments) for x in self._waves]
        if max(shares) < ONE_WAVE:
            return "irregular"
        if not (level := np.argmax(shares)):
            return "staggered"
        # Where the walls run along bonds, a site has a neighbour that mirrors it.
        wave = self._waves[level] @ (moments @ self._waves[level])
        mirrored = np.abs(wave[:, None] + wave) < 0.1 * np.abs(wave).max()
        straight = (mirrored & strong).any(axis=0).mean() > 0.9
        square = self._lattice and strong.sum(axis=0).max() == 4
        return "diagonally striped" if square and not straight else "striped"
