"""Density matrices and the total spin of a state, from samples of its square.

An element is the mean of ``<y|O|x> psi(y) / psi(x)`` over samples ``x``. A rare ``x``
beside a common ``y`` would give a huge term too seldom for any error bar to see it.
The matrices are Hermitian, so such a pair is counted twice from ``y`` instead.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netket_irl.fock.packed import Packed
from netket_irl.properties.ratios import signed_ratios

# The largest ratio of amplitudes that is used. Below it, the noise of the terms still
# cancels in the energy, as it does in a local energy.
LARGEST_RATIO = 4.0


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
    """Some samples on `n` sites, which give one estimate of each property."""

    def __init__(self, samples: np.ndarray, log_psi: Callable, n: int) -> None:
        self._samples, self._log_psi, self._n = samples, log_psi, n
        self._logs = log_psi(samples)
        self._filling = samples.reshape(len(samples), -1, n).swapaxes(0, 1) > 0
        self._filled = [_places(spin) for spin in self._filling]
        self._empty = [_places(~spin) for spin in self._filling]
        self._doubles: list[BlockTerms] = []

    def one_body(self) -> np.ndarray:
        """``<p+ q>`` for each spin."""
        matrices = self._singles.mean(axis=1, dtype=complex)
        matrices += self._filling.mean(axis=1)[:, None] * np.eye(self._n)
        return (matrices + matrices.conj().swapaxes(1, 2)) / 2

    def spin_squared(self) -> float:
        """``<S- S+> + Sz (Sz + 1)``. With every term, a pure spin has no noise."""
        if len(self._filling) == 1:
            return 0.0
        alpha, beta = self._filling
        row, p, q = np.nonzero((alpha & ~beta)[:, :, None] & (beta & ~alpha)[:, None])
        swaps = self._ratios(row, Moves(0, p, q), Moves(1, q, p)).real.sum()
        z = (self._filled[0].shape[1] - self._filled[1].shape[1]) / 2
        return float(((beta & ~alpha).sum() - swaps) / len(alpha) + z * (z + 1))

    def two_body(self, most_doubles: int) -> np.ndarray:
        """``<p+ r+ s q>`` of a real state as ``[spins, p, q, r, s]``: aa, ab and bb.

        Of each sample's double excitations, `most_doubles` of each block are drawn.
        """
        n, pairs, count = self._n, ((0, 0), (0, 1), (1, 1)), len(self._logs)
        if not self._doubles:
            random = np.random.default_rng(
                Packed.of(self._samples).words.view(np.uint64).ravel()
            )
            self._doubles = [self._drawn(x, most_doubles, random) for x in pairs]
        blocks = np.empty((3, n, n, n, n))
        every, filling = np.arange(n), self._filling.astype(float)
        singles = self._singles.real.reshape(2, count, n * n)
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

    @cached_property
    def _singles(self) -> np.ndarray:
        """``[spin, sample, p, q]``: the local values of ``p+ q``, off the diagonal."""
        terms = np.zeros((*self._filling.shape, self._n), np.complex64)
        for spin, filling in enumerate(self._filling):
            row, p, q = np.nonzero(~filling[:, :, None] & filling[:, None])
            terms[spin, row, p, q] = _bounded(
                self._ratios(row, Moves(spin, q, p)).conj()
            )
        # Half the memory, and signs leave only rounding in the imaginary part.
        is_real = abs(terms.imag).max() < 1e-6
        return terms.real.copy() if is_real else terms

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
        values = _bounded(self._ratios(row, one, other).real) * width / taken
        return BlockTerms(places.astype(np.int32), values)

    def _ratios(self, row: np.ndarray, *moves: Moves) -> np.ndarray:
        flips = [
            x.spin * self._n + site for x in moves for site in (x.source, x.target)
        ]
        return signed_ratios(self._log_psi, self._samples, self._logs, row, *flips)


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
