"""The states that share one level."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netket_irl.fock.density import one_body_density
from netket_irl.selected_ci.eigenstates import SparseState
from netket_irl.selected_ci.probe import SPLIT, Candidate
from netket_irl.selected_ci.problem import Problem

# In the matrix's scale. A mean field's orbitals are no more symmetric than this.
SAME_LEVEL = 1e-6
# A property's spread costs the square of a level's size, so larger ones are not listed.
LARGEST = 8
# In electrons: what cut sets leave between the occupations of two mirror images.
SAME_OCCUPATIONS = 2e-3

IsSplit = Callable[[Candidate, Candidate], bool]


class Multiplet(NamedTuple):
    """A level's number of states, if known, and all that may belong to it.

    `states` may be empty for a single state, and is ``None`` if there are too many.
    """

    size: int | None
    states: list[SparseState] | None


def neighbours_of(problem: Problem, index: int, width: float) -> list[Candidate] | None:
    """The states met that may lie within `width` of the one with `index` below it.

    ``None`` if there is surely none. The search keeps only those that may lie as low.
    """
    *lower, own = problem.verdicts(index + 1)
    reach = width + SAME_LEVEL * own.best.solution.matrix.scale
    found = [x.best for x in lower if x.best.most >= own.best.least - reach]
    return found + own.rivals if found or own.floor <= own.best.most + reach else None


def exact_level(problem: Problem, index: int, is_split: IsSplit) -> Multiplet:
    """From whole sectors. `is_split` tells states that only the input has parted."""
    count = index + 3
    while True:
        found = problem.exact_states(count)
        own = found[index]
        reach = SAME_LEVEL * own.solution.matrix.scale
        level = [
            x
            for x in found
            if abs(x.estimate - own.estimate) <= reach or is_split(own, x)
        ]
        if len(level) > LARGEST:
            return Multiplet(None, None)
        if len(found) < count or found[-1] not in level:
            return Multiplet(len(level), list(map(_whole, level)))
        count = min(count + len(level), index + LARGEST + 1)


def rough_level(problem: Problem, index: int, others: list[Candidate]) -> Multiplet:
    """From cut sets, which show a degeneracy only as mirror images in other sectors."""
    own = problem.verdicts(index + 1)[-1]
    if not 0 < len(others) < LARGEST:
        return Multiplet(None, None if others else [])
    # A new search, since only sets of one size mirror each other.
    found = replace(problem).quick_states(index + 1 + len(own.rivals))
    found, n = found[-1 - len(others) :], problem.integrals.n_orbitals
    occupations = [np.linalg.eigvalsh(one_body_density(*_whole(x), n)) for x in found]
    is_known = (
        len({x.sector.irrep for x in found}) == 1 + len(others)
        and np.ptp([x.estimate for x in found]) <= SPLIT * found[0].doubt
        and np.ptp(occupations, axis=0).max() < SAME_OCCUPATIONS
    )
    return Multiplet(
        len(found) if is_known else None, [*map(_whole, (own.best, *others))]
    )


def _whole(candidate: Candidate) -> SparseState:
    return SparseState(*candidate.sector.expand(*candidate.solution.state))
