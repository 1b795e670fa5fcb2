"""A state as PySCF stores it: amplitudes by alpha string and beta string."""

from collections.abc import Callable
from itertools import combinations
from math import comb, prod

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.threads import chunks
from netket_irl.limits import require_memory

# Determinants listed at a time: tens of megabytes, and few calls.
BATCH = 1 << 18
# The array, a rotated copy, and the rows that one rotation mixes.
WORKING_COPIES = 3


def shape_of(n_orbitals: int, n_electrons: tuple[int, int]) -> tuple[int, int]:
    """The numbers of alpha and of beta strings."""
    return comb(n_orbitals, n_electrons[0]), comb(n_orbitals, n_electrons[1])


def tabulated(
    amplitudes: Callable[[np.ndarray], np.ndarray],
    n_orbitals: int,
    n_electrons: tuple[int, int],
) -> np.ndarray:
    """The array of a function of determinants, if it fits in memory."""
    shape = shape_of(n_orbitals, n_electrons)
    require_memory(
        8 * WORKING_COPIES * prod(shape) + n_orbitals * sum(shape),
        f"A CI array of {shape[0]} by {shape[1]} determinants",
        "Use the density matrices, which need none, MC-PDFT in place of NEVPT2, or a "
        "smaller active space.",
    )
    array = np.empty(prod(shape))
    alpha, beta = (_strings(n_orbitals, count) for count in n_electrons)
    for part in chunks(len(array), BATCH):
        row, column = np.divmod(np.arange(part.start, part.stop), len(beta))
        array[part] = amplitudes(
            determinants.from_outcomes(alpha[row] + 2 * beta[column])
        )
    return array.reshape(shape)


def keys_at(
    positions: np.ndarray, n_orbitals: int, n_electrons: tuple[int, int]
) -> np.ndarray:
    """The determinants at these positions of the flattened array."""
    alpha, beta = (_strings(n_orbitals, count) for count in n_electrons)
    row, column = np.divmod(positions, len(beta))
    return determinants.from_outcomes(alpha[row] + 2 * beta[column])


def strings_of(n_orbitals: int, count: int) -> np.ndarray:
    """Those of the rows or of the columns, for a spin with `count` electrons."""
    keys = determinants.from_outcomes(_strings(n_orbitals, count))
    return determinants.to_strings(keys)[0]


def rotated(
    array: np.ndarray, n_electrons: tuple[int, int], rotation: np.ndarray
) -> np.ndarray:
    """The same state in other orbitals, over which `rotation` has the present ones.

    The orthogonal matrix is factored into rotations of neighbouring orbitals. Each
    mixes pairs of strings, with no fermionic sign since nothing lies in between.
    """
    n = len(rotation)
    remainder, turns = np.array(rotation.T, float), []
    for column in range(n - 1):
        for p in reversed(range(column, n - 1)):
            upper, lower = remainder[p : p + 2, column]
            if lower:
                cos, sin = np.array([upper, lower]) / np.hypot(upper, lower)
                remainder[p : p + 2] = [[cos, sin], [-sin, cos]] @ remainder[p : p + 2]
                turns.append((p, cos, sin))
    reversed_orbitals = np.diag(remainder) < 0
    for count in n_electrons:
        filled, array = _strings(n, count), np.array(array, float, order="C")
        for p, cos, sin in turns:
            # Moving an electron from p to p + 1 keeps these strings in their order.
            low, high = filled[:, p] > filled[:, p + 1], filled[:, p] < filled[:, p + 1]
            first, second = array[low], array[high]
            array[low] = cos * first + sin * second
            array[high] = cos * second - sin * first
        array[filled[:, reversed_orbitals].sum(axis=1) % 2 == 1] *= -1
        array = array.T
    return np.ascontiguousarray(array)


def _strings(n_orbitals: int, count: int) -> np.ndarray:
    """The occupations of every string, in the rising order of their bit patterns."""
    size = comb(n_orbitals, count)
    filled = np.zeros((size, n_orbitals), np.int8)
    falling = combinations(reversed(range(n_orbitals)), count)
    orbitals = np.fromiter((p for string in falling for p in string), np.int8)
    np.put_along_axis(filled, orbitals.reshape(size, count)[::-1], 1, axis=1)
    return filled
