"""From one of NetKet's fermion operators to a `System`."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations, product
from typing import Any, NamedTuple, NoReturn

import netket as nk
import numpy as np

from netket_irl import _netket_private as private
from netket_irl.errors import InputError, IRLWarning, TooLargeError, UnsupportedError
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.operator import MolecularHamiltonian
from netket_irl.hamiltonian.system import LATTICE, System, labelled
from netket_irl.limits import MAX_ORBITALS

# Relative to the largest weight: what summing terms in another order can leave.
ROUNDING = 1e-13
# OpenFermion drops weights below 1e-8, which breaks a symmetry by a few times that.
TRUNCATION = 1e-7
_FIX = "Optimise a model of your own with VMC_IRL, which takes any Hermitian operator."


class Terms(NamedTuple):
    """Weighted products of ladder operators that share their pattern of daggers."""

    daggers: tuple[int, ...]
    modes: np.ndarray  # a row for each product
    weights: np.ndarray

    def times(self, factor: Any) -> "Terms":
        """The same products, with other weights."""
        return self._replace(weights=self.weights * factor)

    def adjoint(self) -> "Terms":
        """The Hermitian conjugate."""
        daggers = tuple(1 - dagger for dagger in reversed(self.daggers))
        return Terms(daggers, self.modes[:, ::-1], self.weights.conj())


def as_system(problem: Any) -> System:
    """The system of a molecule, of its Hamiltonian, or of a fermion operator.

    An operator's sites keep their order, and its matrix elements their signs.
    """
    if isinstance(problem, System):
        return problem
    # A Molecule stands on a higher floor, so it is known by its Hamiltonian.
    operator = getattr(problem, "hamiltonian", problem)
    if isinstance(operator, MolecularHamiltonian) and hasattr(operator, "system"):
        return operator.system
    if not isinstance(problem, nk.operator.AbstractOperator):
        raise InputError(
            "Give a Molecule or one of NetKet's fermion operators, got "
            f"{type(problem).__name__}."
        )
    n_electrons = _electrons_of(problem.hilbert)
    n_sites = problem.hilbert.n_orbitals
    integrals = _integrals_of(_collected(_terms_of(problem)), n_sites)
    system = labelled(integrals, n_electrons, (0,) * n_sites, (), None)
    return replace(system, origin={LATTICE: True})


def _refuse(fault: str, fix: str = _FIX) -> NoReturn:
    raise UnsupportedError(f"This operator {fault}. {fix}")


def _electrons_of(space: Any) -> tuple[int, int]:
    if not isinstance(space, nk.hilbert.SpinOrbitalFermions) or space.spin != 0.5:
        _refuse(f"acts on {space}, not on SpinOrbitalFermions with s=1/2")
    if space.n_orbitals > MAX_ORBITALS:
        raise TooLargeError(
            f"The limit is {MAX_ORBITALS} sites, but this operator has "
            f"{space.n_orbitals}. {_FIX}"
        )
    numbers = space.n_fermions_per_spin
    if None in numbers:
        _refuse(
            "has no fixed number of fermions of each spin",
            "Give its space n_fermions_per_spin, or use VMC_IRL.",
        )
    if isinstance(space.constraint, nk.hilbert.constraint.ExtraConstraint):
        _refuse("acts on a space with a constraint of its own")
    if not any(numbers) or not all(0 <= x <= space.n_orbitals for x in numbers):
        raise InputError(
            f"n_fermions_per_spin must be from 0 to {space.n_orbitals}, and not both "
            f"0, got {numbers}."
        )
    return int(numbers[0]), int(numbers[1])


def _terms_of(operator: Any) -> list[Terms]:
    if isinstance(operator, nk.operator.SumOperator):
        parts = zip(operator.operators, np.asarray(operator.coefficients))
        return [x.times(factor) for part, factor in parts for x in _terms_of(part)]
    if isinstance(operator, nk.operator.ProductOperator):
        found = [Terms((), np.zeros((1, 0), int), np.ravel(operator.coefficient))]
        for part in operator.operators:
            found = [_product(*pair) for pair in product(found, _terms_of(part))]
        return found
    if isinstance(operator, private.Adjoint | private.Transpose):
        found = [terms.adjoint() for terms in _terms_of(operator.parent)]
        if isinstance(operator, private.Adjoint):
            return found
        return [terms._replace(weights=terms.weights.conj()) for terms in found]
    if isinstance(operator, private.CONSERVING_OPERATORS):
        return [Terms(*terms) for terms in private.conserving_terms(operator)]
    if not isinstance(operator, private.FermionOperator2ndBase):
        _refuse(f"holds a {type(operator).__name__}, which lists no fermion terms")
    groups = defaultdict(list)
    for term, weight in operator.operators.items():
        daggers = tuple(int(dagger) for _, dagger in term)
        groups[daggers].append(([mode for mode, _ in term], weight))
    return [
        Terms(
            daggers, np.array([x for x, _ in rows], int), np.array([x for _, x in rows])
        )
        for daggers, rows in groups.items()
    ]


def _product(left: Terms, right: Terms) -> Terms:
    if len(left.daggers + right.daggers) > 4:
        _refuse("is a product with terms of more than two bodies")
    first, second = np.indices((len(left.modes), len(right.modes))).reshape(2, -1)
    return Terms(
        left.daggers + right.daggers,
        np.hstack([left.modes[first], right.modes[second]]),
        left.weights[first] * right.weights[second],
    )


def _normal_ordered(terms: Terms) -> Iterator[Terms]:
    """Creators first, then annihilators, each by rising mode."""
    daggers, modes = list(terms.daggers), terms.modes.copy()
    weights = terms.weights.astype(np.result_type(terms.weights, float))
    for end in range(len(daggers) - 1, 0, -1):
        for left in range(end):
            pair = [left, left + 1]
            if daggers[left] < daggers[left + 1]:
                if (met := modes[:, left] == modes[:, left + 1]).any():
                    rest = tuple(daggers[:left] + daggers[left + 2 :])
                    shorter = np.delete(modes[met], pair, axis=1)
                    yield from _normal_ordered(Terms(rest, shorter, weights[met]))
                daggers[left : left + 2] = 1, 0
                modes[:, pair], weights = modes[:, pair[::-1]], -weights
    parts = np.split(modes, [sum(daggers)], axis=1)
    for part in parts:
        for first, second in combinations(part.T, 2):
            weights = weights * np.sign(second - first)
    yield Terms(tuple(daggers), np.hstack([np.sort(x) for x in parts]), weights)


def _collected(listed: Iterable[Terms]) -> list[Terms]:
    """The same operator in normal order, with each product once."""
    groups = defaultdict(list)
    for terms in listed:
        for ordered in _normal_ordered(terms):
            groups[ordered.daggers].append(ordered)
    collected = []
    for daggers, group in groups.items():
        every = np.vstack([terms.modes for terms in group])
        modes, places = np.unique(every, axis=0, return_inverse=True)
        weights = np.zeros(len(modes), complex)
        np.add.at(weights, places, np.concatenate([terms.weights for terms in group]))
        collected.append(Terms(daggers, modes, weights))
    return collected


def _largest(listed: Iterable[Terms]) -> float:
    return max((np.abs(terms.weights).max(initial=0) for terms in listed), default=0)


def _distance(first: list[Terms], second: Iterable[Terms]) -> float:
    return _largest(_collected([*first, *(terms.times(-1) for terms in second)]))


def _integrals_of(listed: list[Terms], n: int) -> Integrals:
    """Read the integrals off the terms, and check that they give the terms back."""
    if not all(np.isfinite(terms.weights).all() for terms in listed):
        raise InputError("This operator has a weight that is not finite. Correct it.")
    scale = _largest(terms for terms in listed if terms.daggers)

    def require_zero(size: float, fault: str, fix: str = _FIX) -> None:
        if size > max(ROUNDING * scale, TRUNCATION * min(scale, 1)):
            _refuse(fault, fix)
        if size > ROUNDING * scale:
            message = (
                f"This operator {fault}, but only by {size:.0e}, which is dropped."
            )
            warnings.warn(message, IRLWarning, stacklevel=2)

    require_zero(
        _distance(listed, map(Terms.adjoint, listed)),
        "is not Hermitian",
        "Add the conjugate of each term.",
    )
    require_zero(
        _largest(x._replace(weights=x.weights.imag) for x in listed),
        "has complex weights",
    )
    require_zero(
        _largest(x for x in listed if 2 * sum(x.daggers) != len(x.daggers)),
        "changes the number of fermions",
    )
    require_zero(
        _largest(x for x in listed if len(x.daggers) > 4),
        "has terms of more than two bodies",
    )
    integrals = _spin_free_part(listed, n)
    require_zero(
        _distance(listed, _spin_orbital_terms(integrals)),
        "depends on the spins' direction, as a Zeeman field or an Ising term does",
    )
    return integrals


def _spin_free_part(listed: list[Terms], n: int) -> Integrals:
    """Opposite spins tell ``(pq|rs)`` apart from ``(ps|rq)``, so they are read."""
    constant, one_body, two_body = 0.0, np.zeros((n, n)), np.zeros((n,) * 4)
    for daggers, modes, weights in listed:
        (spins, sites), weights = np.divmod(modes, n), weights.real
        if not daggers:
            constant = float(weights.sum())
        elif daggers == (1, 0):
            kept = spins[:, 0] == spins[:, 1]
            np.add.at(one_body, tuple(sites[kept].T), weights[kept] / 2)
        elif daggers == (1, 1, 0, 0):
            kept = (spins == (0, 1, 0, 1)).all(axis=1)
            p, r, q, s = sites[kept].T
            # Each of the four equal integrals gets their mean.
            orbit = np.array([(p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p)])
            two_body[p, q, r, s] = -weights[kept]
            a, b, c, d = (two_body[tuple(member)] for member in orbit)
            two_body[tuple(orbit.swapaxes(0, 1))] = ((a + b) + (c + d)) / 4
    one_body = (one_body + one_body.T) / 2
    one_body.flags.writeable = two_body.flags.writeable = False
    return Integrals(one_body, two_body, constant)


def _spin_orbital_terms(integrals: Integrals) -> Iterator[Terms]:
    n, h, g = integrals.n_orbitals, integrals.one_body, integrals.two_body
    yield Terms((), np.zeros((1, 0), int), np.array([integrals.constant]))
    pairs, fours = np.argwhere(h), np.argwhere(g)
    for first in (0, n):
        yield Terms((1, 0), pairs + first, h[tuple(pairs.T)])
        for second in (0, n):
            modes = fours[:, (0, 2, 3, 1)] + (first, second, second, first)
            yield Terms((1, 1, 0, 0), modes, g[tuple(fours.T)] / 2)
