"""What kind of order a determinant has, read from its moments and charges."""

import numpy as np

from netket_irl.models.mean_fields.field import (
    LatticeField,
    MeanField,
    occupations,
    off_diagonal,
    shells,
)

RESTRICTED = "restricted"
# A moment, or a change of a charge or a bond's density, that counts as none.
FAINT = 0.02
# The share of the moments that makes them one wave. A square wave has 0.81.
ONE_WAVE = 0.7


class Namer:
    """Names the determinants of one Hamiltonian, by how they leave its symmetry."""

    def __init__(self, field: MeanField, symmetric: np.ndarray) -> None:
        self._field, self._symmetric = field, symmetric
        self._lattice = isinstance(field, LatticeField)
        self._may_order = self._lattice or field.attracts(len(symmetric))
        hopping = field.one_body if self._lattice else field.fock(symmetric).mean(0)
        self._bonds = np.abs(off_diagonal(hopping)) ** 2
        self._waves = shells(self._bonds)
        # Orbitals of one centre, which Hund's rule binds.
        self._partners = field.exchange > 0.015 * np.abs(np.diag(field.direct)).max()

    def __call__(self, densities: np.ndarray) -> str:
        first, last = densities[0], densities[-1]
        moments = np.diag(first - last).real
        charges = occupations(densities - self._symmetric).sum(axis=0)
        # <S^2> less its least value: zero where the spins share their orbitals.
        unpaired = min(np.trace(first).real, np.trace(last).real)
        unpaired -= np.vdot(first, last).real
        if unpaired > FAINT**2 and not (
            self._may_order and charges.std() > max(moments.std(), FAINT)
        ):
            # In delocalised orbitals the spin density has next to no diagonal.
            seen = moments @ moments > 0.05 * np.linalg.norm(first - last) ** 2
            return self._of_moments(moments) if seen else "unrestricted"
        if not self._may_order or np.abs(densities - self._symmetric).max() < FAINT:
            return RESTRICTED
        if np.abs(charges).max() < FAINT:
            return "bond-ordered"
        bound = len(densities) == 2 and np.diag(self._field.direct) @ charges**2 < 0
        return "paired" if bound else "charge-ordered"

    def _of_moments(self, moments: np.ndarray) -> str:
        large = np.abs(moments) > np.abs(moments).max() / 2
        products = np.outer(moments, moments)
        partners = self._partners & np.outer(large, large)
        opposed = products[np.ix_(large, large)].min() < 0
        if partners.any(axis=1).sum() > large.sum() / 2:
            if products[partners].min() < 0:
                return "irregular"
            return "centres opposed" if opposed else "high-spin"
        strong = self._bonds > self._bonds.max(axis=1) / 4
        if strong.any() and products[strong].max() < 0:
            return "staggered"
        if np.vdot(self._bonds, products) > 0:
            return "ferromagnetic domains" if opposed else "polarised"
        shares = [np.sum((moments @ x) ** 2) / (moments @ moments) for x in self._waves]
        if max(shares) < ONE_WAVE:
            return "irregular"
        return "striped" if np.argmax(shares) else "staggered"
