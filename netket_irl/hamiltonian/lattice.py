"""Hopping and a repulsion between densities: a Hamiltonian of two matrices."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from netket_irl.errors import UnsupportedError
from netket_irl.fock.integrals import Integrals
from netket_irl.limits import MAX_ORBITALS

# These load NetKet, which reading a molecule must not wait for.
if TYPE_CHECKING:
    from netket_irl.hamiltonian.term_rows import TermRows
    from netket_irl.hamiltonian.terms import Terms

# Relative to the largest weight: what summing terms in another order can leave.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class LatticeModel:
    """``constant + sum_s hopping[p,q] c+_ps c_qs`` and a repulsion.

    That is ``sum_p repulsion[p,p] n_p,up n_p,down + sum_{p<q} repulsion[p,q] n_p n_q``.

    Attributes:
        hopping: Hermitian, and complex only if it has an imaginary part.
        repulsion: Real and symmetric.
        constant: The energy of the empty lattice.
        n_fermions: ``(n,)`` without spin, or ``(n_alpha, n_beta)``.
        graph: The user's NetKet graph, if one was given.
        spin_field: If there is one, what the first spin adds to `hopping`, and the
            second takes away. On the diagonal it is a magnetic field along z.
    """

    hopping: np.ndarray
    repulsion: np.ndarray
    constant: float
    n_fermions: tuple[int, ...]
    graph: Any = None
    spin_field: np.ndarray | None = None

    @property
    def n_sites(self) -> int:
        """The number of sites."""
        return len(self.hopping)

    @property
    def beyond_integrals(self) -> str | None:
        """What it has that dense `Integrals` cannot hold, in words."""
        if self.spin_field is not None:
            return "terms that depend on the spin"
        return beyond_integrals(self.n_sites, self.n_fermions, self.hopping.imag.any())

    @property
    def by_spin(self) -> np.ndarray:
        """``[spin, p, q]``: the hopping of each."""
        if self.spin_field is None:
            return np.array([self.hopping] * len(self.n_fermions))
        return self.hopping + np.array([self.spin_field, -self.spin_field])

    @cached_property
    def terms(self) -> list["Terms"]:
        """In normal order, on NetKet's modes."""
        from netket_irl.hamiltonian.terms import Terms, collected

        n, spins = self.n_sites, range(len(self.n_fermions))
        listed = [Terms((), np.zeros((1, 0), int), np.array([self.constant]))]
        pairs = np.argwhere(self.repulsion)
        for spin, hopping in enumerate(self.by_spin):
            hops = np.argwhere(hopping)
            listed.append(Terms((1, 0), hops + n * spin, hopping[tuple(hops.T)]))
        for first, second in product(spins, repeat=2):
            modes = (pairs + (n * first, n * second))[:, (0, 1, 1, 0)]
            weights = self.repulsion[tuple(pairs.T)] / 2
            listed.append(Terms((1, 1, 0, 0), modes, weights))
        return collected(listed)

    @cached_property
    def row_source(self) -> "TermRows":
        """Its exact rows."""
        from netket_irl.hamiltonian.term_rows import TermRows

        return TermRows(self.terms, self.n_sites * len(self.n_fermions))


def beyond_integrals(
    n_sites: int, numbers: tuple[int, ...], is_complex: Any
) -> str | None:
    """Why such a problem has no dense `Integrals`, if it has none."""
    if len(numbers) == 1:
        return "spinless fermions"
    if n_sites > MAX_ORBITALS:
        return f"more than {MAX_ORBITALS} sites"
    return "complex weights" if is_complex else None


def lattice_in(
    integrals: Integrals, numbers: tuple[int, ...] = (0, 0), graph: Any = None
) -> LatticeModel | None:
    """The same Hamiltonian with these fermions, if it has this form."""
    if isinstance(integrals, LatticeIntegrals):
        return replace(integrals.lattice, n_fermions=numbers, graph=graph)
    repulsion = np.einsum("ppqq->pq", integrals.two_body).copy()
    if np.count_nonzero(repulsion) < np.count_nonzero(integrals.two_body):
        return None
    return LatticeModel(
        integrals.one_body, repulsion, integrals.constant, numbers, graph
    )


class LatticeIntegrals(Integrals):
    """Those of a lattice model. `two_body` is built only if it is asked for."""

    lattice: LatticeModel

    def __init__(self, lattice: LatticeModel) -> None:
        own = {"one_body": lattice.hopping, "constant": lattice.constant}
        vars(self).update(own, lattice=lattice)

    @cached_property
    def two_body(self) -> np.ndarray:  # type: ignore[override]
        """``(pp|qq)`` is the repulsion, and all else is 0."""
        if obstacle := self.lattice.beyond_integrals:
            raise UnsupportedError(
                f"This needs dense integrals, which a lattice with {obstacle} lacks. "
                "Use solve's backflow, and state.expect for its properties."
            )
        two_body = np.zeros((self.n_orbitals,) * 4)
        np.einsum("ppqq->pq", two_body)[:] = self.lattice.repulsion
        two_body.flags.writeable = False
        return two_body

    def __repr__(self) -> str:
        return f"LatticeIntegrals({self.n_orbitals} sites)"
