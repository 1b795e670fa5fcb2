"""Trains networks to a stated accuracy, choosing their orbitals, sets and sizes."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace

import numpy as np

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule
from netket_irl.chemistry.rotation import NEGLIGIBLE_OVERLAP, natural_rotation
from netket_irl.driver import VMC_IRL
from netket_irl.driver.progress import phases_shown, progress_bar
from netket_irl.engines.arnn import (
    USEFUL_OVERLAP,
    Files,
    progress_words,
    sampled_state,
)
from netket_irl.engines.locality import is_rotatable, turned
from netket_irl.errors import CheckpointError, InputError, IRLWarning
from netket_irl.fitted_ci.blas import blas_threads
from netket_irl.fitted_ci.growth import Goal, Growth, Round
from netket_irl.fitted_ci.judge import Judge
from netket_irl.fitted_ci.objective import Objective
from netket_irl.fitted_ci.setup import NetworkState, signed_network, space_for
from netket_irl.fitted_ci.step import TreeStep
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import System
from netket_irl.models import FermionicARNN
from netket_irl.models.routed import RoutedNetwork
from netket_irl.models.routing import RoutedLayout
from netket_irl.selected_ci.ladder import residual_for
from netket_irl.selected_ci.selection import SetSolution
from netket_irl.selected_ci.space import Space
from netket_irl.workflows.result import Result

# Below this part of the energy, its rounding would decide whether an accuracy is met.
FINEST = 1e-15
# An earlier network is refined if it lies within this many times the accuracy.
REFINABLE = 30
REMEDIES = {
    "time": "Raise max_time (--max-time)",
    "memory": "The memory holds no larger set, so use an active space",
    "parameters": "Raise n_parameters (--parameters)",
    "steps": "Raise steps (--steps)",
    "doubt": "Another state may lie lower. Pin irrep and total_spin, or ask for a "
    "finer accuracy",
    "rounding": "No larger network exists for this state",
}


def solve_to_accuracy(
    molecule: Molecule,
    files: Sequence[Files],
    goal: Goal,
    steps: int,
    initial: Sequence[Result],
    resumed: Callable[[int], Result | None],
    show_progress: bool,
    model_reason: str | None,
) -> list[Result]:
    """One result for each of `files`. The states share their orbitals and the time."""
    finest = FINEST * abs(molecule.hf_energy or molecule.constant)
    if goal.accuracy < finest:
        raise InputError(
            f"An accuracy of {goal.accuracy:g} Ha is lost in this energy's rounding. "
            f"Ask for {10 ** np.ceil(np.log10(finest)):g} or more."
        )
    results: list[Result] = []
    for index, own_files in enumerate(files):
        saved = resumed(index)
        earlier = saved or (initial[index] if index < len(initial) else None)
        share = time.monotonic() + goal.seconds_left / (len(files) - index)
        own = replace(goal, deadline=share, seed=goal.seed + index)
        with blas_threads(1):
            if saved and not _is_routed(saved):
                raise CheckpointError(
                    f"{own_files.resume} was trained without an accuracy, and its "
                    "network cannot grow. Leave accuracy out, or start afresh."
                )
            if saved:
                molecule = Molecule._of(saved._system)
                start = _continued(saved, results)
            elif index:
                start = _warm(molecule, results, earlier, own) or _cold(
                    molecule, results
                )
            else:
                molecule, start = _in_chosen_orbitals(
                    molecule, len(files), earlier, own
                )
        run = (molecule, results, own, steps, own_files, show_progress, model_reason)
        results.append(_grown(start, saved, *run))
    return results


Start = tuple[Space, SetSolution, RoutedNetwork | None]


def _in_chosen_orbitals(
    molecule: Molecule, n_states: int, earlier: Result | None, goal: Goal
) -> tuple[Molecule, Start]:
    """An earlier result's orbitals if its network still serves, else natural ones."""
    system = molecule._system
    if earlier and is_rotatable(system) and _has_rotation_for(earlier, system):
        assert earlier._rotation is not None
        labels = earlier._system.orbital_irreps
        moved = Molecule._of(turned(system, earlier._rotation, labels))
        if start := _warm(moved, [], earlier, goal):
            moved._problem.lowest_states(n_states)
            return moved, start
    if is_rotatable(system):
        molecule = Molecule._of(turned(system, *natural_rotation(system, n_states)))
    molecule._problem.lowest_states(n_states)
    return molecule, _cold(molecule, [])


def _has_rotation_for(earlier: Result, system: System) -> bool:
    """Whether an earlier result's orbitals keep this system's irreps apart."""
    space = system.integrals.n_orbitals, system.n_electrons
    if earlier._rotation is None or earlier._space != space or not _is_routed(earlier):
        return False
    differ = np.not_equal.outer(system.orbital_irreps, earlier._system.orbital_irreps)
    return not (np.abs(earlier._rotation[differ]) > NEGLIGIBLE_OVERLAP).any()


