"""The engine that trains a ``SpinorBackflow`` on samples, or resumes any backflow."""

import time
from dataclasses import replace
from typing import Any

import netket as nk

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule, molecule_of
from netket_irl.driver import VMC_IRL
from netket_irl.driver.excited import collapse_in
from netket_irl.driver.progress import announce
from netket_irl.engines.backflow.costs import Costs
from netket_irl.engines.backflow.drivers import (
    PROJECTING,
    RACING,
    burnt_in,
    cold_state,
    driver_for,
    new_driver,
    unmarked,
)
from netket_irl.engines.backflow.ending import (
    affordable_costs,
    least_seconds,
    measure,
    warn_of_accuracy,
)
from netket_irl.engines.backflow.launch import first_driver
from netket_irl.engines.backflow.levels import missed_level
from netket_irl.engines.backflow.order import in_order
from netket_irl.engines.backflow.race import SECTOR_ROUNDS, race_deadline, winner
from netket_irl.engines.backflow.readout import fresh_ending
from netket_irl.engines.backflow.spin import (
    mixture_in,
    pass_steering,
    warn_of_mixed_spins,
)
from netket_irl.engines.backflow.symmetry import next_sectors
from netket_irl.engines.backflow.training import (
    DEFAULT_STEPS,
    FEW_STATES,
    PROJECTION_DUE,
    SETTLED,
    first_samples,
    seconds_for_another_model,
    train,
)
from netket_irl.engines.base import Engine, Job
from netket_irl.engines.locality import localised
from netket_irl.engines.trained import Trained
from netket_irl.errors import UnfinishedError, UnsupportedError
from netket_irl.hamiltonian.spin_penalty import steered
from netket_irl.hamiltonian.system import System
from netket_irl.models import SpinorBackflow
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.energy import BATCH, MIN_BATCHES
from netket_irl.operators.whole_space import count_states

# A projection must leave room for so many steps, or plain ones would gain more.
LEAST_PROJECTED_STEPS = 120
# Past so many sites a second layer needs more: what steps gain grows with the lattice,
# and what a projection gains does not.
DEEP_SITES = 32
# The most images if there is no deadline to bound them.
UNTIMED_IMAGES = 4


