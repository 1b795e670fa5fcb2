"""Weighted sums over chains, and error bars for any function of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

# Chains are joined into at most so many groups. Too few are also cut into runs.
MOST_GROUPS, FEWEST_GROUPS = 32, 16
# One batch in so many is left out at the start, where chains may still be relaxing.
SKIPPED = 10


class ChainSums:
    """Sums of some terms, for each batch and each group of chains."""

    def __init__(self, n_chains: int) -> None:
        self._n_chains, self._n_groups = n_chains, min(n_chains, MOST_GROUPS)
        self._batches: dict[int, tuple[float, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self._batches)

    def add(self, batch: int, terms: np.ndarray, log_weights: np.ndarray) -> None:
        """Take in ``[term, sample]``, where the samples lie chain after chain."""
        is_live = log_weights > -np.inf
        level = log_weights.max() if is_live.any() else -np.inf
        with np.errstate(invalid="ignore"):
            weighted = np.where(is_live, terms * np.exp(log_weights - level), 0)
        by_chain = weighted.reshape(len(terms), self._n_chains, -1).sum(axis=2)
        sums = np.zeros((self._n_groups, len(terms)))
        np.add.at(sums, np.arange(self._n_chains) % self._n_groups, by_chain.T)
        self._batches[batch] = level, sums

    def groups(self, n_batches: int) -> np.ndarray:
        """``[group, term]``, independent of each other and on one arbitrary scale."""
        first = n_batches // SKIPPED
        kept = {k: x for k, x in self._batches.items() if first <= k < n_batches}
        top = max(level for level, _ in kept.values())
        n_runs = min(-(-FEWEST_GROUPS // self._n_groups), n_batches - first)
        runs = np.zeros((n_runs, *next(iter(kept.values()))[1].shape))
        for batch, (level, sums) in kept.items():
            run = (batch - first) * n_runs // (n_batches - first)
            runs[run] += sums * np.exp(level - top if level > -np.inf else level)
        return runs.reshape(-1, runs.shape[-1])


def jackknife(groups: np.ndarray, function: Callable) -> tuple[Any, Any]:
    """A function of the groups' total, and its standard errors.

    They are widened to the spread of Student's law, which few groups would hide.
    """
    total, count = groups.sum(axis=0), len(groups)
    with np.errstate(all="ignore"):
        others = np.array([function(total - group) for group in groups])
        errors = others.std(axis=0) * (count - 1) / np.sqrt(count - 3.0)
        return np.array(function(total)), np.where(errors >= 0, errors, np.inf)


def standard_error(estimates: np.ndarray) -> np.ndarray:
    """That of their mean; 0 for a single one, which is exact."""
    return estimates.std(axis=0) / max(len(estimates) - 1, 1) ** 0.5