def _space(molecule: Molecule, sector: Sector, lower: Sequence[Result]) -> Space:
    networks = [signed_network(result.state) for result in lower]
    return space_for(molecule.hamiltonian, sector, None, networks)


def _cold(molecule: Molecule, lower: Sequence[Result]) -> Start:
    found = molecule._problem_for(len(lower)).lowest_states(len(lower) + 1)[-1]
    sector = Sector.from_dict(archive.shared(asdict(found.sector)))
    space = _space(molecule, sector, lower)
    return space, space.rough(), None


def _warm(
    molecule: Molecule, lower: Sequence[Result], earlier: Result | None, goal: Goal
) -> Start | None:
    """An earlier network and its set, if it is still close to the state sought."""
    if not (earlier and _is_routed(earlier)):
        return None
    if earlier.molecule.hilbert != molecule.hilbert:
        return None
    network = _routed_network(earlier)
    problem = molecule._problem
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
        guess, residual_for(goal.accuracy, wanted.solution.matrix.scale)
    )
    gap = Objective(reading, solution).gap(network) * solution.matrix.scale
    return (
        (space, solution, network)
        if archive.agreed(gap < REFINABLE * goal.accuracy)
        else None
    )


def _is_routed(result: Result) -> bool:
    return isinstance(getattr(result.state.model, "layout", None), RoutedLayout)


def _routed_network(result: Result) -> RoutedNetwork:
    state = result.state
    return RoutedNetwork.from_parameters(state.model.layout, state.parameters)


def _judge_of(result: Result) -> Judge:
    assert isinstance(result.driver._step, TreeStep)
    return result.driver._step.judge_for(result.state)


def _continued(saved: Result, lower: Sequence[Result]) -> Start:
    solution = _judge_of(saved).objective.solution
    space = _space(Molecule._of(saved._system), saved.state.model.layout.sector, lower)
    return space, solution, None


def _grown(
    start: Start,
    saved: Result | None,
    molecule: Molecule,
    lower: Sequence[Result],
    goal: Goal,
    steps: int,
    files: Files,
    show_progress: bool,
    model_reason: str | None,
) -> Result:
    space, solution, network = start
    growth, result = Growth(space, goal), saved
    done = saved.driver.step_count if saved else 0
    if saved:
        saved.driver._step.accuracy = goal.accuracy
        growth.best = Round(_judge_of(saved), _routed_network(saved), 0)
    with (
        progress_bar(
            is_wanted=show_progress, unit="step", total=max(steps, done), initial=done
        ) as bar,
        phases_shown(growth, show_progress),
        blas_threads(1),
    ):
        for count, found in enumerate(
            growth.rounds(steps - done, solution, network), done
        ):
            result = _stored(found, count, molecule, lower, goal, files, model_reason)
            bar.set_postfix_str(progress_words(result.driver), refresh=False)
            bar.update()
        bar.total = bar.n
    assert result is not None
    if files.checkpoint:
        result.save(files.checkpoint)
    if not result.accuracy_met:
        warnings.warn(_shortfall(result, goal, growth.limit), IRLWarning, stacklevel=4)
    return result


def _stored(
    found: Round,
    n_before: int,
    molecule: Molecule,
    lower: Sequence[Result],
    goal: Goal,
    files: Files,
    model_reason: str | None,
) -> Result:
    """A round as one step of a driver, which logs and saves it."""
    model = FermionicARNN(
        molecule.hilbert, goal.most_parameters, "signed", found.network.layout
    )
    state = sampled_state(
        model, goal.seed, variables={"params": found.network.to_parameters()}
    )
    driver = VMC_IRL(
        molecule.hamiltonian,
        variational_state=state,
        orthogonal_to=[x.state for x in lower],
    )
    driver._continue_from(n_before)
    driver._note(model_reason=model_reason)
    assert isinstance(driver._step, TreeStep)
    driver._step.adopt(*found)
    driver._step.accuracy = goal.accuracy
    driver.run(
        1,
        out=files.out,
        checkpoint=files.checkpoint,
        show_progress=False,
        raise_interrupt=True,
    )
    return Result(driver)


def _shortfall(result: Result, goal: Goal, limit: str | None) -> str:
    estimate, where = result._readout().fci_estimate, "FCI is too far to tell where"
    if estimate and estimate.is_trusted:
        error = np.hypot(result.energy_error, estimate.error)
        distance = f"{result.energy - estimate.value:.1e} +- {error:.0e} Ha"
        where = f"the network is {distance} above the estimate of FCI"
    remedy = REMEDIES[limit or "steps"]
    return f"The accuracy of {goal.accuracy:g} Ha was not met: {where}. {remedy}."
