"""A set of basis states with its lowest state, and a network's distance from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netket_irl.fitted_ci.estimate import exits
from netket_irl.fitted_ci.target import Target
from netket_irl.models.arnn.layout import Reading
from netket_irl.models.arnn.network import SetTree, TreeNetwork
from netket_irl.selected_ci.selection import SetSolution

# Stands in for a weight of zero, which would look like a state outside the set.
FAINTEST = 1e-200


@dataclass(frozen=True, eq=False)
class Objective:
    """``(H - Ritz value) / scale`` on the set, with penalties for all else.

    What the constraints forbid costs one unit. Weight outside the set costs about
    its excitation energy. On a whole sector with no constraints neither applies, and
    :meth:`gap` is exactly the network's energy above the Ritz value.
    """

    reading: Reading
    solution: SetSolution

    @cached_property
    def tree(self) -> SetTree:
        """The prefix tree of the set."""
        return SetTree(self.reading, self.solution.matrix.keys)

    @cached_property
    def target(self) -> Target:
        """What a fit is given."""
        return Target(self.tree, self.solution.pair.vector, self.solution.costs)

    @cached_property
    def exit_costs(self) -> list[np.ndarray]:
        """For each prefix and outcome, the cost of leaving the set there; else 0."""
        tree, target, found = self.tree, self.target, []
        below = target.costs[tree.leaves]
        weights = target.vector[tree.leaves] ** 2 + FAINTEST
        for index, level in reversed(list(enumerate(tree.levels))):
            costs = target.outcome_costs(index, below) * level.allowed
            costs.ravel()[level.edges] = 0
            found.append(costs.astype(np.float32))
            below = np.bincount(level.edges >> 2, weights * below)
            weights = np.bincount(level.edges >> 2, weights)
            below = below / weights
        return found[::-1]

    def gap(self, network: TreeNetwork) -> float:
        """The operator's expectation value; infinite for broken parameters."""
        matrix, project, pair = self.solution
        vector = network.on_tree(self.tree)
        # Without the target's own part, rounding is relative to the small remainder.
        remainder = vector - (pair.vector @ vector) * pair.vector
        kept = project(remainder)
        image = project(matrix @ kept - pair.value * kept) / matrix.scale
        leaving = zip(exits(network, self.tree), self.exit_costs)
        outside = sum(np.vdot(amplitudes**2, costs) for amplitudes, costs in leaving)
        gap = float(remainder @ (image + remainder - kept) + outside)
        return gap if np.isfinite(gap) else np.inf
