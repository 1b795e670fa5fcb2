"""What ``solve`` hands to an engine, and what it asks of one."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import netket as nk

from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver.outcome import Outcome
from netket_irl.engines.options import SolveOptions
from netket_irl.engines.trained import Trained
from netket_irl.errors import CheckpointError
from netket_irl.files import PathLike
from netket_irl.hamiltonian.system import System


class Saved(NamedTuple):
    """A checkpoint. `trained` is ``None`` if its run was stopped before any fit."""

    path: PathLike
    system: System
    outcome: Outcome
    trained: Trained | None

    def resumed(self, n_parameters: int | None) -> Trained:
        """The network, unless another size is asked for than it was built with."""
        assert self.trained is not None
        state, asked = self.trained.state, self.outcome.n_parameters
        if n_parameters not in (None, asked, state.model.n_parameters):
            raise CheckpointError(
                f"{self.path} holds a network of {state.n_parameters} parameters, "
                "which cannot be resized. Leave n_parameters out, or start afresh."
            )
        return self.trained


class Task(NamedTuple):
    """One state: where its log and checkpoint go, and what it may start from."""

    out: PathLike | None = None
    checkpoint: PathLike | None = None
    saved: Saved | None = None
    earlier: Trained | None = None


class Job(NamedTuple):
    """One call of ``solve_states``, with a task for each state, the lowest first.

    `lower` holds the states that lie below all of these.
    """

    options: SolveOptions
    tasks: Sequence[Task]
    model: str
    model_reason: str | None
    show_progress: bool
    lower: Sequence[nk.vqs.VariationalState] = ()

    def outcome(self) -> Outcome:
        """That of a run which has yet to begin."""
        return self.options.outcome(self.model, self.model_reason)


class Engine(abc.ABC):
    """A model of this package, with the way to train it."""

    def require_able(self, system: System) -> None:
        """Refuse a problem or a pin that it cannot obey."""
        fix = "Leave model out, or use model='backflow'."
        system.require_integrals("This model", fix)

    def electrons_for(self, system: System) -> tuple[int, int]:
        """The numbers of alpha and beta electrons that its state would have."""
        return system.n_electrons

    def prepared(self, system: System) -> System:
        """The system in the orbitals to start from."""
        return system

    @abc.abstractmethod
    def solve(self, molecule: Molecule, job: Job) -> list[Trained]:
        """Train a network for each task."""

    @abc.abstractmethod
    def state_of(
        self, molecule: Molecule, model: Any, seed: int, variables: Any
    ) -> nk.vqs.MCState:
        """The model under this engine's sampler."""
