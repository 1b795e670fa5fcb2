"""The engine that trains a ``FermionicBackflow`` or a ``SpinorBackflow`` on samples."""

import time
import warnings
from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np
from flax import serialization
from netket.utils import struct

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule, molecule_of
from netket_irl.driver import VMC_IRL
from netket_irl.driver.progress import StepBar, announce, step_bar
from netket_irl.driver.stopping import has_settled
from netket_irl.engines.backflow_race import entrants, first_variables, winner
from netket_irl.engines.backflow_readout import SampledReadout, fresh_ending
from netket_irl.engines.backflow_symmetry import next_projection
from netket_irl.engines.base import Engine, Job
from netket_irl.engines.locality import localised
from netket_irl.engines.trained import Trained
from netket_irl.engines.wishes import Wishes
from netket_irl.errors import IRLWarning, UnsupportedError
from netket_irl.files import write_atomically
from netket_irl.hamiltonian.system import LATTICE, System
from netket_irl.models import FermionicBackflow, SpinorBackflow
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.montecarlo.energy import BATCH, MIN_BATCHES
from netket_irl.readout import Readout
from netket_irl.sampler import MetropolisExcitation, MetropolisSwap
from netket_irl.tangent.hermiticity import count_states
from netket_irl.tangent.sampled import SampledStep
from netket_irl.tangent.sampled.allowance import set_samples

