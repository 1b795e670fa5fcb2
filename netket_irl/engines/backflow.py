"""The engine that trains a ``FermionicBackflow`` on samples."""

import time
import warnings
from typing import Any

import netket as nk
import numpy as np
from netket.utils import struct

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver import VMC_IRL
from netket_irl.driver.progress import StepBar, announce, step_bar
from netket_irl.driver.stopping import has_settled
from netket_irl.engines.backflow_readout import SampledReadout, fresh_ending
from netket_irl.engines.base import Engine, Job, Task
from netket_irl.engines.locality import localised
from netket_irl.engines.trained import Trained
from netket_irl.engines.wishes import Wishes
from netket_irl.errors import IRLWarning, UnsupportedError
from netket_irl.hamiltonian.system import System
from netket_irl.models import FermionicBackflow
from netket_irl.readout import Readout
from netket_irl.sampler import MetropolisExcitation
from netket_irl.tangent.sampled.allowance import set_samples

# The first steps only travel, and need few samples.
TRAVELLING_STEPS, FIRST_SAMPLES, LATER_SAMPLES = 40, 256, 512
# Samples of each chain that take it from a random determinant to the state's own.
BURN_IN = 32
# If nothing else bounds the run: enough for a few mHa on a chain of twenty atoms.
DEFAULT_STEPS = 300
# A bound for a run with no deadline whose energy never settles.
MAX_STEPS = 100_000
# Stands in for no accuracy: every fall in the energy is worth waiting for.
ANY_FALL = 1e-12
# The part of max_time that is kept for the properties and the fresh energy.
FINAL_SHARE = 0.1
# The energy's error bar need be no smaller than this part of the accuracy.
ERROR_SHARE = 0.1
# A first estimate of the energy is refined by one more like it for this many steps
# trained, which keeps its cost near a tenth of theirs.
STEPS_PER_ESTIMATE = 32
# The part of the time left that the fresh energy takes, since its last batch runs over.
ENERGY_TIME = 0.8

SETTLED = "the energy has stopped falling by more than the accuracy"
EIGENSTATE = "the network is an eigenstate"
OUT_OF_TIME, OUT_OF_STEPS = "the time ran out", "the steps ran out"
REMEDIES = {
    OUT_OF_TIME: " Raise max_time (--max-time) for a lower energy.",
    OUT_OF_STEPS: " Raise steps (--steps) for a lower energy.",
}


class BackflowEngine(Engine):
    """It finds the lowest state only, in local orbitals."""

    is_timed = True

    def owns(self, model: Any) -> bool:
        # A subclass may compute something else.
        return type(model) is FermionicBackflow

    def require_able(self, system: System, n_states: int) -> None:
        fix = "Do without, or use model='arnn' (--model arnn)."
        if n_states > 1:
            raise UnsupportedError(f"A backflow cannot give excited states. {fix}")
        system.refuse_pin("A backflow", fix)

    def prepared(self, system: System) -> System:
        return localised(system)

    def state_of(
        self, molecule: Molecule, model: Any, seed: int, variables: Any
    ) -> nk.vqs.MCState:
        """Its chains have reached it, and go on from step to step."""
        state = nk.vqs.MCState(
            MetropolisExcitation(molecule),
            model,
            n_samples=FIRST_SAMPLES,
            n_discard_per_chain=0,
            variables=variables,
            seed=seed,
            sampler_seed=seed,
        )
        state.sample(n_discard_per_chain=BURN_IN)
        return state

    def readout(self, driver: VMC_IRL) -> Readout:
        is_sampled = isinstance(driver.state, nk.vqs.MCState)
        return SampledReadout(driver) if is_sampled else super().readout(driver)

    def solve(self, molecule: Molecule, job: Job) -> list[Trained]:
        (task,), wishes = job.tasks, job.wishes
        if task.saved:
            trained = task.saved.resumed(wishes.n_parameters)
        else:
            trained = Trained(self._first_driver(molecule, wishes, task.earlier))
            trained.driver.outcome = job.outcome()
        trained.driver.outcome.accuracy = wishes.accuracy
        announce(f"backflow: {job.model_reason or 'resumed'}", job.show_progress)
        reason = _train(trained.driver, job, task)
        announce("sampling the energy and the properties afresh", job.show_progress)
        _measure(trained, wishes, reason)
        if task.checkpoint:
            trained.driver.save_checkpoint(task.checkpoint)
        if wishes.accuracy is not None and not trained.converged:
            warnings.warn(
                f"Whether the accuracy of {wishes.accuracy:g}{trained.system.unit} was "
                "met is unknown, as a backflow has no estimate of "
                f"{trained.system.exact_name}. Training ended because {reason}."
                + REMEDIES.get(reason, ""),
                IRLWarning,
                stacklevel=3,
            )
        return [trained]

    def _first_driver(
        self, molecule: Molecule, wishes: Wishes, earlier: Trained | None
    ) -> VMC_IRL:
        """The mean field's backflow, or an earlier one if its energy here is lower."""

        def driver_of(model: Any, variables: Any) -> VMC_IRL:
            state = self.state_of(molecule, model, wishes.seed, variables)
            return VMC_IRL(
                molecule.hamiltonian, variational_state=state, adaptive_samples=False
            )

        size = wishes.n_parameters
        # A bound that was meant for either engine must not blow a backflow up to it.
        if (
            not wishes.model
            and (size or 0) > FermionicBackflow(molecule.hilbert).n_parameters
        ):
            size = None
        driver = driver_of(FermionicBackflow.for_molecule(molecule, size), None)
        if (
            earlier is not None
            and self.owns(earlier.state.model)
            and earlier.state.hilbert == molecule.hilbert
            and earlier.state.n_parameters == driver.state.n_parameters
        ):
            warm = driver_of(earlier.state.model, earlier.state.variables)
            if archive.agreed(fresh_ending(warm).energy < fresh_ending(driver).energy):
                return warm
        return driver


