"""Trains networks to a stated accuracy, choosing their orbitals, sets and sizes."""

import time
from collections.abc import Sequence
from dataclasses import asdict, replace

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule, system_of
from netket_irl.chemistry.rotation import NEGLIGIBLE_OVERLAP
from netket_irl.chemistry.states import announced_problem
from netket_irl.driver import VMC_IRL, checkpoint
from netket_irl.driver.progress import phases_shown, step_bar
from netket_irl.engines.arnn.orbitals import OrbitalChoice
from netket_irl.engines.arnn.training import (
    USEFUL_OVERLAP,
    driver_above,
    progress_words,
    sampled_state,
)
from netket_irl.engines.base import Job, Saved, Task
from netket_irl.engines.locality import is_rotatable, turned
from netket_irl.engines.trained import Trained
from netket_irl.errors import CheckpointError, InputError, warn
from netket_irl.fitted_ci.blas import blas_threads
from netket_irl.fitted_ci.growth import Goal, Growth, Round
from netket_irl.fitted_ci.judge import Judge
from netket_irl.fitted_ci.objective import Objective
from netket_irl.fitted_ci.setup import NetworkState, signed_network, space_for
from netket_irl.fitted_ci.step import TreeStep, restored_set, set_memory
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import System
from netket_irl.models import FermionicARNN
from netket_irl.models.arnn.routed import RoutedNetwork
from netket_irl.models.arnn.routing import RoutedLayout
from netket_irl.selected_ci.selection import SetSolution, residual_for
from netket_irl.selected_ci.space import Space

# Below this part of the energy, its rounding would decide whether an accuracy is met.
FINEST = 1e-15
# An earlier network is refined if it lies within this many times the accuracy.
REFINABLE = 30
REMEDIES = {
    "time": "Raise max_time (--max-time)",
    "memory": "The memory holds no larger set, so use fewer orbitals",
    "parameters": "Raise n_parameters (--parameters)",
    "steps": "Raise steps (--steps)",
    "doubt": "Pin each irrep and total_spin, and compare their energies",
    "rounding": "No larger network exists for this state",
}
Start = tuple[Space, SetSolution, RoutedNetwork | None]


def solve_to_accuracy(molecule: Molecule, job: Job) -> list[Trained]:
    """The states share their orbitals and the time."""
    options, count, unit = job.options, len(job.tasks), system_of(molecule).unit
    assert options.accuracy is not None
    goal = Goal(options.accuracy, options.n_parameters, options.deadline, options.seed)
    finest = FINEST * abs(molecule.hf_energy or molecule.constant)
    if goal.accuracy < finest:
        raise InputError(
            f"An accuracy of {goal.accuracy:g}{unit} is lost in this energy's "
            f"rounding. Ask for {10 ** np.ceil(np.log10(finest)):g} or more."
        )
    found: list[Trained] = []
    with blas_threads(1):
        orbitals = OrbitalChoice(system_of(molecule), count, goal)
    for index, task in enumerate(job.tasks):
        share = time.monotonic() + goal.seconds_left / (count - index)
        own = replace(goal, deadline=share, seed=goal.seed + index)
        with blas_threads(1):
            if task.saved:
                molecule = molecule if index else orbitals.settled(task.saved.system)
                start = _continued(molecule, found, task.saved)
            elif index:
                warm = _warm(molecule, found, task.earlier, own)
                start = warm or _cold(molecule, found)
            else:
                molecule, start = _in_chosen_orbitals(
                    molecule, orbitals, task.earlier, own
                )
            found.append(_grown(molecule, found, start, own, job))
    return found


