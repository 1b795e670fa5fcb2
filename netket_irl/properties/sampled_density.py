"""Density matrices and the total spin of a real state, from samples of its square.

An element is the mean of ``<y|O|x> psi(y) / psi(x)`` over samples ``x``. A rare ``x``
beside a common ``y`` would give a huge term too seldom for any error bar to see it.
The matrices are symmetric, so such a pair is counted twice from ``y`` instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netket_irl.fock.packed import Packed

# The largest ratio of amplitudes that is used. Below it, the noise of the terms still
# cancels in the energy, as it does in a local energy.
LARGEST_RATIO = 4.0
ONE = np.uint64(1)

LogPsi = Callable[[Packed], np.ndarray]


class Moves(NamedTuple):
    """``[sample, move]``: electrons of one spin go from `source` to `target`."""

    spin: int
    source: np.ndarray
    target: np.ndarray


class BlockTerms(NamedTuple):
    """Entries to add up, by their flat places in a two-body block."""

    places: np.ndarray
    values: np.ndarray


class SampleBlock:
    """Some samples, which give one estimate of each property."""

    def __init__(self, samples: np.ndarray, log_psi: LogPsi) -> None:
        self._packed, self._log_psi = Packed.of(samples), log_psi
        self._n, self._logs = self._packed.n_orbitals, log_psi(self._packed)
        self._filling = samples.reshape(len(samples), 2, -1).swapaxes(0, 1) > 0
        self._filled = [_places(spin) for spin in self._filling]
        self._empty = [_places(~spin) for spin in self._filling]
        self._doubles: list[BlockTerms] = []
        self._singles = np.array([self._local_one_body(spin) for spin in range(2)])

    def one_body(self) -> np.ndarray:
        """``<p+ q>`` for alpha and for beta."""
        matrices = self._singles.mean(axis=1, dtype=float)
        matrices += self._filling.mean(axis=1)[:, None] * np.eye(self._n)
        return (matrices + matrices.swapaxes(1, 2)) / 2

    def spin_squared(self) -> float:
        """``<S- S+> + Sz (Sz + 1)``. With every term, a pure spin has no noise."""
        alpha, beta = self._filling
        row, p, q = np.nonzero((alpha & ~beta)[:, :, None] & (beta & ~alpha)[:, None])
        swaps = self._ratios(row, Moves(0, p, q), Moves(1, q, p)).sum()
        z = (self._filled[0].shape[1] - self._filled[1].shape[1]) / 2
        return float(((beta & ~alpha).sum() - swaps) / len(alpha) + z * (z + 1))

    def two_body(self, most_doubles: int) -> np.ndarray:
        """``<p+ r+ s q>`` as ``[spins, p, q, r, s]``, for aa, ab and bb.

        Of each sample's double excitations, `most_doubles` of each block are drawn.
        """
        n, pairs, count = self._n, ((0, 0), (0, 1), (1, 1)), len(self._logs)
        if not self._doubles:
            random = np.random.default_rng(self._packed.words.view(np.uint64).ravel())
            self._doubles = [self._drawn(x, most_doubles, random) for x in pairs]
        blocks = np.empty((3, n, n, n, n))
        every, filling = np.arange(n), self._filling.astype(float)
        singles = self._singles.reshape(2, count, n * n)
        for block, (first, second), terms in zip(blocks, pairs, self._doubles):
            total = np.bincount(*terms, n**4).astype(float).reshape(block.shape)
            watched = (singles[first].T @ filling[second]).reshape(n, n, n)
            total[:, :, every, every] += watched
            both = filling[first].T @ filling[second]
            if first == second:
                total[every[:, None], every[:, None], every, every] += both / 2
                total = total + total.transpose(2, 3, 0, 1)
                total = total - total.transpose(0, 3, 2, 1)
            else:
                total[every[:, None], every[:, None], every, every] += both
                watched = (filling[first].T @ singles[second]).reshape(n, n, n)
                total[every, every] += watched
            block[:] = (total + total.transpose(1, 0, 3, 2)) / (2 * count)
        return blocks

    def _local_one_body(self, spin: int) -> np.ndarray:
        """``[sample, p, q]``, off the diagonal."""
        filling = self._filling[spin]
        row, p, q = np.nonzero(~filling[:, :, None] & filling[:, None])
        terms = np.zeros((len(filling), self._n, self._n), np.float32)
        terms[row, p, q] = _bounded(self._ratios(row, Moves(spin, q, p)))
        return terms

    def _drawn(
        self, spins: tuple[int, int], most: int, random: np.random.Generator
    ) -> BlockTerms:
        """Evenly spaced double excitations, from a random offset for each sample."""
        i, j = _slots(self._filled, spins)
        a, b = _slots(self._empty, spins)
        count, width = len(self._logs), len(i) * len(a)
        taken = min(width, most)
        if not taken:
            return BlockTerms(np.zeros(0, np.int32), np.zeros(0))
        offsets = random.integers(width, size=(count, 1))
        chosen = (offsets + np.arange(taken) * width // taken) % width
        holes, particles = np.divmod(chosen.ravel(), len(a))
        row = np.arange(count).repeat(taken)
        one, other = (
            Moves(
                x, self._filled[x][row, old[holes]], self._empty[x][row, new[particles]]
            )
            for x, old, new in zip(spins, (i, j), (a, b))
        )
        places = np.ravel_multi_index(
            (one.target, one.source, other.target, other.source), (self._n,) * 4
        )
        values = _bounded(self._ratios(row, one, other)) * width / taken
        return BlockTerms(places.astype(np.int32), values)

    def _ratios(self, row: np.ndarray, *moves: Moves) -> np.ndarray:
        """``<y|moves|x> psi(y) / psi(x)``, for the samples ``x`` in `row`."""
        if not len(row):
            return np.zeros(0)
        words, passed = self._packed.words[row].view(np.uint64), np.zeros(len(row), int)
        for spin, source, target in moves:
            for orbital in (source, target):
                bit = ONE << orbital.astype(np.uint64)
                passed += np.bitwise_count(words[:, spin] & (bit - ONE))
                words[:, spin] ^= bit
        moved = Packed(words.view(np.int64), self._n, self._packed.dtype)
        ratios = np.exp(self._log_psi(moved) - self._logs[row]).real
        return np.where(passed & 1, -ratios, ratios)


def _places(mask: np.ndarray) -> np.ndarray:
    """``[sample, slot]``: the orbitals that are set, equally many in each row."""
    return np.nonzero(mask)[1].reshape(len(mask), mask[0].sum())


def _slots(places: list[np.ndarray], spins: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Every pair of slots, one for each of the two spins, once."""
    counts = [places[spin].shape[1] for spin in spins]
    if spins[0] == spins[1]:
        return np.triu_indices(counts[0], 1)
    return tuple(np.indices(counts).reshape(2, -1))


def _bounded(ratios: np.ndarray) -> np.ndarray:
    sizes = np.abs(ratios)
    doubled = np.where(sizes < 1 / LARGEST_RATIO, 2 * ratios, ratios)
    return np.where(sizes > LARGEST_RATIO, 0.0, doubled)
