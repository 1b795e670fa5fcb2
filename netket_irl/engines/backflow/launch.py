"""The driver that a backflow's logged steps begin from."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule, system_of
from netket_irl.driver import VMC_IRL
from netket_irl.driver.progress import announce
from netket_irl.engines.backflow.costs import Costs
from netket_irl.engines.backflow.drivers import (
    RACING,
    burnt_in,
    cold_state,
    driver_for,
    new_driver,
)
from netket_irl.engines.backflow.ending import affordable_costs
from netket_irl.engines.backflow.race import RACE_SHARE, ROUNDS, race_deadline, winner
from netket_irl.engines.backflow.readout import fresh_ending
from netket_irl.engines.backflow.spin import (
    is_mostly_lowest,
    pass_steering,
    steer,
    wanted_spin,
)
from netket_irl.engines.backflow.starts import (
    entrants,
    excited_entrants,
    first_variables,
)
from netket_irl.engines.backflow.training import (
    DEFAULT_STEPS,
    FEW_STATES,
    FIRST_SAMPLES,
    seconds_for_another_model,
)
from netket_irl.engines.base import Job
from netket_irl.engines.lattice_pin import unprojected
from netket_irl.engines.options import SolveOptions
from netket_irl.engines.trained import Trained
from netket_irl.errors import InputError
from netket_irl.models import SpinorBackflow
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.operators.whole_space import count_states

# With fewer steps, there is no race of starts.
LEAST_RACED_STEPS = 100
# A second layer pays within so many steps. Each takes so many times what `Costs` finds.
LEAST_DEEP_STEPS, DEEP_COST = 200, 3.0
INITIAL = "the initial network"


def first_driver(
    molecule: Molecule, job: Job, leader: VMC_IRL | None = None
) -> VMC_IRL:
    """The winner of the race, or an earlier backflow if it is lower here.

    The `leader` is that of a race which was stopped.
    """
    options, earlier = job.options, job.tasks[0].earlier
    sites, size = SiteCouplings.of(molecule), options.n_parameters
    # A bound that was meant for either engine must not blow a backflow up to it.
    if size and (leader or not options.model):
        usual = SpinorBackflow.for_problem(sites, free_orbitals=True).n_parameters
        size = size if size <= usual else None
    driver = _raced(molecule, sites, job, size, leader)
    if not size and _affords_depth(driver, options):
        driver = _deepened(driver, molecule, sites, job)
    # The race is part of the set-up, and its steps are in no log.
    driver.continue_from(0)
    if (
        earlier is not None
        and earlier.model == job.model
        and earlier.state.hilbert == molecule.hilbert
        and (not size or earlier.state.n_parameters == driver.state.n_parameters)
        and _is_pinned_alike(earlier, options)
        and 2 * Costs.of(driver, options).energy <= RACE_SHARE * options.seconds
    ):
        warm = new_driver(molecule, earlier.state.model, earlier.state.variables, job)
        if archive.agreed(fresh_ending(warm).energy < fresh_ending(driver).energy):
            driver, warm.outcome = warm, job.outcome()
    return driver


def _affords_depth(driver: VMC_IRL, options: SolveOptions) -> bool:
    """A Pfaffian gains more from a second layer than from many more steps."""
    model, steps = driver.state.model, options.steps
    if not (isinstance(model, SpinorBackflow) and model.form.pairing is not None):
        return False
    if model.form.inner_reach or count_states(model.hilbert) <= FEW_STATES:
        return False
    if not options.max_time or steps is not None and steps <= DEFAULT_STEPS:
        return steps is not None and steps > DEFAULT_STEPS
    left = seconds_for_another_model(options)
    needed = LEAST_DEEP_STEPS * DEEP_COST * Costs.of(driver, options).step
    return archive.agreed(left > needed)


def _deepened(
    driver: VMC_IRL, molecule: Molecule, sites: SiteCouplings, job: Job
) -> VMC_IRL:
    model = driver.state.model.deepened(sites)
    first = first_variables(model, job.options.seed)["params"]
    variables = {"params": first | dict(driver.state.parameters)}
    deep = new_driver(molecule, model, variables, job)
    pass_steering(driver, deep)
    reason = f"{driver.outcome.model_reason}; given a second layer"
    deep.outcome = replace(driver.outcome, model_reason=reason)
    return deep


def _raced(
    molecule: Molecule,
    sites: SiteCouplings,
    job: Job,
    size: int | None,
    leader: VMC_IRL | None,
) -> VMC_IRL:
    """The best start after some steps, without the higher spins of a mixture."""
    options, path, reason = job.options, job.tasks[0].checkpoint, job.model_reason
    steps = LEAST_RACED_STEPS if options.steps is None else options.steps
    drivers, step_time = _entered(molecule, sites, job, size, steps)
    for each in filter(None, [*drivers.values(), leader]):
        each.outcome = replace(job.outcome(), model_reason=f"{reason}{RACING}")
    name = next(iter(drivers))
    if len(drivers) > 1:
        announce(f"backflow: racing {len(drivers)} starts", job.show_progress)
        # A saved leader stays in the file until it is beaten.
        given = ROUNDS, step_time, None if leader else path
        name = winner(drivers, race_deadline(options), steps, *given)
        reason = f"{reason}; of {len(drivers)} starts, {name} won"
    driver = drivers[name]
    if leader:
        final, limits = {"saved": leader, "new": driver}, (ROUNDS[:1], step_time, path)
        if winner(final, race_deadline(options), max(steps, 1), *limits) == "saved":
            driver, reason = leader, f"{job.model_reason}; the saved start won"
    is_spinor = isinstance(driver.state.model, SpinorBackflow)
    is_pinned = system_of(molecule).total_spin is not None
    is_steerable = not (sites.is_lattice or _is_small(molecule) or job.lower)
    may_steer = is_spinor and driver.step_count and is_steerable and not is_pinned
    spin = wanted_spin(driver.state, sites, options.seed) if may_steer else None
    if spin is not None:
        steer(driver, molecule, race_deadline(options), path)
        reason = f"{reason}; steered to S = {spin:g}"
    driver.outcome = replace(job.outcome(), model_reason=reason)
    return driver


def _entered(
    molecule: Molecule, sites: SiteCouplings, job: Job, size: int | None, steps: int
) -> tuple[dict[str, VMC_IRL], float]:
    """As many starts as are worth their time, and the seconds for a step."""
    options, is_small = replace(job.options, n_parameters=size), _is_small(molecule)
    # An excited state, or a pinned sector's lowest, is as often a triplet as not.
    is_open = is_small or options.pin or job.lower
    is_raced = steps >= (1 if is_open else LEAST_RACED_STEPS)
    listed, drivers, costs = excited_entrants if job.lower else entrants, {}, None
    fresh = listed(molecule, sites, options, is_small)
    built = ((name, build(), None) for name, build in fresh)
    for name, model, variables in chain(_of_another_spin(molecule, job), built):
        variables = variables or first_variables(model, options.seed)
        state = cold_state(molecule, model, options.seed, variables)
        driver = driver_for(molecule, state, job)
        costs = costs or affordable_costs(driver, job)
        step_time = costs.step
        if options.pin and not options.pin.has_states(model, variables):
            continue
        burnt_in(state)
        if name == INITIAL and not is_mostly_lowest(state):
            continue
        drivers[name] = driver
        is_slow = step_time * min(ROUNDS[0], steps) > RACE_SHARE * options.seconds
        is_late = time.monotonic() > options.began + options.seconds / 2
        # An initial network may be in other orbitals, and must earn its place.
        is_raced = is_raced or name == INITIAL and steps > 0
        if not is_raced or is_slow or archive.agreed(is_late):
            break
    if options.pin and not drivers:
        raise InputError(
            "No state of these fermions with a low total spin has "
            f"{options.pin.words}. Pin another sector."
        )
    return drivers, step_time


def _of_another_spin(molecule: Molecule, job: Job) -> Iterator[tuple[str, Any, Any]]:
    """A spinor has a part in each ``S_z``, and a ladder's rungs are much alike."""
    earlier, system, options = job.tasks[0].earlier, system_of(molecule), job.options
    if earlier is None or system.total_spin is None or options.pin:
        return
    model, (n, numbers) = earlier.state.model, earlier.space
    if (
        type(model) is SpinorBackflow
        and (n, sum(numbers)) == (molecule.n_orbitals, sum(system.n_electrons))
        # Singlet pairs have none in another.
        and model.form.pairing is None
        and len(numbers) == 2
        and numbers != system.n_electrons
        and model.n_parameters <= (options.n_parameters or model.n_parameters)
    ):
        moved = unprojected(model).clone(hilbert=molecule.hilbert)
        yield INITIAL, moved, earlier.state.variables


def _is_small(molecule: Molecule) -> bool:
    return count_states(molecule.hilbert) <= FIRST_SAMPLES


def _is_pinned_alike(earlier: Trained, options: SolveOptions) -> bool:
    if options.pin:
        return options.pin.is_kept_by(earlier.state.model)
    return not getattr(earlier.driver.outcome, "pin", None)
