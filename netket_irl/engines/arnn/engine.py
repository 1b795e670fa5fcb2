"""The engine that fits a ``FermionicARNN`` to a list of determinants."""

from typing import Any

from netket_irl.chemistry.molecule import Molecule
from netket_irl.engines.arnn.accuracy import solve_to_accuracy
from netket_irl.engines.arnn.training import sampled_state, solve_at_fixed_size
from netket_irl.engines.base import Engine, Job
from netket_irl.engines.trained import Trained


class ARNNEngine(Engine):
    """With an accuracy it chooses the orbitals, sets and sizes too."""

    def solve(self, molecule: Molecule, job: Job) -> list[Trained]:
        solve = solve_to_accuracy if job.options.accuracy else solve_at_fixed_size
        return solve(molecule, job)

    def state_of(
        self, molecule: Molecule, model: Any, seed: int, variables: Any
    ) -> Any:
        return sampled_state(model, seed, variables)
