"""Stands in for many weighted rows by a few."""

import numpy as np


def threshold(sizes: np.ndarray, count: int) -> float:
    """The level at which ``min(size / level, 1)`` sums to `count`; 0 if all fit."""
    if np.count_nonzero(sizes) <= count:
        return 0.0
    ascending = np.sort(sizes)
    # With the k largest kept whole, the others share the places that are left.
    levels = np.cumsum(ascending)[::-1][:count] / np.arange(count, 0, -1)
    return levels[np.argmax(ascending[::-1][:count] <= levels)]


def thin(weights: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `size` rows, in ascending order, and new weights that sum to 1.

    Heavy rows stay as they are. The others are picked at even intervals of their
    cumulative weight and share it equally, so weighted means change little.
    """
    if not (share := threshold(weights, size)):
        live = np.flatnonzero(weights > 0)
        return live, weights[live] / weights.sum()
    ticks = np.floor(np.cumsum(np.minimum(weights / share, 1)) + 0.5)
    picked = np.flatnonzero(np.diff(ticks, prepend=0))
    new = np.maximum(weights[picked], share)
    return picked, new / new.sum()
