"""A spin-free two-body operator, and its excitation tables."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from netket_irl.fock import determinants

# Integrals this far below the largest are the rounding noise of symmetry zeros.
NOISE = 1e-15


class Excitations(NamedTuple):
    """What the kernels need of an operator.

    The double excitations out of the orbitals ``i < j`` of one spin are the entries
    from ``start[n i + j]`` to the next start, and those out of an alpha ``i`` and a
    beta ``j`` begin at ``start[n (n + i) + j]``. The largest come first, so that a
    screened loop can stop early.
    """

    one_body: np.ndarray
    direct: np.ndarray  # (pi|jj), indexed [i, p, j]
    exchange: np.ndarray  # (pj|ji), indexed [i, p, j]
    single_bound: np.ndarray  # no single excitation i -> p is larger
    start: np.ndarray
    targets: np.ndarray  # the two orbitals that an entry fills
    value: np.ndarray
    order_shift: int


class PairElements(NamedTuple):
    """``<pq|W|rs>`` between pairs of electrons, with ``pq`` at ``place[n p + q]``."""

    place: np.ndarray
    opposite_spin: np.ndarray
    same_spin: np.ndarray


@dataclass(frozen=True, eq=False)
class Integrals:
    """``constant + h[p,q] E_pq + (pq|rs) (E_pq E_rs - delta_qr E_ps) / 2``."""

    one_body: np.ndarray
    two_body: np.ndarray
    constant: float

    @classmethod
    @lru_cache(maxsize=2)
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
        """At most how many others one determinant reaches. Buffers rely on it."""
        n, tables = self.n_orbitals, self.excitations
        hops = np.count_nonzero(tables.single_bound * (1 - np.eye(n)), axis=1)
        alike, mixed = np.diff(tables.start).reshape(2, -1)

        def most(counts: np.ndarray, n_sources: int, n_targets: int) -> int:
            """From the sources that have the most entries, into the empty orbitals."""
            return int(np.minimum(np.sort(counts)[::-1][:n_sources], n_targets).sum())

        alpha, beta = n_particles
        return most(mixed, alpha * beta, (n - alpha) * (n - beta)) + sum(
            most(hops, k, n - k) + most(alike, comb(k, 2), comb(n - k, 2))
            for k in n_particles
        )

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
        sizes, targets, value = map(
            np.concatenate,
            zip(*(_by_size(row, floor) for row in (*same_spin, *opposite_spin))),
        )
        return Excitations(
            np.array(h, float, order="C"),
            direct,
            exchange,
            bound,
            np.append(0, np.cumsum(sizes)).astype(np.uint64),
            targets,
            value,
            determinants.order_shift(n),
        )

    def pair_elements(self, n_electrons: int, irreps: tuple[int, ...]) -> PairElements:
        """The whole operator as one between pairs, for two or more electrons."""
        if (key := (n_electrons, irreps)) not in self._pair_elements:
            n, labels = self.n_orbitals, np.array(irreps or (0,) * self.n_orbitals)
            share, every = self.one_body / (n_electrons - 1), np.arange(n)
            mixed = self.two_body.transpose(0, 2, 1, 3).astype(float, order="C")
            mixed[:, every, :, every] += share
            mixed[every, :, every, :] += share
            # Pairs of one irrep lie together, since only they meet.
            order = np.argsort(labels[:, None] ^ labels, axis=None, kind="stable")
            self._pair_elements[key] = PairElements(
                np.argsort(order),
                *(
                    tensor.reshape(n * n, n * n)[np.ix_(order, order)]
                    for tensor in (mixed, mixed - mixed.swapaxes(2, 3))
                ),
            )
        return self._pair_elements[key]

    @cached_property
    def _pair_elements(self) -> dict[tuple, PairElements]:
        return {}


def _by_size(elements: np.ndarray, floor: float) -> tuple[np.ndarray, ...]:
    """Of ``[j, p, q]``: how many each ``j`` has, then their ``p, q`` and values."""
    j, p, q = np.nonzero(np.abs(elements) > floor)
    values = elements[j, p, q]
    order = np.lexsort((-np.abs(values), j.astype(np.uint8)))
    targets = np.stack([p, q], axis=1).astype(np.int8)
    return np.bincount(j, minlength=len(elements)), targets[order], values[order]
