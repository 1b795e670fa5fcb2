"""Grows a set of determinants towards the ones that lower the energy most."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from netket_irl.fock import determinants, kernels
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import SetMatrix, diagonal, hash_table
from netket_irl.fock.sector import Sector
from netket_irl.fock.threads import chunks, threaded_map
from netket_irl.selected_ci.eigenstates import (
    VANISHING,
    Constraints,
    Projector,
    RitzPair,
    SparseState,
    lowest_state_scaled,
    nearest_state,
)

# Terms of H psi generated for each determinant that is to be chosen. Fewer would
# miss those whose gain comes from many small terms.
TERMS_PER_CHOICE = 40
# The most terms held at once, at about 70 bytes each.
TERMS_AT_ONCE = 12_000_000
# Rows in one thread's task.
TASK = 512
# The most that a set grows in one round. First-order theory sees only its neighbours.
GROWTH = 5
# The residual of a round that only guides the next selection.
GUIDING_TOLERANCE = 1e-4
# A determinant above this amplitude always stays.
LEADING = 1e-2
# Rows that stand for all when terms are counted, and halvings in the search that
# follows. Both need only be rough, since the count is.
TYPICAL_ROWS, BISECTIONS = 8, 14
# Terms this far below the largest are rounding.
NEGLIGIBLE_TERM = 1e-14
# The part of a start that is noise: ample for Lanczos to find, and quick to remove.
NOISE = 0.01
# An error in any amplitude costs at least this much of the matrix's scale, since even
# a determinant at the state's own energy couples to others.
LEAST_COST = 0.05
# The part of an accuracy that an eigensolver may leave, and the least residual that
# rounding lets it reach.
UNSOLVED_SHARE, FINEST_RESIDUAL = 0.01, 1e-13


class Neighbours(NamedTuple):
    """Basis states outside a set, with their first-order amplitudes and gains."""

    keys: np.ndarray
    amplitudes: np.ndarray
    gains: np.ndarray


class SetSolution(NamedTuple):
    """The lowest state on a set."""

    matrix: SetMatrix
    project: Projector
    pair: RitzPair

    @property
    def state(self) -> SparseState:
        """The Ritz vector."""
        return SparseState(self.matrix.keys, self.pair.vector)

    @property
    def ritz_value(self) -> float:
        """The Ritz value, as a total energy."""
        return self.matrix.offset + self.pair.value

    @property
    def repulsion(self) -> float:
        """How far it would rise if the lower states that it avoids were exact."""
        lower, matrix = self.project.lower, self.matrix
        if not len(lower):
            return 0.0
        couplings = lower @ (matrix @ self.pair.vector)
        halves = np.abs([self.pair.value - matrix.quotient(x) for x in lower]) / 2
        return float(np.sum(np.hypot(couplings, halves) - halves))

    @property
    def costs(self) -> np.ndarray:
        """What a unit of squared error costs on each state, in the matrix's scale."""
        gaps = np.abs(self.matrix.diagonal - self.pair.value)
        return np.maximum(gaps / self.matrix.scale, LEAST_COST)


def unsolved(residual: float, scale: float, gap: float) -> float:
    """How far a Ritz value may lie above its level, if the next is `gap` higher."""
    return residual and residual**2 / max(min(gap, LEAST_COST * scale), residual)


def residual_for(accuracy: float, scale: float, gap: float) -> float:
    """The tolerance at which little of an accuracy is left :func:`unsolved`."""
    allowed = UNSOLVED_SHARE * accuracy
    residual = (allowed * max(min(gap, LEAST_COST * scale), allowed)) ** 0.5
    return float(np.clip(residual / scale, FINEST_RESIDUAL, GUIDING_TOLERANCE))


