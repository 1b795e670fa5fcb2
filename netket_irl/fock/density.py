"""Spin-summed density matrices of a vector on determinants."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy.sparse

from netket_irl.fock.determinants import BETA


def _gram_after_removal(
    keys: np.ndarray, vector: np.ndarray, removals: Sequence[tuple[int, ...]]
) -> np.ndarray:
    """Overlaps of the vectors left by each sequence of annihilation operators."""
    remains, values, columns = [], [], []
    for column, bits in enumerate(removals):
        left, value = keys, vector
        for bit in bits:
            mask = np.int64(1) << bit
            occupied = left & mask != 0
            left, value = left[occupied] ^ mask, value[occupied]
            below = left & ~(np.int64(-1) << bit)
            value = np.where(np.bitwise_count(below.view(np.uint64)) & 1, -value, value)
        remains.append(left)
        values.append(value)
        columns.append(np.full(len(left), column, np.int32))
    distinct, rows = np.unique(np.concatenate(remains), return_inverse=True)
    removed = scipy.sparse.csr_array(
        (np.concatenate(values), (rows, np.concatenate(columns))),
        shape=(len(distinct), len(removals)),
    )
    return (removed.T @ removed).toarray()


def one_body_density(keys: np.ndarray, vector: np.ndarray, n: int) -> np.ndarray:
    """``<p+ q>`` for alpha and for beta, of shape ``(2, n, n)``."""
    removals = [[(spin + p,) for p in range(n)] for spin in (0, BETA)]
    return np.array([_gram_after_removal(keys, vector, bits) for bits in removals])


def two_body_density(keys: np.ndarray, vector: np.ndarray, n: int) -> np.ndarray:
    """``<p+ r+ s q>`` summed over spins, indexed ``[p, q, r, s]`` as in PySCF."""

    def block(first: int, second: int) -> np.ndarray:
        pairs = [(first + q, second + s) for q, s in product(range(n), repeat=2)]
        overlaps = _gram_after_removal(keys, vector, pairs)
        return overlaps.reshape(n, n, n, n).transpose(0, 2, 1, 3)

    mixed = block(0, BETA)
    return block(0, 0) + block(BETA, BETA) + mixed + mixed.transpose(2, 3, 0, 1)
