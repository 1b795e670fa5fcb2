"""A quick search for the lowest states, by a tournament on growing sets.

Its vectors decide the shapes of models, so stored weights need them to stay the same.
It may miss a state, and is then overruled by the thorough search in `search`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.selected_ci import seeds, selection
from netket_irl.selected_ci.eigenstates import Constraints, SparseState
from netket_irl.selected_ci.selection import SetSolution

# Set size, Lanczos tolerance, and the doubt added to an estimate from a cut set.
ROUNDS = ((400, 1e-4, 1e-2), (2_000, 1e-5, 1e-3), (10_000, 1e-7, 0.0))
# The seeds' own solution only points the first selection.
SEED_TOLERANCE = 1e-3
# A sector up to this size, or up to WORTH_CUTTING times a round's set, is solved whole.
SMALL_SECTOR, WORTH_CUTTING = 1_500, 3
# Levels this close, in units of the matrix's scale, are degenerate.
TIE = 1e-10
# Cut sets split a degenerate pair by less than this part of their doubt.
SPLIT = 0.01
# Terms for each state in the second-order correction, which then has most of its sum.
TERMS_PER_STATE = 200
# On sets this small, the correction can be wrong by this part of itself.
DOUBT = 0.7


@dataclass(frozen=True, eq=False)
class Candidate:
    """A rough solution for one state.

    Attributes:
        sector: Where it lies.
        solution: Its vector on a set.
        estimate: Its Ritz value plus a second-order correction. No network has it.
        doubt: How far the true level may lie from the estimate.
    """

    sector: Sector
    solution: SetSolution
    estimate: float
    doubt: float

    @property
    def is_cut(self) -> bool:
        """Whether its set is less than its sector."""
        return len(self.solution.matrix.keys) < self.sector.size

    @property
    def least(self) -> float:
        """The lowest that the true level may be."""
        return self.estimate - self.doubt

    @property
    def most(self) -> float:
        """The highest that the true level may be."""
        return self.estimate + self.doubt

    def overlap(self, other: "Candidate") -> float:
        """The size of the two vectors' overlap."""
        keys, vector = self.solution.state
        shared = abs(float(other.solution.state.on(keys) @ vector))
        return shared if self.sector == other.sector else 0.0


def lowest_states(
    integrals: Integrals,
    sectors: Sequence[Sector],
    count: int,
    total_spin: int | None,
    is_sure: bool = False,
) -> list[Candidate]:
    """The `count` lowest states of all `sectors`; ties go to the earlier sector.

    Fewer come back if there are no more.
    """
    solve = partial(roots, integrals, is_sure=is_sure)
    sectors = [sector for sector in sectors if sector.size]
    large = [sector for sector in sectors if sector.size > SMALL_SECTOR]
    low = seeds.lowest(integrals, large[0]) if large else np.zeros(0, np.int64)
    alive: list[Candidate] = []
    for stage, (size, tolerance, margin) in enumerate(ROUNDS):
        ranked = []
        for sector in sectors:
            earlier = [c for c in alive if c.sector == sector]
            if stage and not earlier:
                continue
            if sector.size <= max(SMALL_SECTOR, WORTH_CUTTING * size):
                keys, n_roots = sector.all_keys(), min(len(earlier) or count, count)
            else:
                # A spare root, since a cut set can put two levels in the wrong order.
                n_roots = len(earlier) or count + 1
                own = inside(sector, low)
                if not (earlier or len(own)):
                    continue
                earlier = earlier or solve(
                    sector, own, [], n_roots, total_spin, SEED_TOLERANCE, 0.0
                )
                if not earlier:
                    continue
                keys = np.union1d(own, reselected(integrals, earlier, size))
            ranked += solve(
                sector, keys, earlier, n_roots, total_spin, tolerance, margin
            )
        if not ranked:
            return []
        bar = sorted(c.most for c in ranked)[:count][-1]
        alive = [c for c in ranked if c.least <= bar]
        if len(alive) <= count and (count == 1 or stage):
            break
    return winners(alive, count)


def winners(
    alive: list[Candidate], count: int, split: float = SPLIT
) -> list[Candidate]:
    """The lowest, or earlier ones within rounding or this part of a cut set's doubt."""
    chosen: list[Candidate] = []
    while alive and len(chosen) < count:
        best = min(alive, key=lambda c: c.estimate)
        level = best.estimate + TIE * best.solution.matrix.scale
        level += split * best.doubt * best.is_cut
        chosen.append(next(c for c in alive if c.estimate <= level))
        alive = [c for c in alive if c is not chosen[-1]]
    return chosen


def inside(sector: Sector, keys: np.ndarray) -> np.ndarray:
    """The sector's basis states that hold any of these determinants."""
    return np.unique(sector.canonical(keys[sector.contains(keys)]))


def reselected(integrals: Integrals, found: list[Candidate], size: int) -> np.ndarray:
    """The union of the `size` basis states that matter most to each candidate."""
    grown = [
        selection.reselect(
            integrals, c.sector, c.solution.state, c.solution.ritz_value, size
        ).keys
        for c in found
    ]
    return np.unique(np.concatenate(grown))


def roots(
    integrals: Integrals,
    sector: Sector,
    keys: np.ndarray,
    earlier: list[Candidate],
    count: int,
    total_spin: int | None,
    tolerance: float,
    margin: float,
    matrix: SetMatrix | None = None,
    is_sure: bool = True,
) -> list[Candidate]:
    """The `count` lowest states on a set, starting from the `earlier` ones."""
    found: list[Candidate] = []
    for root in range(count):
        vector = np.zeros(len(keys))
        if root < len(earlier):
            vector = earlier[root].solution.state.on(keys)
        solution = selection.solve_on(
            integrals,
            sector,
            Constraints(total_spin, [c.solution.state for c in found]),
            SparseState(keys, vector),
            tolerance,
            found[0].solution.matrix if found else matrix,
            is_sure=is_sure,
        )
        if solution is None:
            break
        estimate, doubt = solution.ritz_value, solution.pair.residual
        if len(solution.matrix.keys) < sector.size:
            gain = selection.neighbours(
                integrals, sector, solution.state, estimate, TERMS_PER_STATE * len(keys)
            ).gains.sum()
            estimate -= gain
            doubt += DOUBT * gain + margin * solution.matrix.scale
        found.append(Candidate(sector, solution, estimate, doubt))
    return found
