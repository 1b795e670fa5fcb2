"""What a backflow's run ends with: its fresh energy, and its distance from exact."""

import contextlib
import time

from netket_irl import archive
from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import Ending, digest_of
from netket_irl.engines.backflow.costs import Costs
from netket_irl.engines.backflow.readout import SampledReadout, fresh_ending
from netket_irl.engines.backflow.training import OUT_OF_STEPS, OUT_OF_TIME
from netket_irl.engines.base import Job
from netket_irl.engines.options import SolveOptions
from netket_irl.engines.trained import Trained
from netket_irl.errors import warn
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.reading import OutOfTime, RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.refinement.sampled import SampledRefinement

# An error bar need be no smaller than this part of the accuracy.
ERROR_SHARE = 0.1
# Without a max_time, a shorter run is not worth the rows that bounds take.
LEAST_REFINED_STEPS = 100
# The rows for each sample trained on, which keeps their cost near a tenth of the run.
ROWS_PER_SAMPLE = 0.4
# A run with time to spare may take so many in any case, which a projection needs.
TIMED_ROWS = 200_000
# The part of the time left that is taken, since the last batch runs over.
TIME_SHARE = 0.95
# A first estimate of the energy is refined by one more like it for this many steps.
STEPS_PER_ESTIMATE = 32
# The audit and the Lanczos step need the time of so many plain energies.
REFINING = 2.0
# A lattice's densities wait to be asked for, if they would take more of the time left.
PROPERTY_SHARE = 0.2

REMEDIES = {
    OUT_OF_TIME: " Raise max_time (--max-time) for a lower energy.",
    OUT_OF_STEPS: " Raise steps (--steps) for a lower energy.",
}


def least_seconds(trained: Trained, costs: Costs) -> float:
    """For the end of a run."""
    count = _needs_properties(trained) * SampledReadout(trained.driver).n_amplitudes
    return costs.energy + costs.amplitude * count


def _needs_properties(trained: Trained) -> bool:
    """A molecule's summary does, and so does the check of a pinned spin."""
    return not trained.system.lattice or trained.system.total_spin is not None


def affordable_costs(driver: VMC_IRL, job: Job) -> Costs:
    """Too short a time is refused, unless that would lose lower states."""
    costs = Costs.of(driver, job.options)
    if not job.lower:
        costs.require_time(least_seconds(Trained(driver), costs), job.options)
    return costs


def measure(trained: Trained, options: SolveOptions, reason: str, costs: Costs) -> None:
    """Without a deadline no clock decides, so that a seed fixes the result."""
    driver, readout = trained.driver, trained.readout()
    # The summary reads these, and the time for them is part of max_time.
    seconds = costs.amplitude * SampledReadout(driver).n_amplitudes / PROPERTY_SHARE
    seconds += REFINING * costs.energy
    if _needs_properties(trained) or _has_time(options, seconds):
        _ = readout.one_body, readout.spin_squared
    ending = driver.outcome.ending_of(driver.state)
    is_due = options.max_time or driver.step_count >= LEAST_REFINED_STEPS
    is_due = is_due and _has_time(options, REFINING * costs.energy)
    if is_due and not (_without_bounds(trained) or ending and ending.refined):
        ending = _refined_ending(driver, options) or ending
    ending = ending or _plain_ending(driver, options)
    driver.outcome.ending = ending._replace(stop_reason=reason)


def _without_bounds(trained: Trained) -> str | None:
    """In words, if they could be those of a lower state."""
    if trained.driver.stepper.lower_states:
        return "an excited state"
    return None if trained.system.total_spin is None else "a pinned total spin"


def _seconds_left(options: SolveOptions) -> float:
    return TIME_SHARE * (options.deadline - time.monotonic())


def _has_time(options: SolveOptions, seconds: float) -> bool:
    return archive.agreed(_seconds_left(options) >= seconds)


def _refined_ending(driver: VMC_IRL, options: SolveOptions) -> Ending | None:
    state, operator = driver.state, driver.stepper.operator
    given = rows_of(operator), amplitudes_of(state), options.seed
    reader = RowReader(*given, time.monotonic() + _seconds_left(options))
    rows = ROWS_PER_SAMPLE * driver.step_count * state.n_samples
    target = ERROR_SHARE * (options.accuracy or 0)
    work = SampledRefinement(state, operator, reader, target)
    with contextlib.suppress(OutOfTime):
        work.run(max(rows, TIMED_ROWS if options.max_time else 0))
    if (network := (refined := work.result()).network) is None:
        return None
    figures = map(float, (network.mean.real, network.error_of_mean, network.variance))
    energy, error, variance = figures
    return Ending(energy, error, variance, digest_of(state), None, refined.to_dict())


def _plain_ending(driver: VMC_IRL, options: SolveOptions) -> Ending:
    began, ending = time.monotonic(), fresh_ending(driver)
    repeats = max(driver.step_count / STEPS_PER_ESTIMATE, 1)
    target = max(ending.error / repeats**0.5, ERROR_SHARE * (options.accuracy or 0))
    seconds, spent = _seconds_left(options), time.monotonic() - began
    if archive.agreed(bool(ending.error > target and seconds >= spent)):
        return fresh_ending(driver, seconds=seconds, target_error=target)
    return ending


def warn_of_accuracy(trained: Trained) -> None:
    """Say so, unless an accuracy that was asked for is known to be met."""
    accuracy, is_met = trained.driver.outcome.accuracy, trained.accuracy_met
    if accuracy is None or is_met or is_met is None and trained.converged:
        return
    unit, refined = trained.system.unit, trained.refined
    reason = trained.readout().details()["stop_reason"]
    verdict = f"Whether the accuracy of {accuracy:g}{unit} was met is unknown"
    if is_met is False:
        verdict = f"The accuracy of {accuracy:g}{unit} was not met"
    why = "the run was too short to measure its distance from the ground state"
    if kind := _without_bounds(trained):
        why = f"{kind} has no bounds"
    if refined and refined.distance:
        why = f"the network lies {dict(refined.rows(unit))['Distance']}"
    warn(
        f"{verdict}: {why}. Training ended because {reason}.{REMEDIES.get(reason, '')}",
        stacklevel=4,
    )