class BackflowEngine(Engine):
    """It finds one state after another, in local orbitals."""

    def require_able(self, system: System) -> None:
        fix = "Do without, or use model='arnn' (--model arnn)."
        replace(system, total_spin=None).refuse_pin("A backflow", fix)
        has_field = system.lattice and system.lattice.spin_field is not None
        if has_field and system.total_spin is not None:
            raise UnsupportedError(
                "A Hamiltonian with terms that depend on the spin need not keep the "
                "total spin. Leave total_spin out."
            )

    def electrons_for(self, system: System) -> tuple[int, int]:
        return steered(system).n_electrons

    def prepared(self, system: System) -> System:
        return steered(localised(system))

    def state_of(
        self, molecule: Molecule, model: Any, seed: int, variables: Any
    ) -> nk.vqs.MCState:
        """Its chains have reached it, and go on from step to step."""
        return burnt_in(cold_state(molecule, model, seed, variables))

    def solve(self, molecule: Molecule, job: Job) -> list[Trained]:
        found: list[Trained] = []
        for index, task in enumerate(job.tasks):
            options = job.options.for_state(index, len(job.tasks))
            lower = [x.state for x in found]
            own = job._replace(tasks=[task], options=options, lower=lower)
            trained = self._solved(
                molecule_of(found[0].system) if found else molecule, own
            )
            found.append(trained)
            fault = collapse_in(trained.driver.report, index) or mixture_in(trained)
            if fault:
                raise UnfinishedError(
                    f"State {index} {fault}. Give more steps or max_time, with resume "
                    "if there is a checkpoint, or another seed. The error's results "
                    "hold the states so far.",
                    found,
                )
        found = in_order(found, job)
        for index, trained in enumerate(found):
            if fault := missed_level(trained, index, job.options.pin):
                raise UnfinishedError(
                    f"State {index} {fault}. Start afresh with more steps or another "
                    "seed, or use model='arnn'. The error's results hold the states "
                    "so far.",
                    found[: index + 1],
                )
            warn_of_mixed_spins(trained)
            warn_of_accuracy(trained)
        return found

    def _solved(self, molecule: Molecule, job: Job) -> Trained:
        (task,), options = job.tasks, job.options
        if task.saved:
            trained = self._resumed(molecule, job)
        else:
            trained = Trained(first_driver(molecule, job))
        outcome = trained.driver.outcome
        outcome.accuracy, outcome.device = options.accuracy, devices.device_name()
        is_projecting = unmarked(outcome, PROJECTING)
        announce(f"backflow: {outcome.model_reason or 'resumed'}", job.show_progress)
        costs = Costs.of(trained.driver, options)
        may_project, reason = _is_unprojected(trained.state), PROJECTION_DUE
        if not is_projecting:
            reason = train(
                trained.driver, job, may_project, least_seconds(trained, costs)
            )
        if (may_project or is_projecting) and reason in (PROJECTION_DUE, SETTLED):
            projected = self._projected(trained, job, costs)
            if projected is not trained or reason != SETTLED:
                trained, costs = projected, Costs.of(projected.driver, options)
                reason = train(
                    trained.driver, job, False, least_seconds(trained, costs)
                )
        announce("sampling the energy and its bounds afresh", job.show_progress)
        measure(trained, options, reason, costs)
        if task.checkpoint:
            trained.driver.save_checkpoint(task.checkpoint)
        return trained

    def _resumed(self, molecule: Molecule, job: Job) -> Trained:
        """The saved run. A race that was stopped is run again, with its leader."""
        saved = job.tasks[0].saved
        assert saved is not None
        trained = saved.resumed(job.options.n_parameters)
        job.options.limit_chunks(trained.state)
        if job.lower:
            # The lower states have gone on since this one saved its copies.
            driver = driver_for(molecule, trained.state, job)
            driver.restore(trained.driver.contents(), saved.path)
            trained = Trained(driver)
        affordable_costs(trained.driver, job)
        if not unmarked(outcome := trained.driver.outcome, RACING):
            return trained
        options = replace(job.options, n_parameters=outcome.n_parameters)
        job = job._replace(options=options, model_reason=outcome.model_reason)
        own = molecule_of(trained.system)
        return Trained(first_driver(own, job, trained.driver))

    def _projected(self, trained: Trained, job: Job, costs: Costs) -> Trained:
        """On the lowest sector of each symmetry that it breaks, as time allows."""
        options, old = job.options, trained.driver
        molecule, driver = molecule_of(trained.system), old
        sites, most = SiteCouplings.of(molecule), float(UNTIMED_IMAGES)
        if options.max_time:
            left = seconds_for_another_model(options)
            if old.state.model.form.inner_reach:
                left /= max(sites.n_sites / DEEP_SITES, 1) ** 2
            # Timing a step takes twenty, which a run that is far too slow cannot spare.
            if archive.agreed(left < LEAST_PROJECTED_STEPS * costs.step):
                return trained
            step_time = _step_time(old) + first_samples() * costs.steering
            most = archive.agreed(left / (LEAST_PROJECTED_STEPS * step_time))
            most *= old.state.model.form.images.shape[0]
        reasons = [old.outcome.model_reason or "resumed"]
        deadline, steps = race_deadline(options), options.steps or DEFAULT_STEPS
        while found := next_sectors(driver.state, molecule.hamiltonian, sites, most):
            given = driver.state.variables, job
            drivers = {x.words: new_driver(molecule, x.model, *given) for x in found}
            for each in drivers.values():
                pass_steering(driver, each)
            name = winner(drivers, deadline, steps, SECTOR_ROUNDS)
            driver = drivers[name]
            rivals = f", the lowest of {len(found)} sectors" * (len(found) > 1)
            reasons.append(f"projected on {name}{rivals}")
            announce(f"backflow: {reasons[-1]}", job.show_progress)
            driver.continue_from(old.step_count)
            # The earlier energies show nothing of this model's trend.
            words = "; ".join(reasons) + PROJECTING
            driver.outcome = replace(old.outcome, energies=[], model_reason=words)
            if path := job.tasks[0].checkpoint:
                driver.save_checkpoint(path)
        unmarked(driver.outcome, PROJECTING)
        return trained if driver is old else Trained(driver)


def _is_unprojected(state: nk.vqs.VariationalState) -> bool:
    """Whether a projection may pay. A space that is summed is solved without."""
    model = state.model
    is_plain = isinstance(model, SpinorBackflow) and model.form.images.shape[0] == 1
    return is_plain and count_states(state.hilbert) > FEW_STATES


def _step_time(driver: VMC_IRL) -> float:
    """The seconds for sampling and local energies, in a step of the first size."""
    began = time.monotonic()
    fresh_ending(driver)
    batch = max(BATCH, driver.state.sampler.n_chains)
    return (time.monotonic() - began) * first_samples() / (MIN_BATCHES * batch)
