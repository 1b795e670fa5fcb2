"""How good a network is, on one set."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netket_irl.fitted_ci.estimate import Estimate, expectation
from netket_irl.fitted_ci.objective import Objective
from netket_irl.models.arnn.network import TreeNetwork
from netket_irl.selected_ci.extrapolation import FCIEstimate
from netket_irl.selected_ci.space import Space

# In units of the Hamiltonian's scale, 1 to 2 Ha for molecules: the gap of a converged
# network, and one that is down to rounding.
CONVERGED_GAP, EXHAUSTED_GAP = 1e-12, 3e-16
# A sampled energy this many errors above the last vetoes a network, unless its gap has
# fallen below this part of the last: under constraints the energy may have to rise.
VETO, CLEAR_GAIN = 3, 0.5


class Judged(NamedTuple):
    """A network's energy, and its distance from the objective's state."""

    energy: Estimate
    variance: float
    gap: float

    def is_better_than(self, old: "Judged") -> bool:
        """The gap has no noise, so it decides; a sampled energy can only veto."""
        noise = np.hypot(self.energy.error, old.energy.error)
        is_vetoed = 0 < VETO * noise < self.energy.value - old.energy.value
        return self.gap < (CLEAR_GAIN if is_vetoed else 1) * old.gap


@dataclass(eq=False)
class Judge:
    """Evaluates networks against one solution, and remembers what is dear.

    Attributes:
        space: Where the solution was found.
        objective: The solution, as networks of one reading see it.
        estimate: That of FCI, once it is known.
    """

    space: Space
    objective: Objective
    estimate: FCIEstimate | None = None
    _judged: dict[int, Judged] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, network: TreeNetwork) -> Judged:
        """What is random here is seeded by the parameters, so it always repeats."""
        if (key := network.checksum) not in self._judged:
            space, tree = self.space, self.objective.tree
            solution = self.objective.solution
            integrals = space.problem.integrals if space.problem else None
            random = np.random.default_rng(key)
            energy = expectation(network, tree, solution.matrix, integrals, random)
            variance = np.nan
            if space.is_whole(solution):
                variance = self._variance(network.on_tree(tree))
            self._judged[key] = Judged(energy, variance, self.objective.gap(network))
        return self._judged[key]

    def fci_estimate(self, most_rows: float = np.inf) -> FCIEstimate:
        """The estimate of FCI from this set."""
        self.estimate = self.estimate or self.space.fci_estimate(
            self.objective.solution, most_rows
        )
        return self.estimate

    @cached_property
    def is_exact(self) -> bool:
        """Whether the solution is an eigenstate of the Hamiltonian itself."""
        solution = self.objective.solution
        if not (
            self.space.is_whole(solution)
            and self.space.is_closed
            and solution.pair.converged
        ):
            return False
        # Staying orthogonal to an inexact lower state leads to no eigenstate.
        bound = CONVERGED_GAP * solution.matrix.scale**2
        return (
            solution.project.is_identity
            or self._variance(solution.pair.vector) <= bound
        )

    def _variance(self, vector: np.ndarray) -> float:
        image = self.objective.solution.matrix @ vector
        return float(np.sum((image - (vector @ image) * vector) ** 2))
