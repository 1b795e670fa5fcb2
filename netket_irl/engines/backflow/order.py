"""Backflows that were trained in turn, as the levels that they are."""

import math
from dataclasses import replace

from netket_irl.chemistry.molecule import molecule_of
from netket_irl.driver.outcome import digest_of
from netket_irl.engines.backflow.drivers import driver_for
from netket_irl.engines.backflow.training import write_parameters
from netket_irl.engines.base import Job
from netket_irl.engines.trained import Trained

# Two summed energies of one level agree to this.
SAME_LEVEL = 1e-8


def in_order(found: list[Trained], job: Job) -> list[Trained]:
    """Lowest first, in the files too. They are orthogonal, so none needs training."""
    energies = [x.readout().energy for x in found]
    if not any(
        early.value - late.value > 3 * math.hypot(early.error, late.error) + SAME_LEVEL
        for k, late in enumerate(energies)
        for early in energies[:k]
    ):
        return found
    order = sorted(range(len(found)), key=lambda k: energies[k].value)
    first = next(level for level, k in enumerate(order) if level != k)
    kept = found[:first]
    for k in order[first:]:
        kept.append(_above(found[k], job._replace(lower=[x.state for x in kept]), k))
    for trained, task in zip(kept[first:], job.tasks[first:]):
        if task.checkpoint:
            trained.driver.save_checkpoint(task.checkpoint)
        write_parameters(trained.state, task.out)
    return kept


def _above(trained: Trained, job: Job, turn: int) -> Trained:
    old = trained.driver
    driver = driver_for(molecule_of(trained.system), old.state, job)
    driver.continue_from(old.step_count)
    ending = old.outcome.ending
    driver.outcome = replace(
        old.outcome,
        model_reason=f"{old.outcome.model_reason}; trained as state {turn}",
        eigenstate=digest_of(old.state) if trained.converged else None,
        # Its bounds took it for the ground state.
        ending=ending and ending._replace(refined=None),
        energies=[],
    )
    return Trained(driver)
