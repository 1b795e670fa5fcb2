"""NetKet's fermion operators as arrays of products of ladder operators."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations, product
from typing import Any, NamedTuple, NoReturn

import netket as nk
import numpy as np

from netket_irl import _netket_private as private
from netket_irl.errors import UnsupportedError

# OpenFermion drops weights below 1e-8, which breaks a symmetry by a few times that.
TRUNCATION = 1e-7
USE_THE_DRIVER = (
    "Optimise a model of your own with VMC_IRL, which takes any Hermitian operator."
)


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


def refuse(fault: str, fix: str = USE_THE_DRIVER) -> NoReturn:
    """Say what is wrong with an operator."""
    raise UnsupportedError(f"This operator {fault}. {fix}")


def terms_of(operator: Any) -> list[Terms]:
    """Those of a fermion operator, or of a lazy sum, product or adjoint of some."""
    if (lattice := getattr(operator, "lattice", None)) is not None:
        return lattice.terms
    if isinstance(operator, nk.operator.SumOperator):
        parts = zip(operator.operators, np.asarray(operator.coefficients))
        return [x.times(factor) for part, factor in parts for x in terms_of(part)]
    if isinstance(operator, nk.operator.ProductOperator):
        found = [Terms((), np.zeros((1, 0), int), np.ravel(operator.coefficient))]
        for part in operator.operators:
            found = [_product(*pair) for pair in product(found, terms_of(part))]
        return found
    if isinstance(operator, private.Adjoint | private.Transpose):
        found = [terms.adjoint() for terms in terms_of(operator.parent)]
        if isinstance(operator, private.Adjoint):
            return found
        return [terms._replace(weights=terms.weights.conj()) for terms in found]
    if isinstance(operator, private.CONSERVING_OPERATORS):
        return [Terms(*terms) for terms in private.conserving_terms(operator)]
    if not isinstance(operator, private.FermionOperator2ndBase):
        refuse(f"holds a {type(operator).__name__}, which lists no fermion terms")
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
        refuse("is a product with terms of more than two bodies")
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


def collected(listed: Iterable[Terms]) -> list[Terms]:
    """The same operator in normal order, with each product once."""
    groups = defaultdict(list)
    for terms in listed:
        for ordered in _normal_ordered(terms):
            groups[ordered.daggers].append(ordered)
    merged = []
    for daggers, group in groups.items():
        every = np.vstack([terms.modes for terms in group])
        modes, places = np.unique(every, axis=0, return_inverse=True)
        weights = np.zeros(len(modes), complex)
        np.add.at(weights, places, np.concatenate([terms.weights for terms in group]))
        merged.append(Terms(daggers, modes, weights))
    return merged


def largest(listed: Iterable[Terms]) -> float:
    """The size of the largest weight."""
    return max((np.abs(terms.weights).max(initial=0) for terms in listed), default=0)


def distance(first: list[Terms], second: Iterable[Terms]) -> float:
    """The largest weight by which two operators differ."""
    return largest(collected([*first, *(terms.times(-1) for terms in second)]))