def _in_chosen_orbitals(
    molecule: Molecule, orbitals: OrbitalChoice, earlier: Trained | None, goal: Goal
) -> tuple[Molecule, Start]:
    """An earlier result's orbitals if its network still serves, else compact ones."""
    system = system_of(molecule)
    if earlier and is_rotatable(system) and _has_rotation_for(earlier, system):
        assert earlier.rotation is not None
        labels = earlier.system.orbital_irreps
        moved = orbitals.settled(turned(system, earlier.rotation, labels))
        if start := _warm(moved, [], earlier, goal):
            return moved, start
    molecule = orbitals.settled(orbitals.compact())
    return molecule, _cold(molecule, [])


def _has_rotation_for(earlier: Trained, system: System) -> bool:
    """Whether an earlier result's orbitals keep this system's irreps apart."""
    space = system.integrals.n_orbitals, system.n_electrons
    if earlier.rotation is None or earlier.space != space or not _is_routed(earlier):
        return False
    differ = np.not_equal.outer(system.orbital_irreps, earlier.system.orbital_irreps)
    return not (np.abs(earlier.rotation[differ]) > NEGLIGIBLE_OVERLAP).any()


def _space(molecule: Molecule, sector: Sector, lower: Sequence[Trained]) -> Space:
    networks = [signed_network(result.state) for result in lower]
    return space_for(molecule.hamiltonian, sector, None, networks)


def _cold(molecule: Molecule, lower: Sequence[Trained]) -> Start:
    found = system_of(molecule).problem.lowest_states(len(lower) + 1)[-1]
    sector = Sector.from_dict(archive.shared(asdict(found.sector)))
    space = _space(molecule, sector, lower)
    return space, space.rough(), None


def _warm(
    molecule: Molecule, lower: Sequence[Trained], earlier: Trained | None, goal: Goal
) -> Start | None:
    """An earlier network and its set, if it is still close to the state sought."""
    if not (earlier and _is_routed(earlier)):
        return None
    if earlier.molecule.hilbert != molecule.hilbert:
        return None
    network = _routed_network(earlier)
    problem = system_of(molecule).problem
    wanted, reading = problem.lowest_states(len(lower) + 1)[-1], network.reading
    keys, vector = wanted.solution.state
    if not archive.agreed(
        (wanted.sector, problem.total_spin) == (reading.sector, reading.total_spin)
        and len(network.flat) <= (goal.most_parameters or np.inf)
        and float(abs(NetworkState(network, wanted.sector).on(keys) @ vector))
        > USEFUL_OVERLAP
    ):
        return None
    space = _space(molecule, reading.sector, lower)
    guess = _judge_of(earlier).objective.solution.state
    solution = space.follow(
        guess, residual_for(goal.accuracy, wanted.solution.matrix.scale, space.gap)
    )
    gap = Objective(reading, solution).gap(network) * solution.matrix.scale
    return (
        (space, solution, network)
        if archive.agreed(gap < REFINABLE * goal.accuracy)
        else None
    )


def _is_routed(trained: Trained) -> bool:
    return isinstance(getattr(trained.state.model, "layout", None), RoutedLayout)


def _routed_network(trained: Trained) -> RoutedNetwork:
    state = trained.state
    return RoutedNetwork.from_parameters(state.model.layout, state.parameters)


def _tree_step(driver: VMC_IRL) -> TreeStep:
    assert isinstance(step := driver.stepper.step, TreeStep)
    return step


def _judge_of(trained: Trained) -> Judge:
    return _tree_step(trained.driver).judge_for(trained.state)


def _continued(molecule: Molecule, lower: Sequence[Trained], saved: Saved) -> Start:
    """The largest set that a checkpoint holds."""
    if saved.trained and not _is_routed(saved.trained):
        raise CheckpointError(
            f"{saved.path} was trained without an accuracy, and its network cannot "
            "grow. Leave accuracy out, or start afresh."
        )
    if larger := saved.outcome.larger_set:
        with checkpoint.blaming(saved.path):
            space = _space(molecule, Sector.from_dict(larger["sector"]), lower)
            return space, restored_set(space, larger), None
    assert saved.trained is not None
    space = _space(molecule, saved.trained.state.model.layout.sector, lower)
    return space, _judge_of(saved.trained).objective.solution, None


