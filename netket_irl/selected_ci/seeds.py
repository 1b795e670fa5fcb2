"""Determinants to start a search from: the lowest, and low ones far from those."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import diagonal
from netket_irl.fock.sector import Sector

Moves = Callable[[np.ndarray, int], np.ndarray]
# Determinants of each irrep that the search keeps, and how many times as many it gives.
BEAM, SEEDS_PER_BEAM = 24, 8
# Descents from random determinants, and the most distant starts that are kept.
N_DESCENTS, MOST_DISTANT = 12, 3
# Second order sees determinants that lie within this many moved electrons.
IN_SIGHT = 2


def lowest(integrals: Integrals, sector: Sector) -> np.ndarray:
    """The lowest determinants of every irrep, by a beam search over single moves."""
    by_level = np.argsort(np.diag(integrals.one_body), kind="stable")
    beam = _filled(sector, by_level, by_level)
    for _ in range(2 * sector.n_orbitals):
        keys = _with_moves(integrals, beam)
        irreps = sector.irreps_of(keys)
        by_irrep = [keys[irreps == irrep] for irrep in np.unique(irreps)]
        previous, beam = beam, np.concatenate([own[:BEAM] for own in by_irrep])
        if np.array_equal(previous, beam):
            break
    return np.concatenate([own[: SEEDS_PER_BEAM * BEAM] for own in by_irrep])


def _distant(integrals: Integrals, sector: Sector, low: np.ndarray) -> list[np.ndarray]:
    """Groups of determinants that may belong to other phases than the `low` ones.

    Exchange puts open shells first, though bonds may gain more in the end, so one
    group is of closed shells. The others lie around local minima of the energy, as
    the second of two density waves does.
    """
    n, random = sector.n_orbitals, np.random.default_rng(0)
    best = low[np.argmin(diagonal(integrals, low), keepdims=True)]
    levels = np.diag(integrals.one_body)
    fullest, by_level = (
        np.lexsort((levels, -_charges(best, n)[0])),
        np.argsort(levels, kind="stable"),
    )
    paired = _descended(integrals, _filled(sector, fullest, fullest), _pair_moves)
    # The spins take turns, so that as many orbitals as can be hold one electron.
    turns = [np.lexsort((np.arange(n), np.arange(n) % 2 != x)) for x in range(2)]
    orders = [
        (by_level[turns[0]], by_level[turns[1]]),
        (fullest[::-1], fullest[::-1]),
        *((random.permutation(n), random.permutation(n)) for _ in range(N_DESCENTS)),
    ]
    minima = np.concatenate(
        [_descended(integrals, _filled(sector, *x), _single_moves) for x in orders]
    )
    minima[1:] = minima[1:][np.argsort(diagonal(integrals, minima[1:]), kind="stable")]
    chosen = best
    for key in np.append(paired, minima)[:, None]:
        moved = np.abs(_charges(chosen, n) - _charges(key, n)).sum(axis=1) / 2
        if moved.min() > IN_SIGHT and len(chosen) <= MOST_DISTANT:
            chosen = np.append(chosen, key)
    return [_with_moves(integrals, key) for key in chosen[1:, None]]


def _filled(sector: Sector, *orders: np.ndarray) -> np.ndarray:
    """The determinant with each spin's electrons in the first orbitals of its order."""
    bits = determinants.orbital_bits(sector.n_orbitals)
    alpha, beta = (
        np.bitwise_or.reduce(bits[order[:count]], keepdims=True)
        for order, count in zip(orders, sector.n_particles)
    )
    return determinants.from_strings(alpha, beta, sector.n_orbitals)


def _charges(keys: np.ndarray, n: int) -> np.ndarray:
    return np.bitwise_count(determinants.to_outcomes(keys, n)).astype(int)


def _swaps(n: int) -> np.ndarray:
    bits, (first, second) = determinants.orbital_bits(n), np.triu_indices(n, 1)
    return bits[first] | bits[second]


def _single_moves(keys: np.ndarray, n: int) -> np.ndarray:
    reached, strings, swaps = [], determinants.to_strings(keys), _swaps(n)
    for spin in range(2):
        row, swap = np.nonzero(np.bitwise_count(strings[spin][:, None] & swaps) == 1)
        moved = [own[row] for own in strings]
        moved[spin] ^= swaps[swap]
        reached.append(determinants.from_strings(moved[0], moved[1], n))
    return np.concatenate(reached)


def _pair_moves(key: np.ndarray, n: int) -> np.ndarray:
    """One determinant with the fillings of any two orbitals exchanged."""
    swaps = _swaps(n)
    alpha, beta = (
        np.where(np.bitwise_count(own & swaps) == 1, own ^ swaps, own)
        for own in determinants.to_strings(key)
    )
    return determinants.from_strings(alpha, beta, n)


def _with_moves(
    integrals: Integrals, keys: np.ndarray, moves: Moves = _single_moves
) -> np.ndarray:
    """These determinants and all that one move reaches, the lowest first."""
    keys = determinants.distinct(np.append(keys, moves(keys, integrals.n_orbitals)))
    return keys[np.argsort(diagonal(integrals, keys), kind="stable")]


def _descended(integrals: Integrals, key: np.ndarray, moves: Moves) -> np.ndarray:
    while (lower := _with_moves(integrals, key, moves)[:1]) != key:
        key = lower
    return key


def groups(
    integrals: Integrals, sector: Sector, total_spin: int | None
) -> list[np.ndarray]:
    """The lowest determinants, then each distant group, with room for a pinned spin."""
    n_alpha, n_beta = sector.n_particles
    most = (n_alpha + n_beta + total_spin) // 2 if total_spin else n_alpha
    aligned = replace(sector, n_particles=(most, n_alpha + n_beta - most))
    low = lowest(integrals, aligned)
    found = []
    for keys in (low, *_distant(integrals, aligned, low)):
        alpha, beta = determinants.to_strings(keys)
        for _ in range(most - n_alpha):
            unpaired = alpha & ~beta
            first = unpaired & ~(unpaired - np.uint64(1))
            alpha, beta = alpha ^ first, beta | first
        found.append(determinants.from_strings(alpha, beta, sector.n_orbitals))
    return found