def first_order(couplings: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Amplitudes from the two-state problem, which stay finite where a gap closes."""
    return -2 * couplings / (np.abs(gaps) + np.hypot(gaps, 2 * couplings))


def neighbours(
    integrals: Integrals,
    sector: Sector,
    state: SparseState,
    energy: float,
    n_terms: int,
    most: int | None = None,
) -> Neighbours:
    """Epstein-Nesbet theory from about the `n_terms` largest terms of ``H psi``.

    Terms that do not fit at once are summed in parts. Then only the `most` neighbours
    with the largest gains are sure to come back.
    """
    tables, own = integrals.excitations, determinants.to_words(state.keys)
    width = integrals.max_connections(sector.n_particles)
    sources = state.vector / sector.overlaps(state.keys)
    cutoff = _cutoff(integrals, width, own, sources, n_terms)
    n_parts = 1 << (n_terms // TERMS_AT_ONCE).bit_length()

    def in_part(part: int) -> Neighbours:
        which = (width, sector.spin_parity, part, n_parts)
        terms = threaded_map(
            lambda rows: kernels.screened_image(
                tables, own[rows], sources[rows], cutoff, *which
            ),
            chunks(len(sources), TASK),
        )
        # The set's own states go first, so that terms which land on it are told apart.
        words, values = map(np.concatenate, zip((own, 0 * sources), *terms))
        del terms
        couplings = np.bincount(hash_table(words, room=1)[1], values)
        couplings[: len(own)] = 0
        new = np.flatnonzero(couplings)
        keys = determinants.from_words(words[new], sector.n_orbitals)
        inside = sector.contains(keys)
        keys, couplings = keys[inside], couplings[new[inside]]
        amplitudes = first_order(couplings, diagonal(integrals, keys) - energy)
        return Neighbours(keys, amplitudes, -amplitudes * couplings)

    found = in_part(0)
    for part in range(1, n_parts):
        found = Neighbours(*map(np.concatenate, zip(found, in_part(part))))
        kept = _largest(found.gains, most or len(found.gains))
        found = Neighbours(*(array[kept] for array in found))
    return found


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    if count < len(values):
        return np.argpartition(-values, count)[:count]
    return np.arange(len(values))


def _cutoff(
    integrals: Integrals, width: int, words: np.ndarray, vector: np.ndarray, count: int
) -> float:
    """The size of the `count`-th largest term, judged from a few typical rows."""
    sizes = np.abs(vector)
    rows = np.argsort(-sizes)[:: max(1, len(sizes) // TYPICAL_ROWS)]
    _, elements = kernels.screened_image(
        integrals.excitations, words[rows], np.ones(len(rows)), 0.0, width, 0, 0, 1
    )
    if len(elements) * len(sizes) <= count * len(rows):
        return 0.0
    elements, sizes = np.sort(np.abs(elements)), np.sort(sizes[sizes > 0])
    high = elements[-1] * sizes[-1]
    low = NEGLIGIBLE_TERM * high
    for _ in range(BISECTIONS):
        middle = (low * high) ** 0.5
        above = len(elements) - np.searchsorted(elements, middle / sizes)
        low, high = (middle, high) if above.sum() > count * len(rows) else (low, middle)
    return high


def _costs(integrals: Integrals, state: SparseState, energy: float) -> np.ndarray:
    """The energy that would be lost with each state of the set."""
    costs = state.vector**2 * np.abs(diagonal(integrals, state.keys) - energy)
    # A leading determinant can have the state's own energy, and so no cost.
    costs[np.abs(state.vector) > LEADING] = np.inf
    return costs


def _dearest(state: SparseState, costs: np.ndarray, size: int) -> SparseState:
    kept = _largest(costs, size)
    kept = kept[np.argsort(state.keys[kept])]
    return SparseState(state.keys[kept], state.vector[kept])


def truncated(
    integrals: Integrals, state: SparseState, energy: float, size: int
) -> SparseState:
    """The `size` states of a set whose loss would cost the most energy."""
    return _dearest(state, _costs(integrals, state, energy), size)


def reselect(
    integrals: Integrals, sector: Sector, state: SparseState, energy: float, size: int
) -> SparseState:
    """The `size` states, old or new, whose loss would cost the most energy."""
    new = neighbours(integrals, sector, state, energy, TERMS_PER_CHOICE * size, size)
    both = SparseState(
        np.append(state.keys, new.keys), np.append(state.vector, new.amplitudes)
    )
    return _dearest(both, np.append(_costs(integrals, state, energy), new.gains), size)


def spin_complete(sector: Sector, state: SparseState, size: int) -> np.ndarray:
    """Every spin arrangement of the heaviest configurations, about `size` in all."""
    n = sector.n_orbitals
    alpha, beta = determinants.to_strings(state.keys[np.argsort(-np.abs(state.vector))])
    configurations = determinants.from_strings(alpha & beta, alpha ^ beta, n)
    first = np.sort(np.unique(configurations, return_index=True)[1])
    pairs, singles = determinants.to_strings(configurations[first])
    found: list[int] = []
    for closed, opened in zip(pairs.tolist(), singles.tolist()):
        bits = [1 << p for p in range(n) if opened >> p & 1]
        for chosen in combinations(bits, sector.n_particles[0] - closed.bit_count()):
            up = sum(chosen)
            found += [closed | up, closed | (opened ^ up)]
        if len(found) >= (4 if sector.spin_parity else 2) * size:
            break
    strings = np.array(found, np.uint64)
    keys = determinants.from_strings(strings[::2], strings[1::2], n)
    return determinants.distinct(sector.canonical(keys))


def solve_on(
    integrals: Integrals,
    sector: Sector,
    constraints: Constraints,
    guess: SparseState,
    tolerance: float,
    matrix: SetMatrix | None = None,
    *,
    is_search: bool = True,
    is_sure: bool = False,
) -> SetSolution | None:
    """The lowest state on the set of `guess`, or on that of a ready `matrix`.

    Returns None if the constraints leave no state there.

    A search lists a small set's elements, and starts with noise, so that it can reach
    a state of another hidden symmetry. Otherwise the guess's own state is followed.
    Either may end on a higher level, unless `is_sure`.
    """
    if matrix is None:
        keys = guess.keys
        if constraints.total_spin is not None and len(keys) < sector.size:
            keys = spin_complete(sector, guess, 2 * len(keys))
        build = SetMatrix.from_integrals if is_search else SetMatrix.from_residues
        matrix = build(integrals, sector, keys)
    project = Projector(constraints, sector, matrix.keys)
    start = guess.on(matrix.keys)
    if is_search:
        start = with_noise(start, matrix, len(constraints.lower_states))
    if np.linalg.norm(project(start)) < VANISHING:
        return None
    solve = lowest_state_scaled if is_sure else nearest_state
    return SetSolution(
        matrix, project, solve(matrix, start, project, tolerance=tolerance)
    )


def with_noise(vector: np.ndarray, matrix: SetMatrix, seed: int) -> np.ndarray:
    """A start for Lanczos that no hidden symmetry keeps from the lowest state."""
    noise = np.random.default_rng(seed).standard_normal(len(vector))
    noise /= 1 + (matrix.diagonal / matrix.scale) ** 2
    length = np.linalg.norm(vector) or 1.0
    return vector / length + NOISE * noise / np.linalg.norm(noise)


def grow(
    integrals: Integrals,
    sector: Sector,
    constraints: Constraints,
    solution: SetSolution,
    size: int,
    tolerance: float,
    report: Callable[[int], None] = lambda size: None,
    *,
    is_search: bool = False,
) -> SetSolution:
    """Reselect and solve in rounds, until the set has `size` states or is closed."""
    sizes = [size]
    while sizes[-1] > GROWTH * len(solution.matrix.keys):
        sizes.append(sizes[-1] // GROWTH + 1)
    for count in reversed(sizes):
        report(count)
        guess = reselect(integrals, sector, solution.state, solution.ritz_value, count)
        aim = tolerance if count == size else max(tolerance, GUIDING_TOLERANCE)
        solution = (
            solve_on(integrals, sector, constraints, guess, aim, is_search=is_search)
            or solution
        )
    return solution