def _grown(
    molecule: Molecule, lower: list[Trained], start: Start, goal: Goal, job: Job
) -> Trained:
    """The next state. Each larger set and each better network is saved as it comes."""
    (space, solution, network), task = start, job.tasks[len(lower)]
    growth, best = Growth(space, goal), task.saved and task.saved.trained
    outcome = task.saved.outcome if task.saved else job.outcome()
    outcome.accuracy, done = goal.accuracy, best.driver.step_count if best else 0
    outcome.is_default = job.options.is_default
    # Which state is the next depends on those below it.
    problem = announced_problem(system_of(molecule), len(lower))
    verdicts = problem.verdicts(len(lower) + 1)
    outcome.is_contested = any(verdict.is_contested for verdict in verdicts)
    if best:
        growth.best = Round(_judge_of(best), _routed_network(best), 0)

    def save() -> None:
        if task.checkpoint and best:
            best.driver.save_checkpoint(task.checkpoint)
        elif task.checkpoint:
            unfitted = system_of(molecule), outcome, len(lower)
            checkpoint.write_unfitted(task.checkpoint, *unfitted)

    def keep_set(larger: SetSolution) -> None:
        outcome.larger_set = set_memory(larger) | {"sector": asdict(space.sector)}
        save()

    growth.keep_set, steps = keep_set, job.options.n_fits
    if not best:
        keep_set(solution)
    with (
        step_bar(done, steps, job.show_progress) as bar,
        phases_shown(growth, job.show_progress),
    ):
        rounds = growth.rounds(steps - done, solution, network)
        for count, fitted in enumerate(rounds, done):
            outcome = replace(outcome, larger_set=None)
            state = _state(molecule, fitted.network, goal)
            driver = driver_above(lower, molecule, state, outcome)
            _record(driver, fitted, count, task)
            best = Trained(driver)
            bar.set_postfix_str(progress_words(driver), refresh=False)
            bar.update()
        bar.total = bar.n
    assert best is not None
    save()
    if not best.accuracy_met:
        warn(_shortfall(best, goal, growth.limit), stacklevel=5)
    return best


def _state(molecule: Molecule, network: RoutedNetwork, goal: Goal) -> nk.vqs.MCState:
    size, variables = goal.most_parameters, {"params": network.to_parameters()}
    model = FermionicARNN(molecule.hilbert, size, "signed", network.layout)
    return sampled_state(model, goal.seed, variables)


def _record(driver: VMC_IRL, fitted: Round, n_before: int, task: Task) -> None:
    """Make a round one step of the driver, which logs and saves it."""
    driver.continue_from(n_before)
    _tree_step(driver).adopt(*fitted)
    driver.run(
        1,
        task.out,
        show_progress=False,
        checkpoint=task.checkpoint,
        raise_interrupt=True,
    )


def _shortfall(best: Trained, goal: Goal, limit: str | None) -> str:
    unit, exact = best.system.unit, best.system.exact_name
    estimate, where = best.estimate(), f"{exact} is too far to tell where"
    if estimate and estimate.is_trusted:
        own = best.readout().energy
        error = np.hypot(own.error, estimate.error)
        distance = f"{own.value - estimate.value:.1e} +- {error:.0e}{unit}"
        where = f"the network is {distance} above the estimate of {exact}"
    remedy = REMEDIES[limit or ("doubt" if best.is_contested else "steps")]
    if limit == "time" and estimate and estimate.is_trusted:
        # The error falls about as one over the time, once the set-up is paid for.
        excess = (best.readout().energy.value - estimate.lowest) / goal.accuracy
        remedy += f", by a factor of roughly {float(f'{max(excess, 2):.1g}'):g}"
    if best.is_contested:
        where += ", but that is for its own state, and another may lie lower"
    return f"The accuracy of {goal.accuracy:g}{unit} was not met: {where}. {remedy}."