def _train(driver: VMC_IRL, job: Job, task: Task) -> str:
    """Train as far as the wishes allow, and say what ended it."""
    wishes, steps, done = job.wishes, job.wishes.steps, driver.step_count
    if steps is None and wishes.accuracy is None and wishes.max_time is None:
        steps = DEFAULT_STEPS
    # Steps that were taken outside `solve`, or saved in format 2, left no energies.
    driver.outcome.energies += [np.nan] * (done - len(driver.outcome.energies))
    deadline = wishes.began + (1 - FINAL_SHARE) * wishes.seconds
    schedule = _Schedule(wishes.accuracy or ANY_FALL, deadline)
    with step_bar(done, steps, job.show_progress) as bar:
        driver.run(
            max((MAX_STEPS if steps is None else steps) - done, 0),
            out=task.out,
            checkpoint=task.checkpoint,
            callback=[StepBar(bar), schedule],
            show_progress=False,
            raise_interrupt=True,
        )
    return schedule.reason or OUT_OF_STEPS


def _measure(trained: Trained, wishes: Wishes, reason: str) -> None:
    """Without a deadline no clock decides, so that a seed fixes the result."""
    driver, readout = trained.driver, trained.readout()
    # The summary reads these, and the time for them is part of max_time.
    _ = readout.one_body, readout.spin_squared
    if (ending := driver.outcome.ending_of(driver.state)) is None:
        began, ending = time.monotonic(), fresh_ending(driver)
        now, repeats = time.monotonic(), max(driver.step_count / STEPS_PER_ESTIMATE, 1)
        target = max(ending.error / repeats**0.5, ERROR_SHARE * (wishes.accuracy or 0))
        seconds = ENERGY_TIME * (wishes.deadline - now)
        if archive.agreed(bool(ending.error > target and seconds >= now - began)):
            ending = fresh_ending(driver, seconds=seconds, target_error=target)
    driver.outcome.ending = ending._replace(stop_reason=reason)


class _Schedule(nk.callbacks.AbstractCallback, mutable=True):  # type: ignore[call-arg]
    """Sets each step's samples. Begins no step that would end after the deadline."""

    accuracy: float = struct.field(pytree_node=False, serialize=False)
    deadline: float = struct.field(pytree_node=False, serialize=False)
    reason: str = struct.field(pytree_node=False, serialize=False)
    _starts: list[float] = struct.field(pytree_node=False, serialize=False)

    def __init__(self, accuracy: float, deadline: float) -> None:
        self.accuracy, self.deadline = accuracy, deadline
        self.reason, self._starts = "", []

    def on_step_start(self, step: int, log_data: dict, driver: Any) -> None:
        self._starts.append(time.monotonic())
        self.reason = archive.agreed(self._reason_to_stop(driver))
        if self.reason:
            raise nk.callbacks.RunFinished(self.reason)
        if step >= TRAVELLING_STEPS:
            set_samples(driver.state, max(LATER_SAMPLES, driver.state.n_samples))

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        driver.outcome.energies.append(complex(log_data["Energy"].mean).real)

    def _reason_to_stop(self, driver: VMC_IRL) -> str:
        if driver.converged:
            return EIGENSTATE
        # The first step compiles, and says nothing of the others.
        expected = self._starts[-1] - self._starts[-2] if len(self._starts) > 2 else 0
        if self._starts[-1] + expected >= self.deadline:
            return OUT_OF_TIME
        return SETTLED if has_settled(driver.outcome.energies, self.accuracy) else ""
