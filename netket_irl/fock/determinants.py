"""Determinants as 64-bit keys: alpha orbital ``p`` is bit ``p``, beta bit ``32 + p``.

A key stands for its creation operators in bit order, which is NetKet's order and,
up to one overall sign, PySCF's. An *outcome* is one orbital's filling: 0 for empty,
1 for alpha, 2 for beta and 3 for both.
"""

import numpy as np

BETA = 32
STRING = (1 << BETA) - 1


def from_strings(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Keys from alpha and beta bit strings."""
    return np.asarray(alpha, np.int64) | (np.asarray(beta, np.int64) << BETA)


def to_strings(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The alpha and beta bit strings."""
    return keys & STRING, (keys >> BETA) & STRING


def flipped(keys: np.ndarray) -> np.ndarray:
    """The determinants with alpha and beta exchanged."""
    alpha, beta = to_strings(keys)
    return from_strings(beta, alpha)


def from_outcomes(outcomes: np.ndarray) -> np.ndarray:
    """Keys from outcomes of shape ``(determinants, orbitals)``."""
    bits = np.int64(1) << np.arange(outcomes.shape[-1], dtype=np.int64)
    return from_strings((outcomes & 1) @ bits, (outcomes >> 1) @ bits)


def to_outcomes(keys: np.ndarray, n_orbitals: int) -> np.ndarray:
    """Outcomes of shape ``(determinants, orbitals)``."""
    octets = np.ascontiguousarray(keys, "<i8").reshape(-1, 1).view(np.uint8)
    bits = np.unpackbits(octets, axis=1, bitorder="little").view(np.int8)
    return bits[:, :n_orbitals] + 2 * bits[:, BETA : BETA + n_orbitals]


def to_occupations(keys: np.ndarray, n_orbitals: int, spinful: bool) -> np.ndarray:
    """NetKet configurations, with alpha as the first block."""
    outcomes = to_outcomes(keys, n_orbitals)
    return np.hstack([outcomes & 1, outcomes >> 1]) if spinful else outcomes


def from_occupations(occupations: np.ndarray, n_orbitals: int) -> np.ndarray:
    """Keys from NetKet configurations."""
    outcomes = occupations[..., :n_orbitals].astype(np.int8)
    if occupations.shape[-1] > n_orbitals:
        outcomes += 2 * occupations[..., n_orbitals:].astype(np.int8)
    return from_outcomes(outcomes)


def find(sorted_keys: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where `keys` stand in `sorted_keys`, and whether they do."""
    position = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return position, sorted_keys[position] == keys
