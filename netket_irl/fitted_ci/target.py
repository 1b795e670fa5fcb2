"""The joint between selection and fit: a vector that a network is to hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netket_irl.models.arnn.network import SetTree

# An outcome outside the set is about one more excitation than its dearest sibling.
EXIT_COST = 1.0

Progress = Callable[[str], None]


class LevelTarget(NamedTuple):
    """What one level's conditionals should be, prefix by prefix.

    Attributes:
        level: Its number.
        inputs: The prefixes' inputs.
        allowed: Their allowed outcomes.
        amplitudes: The amplitude wanted on each outcome.
        costs: The energy that a unit of squared error costs on each outcome.
    """

    level: int
    inputs: np.ndarray
    allowed: np.ndarray
    amplitudes: np.ndarray
    costs: np.ndarray


@dataclass(frozen=True, eq=False)
class Target:
    """A unit vector on a set, and zero outside it. A fit knows nothing else of H.

    Attributes:
        tree: The set, as the network reads it.
        vector: The coefficients of its basis states.
        costs: The energy that a unit of squared error costs on each, in units of
            the Hamiltonian's scale.
    """

    tree: SetTree
    vector: np.ndarray
    costs: np.ndarray

    def outcome_costs(self, level: int, below: np.ndarray) -> np.ndarray:
        """The cost on each outcome of a level, from that of the prefixes below."""
        costs = self.tree.by_outcome(level, below)
        dearest = np.maximum.reduce(costs.T.copy())[:, None]
        return np.where(costs > 0, costs, dearest + EXIT_COST)

    def sweep(
        self, fit: Callable[[LevelTarget], np.ndarray], report: Progress
    ) -> list[np.ndarray]:
        """Fit the levels from the last to the first, and return their conditionals.

        `fit` returns those that it reached on one level. A prefix then hands its
        parent the amplitude that its own conditional serves best, so a parent makes up
        for its children's signs.
        """
        tree, count, found = self.tree, len(self.tree.levels), []
        wanted, below = self.vector[tree.leaves] * tree.sign, self.costs[tree.leaves]
        for level in reversed(range(count)):
            report(f"fitting orbital {count - level} of {count}")
            amplitudes = tree.by_outcome(level, wanted)
            costs = self.outcome_costs(level, below)
            allowed = tree.levels[level].allowed
            reached = fit(
                LevelTarget(level, tree.inputs(level), allowed, amplitudes, costs)
            )
            below = np.einsum("nc,nc,nc->n", costs, reached, reached)
            wanted = np.einsum("nc,nc,nc->n", costs, reached, amplitudes) / below
            found.append(reached)
        return found[::-1]
