"""Configurations that stand for a whole space, found without compiling anything.

NetKet takes seconds to list a constrained space. Its random states are not uniform
for a fixed number of bosons, and may never come under a constraint that is rarely met.
"""

from functools import reduce
from typing import Any, NamedTuple

import netket as nk
import numpy as np
from netket.hilbert.constraint import SumConstraint, SumOnPartitionConstraint

from netket_irl.montecarlo import devices
from netket_irl.operators.whole_space import count_states

# A site with more levels stands for one without a cutoff, which has no uniform measure.
MAX_LEVELS = 100


class Sites(NamedTuple):
    """Like sites, whose levels' places sum to `quanta` unless that is ``None``."""

    levels: np.ndarray
    size: int
    quanta: int | None


def representatives(hilbert: Any, count: int) -> np.ndarray | None:
    """Every configuration if there are at most `count`, else `count` uniform draws.

    ``None`` for a larger space with a constraint of the user's own, or no cutoff.
    """
    groups, is_small = _groups(hilbert), count_states(hilbert) <= count
    if groups is None:
        return devices.to_host(hilbert.all_states()) if is_small else None
    if is_small:
        rows = reduce(_product, (x.levels[_listed(x)] for x in groups))
    else:
        random = np.random.default_rng(0)
        rows = np.hstack([x.levels[_drawn(x, count, random)] for x in groups])
    # The samples' own type, so that an operator is compiled only once.
    narrow = rows.astype(np.int8)
    return narrow if np.array_equal(narrow, rows) else rows


def _groups(hilbert: Any) -> list[Sites] | None:
    """The space as independent groups of sites, if it is of a kind known here."""
    if hasattr(hilbert, "subspaces"):
        parts: list = [_groups(part) for part in hilbert.subspaces]
        return None if None in parts else [group for part in parts for group in part]
    is_homogeneous = isinstance(hilbert, nk.hilbert.HomogeneousHilbert)
    if not is_homogeneous or not 1 < hilbert.local_size <= MAX_LEVELS:
        return None
    levels, constraint = np.asarray(hilbert.local_states, float), hilbert.constraint

    def with_sum(size: int, total: float) -> Sites:
        quanta = (total - size * levels[0]) / (levels[1] - levels[0])
        return Sites(levels, size, round(quanta))

    if not hilbert.constrained:
        return [Sites(levels, hilbert.size, None)]
    if type(constraint) is SumConstraint:
        return [with_sum(hilbert.size, constraint.sum_value)]
    if type(constraint) is SumOnPartitionConstraint:
        return list(map(with_sum, constraint.sizes, constraint.sum_values))
    return None


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.hstack([left.repeat(len(right), axis=0), np.tile(right, (len(left), 1))])


def _listed(sites: Sites) -> np.ndarray:
    """Every way to fill the sites, as places among the levels."""
    rows, places = np.zeros((1, 0), int), np.arange(len(sites.levels))
    for n_left in reversed(range(sites.size)):
        rows = _product(rows, places[:, None])
        if sites.quanta is not None:
            missing = sites.quanta - rows.sum(axis=1)
            rows = rows[(missing >= 0) & (missing <= n_left * places[-1])]
    return rows


def _drawn(sites: Sites, count: int, random: np.random.Generator) -> np.ndarray:
    """Site by site, each level in proportion to the ways to complete the sum."""
    size, quanta, places = sites.size, sites.quanta, np.arange(len(sites.levels))
    if quanta is None:
        return random.choice(places, (count, size))
    # log_ways[k, q]: of putting q quanta on k sites. The padding serves negative q.
    log_ways = np.full((size, quanta + len(places)), -np.inf)
    log_ways[0, 0] = 0
    rests = np.arange(quanta + 1)[:, None] - places
    for k in range(1, size):
        log_ways[k, : quanta + 1] = np.logaddexp.reduce(log_ways[k - 1, rests], axis=1)
    left, columns = np.full(count, quanta), []
    for k in reversed(range(size)):
        logits = log_ways[k, left[:, None] - places]
        columns.append((logits + random.gumbel(size=logits.shape)).argmax(axis=1))
        left = left - columns[-1]
    return np.transpose(columns)
