"""The reduced density matrix of two orbitals, from a vector or from samples.

It is indexed ``[a, b, a', b']``, where ``a`` and ``b`` say which of the two orbitals
hold an alpha and a beta electron: 0 for none, 1 the first, 2 the second and 3 both.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse

from netket_irl.fock import determinants
from netket_irl.limits import require_memory
from netket_irl.properties.ratios import signed_ratios

# The elements that keep one spin's number of electrons.
ELEMENTS = ((0, 0), (1, 1), (2, 2), (3, 3), (1, 2), (2, 1))
# From the overlaps of states that have lost those electrons, to the elements above.
EXCLUSION = np.eye(6)
EXCLUSION[0, 1:4], EXCLUSION[1:3, 3] = (-1, -1, 1), -1
# A coefficient of an orbital below this is the rounding of an eigensolver.
NEGLIGIBLE = 1e-9
# For an entry of a sparse matrix, with the copies that a product holds.
BYTES_PER_ENTRY = 48


class _Annihilators:
    """Takes electrons of one spin out of any orbitals, on a list of strings."""

    def __init__(self, strings: np.ndarray, n_orbitals: int) -> None:
        self._size, self._steps = len(strings), []
        bits = determinants.orbital_bits(n_orbitals)
        for _ in range(2):
            column, orbital = np.nonzero(strings[:, None] & bits)
            own, bit = strings[column], bits[orbital]
            signs = 1.0 - 2 * (np.bitwise_count(own & (bit - 1)) % 2)
            fewer, row = np.unique(own ^ bit, return_inverse=True)
            self._steps.append(
                (row, column, orbital, signs, (len(fewer), len(strings)))
            )
            strings = fewer

    def _step(self, depth: int, coefficients: np.ndarray) -> scipy.sparse.csr_array:
        row, column, orbital, signs, shape = self._steps[depth]
        values = signs * coefficients[orbital]
        kept = abs(values) > NEGLIGIBLE
        return scipy.sparse.csr_array((values[kept], (row[kept], column[kept])), shape)

    def of(self, first: np.ndarray, second: np.ndarray) -> list[scipy.sparse.csr_array]:
        """Out of neither orbital, the first, the second, and both."""
        singles = self._step(0, first), self._step(0, second)
        both = self._step(1, second) @ singles[0]
        matrices = scipy.sparse.eye_array(self._size, format="csr"), *singles, both
        return list(matrices)


class VectorPairs:
    """A normalised real state, as `matrix` over its `alpha` and `beta` strings."""

    def __init__(
        self, matrix: Any, alpha: np.ndarray, beta: np.ndarray, n: int
    ) -> None:
        self._matrix, self._spins = matrix, [_Annihilators(x, n) for x in (alpha, beta)]

    @classmethod
    def of_keys(cls, keys: np.ndarray, vector: np.ndarray, n: int) -> "VectorPairs":
        """From a list of determinants."""
        (alpha, rows), (beta, columns) = (
            np.unique(x, return_inverse=True) for x in determinants.to_strings(keys)
        )
        return cls(scipy.sparse.csr_array((vector, (rows, columns))), alpha, beta, n)

    def density(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """That of two orthonormal orbitals, given over the state's own."""
        alpha, beta = (spin.of(first, second) for spin in self._spins)
        if scipy.sparse.issparse(self._matrix):
            spread = np.prod([x[3].nnz / x[3].shape[1] for x in (alpha, beta)])
            most = min(spread * self._matrix.nnz, alpha[3].shape[0] * beta[3].shape[0])
            require_memory(
                BYTES_PER_ENTRY * most,
                "The mutual information in these orbitals",
                "Solve for a looser accuracy, or use orbital_entropies.",
            )
        else:
            alpha, beta = map(_without_empty_rows, (alpha, beta))
        halves = [(x @ self._matrix).T for x in alpha]
        left = [[y @ half for y in beta] for half in halves]
        overlaps = [
            [_overlap(left[a][b], left[c][d]) for b, d in ELEMENTS] for a, c in ELEMENTS
        ]
        values, density = EXCLUSION @ overlaps @ EXCLUSION.T, np.zeros((4,) * 4)
        for ((a, c), (b, d)), value in zip(product(ELEMENTS, repeat=2), values.flat):
            density[a, b, c, d] = value
        return density


def _without_empty_rows(matrices: list[Any]) -> list[Any]:
    """The two single removals are compared with each other, so they keep the same."""
    same, first, second, both = matrices
    used = np.flatnonzero(np.diff(first.indptr) + np.diff(second.indptr))
    return [same, first[used], second[used], both[np.flatnonzero(np.diff(both.indptr))]]


def _overlap(left: Any, right: Any) -> float:
    if not scipy.sparse.issparse(left):
        return float(np.vdot(left, right))
    return float(left.data @ left.data if left is right else (left * right).sum())


def sampled_densities(
    x: np.ndarray, logs: np.ndarray, log_psi: Callable, p: int, q: int
) -> np.ndarray:
    """One for each estimate of ``x[estimate, sample, spin, site]``, with ``p < q``."""
    (count, length, n_spins, n), flat = x.shape, x.reshape(-1, *x.shape[2:])
    local = np.zeros((len(flat), 2), int)
    local[:, :n_spins] = flat[:, :, p] + 2 * flat[:, :, q]
    densities = np.zeros((count, *(4,) * 4), complex)
    for spins in map(list, [(), (0,), (1,), (0, 1)][: 2**n_spins]):
        (rows,) = np.nonzero(np.isin(local[:, spins], (1, 2)).all(axis=1))
        other, values, flips = local[rows], np.ones(len(rows)), []
        for spin in spins:
            source = np.where(other[:, spin] == 1, p, q)
            flips += [n * spin + source, n * spin + p + q - source]
            other[:, spin] ^= 3
        if spins:
            given = flat.reshape(len(flat), -1), logs.ravel(), rows
            values = signed_ratios(log_psi, *given, *flips)
        np.add.at(
            densities, (rows // length, *other.T, *local[rows].T), values / length
        )
    return densities
