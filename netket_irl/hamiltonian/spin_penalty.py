"""``H`` plus a multiple of ``S^2``. Where ``S_z = S``, it lifts all other spins."""

from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np
import scipy.sparse

from netket_irl.fock.drawn import KernelRows
from netket_irl.hamiltonian.operator import space_of
from netket_irl.hamiltonian.system import LatticeIntegrals, System, symmetrised
from netket_irl.hamiltonian.term_rows import TermRows
from netket_irl.hamiltonian.terms import Terms, collected

# In the origin of a system whose pinned spin a penalty keeps: the caller's electrons.
STEERED = "steered_from"


def steered(system: System) -> System:
    """With the electrons of ``|S_z| = S``, if a total spin is pinned."""
    if system.total_spin is None:
        return system
    given, count = system.n_electrons, sum(system.n_electrons)
    most = (count + system.total_spin) // 2
    numbers = (most, count - most) if given[0] >= given[1] else (count - most, most)
    origin = {STEERED: list(given)} | system.origin
    return replace(system, n_electrons=numbers, origin=origin)


def is_steered(system: System) -> bool:
    """Whether it came from :func:`steered`, and still has that pin."""
    if STEERED not in system.origin:
        return False
    return system.total_spin == abs(system.n_electrons[0] - system.n_electrons[1])


def with_spin_penalty(system: System, factor: float) -> System:
    """It adds `factor` times ``S^2 - |S_z| (|S_z| + 1)``, as an exchange."""
    own, (alpha, beta) = system.integrals, system.n_electrons
    two_body = own.two_body.copy()
    np.einsum("pqqp->pq", two_body)[:] -= factor
    count, twice = alpha + beta, abs(alpha - beta)
    constant = own.constant + factor * (count * (4 - count) - twice * (twice + 2)) / 4
    return replace(system, integrals=symmetrised(own.one_body, two_body, constant))


def excess_terms(system: System, factor: float = 1.0) -> list[Terms]:
    """The same multiple as ``S- S+``, or as ``S+ S-`` if ``S_z`` is negative."""
    n, (alpha, beta) = system.integrals.n_orbitals, system.n_electrons
    major, minor = (0, n) if alpha >= beta else (n, 0)
    p, q = np.indices((n, n)).reshape(2, -1)
    modes = np.c_[p + minor, p + major, q + major, q + minor]
    return collected([Terms((1, 0, 1, 0), modes, np.full(n * n, factor))])


class PenalisedHamiltonian(nk.operator.DiscreteOperator):
    """What the sampled step needs of that sum, also where there are no integrals."""

    is_hermitian = True

    def __init__(self, system: System, factor: float) -> None:
        super().__init__(space_of(system))
        self.row_source: KernelRows | TermRows
        if isinstance(own := system.integrals, LatticeIntegrals):
            terms = [*own.lattice.terms, *excess_terms(system, factor)]
            self.row_source = TermRows(terms, self.hilbert.size)
        else:
            integrals = with_spin_penalty(system, factor).integrals
            self.row_source = KernelRows(integrals, system.n_electrons)
        self._dtype = own.one_body.dtype

    @property
    def dtype(self) -> np.dtype:
        """That of the hopping."""
        return self._dtype

    @property
    def max_conn_size(self) -> int:
        """The most elements in a row."""
        return self.row_source.width

    def to_sparse(self) -> Any:
        """On all of its space."""
        links = self.row_source.rows(np.asarray(self.hilbert.all_states()))
        entries = links.element, (links.row, np.argsort(links.own)[links.column])
        return scipy.sparse.csr_array(entries, (len(links.own),) * 2)