# The first steps only travel, and need few samples.
TRAVELLING_STEPS, FIRST_SAMPLES, LATER_SAMPLES = 40, 256, 512
# Samples of each chain that take it from a random determinant to the state's own.
BURN_IN, SWAP_BURN_IN = 32, 8
# A spinor backflow's samples double, up to so many, when its energy has not fallen by
# its noise over the last third of the steps. That is looked at this often.
MOST_SAMPLES, GROWTH_EVERY = 1024, 50
# The most of max_time that the race takes. With fewer steps, there is no race.
RACE_SHARE, LEAST_RACED_STEPS = 0.2, 100
# A projection makes each step dearer, so it comes after this share of the run, and only
# if it leaves room for so many steps.
PLAIN_SHARE, LEAST_PROJECTED_STEPS = 0.3, 100
# The most images if there is no deadline to bound them.
UNTIMED_IMAGES = 4
# Further from any S (S + 1), a molecule's state is a mixture of spins.
SPIN_TOLERANCE = 0.3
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
PROJECTION_DUE = "a projection is due"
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
        return type(model) in (FermionicBackflow, SpinorBackflow)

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
        is_spinor = isinstance(model, SpinorBackflow)
        state = nk.vqs.MCState(
            (MetropolisSwap if is_spinor else MetropolisExcitation)(molecule),
            model,
            n_samples=FIRST_SAMPLES,
            n_discard_per_chain=0,
            variables=variables,
            seed=seed,
            sampler_seed=seed,
        )
        state.sample(n_discard_per_chain=SWAP_BURN_IN if is_spinor else BURN_IN)
        return state

    def readout(self, driver: VMC_IRL) -> Readout:
        is_sampled = isinstance(driver.state, nk.vqs.MCState)
        return SampledReadout(driver) if is_sampled else super().readout(driver)

    def solve(self, molecule: Molecule, job: Job) -> list[Trained]:
        (task,), wishes = job.tasks, job.wishes
        if task.saved:
            trained = task.saved.resumed(wishes.n_parameters)
        else:
            trained = Trained(self._first_driver(molecule, job))
        trained.driver.outcome.accuracy = wishes.accuracy
        words = trained.driver.outcome.model_reason or "resumed"
        announce(f"backflow: {words}", job.show_progress)
        may_project = _is_unprojected(trained.state)
        reason = _train(trained.driver, job, may_project)
        if may_project and reason in (PROJECTION_DUE, SETTLED):
            projected = self._projected(trained, job)
            if projected is not trained or reason != SETTLED:
                trained, reason = projected, _train(projected.driver, job, False)
        announce("sampling the energy and the properties afresh", job.show_progress)
        _measure(trained, wishes, reason)
        if task.checkpoint:
            trained.driver.save_checkpoint(task.checkpoint)
        _warn_of_mixed_spins(trained)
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

    def _driver_of(
        self, molecule: Molecule, model: Any, seed: int, variables: Any
    ) -> VMC_IRL:
        state = self.state_of(molecule, model, seed, variables)
        return VMC_IRL(
            molecule.hamiltonian, variational_state=state, adaptive_samples=False
        )

    def _first_driver(self, molecule: Molecule, job: Job) -> VMC_IRL:
        """The winner of the race, or an earlier backflow if it is lower here."""
        wishes, earlier, outcome = job.wishes, job.tasks[0].earlier, job.outcome()
        sites, size, seed = SiteCouplings.of(molecule), wishes.n_parameters, wishes.seed
        # A bound that was meant for either engine must not blow a backflow up to it.
        if size and not wishes.model and size > _usual_size(molecule, sites):
            size = None
        is_small = count_states(molecule.hilbert) <= FIRST_SAMPLES
        steps = LEAST_RACED_STEPS if wishes.steps is None else wishes.steps
        is_raced = steps >= (1 if is_small else LEAST_RACED_STEPS)
        drivers = {}
        for name, build in entrants(molecule, sites, size, seed, is_small):
            model = build()
            variables = first_variables(model, seed)
            drivers[name] = self._driver_of(molecule, model, seed, variables)
            if not is_raced:
                break
        name = next(iter(drivers))
        if len(drivers) > 1:
            announce(f"backflow: racing {len(drivers)} starts", job.show_progress)
            deadline = time.monotonic() + RACE_SHARE * wishes.seconds
            name = winner(drivers, min(deadline, wishes.deadline), steps)
            outcome.model_reason = (
                f"{job.model_reason}; of {len(drivers)} starts, {name} won"
            )
        driver = drivers[name]
        # The race is part of the set-up, and its steps are in no log.
        driver.continue_from(0)
        if (
            earlier is not None
            and self.owns(earlier.state.model)
            and earlier.state.hilbert == molecule.hilbert
            and (not size or earlier.state.n_parameters == driver.state.n_parameters)
        ):
            given = earlier.state.model, seed, earlier.state.variables
            warm = self._driver_of(molecule, *given)
            if archive.agreed(fresh_ending(warm).energy < fresh_ending(driver).energy):
                driver, outcome = warm, job.outcome()
        driver.outcome = outcome
        return driver

    def _projected(self, trained: Trained, job: Job) -> Trained:
        """On the lowest sector of each symmetry that it breaks, as time allows."""
        wishes, old = job.wishes, trained.driver
        molecule, driver = molecule_of(trained.system), old
        sites, most = SiteCouplings.of(molecule), float(UNTIMED_IMAGES)
        if wishes.max_time:
            left = _training_deadline(wishes) - time.monotonic()
            most = archive.agreed(left / (LEAST_PROJECTED_STEPS * _step_time(old)))
        reasons = [old.outcome.model_reason or "resumed"]
        while found := next_projection(driver.state, molecule.hamiltonian, sites, most):
            driver = self._driver_of(
                molecule, found.model, wishes.seed, old.state.variables
            )
            reasons.append(f"projected on {found.words}")
            announce(f"backflow: {reasons[-1]}", job.show_progress)
        if driver is old:
            return trained
        driver.continue_from(old.step_count)
        # The earlier energies show nothing of this model's trend.
        driver.outcome = replace(
            old.outcome, energies=[], model_reason="; ".join(reasons)
        )
        return Trained(driver)


def _usual_size(molecule: Molecule, sites: SiteCouplings) -> int:
    if sites.is_lattice:
        return SpinorBackflow.for_problem(sites, free_orbitals=True).n_parameters
    return FermionicBackflow(molecule.hilbert).n_parameters


def _is_unprojected(state: nk.vqs.VariationalState) -> bool:
    """Whether a projection may pay. A space that is summed is solved without."""
    model = state.model
    is_plain = isinstance(model, SpinorBackflow) and model.form.images.shape[0] == 1
    return is_plain and count_states(state.hilbert) > MOST_SAMPLES


def _step_time(driver: VMC_IRL) -> float:
    """The seconds for sampling and local energies, in a step of the first size."""
    began = time.monotonic()
    fresh_ending(driver)
    return (time.monotonic() - began) * FIRST_SAMPLES / (MIN_BATCHES * BATCH)


def _training_deadline(wishes: Wishes) -> float:
    return wishes.began + (1 - FINAL_SHARE) * wishes.seconds


