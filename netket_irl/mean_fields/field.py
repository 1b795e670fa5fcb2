"""The Hartree-Fock field of a lattice model or of dense integrals.

Densities and fields are ``[spin, p, q]``, and ``density[p, q]`` is ``<c+_q c_p>``.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.lattice import LatticeModel, lattice_in

# In units of the hopping: an energy per orbital that counts as none, and a splitting.
CONVERGED, DEGENERATE = 1e-9, 1e-7


class Filling(NamedTuple):
    """The determinant of a field's lowest orbitals, and the field that it makes."""

    energy: float
    fock: np.ndarray
    orbitals: tuple[np.ndarray, ...]
    densities: np.ndarray
    response: np.ndarray


class MeanField(ABC):
    """A Hamiltonian as determinants see it.

    ``direct`` holds ``(pp|qq)``, and ``exchange`` holds ``(pq|qp)`` for ``p != q``.
    ``splitting`` is what each spin adds to ``one_body``.
    """

    splitting: np.ndarray | float = 0.0

    def __init__(
        self,
        one_body: np.ndarray,
        constant: float,
        direct: np.ndarray,
        exchange: np.ndarray,
    ) -> None:
        self.one_body = one_body if one_body.imag.any() else one_body.real.astype(float)
        self.constant, self.n = constant, len(one_body)
        self.direct, self.exchange = direct, off_diagonal(exchange)
        sizes = [np.abs(x).max() for x in (off_diagonal(one_body), exchange, direct)]
        self.scale = float(max(sizes[0], 1e-3 * max(sizes)) or 1.0)
        self.tolerance = CONVERGED * self.scale * self.n

    @abstractmethod
    def fock(self, densities: np.ndarray) -> np.ndarray:
        """The derivative of the energy by the densities."""

    def energy(self, densities: np.ndarray, fock: np.ndarray) -> float:
        """Of densities, given the field that they make."""
        doubled = self.one_body + self.splitting + fock
        return float(np.vdot(densities, doubled).real / 2 + self.constant)

    def fill(self, fock: np.ndarray, n_fermions: tuple[int, ...]) -> Filling:
        """Occupy the lowest orbitals of each spin's field."""
        vectors = spectra(fock)[1]
        orbitals = tuple(part[:, :k].copy() for part, k in zip(vectors, n_fermions))
        densities = np.array([part @ part.conj().T for part in orbitals])
        response = self.fock(densities)
        energy = self.energy(densities, response)
        return Filling(energy, fock, orbitals, densities, response)

    def attracts(self, n_spins: int) -> bool:
        """Whether some wave of charge lowers the interaction."""
        alike = np.diag(np.diag(self.direct)) + self.exchange
        centred = np.eye(self.n) - 1 / self.n
        stiffness = centred @ (self.direct - alike / n_spins) @ centred
        return bool(np.linalg.eigvalsh(stiffness)[0] < -DEGENERATE * self.scale)

    def superexchange(self, fock: np.ndarray) -> np.ndarray:
        """What parallel moments on two orbitals cost: positive where they oppose."""
        repulsion = max(np.abs(np.diag(self.direct)).mean(), self.scale)
        return 2 * np.abs(off_diagonal(fock)) ** 2 / repulsion - self.exchange

    def waves(self, coupling: np.ndarray) -> list[np.ndarray]:
        """A coupling's eigenvectors, as one array's columns a level, lowest first."""
        levels, vectors = np.linalg.eigh(coupling)
        gaps = np.diff(levels) > 1e-4 * np.abs(levels).max()
        return np.split(vectors, np.flatnonzero(gaps) + 1, axis=1)


class LatticeField(MeanField):
    """Of an interaction between densities, at a cost of ``n**2``."""

    def __init__(self, lattice: LatticeModel) -> None:
        repulsion = lattice.repulsion
        super().__init__(lattice.hopping, lattice.constant, repulsion, 0 * repulsion)
        if lattice.spin_field is not None:
            self.splitting = lattice.by_spin - lattice.hopping

    def fock(self, densities: np.ndarray) -> np.ndarray:
        hartree = np.diag(self.direct @ occupations(densities).sum(axis=0))
        return self.one_body + self.splitting + hartree - self.direct * densities

    def waves(self, coupling: np.ndarray) -> list[np.ndarray]:
        # A Laplacian's waves keep their size up to an open edge.
        return super().waves(coupling + np.diag(np.abs(coupling).sum(axis=1)))


class DenseField(MeanField):
    """Of any real, Hermitian integrals: ``(pq|rs)`` may differ from ``(qp|rs)``."""

    def __init__(self, integrals: Integrals) -> None:
        g = integrals.two_body
        direct, exchange = np.einsum("ppqq->pq", g), np.einsum("pqqp->pq", g)
        super().__init__(integrals.one_body, integrals.constant, direct, exchange)
        # Real densities are symmetric, so a triangle of each pair of indices will do.
        self._pairs = a, b = np.triu_indices(self.n)
        self._place = np.zeros((self.n, self.n), int)
        self._place[a, b] = self._place[b, a] = np.arange(len(a))
        p, q, once = a[:, None], b[:, None], np.where(a == b, 0.5, 1.0)
        self._hartree = ((g[p, q, a, b] + g[p, q, b, a]) * once).T
        self._fock = ((g[p, a, b, q] + g[p, b, a, q]) * once).T

    def fock(self, densities: np.ndarray) -> np.ndarray:
        packed = densities[:, self._pairs[0], self._pairs[1]]
        # Two products with a vector are quicker than one with two rows.
        exchange = np.array([part @ self._fock for part in packed])
        field = packed.sum(axis=0) @ self._hartree - exchange
        return self.one_body + field[:, self._place]


def field_of(problem: Integrals | LatticeModel) -> MeanField:
    """The cheapest form that is exact."""
    lattice = problem if isinstance(problem, LatticeModel) else lattice_in(problem)
    if lattice is not None:
        return LatticeField(lattice)
    assert isinstance(problem, Integrals)
    return DenseField(problem)


def spectra(fock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each spin's levels and orbitals, at half the cost where the spins are alike."""
    if not np.array_equal(fock[0], fock[-1]):
        return np.linalg.eigh(fock)
    levels, vectors = np.linalg.eigh(fock[0])
    return np.array([levels] * len(fock)), np.array([vectors] * len(fock))


def occupations(densities: np.ndarray) -> np.ndarray:
    """``[spin, orbital]``."""
    return np.einsum("spp->sp", densities).real


def off_diagonal(matrix: np.ndarray) -> np.ndarray:
    """The matrix with zeros on its diagonal."""
    return matrix - np.diag(np.diag(matrix))
