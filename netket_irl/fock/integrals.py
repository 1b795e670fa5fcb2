"""A spin-free two-body operator, and its excitation tables."""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np

from netket_irl.fock.determinants import BETA

# Integrals this far below the largest are the rounding noise of symmetry zeros.
NOISE = 1e-15


class Excitations(NamedTuple):
    """What the kernels need of an operator.

    The double excitations out of the spin orbitals ``i < j`` are the entries from
    ``start[64 * i + j]`` to the next start, the largest first, so that a screened
    loop can stop early.
    """

    one_body: np.ndarray
    direct: np.ndarray  # (pi|jj), indexed [i, p, j]
    exchange: np.ndarray  # (pj|ji), indexed [i, p, j]
    single_bound: np.ndarray  # no single excitation i -> p is larger
    start: np.ndarray
    created: np.ndarray  # the two bits that an entry sets
    crossed: np.ndarray  # the bits whose parity gives its sign
    value: np.ndarray


@dataclass(frozen=True, eq=False)
class Integrals:
    """``constant + h[p,q] E_pq + (pq|rs) (E_pq E_rs - delta_qr E_ps) / 2``."""

    one_body: np.ndarray
    two_body: np.ndarray
    constant: float

    @classmethod
    def spin_squared(cls, n_orbitals: int, n_electrons: int) -> "Integrals":
        """The total spin, which is a sum of exchanges for a fixed electron count."""
        identity = np.eye(n_orbitals)
        swap = np.einsum("ps,qr->pqrs", identity, identity)
        return cls(0 * identity, -swap, n_electrons * (4 - n_electrons) / 4)

    @property
    def n_orbitals(self) -> int:
        """The number of spatial orbitals."""
        return len(self.one_body)

    def max_connections(self, n_particles: tuple[int, ...]) -> int:
        """How many determinants one determinant can reach."""
        singles = [n * (self.n_orbitals - n) for n in n_particles]
        doubles = [comb(n, 2) * comb(self.n_orbitals - n, 2) for n in n_particles]
        return sum(singles) + sum(doubles) + singles[0] * singles[1]

    @cached_property
    def excitations(self) -> Excitations:
        """The tables, built on first use."""
        h, g, n = self.one_body, self.two_body, self.n_orbitals
        floor = NOISE * max(np.abs(h).max(), np.abs(g).max())
        direct = np.einsum("pijj->ipj", g).copy()
        exchange = np.einsum("pjji->ipj", g).copy()
        bound = np.abs(h) + (np.abs(direct) + np.abs(direct - exchange)).sum(axis=2)
        bound[bound <= 4 * n * floor] = 0

        moves = g.transpose(1, 3, 0, 2)  # [i, j, p, q] takes i to p and j to q
        i, j, p, q = np.ogrid[:n, :n, :n, :n]
        apart = (i < j) & (p < q) & (p != i) & (p != j) & (q != i) & (q != j)
        same_spin = (moves - moves.transpose(0, 1, 3, 2)) * apart
        opposite_spin = moves * ((p != i) & (q != j))
        parts = [
            _double_excitations(same_spin, 0, 0, floor),
            _double_excitations(opposite_spin, 0, BETA, floor),
            _double_excitations(same_spin, BETA, BETA, floor),
        ]
        pair, created, crossed, value = map(np.concatenate, zip(*parts))
        order = np.lexsort((-np.abs(value), pair))
        start = np.searchsorted(pair[order], np.arange(64 * 64 + 1))
        return Excitations(
            np.array(h, float, order="C"),
            direct,
            exchange,
            bound,
            start,
            created[order],
            crossed[order],
            value[order],
        )


def _double_excitations(
    elements: np.ndarray, first_spin: int, second_spin: int, floor: float
) -> tuple[np.ndarray, ...]:
    kept = np.nonzero(np.abs(elements) > floor)
    offsets = (first_spin, second_spin) * 2
    i, j, p, q = (index + offset for index, offset in zip(kept, offsets))
    one = np.int64(1)

    def between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (((one << a) - 1) ^ ((one << b) - 1)) & ~(one << a) & ~(one << b)

    created, removed = (one << p) | (one << q), (one << i) | (one << j)
    crossed = (between(i, p) ^ between(j, q)) & ~(created | removed)
    # The first move passes j if it lies in its way, the second the new place p.
    odd = (between(i, p) >> j & 1) ^ (between(j, q) >> p & 1)
    return 64 * i + j, created, crossed, elements[kept] * (1 - 2 * odd)
