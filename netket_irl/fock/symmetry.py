"""Orbital irreps, checked against the integrals or found from them.

An irrep is a label below 8, and labels combine by XOR. Each mask of label bits is
one sign symmetry: the orbitals with an odd number of those bits change sign.
"""

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.sector import N_IRREPS

# Relative to the largest two-body integral. The energy lost is second order.
ROUNDING = 2e-13  # what a transformation of the integrals leaves of a zero
EXACT = 1e-9  # what a converged mean field leaves of one
HARMLESS = 1e-7  # its square is below the rounding of an energy
NEARLY = 1e-2  # coordinates typed with three decimals stay below this


def breaking(integrals: Integrals, irreps: tuple[int, ...]) -> np.ndarray:
    """For each product of irreps, the relative size of its largest integral.

    Entry 0, for the integrals that the symmetry allows, is zero.
    """
    labels = np.array(irreps, np.int8)
    pairs = labels[:, None] ^ labels
    largest = np.zeros(N_IRREPS)
    for products, values in (
        (pairs, integrals.one_body),
        (pairs[:, :, None, None] ^ pairs, integrals.two_body),
    ):
        np.maximum.at(largest, products.ravel(), np.abs(values).ravel())
    largest[0] = 0
    return largest / _unit(integrals)


def holds(integrals: Integrals, irreps: tuple[int, ...]) -> bool:
    """Whether keeping to one irrep of these labels loses no measurable energy."""
    return not irreps or bool(breaking(integrals, irreps).max() <= HARMLESS)


def obeyed(
    integrals: Integrals, irreps: tuple[int, ...], tolerance: float
) -> tuple[int, ...]:
    """Labels for the largest subgroup that the integrals obey within `tolerance`."""
    broken = np.flatnonzero(breaking(integrals, irreps) > tolerance)
    generators: list[int] = []
    span = {0}
    for mask in (1, 2, 4, 3, 5, 6, 7):
        if mask not in span and not (np.bitwise_count(broken & mask) & 1).any():
            generators.append(mask)
            span |= {member ^ mask for member in span}
    return tuple(
        sum(((label & g).bit_count() & 1) << bit for bit, g in enumerate(generators))
        for label in irreps
    )


def discover(integrals: Integrals) -> tuple[int, ...]:
    """Labels for up to three sign symmetries that the integrals obey exactly."""
    bits = determinants.orbital_bits(integrals.n_orbitals)
    pairs = bits[:, None] ^ bits
    floor = EXACT * _unit(integrals)
    # Each integral must hold an even number of the orbitals that change sign.
    rules = np.union1d(
        pairs[np.abs(integrals.one_body) > floor],
        (pairs[:, :, None, None] ^ pairs)[np.abs(integrals.two_body) > floor],
    )
    # Changing every sign is no symmetry of its own, so orbital 0 keeps its sign.
    symmetries = bits[1:].tolist()
    while symmetries:
        odd = np.bitwise_count(rules[:, None] & np.array(symmetries, bits.dtype)) & 1
        if not odd.any():
            break
        violators = np.flatnonzero(odd[odd.any(axis=1).argmax()])
        pivot = symmetries[violators[0]]
        for index in violators:
            symmetries[index] ^= pivot
        symmetries.remove(0)
    return tuple(
        sum((mask >> p & 1) << bit for bit, mask in enumerate(symmetries[:3]))
        for p in range(integrals.n_orbitals)
    )


def _unit(integrals: Integrals) -> float:
    largest = np.abs(integrals.two_body).max()
    return float(min(largest, 1.0) or np.abs(integrals.one_body).max() or 1.0)


def eigh_by_irrep(matrix: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rising eigenvalues, eigenvectors that each keep to one label, and the labels."""
    values, vectors = np.zeros(len(labels)), np.zeros_like(matrix)
    for label in np.unique(labels):
        own = np.ix_(labels == label, labels == label)
        values[labels == label], vectors[own] = np.linalg.eigh(matrix[own])
    # Rounded, so that a degenerate set is ordered by its labels.
    order = np.lexsort((labels, values.round(10)))
    return values[order], vectors[:, order], labels[order]
