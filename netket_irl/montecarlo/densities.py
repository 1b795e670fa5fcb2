"""The one-body matrix and the total spin of any state of fermions, from its samples."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

# A rare sample beside a common neighbour gives a huge term too seldom for an error bar
# to see it. Beyond this ratio of amplitudes, the pair counts twice from the other side.
LARGEST_RATIO = 4.0


class WideBlock:
    """Some samples, which give one estimate of each property.

    They may have any number of sites, one spin or two, and complex amplitudes.
    """

    def __init__(self, samples: np.ndarray, log_psi: Callable, n_sites: int) -> None:
        self._filled = samples.reshape(len(samples), -1, n_sites) > 0
        self._log_psi = log_psi

    def one_body(self) -> np.ndarray:
        """``<p+ q>`` for each spin."""
        return self._one_body

    def spin_squared(self) -> float:
        """``<S- S+> + Sz (Sz + 1)``; 0 without spin."""
        if self._filled.shape[1] == 1:
            return 0.0
        n, total = self._filled.shape[2], 0.0
        for alpha, beta in self._filled:
            p, q = np.nonzero(np.outer(alpha & ~beta, beta & ~alpha))
            swaps = self._ratios(np.r_[alpha, beta], p, q, q + n, p + n)
            total += (beta & ~alpha).sum() - swaps.real.sum()
        z = (alpha.sum() - beta.sum()) / 2
        return float(total / len(self._filled) + z * (z + 1))

    @cached_property
    def _one_body(self) -> np.ndarray:
        count, n_spins, n = self._filled.shape
        sums = np.zeros((n_spins, n, n), complex)
        for filled in self._filled:
            spin, p, q = np.nonzero(filled[:, :, None] > filled[:, None])
            ratios = self._ratios(filled.ravel(), p + n * spin, q + n * spin)
            sizes = abs(ratios) / LARGEST_RATIO
            sums[spin, p, q] += (
                ratios * (sizes <= 1) * (1 + (sizes * LARGEST_RATIO**2 < 1))
            )
        sums += self._filled.sum(axis=0)[:, None] * np.eye(n)
        return (sums + sums.conj().swapaxes(1, 2)) / (2 * count)

    def _ratios(self, x: np.ndarray, *flips: np.ndarray) -> np.ndarray:
        """``psi(y) / psi(x)`` with the sign of flipping these modes of `x` in turn."""
        moved, rows = np.tile(x, (1 + len(flips[0]), 1)), np.arange(len(flips[0]))
        below, passed = np.cumsum(x) - x, np.zeros(len(rows), int)
        for done, modes in enumerate(flips):
            moved[1 + rows, modes] ^= True
            passed += below[modes] + sum(earlier < modes for earlier in flips[:done])
        logs = self._log_psi(moved.view(np.int8))
        return np.exp(logs[1:] - logs[0]) * (1 - 2 * (passed & 1))
