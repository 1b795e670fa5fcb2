"""The prefix tree of a set of determinants."""

from typing import NamedTuple

import numpy as np

from netket_irl.fock.sector import FORBIDDEN


class Level(NamedTuple):
    """The distinct prefixes of one length.

    Attributes:
        example: For each prefix, a determinant that begins with it.
        allowed: Which of the four outcomes the sector allows next.
        edges: ``4 * prefix + outcome`` for each prefix of the next level.
    """

    example: np.ndarray
    allowed: np.ndarray
    edges: np.ndarray


class PrefixTree:
    """Determinants merged along their common beginnings.

    Args:
        outcomes: Distinct determinants that the automaton accepts, in its order.
        transitions: The automaton; see :meth:`Sector.transitions`.

    Attributes:
        levels: One for each orbital.
        leaves: The determinant that each edge of the last level ends in.
    """

    def __init__(self, outcomes: np.ndarray, transitions: np.ndarray) -> None:
        self.leaves = _dictionary_order(outcomes)
        self.levels: list[Level] = []
        prefix = np.zeros(len(outcomes), np.int64)
        first, state = np.zeros(1, np.int64), np.zeros(1, np.int32)
        for table, outcome in zip(transitions, outcomes[self.leaves].T.copy()):
            edge = 4 * prefix + outcome
            begins = np.append(True, edge[1:] != edge[:-1])
            following = table[state]
            self.levels.append(
                Level(self.leaves[first], following != FORBIDDEN, edge[begins])
            )
            first, prefix = np.flatnonzero(begins), np.cumsum(begins) - 1
            state = following.ravel()[edge[begins]]

    def by_outcome(self, level: int, on_children: np.ndarray) -> np.ndarray:
        """The children's values as ``(prefixes, 4)``, with 0 for an absent child."""
        spread = np.zeros(self.levels[level].allowed.shape)
        spread.ravel()[self.levels[level].edges] = on_children
        return spread


def _dictionary_order(outcomes: np.ndarray) -> np.ndarray:
    """Sorts rows by packing them into words, two bits an outcome."""
    per_word = 4 * np.dtype(np.uint64).itemsize
    n_rows, n_levels = outcomes.shape
    padded = np.zeros((n_rows, -(-n_levels // per_word) * per_word), np.uint8)
    padded[:, :n_levels] = outcomes
    octets = sum(padded[:, k::4] << 6 - 2 * k for k in range(4))
    words = np.asarray(octets).view(">u8").astype(np.uint64)
    return np.argsort(words[:, 0]) if words.shape[1] == 1 else np.lexsort(words.T[::-1])
