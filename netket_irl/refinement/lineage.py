"""Forward walking: a projection's walkers, weighted by their later descendants.

The walkers follow the network times the projected state. How many descendants one has
after a long time is that state over the network, so with those weights they follow its
square. Each generation that is waited for adds noise, since lines die out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netket_irl.refinement.projection import N_FAMILIES, Population

# What is kept of the walkers. Beyond it, every other interval is let go.
MOST_BYTES = 2**27
# A lag is at most this share of the intervals that count.
LONGEST_LAG = 1 / 3
# The share of the walkers that count as ancestors: down to the first a lag costs little
# precision, and below the second the families no longer show its noise.
CHEAP_SURVIVAL, LEAST_SURVIVAL = 0.3, 0.06


class Ancestors(NamedTuple):
    """Walkers, family after family.

    Attributes:
        values: ``[walker, ...]``: what was seen of each.
        family: That of each.
        weights: ``[lag, walker]``, for lags of 0, 1, 2, 4, ... intervals.
        n_cheap: How many of those lags cost little precision.
    """

    values: np.ndarray
    family: np.ndarray
    weights: np.ndarray
    n_cheap: int

    def estimates(self) -> np.ndarray:
        """``[lag, family]``: independent ones of the mean of plain numbers."""
        totals = self.weights.sum(axis=1)
        means = self.weights @ self.values / totals
        rests = self.weights * (self.values - means[:, None])
        sums = np.array([np.bincount(self.family, x, N_FAMILIES) for x in rests])
        return means[:, None] + N_FAMILIES * sums / totals[:, None]


class Lineage:
    """Keeps what a function sees of a population's walkers."""

    def __init__(
        self, population: Population, look: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._population, self._look, self._stride = population, look, 1
        self._seen: dict[int, np.ndarray] = {}

    def record(self) -> None:
        """Call it after each interval."""
        if (now := len(self._population.parents) - 1) % self._stride:
            return
        self._seen[now] = self._look(self._population.walkers)
        if len(self._seen) * self._seen[now].nbytes > MOST_BYTES:
            self._stride *= 2
            self._seen = {t: x for t, x in self._seen.items() if not t % self._stride}

    def ancestors(self) -> Ancestors:
        """Those since the population settled. It must be ready."""
        parents = self._population.parents
        first, memory, _ = self._population.settled()
        times, growth = [t for t in self._seen if t >= first], self._population.growth
        places = np.concatenate([np.arange(n := len(parents[t])) / n for t in times])
        order = np.argsort(places, kind="stable")
        lines = {t: np.arange(len(parents[t])) for t in range(first, len(parents))}
        weights, lag, n_cheap = [], 0, 0
        while lag <= LONGEST_LAG * (len(parents) - first):
            shares = [
                np.bincount(x, None, len(parents[t])) * len(parents[t]) / len(x)
                if (x := lines.get(t)) is not None
                else np.zeros(len(parents[t]))
                for t in times
            ]
            squares = np.concatenate(shares) ** 2
            survival = np.concatenate(shares).sum() / squares.sum()
            if not survival >= LEAST_SURVIVAL:
                break
            # The mean weights that the combs took out, before and since.
            ends = np.minimum(np.add(times, lag + 1), len(parents))
            logs = growth[ends] - growth[np.add(times, 1 - memory)]
            carried = np.repeat(np.exp(logs - logs.mean()), list(map(len, shares)))
            weights.append((carried * np.concatenate(shares))[order])
            n_cheap += survival >= CHEAP_SURVIVAL
            if lag:
                lines = {
                    t: x[lines[t + lag]] for t, x in lines.items() if t + lag in lines
                }
            else:
                lines = {t: parents[t + 1] for t in range(first, len(parents) - 1)}
            lag = 2 * lag or 1
        values = np.concatenate([self._seen[t] for t in times])[order]
        family = (N_FAMILIES * places[order]).astype(int)
        return Ancestors(values, family, np.array(weights), int(n_cheap))
