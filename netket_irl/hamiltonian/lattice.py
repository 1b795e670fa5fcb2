"""Hopping and a repulsion between densities: a Hamiltonian of two matrices."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import netket as nk
import numpy as np

from netket_irl.errors import InputError, TooLargeError, UnsupportedError
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.system import ROUNDING, LatticeIntegrals
from netket_irl.hamiltonian.term_rows import TermRows
from netket_irl.hamiltonian.terms import (
    USE_THE_DRIVER,
    Terms,
    collected,
    distance,
    largest,
    refuse,
    terms_of,
)
from netket_irl.limits import MAX_ORBITALS

# A 12 x 12 lattice. A backflow's step grows as the cube of the sites, or faster.
MAX_SITES = 144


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
    """

    hopping: np.ndarray
    repulsion: np.ndarray
    constant: float
    n_fermions: tuple[int, ...]
    graph: Any = None

    @property
    def n_sites(self) -> int:
        """The number of sites."""
        return len(self.hopping)

    @property
    def beyond_integrals(self) -> str | None:
        """What it has that dense `Integrals` cannot hold, in words."""
        return beyond_integrals(self.n_sites, self.n_fermions, self.hopping.imag.any())

    @cached_property
    def terms(self) -> list[Terms]:
        """In normal order, on NetKet's modes."""
        n, spins = self.n_sites, range(len(self.n_fermions))
        listed = [Terms((), np.zeros((1, 0), int), np.array([self.constant]))]
        hops, pairs = np.argwhere(self.hopping), np.argwhere(self.repulsion)
        for spin in spins:
            listed.append(Terms((1, 0), hops + n * spin, self.hopping[tuple(hops.T)]))
        for first, second in product(spins, repeat=2):
            modes = (pairs + (n * first, n * second))[:, (0, 1, 1, 0)]
            weights = self.repulsion[tuple(pairs.T)] / 2
            listed.append(Terms((1, 1, 0, 0), modes, weights))
        return collected(listed)

    @cached_property
    def row_source(self) -> TermRows:
        """Its exact rows."""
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


def fermion_space(n_sites: int, numbers: tuple[int, ...]) -> Any:
    """NetKet's space for ``(n,)`` spinless fermions, or ``(n_alpha, n_beta)``."""
    if len(numbers) == 1:
        return nk.hilbert.SpinOrbitalFermions(n_sites, n_fermions=numbers[0])
    return nk.hilbert.SpinOrbitalFermions(n_sites, s=1 / 2, n_fermions_per_spin=numbers)


def fermions_of(space: Any) -> tuple[int, ...]:
    """The numbers that :func:`fermion_space` takes. Any other space is refused."""
    if not isinstance(space, nk.hilbert.SpinOrbitalFermions) or (space.spin or 0) > 0.5:
        refuse(f"acts on {space}, not on SpinOrbitalFermions with s=1/2 or no spin")
    if space.n_orbitals > MAX_SITES:
        raise TooLargeError(
            f"The limit is {MAX_SITES} sites, but this operator has "
            f"{space.n_orbitals}. {USE_THE_DRIVER}"
        )
    name = "n_fermions_per_spin" if space.spin else "n_fermions"
    numbers = space.n_fermions_per_spin if space.spin else (space.n_fermions,)
    if None in numbers:
        refuse(
            f"has no fixed number of fermions{' of each spin' if space.spin else ''}",
            f"Give its space {name}, or use VMC_IRL.",
        )
    if isinstance(space.constraint, nk.hilbert.constraint.ExtraConstraint):
        refuse("acts on a space with a constraint of its own")
    if not any(numbers) or not all(0 <= x <= space.n_orbitals for x in numbers):
        raise InputError(
            f"{name} must be from 0 to {space.n_orbitals}, not all 0, got {numbers}."
        )
    return tuple(map(int, numbers))


def lattice_of(
    problem: Any, graph: Any = None, *, n_fermions: tuple[int, ...] = (0, 0)
) -> LatticeModel | None:
    """That of a fermion operator, a ``System`` or `Integrals`, if it has this form.

    `n_fermions` is for integrals, which know none.
    """
    problem = getattr(problem, "system", None) or problem
    if isinstance(problem, Integrals):
        lattice = _of_integrals(problem, n_fermions)
    elif isinstance(problem, LatticeModel):
        lattice = problem
    elif hasattr(problem, "integrals"):
        lattice = problem.lattice
    else:
        lattice = _of_operator(problem)
    return lattice if graph is None else lattice and replace(lattice, graph=graph)


def _of_integrals(
    integrals: Integrals, numbers: tuple[int, ...]
) -> LatticeModel | None:
    if isinstance(integrals, LatticeIntegrals):
        return (
            replace(integrals.lattice, n_fermions=numbers)
            if any(numbers)
            else integrals.lattice
        )
    repulsion = np.einsum("ppqq->pq", integrals.two_body).copy()
    if np.count_nonzero(repulsion) < np.count_nonzero(integrals.two_body):
        return None
    return LatticeModel(integrals.one_body, repulsion, integrals.constant, numbers)


def _of_operator(operator: Any) -> LatticeModel | None:
    try:
        numbers, listed = fermions_of(operator.hilbert), collected(terms_of(operator))
    except TooLargeError:
        raise
    except UnsupportedError:
        return None
    lattice = lattice_part(listed, operator.hilbert.n_orbitals, numbers)
    scale = largest(terms for terms in listed if terms.daggers)
    return lattice if distance(listed, lattice.terms) <= ROUNDING * scale else None


def lattice_part(listed: list[Terms], n: int, numbers: tuple[int, ...]) -> LatticeModel:
    """What collected terms hold of this form, averaged over the spins."""
    n_spins = len(numbers)
    hops = np.zeros((n * n_spins,) * 2, complex)
    constant, pairs = 0.0, np.zeros(hops.shape)
    for daggers, modes, weights in listed:
        if not daggers:
            constant = float(weights.real.sum())
        elif daggers == (1, 0):
            hops[tuple(modes.T)] = weights
        elif daggers == (1, 1, 0, 0):
            kept = (modes[:, :2] == modes[:, 2:]).all(axis=1)
            pairs[tuple(modes[kept, :2].T)] = -weights[kept].real
    hopping = np.einsum("spsq->pq", hops.reshape(n_spins, n, n_spins, n)) / n_spins
    hopping = (hopping + hopping.conj().T) / 2
    if np.abs(hopping.imag).max() <= ROUNDING * np.abs(hopping).max():
        hopping = hopping.real.copy()
    # Only opposite spins meet on a site.
    repulsion = (pairs + pairs.T)[:n, -n:]
    repulsion = (repulsion + repulsion.T) / 2
    hopping.flags.writeable = repulsion.flags.writeable = False
    return LatticeModel(hopping, repulsion, constant, numbers)
