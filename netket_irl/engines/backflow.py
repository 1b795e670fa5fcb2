"""Solves with a backflow: its start, the share of the time, and the final sampling."""

import time
import warnings

import numpy as np

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver import VMC_IRL
from netket_irl.driver.progress import StepBar, announce, progress_bar
from netket_irl.engines import backflow_training as training
from netket_irl.engines.arnn import Files
from netket_irl.engines.backflow_readout import Ending
from netket_irl.engines.wishes import BACKFLOW, Wishes
from netket_irl.errors import IRLWarning
from netket_irl.models import FermionicBackflow
from netket_irl.workflows.result import Result

# If nothing else bounds the run: enough for a few mHa on a chain of twenty atoms.
DEFAULT_STEPS = 300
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
REMEDIES = {
    training.OUT_OF_TIME: " Raise max_time (--max-time) for a lower energy.",
    training.OUT_OF_STEPS: " Raise steps (--steps) for a lower energy.",
}


def first_result(molecule: Molecule, wishes: Wishes, earlier: Result | None) -> Result:
    """The mean field's backflow, or an earlier one if its energy here is lower."""
    size = wishes.n_parameters
    # A bound that was meant for either engine must not blow a backflow up to it.
    if (
        not wishes.model
        and (size or 0) > FermionicBackflow(molecule.hilbert).n_parameters
    ):
        size = None
    driver = training.first_driver(molecule, size, wishes.seed)
    if (
        earlier is not None
        and earlier.model == BACKFLOW
        and earlier.molecule.hilbert == molecule.hilbert
        and earlier.state.n_parameters == driver.state.n_parameters
    ):
        model, variables = earlier.state.model, earlier.state.variables
        state = training.backflow_state(molecule, model, wishes.seed, variables)
        warm = training.driver_of(molecule, state)
        if archive.agreed(Ending.sampled(warm).energy < Ending.sampled(driver).energy):
            driver = warm
    driver._note(n_parameters=wishes.n_parameters)
    return Result(driver)


def train(result: Result, wishes: Wishes, files: Files, show_progress: bool) -> None:
    """Train as far as the wishes allow, then measure and save the result."""
    driver, steps = result.driver, wishes.steps
    if steps is None and wishes.accuracy is None and wishes.max_time is None:
        steps = DEFAULT_STEPS
    driver._note(accuracy=wishes.accuracy)
    announce(f"backflow: {result.model_reason or 'resumed'}", show_progress)
    done = driver.step_count
    total = None if steps is None else max(steps, done)
    with progress_bar(
        is_wanted=show_progress, unit="step", total=total, initial=done
    ) as bar:
        reason = training.train(
            driver,
            wishes.accuracy or ANY_FALL,
            wishes.began + (1 - FINAL_SHARE) * wishes.seconds,
            max_steps=steps,
            out=files.out,
            checkpoint=files.checkpoint,
            callback=StepBar(bar),
            show_progress=False,
            raise_interrupt=True,
        )
    announce("sampling the energy and the properties afresh", show_progress)
    # The summary reads these, and the time for them is part of max_time.
    result.rdm1(), result.s2
    ending = result._noted_ending() or _final_energy(driver, wishes)
    result._note_ending(ending._replace(stop_reason=reason))
    if files.checkpoint:
        result.save(files.checkpoint)
    if wishes.accuracy is not None and not result.converged:
        warnings.warn(
            f"Whether the accuracy of {wishes.accuracy:g} Ha was met is unknown, as a "
            f"backflow has no estimate of FCI. Training ended because {reason}."
            + REMEDIES.get(reason, ""),
            IRLWarning,
            stacklevel=4,
        )


def _final_energy(driver: VMC_IRL, wishes: Wishes) -> Ending:
    """Without a deadline no clock is read, so that a seed fixes the result."""
    began, first = time.monotonic(), Ending.sampled(driver)
    now, repeats = time.monotonic(), max(driver.step_count / STEPS_PER_ESTIMATE, 1)
    target = max(first.error / np.sqrt(repeats), ERROR_SHARE * (wishes.accuracy or 0))
    seconds = ENERGY_TIME * (wishes.deadline - now)
    if archive.agreed(bool(first.error <= target or seconds < now - began)):
        return first
    return Ending.sampled(driver, seconds, target)