def _train(driver: VMC_IRL, job: Job, may_project: bool) -> str:
    """Train as far as the wishes allow, and say what ended it."""
    (task,), wishes = job.tasks, job.wishes
    steps, done = wishes.steps, driver.step_count
    if steps is None and wishes.accuracy is None and wishes.max_time is None:
        steps = DEFAULT_STEPS
    # Steps that were taken outside `solve`, or saved in format 2, left no energies.
    driver.outcome.energies += [np.nan] * (done - len(driver.outcome.energies))
    schedule = _Schedule(wishes.accuracy or ANY_FALL, _training_deadline(wishes))
    if may_project:
        last = np.inf if steps is None or steps < DEFAULT_STEPS else PLAIN_SHARE * steps
        schedule.plain_until = last, wishes.began + PLAIN_SHARE * wishes.seconds
    state, step = driver.state, driver.stepper.step
    if isinstance(step, SampledStep):
        _set_parameters(state, step.unaveraged(state))
    with step_bar(done, steps, job.show_progress) as bar:
        driver.run(
            max((MAX_STEPS if steps is None else steps) - done, 0),
            out=task.out,
            checkpoint=task.checkpoint,
            callback=[StepBar(bar), schedule],
            show_progress=False,
            raise_interrupt=True,
        )
    if isinstance(step, SampledStep):
        is_new = _set_parameters(state, step.averaged(state))
        if is_new and task.out:
            variables = nk.jax.sharding.extract_replicated(state.variables)
            write_atomically(f"{task.out}.mpack", serialization.to_bytes(variables))
    return schedule.reason or OUT_OF_STEPS


def _set_parameters(state: nk.vqs.VariationalState, parameters: Any) -> bool:
    """Setting the same ones would drop the state's samples."""
    is_new = any(x is not state.parameters[name] for name, x in parameters.items())
    if is_new:
        state.parameters = parameters
    return is_new


def _warn_of_mixed_spins(trained: Trained) -> None:
    system = trained.system
    if system.origin.get(LATTICE) or system.lattice or not trained.driver.step_count:
        return
    found, (n_alpha, n_beta) = trained.readout().spin_squared, system.n_electrons
    # A spin parity leaves every other total spin.
    step = 2 if getattr(trained.state.model, "spin_parity", 0) else 1
    spins = abs(n_alpha - n_beta) / 2 + step * np.arange(n_alpha + n_beta + 1)
    if abs(spins * (spins + 1) - found.value).min() > SPIN_TOLERANCE + 3 * found.error:
        warnings.warn(
            f"<S^2> = {found.value:.2f} is far from S (S + 1) for any total spin that "
            "the network can have, so it is a mixture of states. Its properties are "
            "not the ground state's. Train it longer (max_time, steps).",
            IRLWarning,
            stacklevel=4,
        )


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
    plain_until: tuple[float, float] = struct.field(pytree_node=False, serialize=False)
    _starts: list[float] = struct.field(pytree_node=False, serialize=False)

    def __init__(self, accuracy: float, deadline: float) -> None:
        self.accuracy, self.deadline = accuracy, deadline
        self.reason, self._starts, self.plain_until = "", [], (np.inf, np.inf)

    def on_step_start(self, step: int, log_data: dict, driver: Any) -> None:
        self._starts.append(time.monotonic())
        self.reason = archive.agreed(self._reason_to_stop(driver))
        if self.reason:
            raise nk.callbacks.RunFinished(self.reason)
        count = driver.state.n_samples
        if not isinstance(driver.state.model, SpinorBackflow):
            count = max(count, LATER_SAMPLES if step >= TRAVELLING_STEPS else 0)
        elif count < MOST_SAMPLES and _has_stalled(driver.outcome.energies):
            count *= 2
        set_samples(driver.state, count)

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        driver.outcome.energies.append(complex(log_data["Energy"].mean).real)

    def _reason_to_stop(self, driver: VMC_IRL) -> str:
        if driver.converged:
            return EIGENSTATE
        # The first step compiles, and says nothing of the others.
        expected = self._starts[-1] - self._starts[-2] if len(self._starts) > 2 else 0
        if self._starts[-1] + expected >= self.deadline:
            return OUT_OF_TIME
        if has_settled(driver.outcome.energies, self.accuracy):
            return SETTLED
        last_step, last_time = self.plain_until
        is_due = driver.step_count >= last_step or self._starts[-1] >= last_time
        return PROJECTION_DUE if is_due else ""


def _has_stalled(energies: list[float]) -> bool:
    known = np.array(energies)[np.isfinite(energies)]
    if len(known) % GROWTH_EVERY or len(known) < 2 * GROWTH_EVERY:
        return False
    older, newer = np.array_split(known[len(known) // 3 :], 2)
    return older.mean() - newer.mean() < newer.std() / len(newer) ** 0.5
