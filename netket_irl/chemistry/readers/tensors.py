"""Integral tensors and their symmetries."""

from typing import Any

import numpy as np

from netket_irl.chemistry.readers.fcidump_rows import (
    MAX_IMAGINARY,
    MAX_VALUE,
    IntegralRows,
)
from netket_irl.errors import InputError, UnsupportedError

Symmetry = tuple[tuple[int, ...], ...]

SYMMETRIC: Symmetry = ((0, 1), (1, 0))
# Real values in complex orbitals.
FOURFOLD: Symmetry = ((0, 1, 2, 3), (2, 3, 0, 1), (1, 0, 3, 2), (3, 2, 1, 0))
# Real orbitals that differ between the two electrons.
WITHIN_PAIRS: Symmetry = ((0, 1, 2, 3), (1, 0, 2, 3), (0, 1, 3, 2), (1, 0, 3, 2))
EIGHTFOLD: Symmetry = WITHIN_PAIRS + tuple(p[2:] + p[:2] for p in WITHIN_PAIRS)

# Writers drop integrals below about 1e-8, so no check can be much tighter.
MIN_TOLERANCE = 1e-7
# What rounding to eight digits can add up to in a transformed integral.
MAX_TOLERANCE = 1e-5
# Enough values to tell how many digits a file prints.
_N_SAMPLED = 500


class Contradiction(InputError):
    """Two lines give different values to integrals that must be equal."""

    finding = ""


def fill(rows: IntegralRows, n: int, symmetry: Symmetry) -> np.ndarray:
    """Build a tensor from listed values, averaging those that symmetry equates."""
    shape = (n,) * len(symmetry[0])
    indices = rows.indices.T - 1
    orbit = np.full(len(rows), n**4)
    for order in symmetry:
        flat = np.ravel_multi_index(tuple(indices[list(order)]), shape)
        orbit = np.minimum(orbit, flat)
    _, first, group = np.unique(orbit, return_index=True, return_inverse=True)
    deviation = np.abs(rows.values - rows.values[first[group]])
    if (deviation > MAX_TOLERANCE).any():
        later = np.argmax(deviation > MAX_TOLERANCE)
        earlier = first[group[later]]
        finding = (
            f"Lines {rows.lines[earlier]} and {rows.lines[later]} give "
            f"{rows.values[earlier]} and {rows.values[later]} for integrals that are "
            "equal in real orbitals."
        )
        error = Contradiction(
            f"{finding} Correct one; non-Hermitian integrals are not supported."
        )
        error.finding = finding
        raise error
    values = np.bincount(group, rows.values) / np.bincount(group)
    tensor = np.zeros(shape)
    for order in symmetry:
        tensor[tuple(indices[list(order)][:, first])] = values
    return tensor


def real_array(values: Any, name: str) -> np.ndarray:
    """Finite numbers in double precision, whose imaginary parts are only rounding."""
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Correct it.") from None
    if array.dtype.kind not in "iufc" or not (np.abs(array) < MAX_VALUE).all():
        raise InputError(f"{name} must hold finite numbers only. Compute it again.")
    if np.iscomplexobj(array) and (size := abs(array.imag).max()) > MAX_IMAGINARY:
        raise UnsupportedError(
            f"{name} is complex, with imaginary parts up to {size:.1e}, and only "
            "real integrals are supported. Use real orbitals."
        )
    return np.asarray(array.real, float)


def tolerance_of(values: np.ndarray) -> float:
    """Return how far checks on these values may miss, given their printed digits."""
    sample = values[:: len(values) // _N_SAMPLED + 1].tolist()
    for digits in range(8, 11):
        if all(x in (round(x, digits), float(f"{x:.{digits}e}")) for x in sample):
            return MAX_TOLERANCE * 10.0 ** (8 - digits)
    return MIN_TOLERANCE


def largest_difference(first: np.ndarray, second: np.ndarray) -> float:
    """Return ``max |first - second|``, a slice at a time to spare memory."""
    return max(float(np.abs(a - b).max()) for a, b in zip(first, second))


def is_eightfold(two_body: np.ndarray, tolerance: float) -> bool:
    """Tell whether ``(pq|rs)`` has the symmetries of real orbitals."""
    return all(
        largest_difference(two_body, two_body.transpose(order)) <= tolerance
        for order in ((1, 0, 2, 3), (2, 3, 0, 1))
    )


def symmetrized(two_body: np.ndarray) -> np.ndarray:
    """Make the eight symmetries exact."""
    for order in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        two_body = two_body + two_body.transpose(order)
    return np.ascontiguousarray(two_body / 8)


def rotated(two_body: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Transform ``(pq|rs)``: the first pair by ``left``, the second by ``right``."""
    for matrix in (left.conj(), left, right.conj(), right):
        two_body = np.tensordot(two_body, matrix, (0, 0))
    return two_body


def numberings(
    orbsym: list[int] | None, one_body: np.ndarray, two_body: np.ndarray
) -> dict[int, tuple[int, ...]]:
    """XOR labels that the integrals obey, by first number: Molpro's 1, PySCF's 0."""
    if orbsym is None or len(orbsym) != len(one_body) or min(orbsym) < 0:
        return {}
    stated = np.array(orbsym)
    # PySCF's label for a linear molecule ends in that of the D2h subgroup.
    return {
        first: tuple(labels.tolist())
        for first, labels in ((1, stated - 1), (0, stated % 10))
        if labels.min() >= 0 and labels.max() < 8
        if obey_labels(one_body, two_body, labels)
    }


def obey_labels(one_body: np.ndarray, two_body: np.ndarray, labels: np.ndarray) -> bool:
    """Tell whether every integral whose labels do not cancel under XOR vanishes."""
    pairs = labels[:, None] ^ labels
    if (np.abs(one_body[pairs != 0]) > MIN_TOLERANCE).any():
        return False
    return not any(
        (np.abs(block[row[:, None, None] != pairs]) > MIN_TOLERANCE).any()
        for row, block in zip(pairs, two_body)
    )


def consistent_signs(products: np.ndarray) -> np.ndarray:
    """Find signs with ``s[p] s[q] = sign(products[p, q])``, largest entries first."""
    signs = np.zeros(len(products))
    signs[0] = 1
    for _ in range(len(products) - 1):
        known, unknown = np.flatnonzero(signs), np.flatnonzero(signs == 0)
        links = products[np.ix_(known, unknown)]
        p, q = np.unravel_index(np.abs(links).argmax(), links.shape)
        signs[unknown[q]] = signs[known[p]] * (-1 if links[p, q] < 0 else 1)
    return signs
