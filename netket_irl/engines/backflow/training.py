"""A backflow's logged steps: how many samples each takes, and when they end."""

import time
from typing import Any

import netket as nk
import numpy as np
from flax import serialization
from netket.utils import struct

from netket_irl import archive
from netket_irl.driver import VMC_IRL
from netket_irl.driver.progress import StepBar, step_bar
from netket_irl.engines.backflow.spin import is_still_mixed
from netket_irl.engines.backflow.trends import has_settled, has_stalled
from netket_irl.engines.base import Job
from netket_irl.engines.options import SolveOptions
from netket_irl.files import PathLike, write_atomically
from netket_irl.montecarlo import devices
from netket_irl.tangent.sampled import SampledStep
from netket_irl.tangent.sampled.allowance import set_samples

# The first steps only travel, and need few samples.
FIRST_SAMPLES = 256
# An accelerator takes so many at once, each from a chain of its own.
DEVICE_SAMPLES = 4096
# A run with up to so many basis states soon sums them all, and needs no projection.
FEW_STATES = 1024
# The seconds that it may take to compile a backflow.
DEVICE_COMPILATION = 60.0
# Past this Jacobian, the Gram matrix of more samples would cost more than drawing them.
MOST_ENTRIES = 2**25
# A projection makes each step dearer, so it comes after this share of the run.
PLAIN_SHARE = 0.3
# If nothing else bounds the run: enough for a few mHa on a chain of twenty atoms.
DEFAULT_STEPS = 300
# It takes up to so many times those, while a pinned spin is still mixed.
STEERED_RUNS = 4
# A bound for a run with no deadline whose energy never settles.
MAX_STEPS = 100_000
# Stands in for no accuracy: every fall in the energy is worth waiting for.
ANY_FALL = 1e-12
# The part of max_time that is kept for the properties, the energy and its bounds.
# If it is less than steps take for so many samples, it grows, up to the larger part.
FINAL_SHARE, FINAL_SAMPLES, MOST_FINAL_SHARE = 0.1, 8192, 0.25

SETTLED = "the energy has stopped falling by more than the accuracy"
PROJECTION_DUE = "a projection is due"
EIGENSTATE = "the network is an eigenstate"
OUT_OF_TIME, OUT_OF_STEPS = "the time ran out", "the steps ran out"


def first_samples() -> int:
    """Those of the first steps."""
    return FIRST_SAMPLES if devices.on_cpu() else DEVICE_SAMPLES


def seconds_for_another_model(options: SolveOptions) -> float:
    """Those left to train a model that has yet to be compiled."""
    left = training_deadline(options) - time.monotonic()
    return left if devices.on_cpu() else left - DEVICE_COMPILATION


def training_deadline(options: SolveOptions) -> float:
    """On the clock of ``time.monotonic``."""
    return options.began + (1 - FINAL_SHARE) * options.seconds


def train(driver: VMC_IRL, job: Job, may_project: bool, ending: float) -> str:
    """Train as far as the options allow, and say what ended it.

    It leaves at least the seconds of the `ending`, but a new run takes one step.
    """
    (task,), options = job.tasks, job.options
    steps, done = options.steps, driver.step_count
    limit = MAX_STEPS if steps is None else steps
    if steps is None and options.accuracy is None and options.max_time is None:
        steps = DEFAULT_STEPS
        limit = STEERED_RUNS * steps
    # Steps that were taken outside `solve`, or saved in format 2, left no energies.
    driver.outcome.energies += [np.nan] * (done - len(driver.outcome.energies))
    schedule = _Schedule(options, ending, steps or MAX_STEPS)
    if may_project:
        last = np.inf if steps is None or steps < DEFAULT_STEPS else PLAIN_SHARE * steps
        # A second layer would spend itself on learning the symmetry.
        last = 0 if driver.state.model.form.inner_reach else last
        schedule.plain_until = last, options.began + PLAIN_SHARE * options.seconds
    state, step = driver.state, driver.stepper.step
    if isinstance(step, SampledStep):
        _set_parameters(state, step.unaveraged(state))
    with step_bar(done, steps, job.show_progress) as bar:
        driver.run(
            max(limit - done, 0),
            out=task.out,
            checkpoint=task.checkpoint,
            callback=[StepBar(bar), schedule],
            show_progress=False,
            raise_interrupt=True,
            audit=False,
        )
    if isinstance(step, SampledStep) and _set_parameters(state, step.averaged(state)):
        write_parameters(state, task.out)
    return schedule.reason or OUT_OF_STEPS


def write_parameters(state: nk.vqs.VariationalState, out: PathLike | None) -> None:
    """Replace those that the log's last step wrote, if there is a log."""
    if out:
        variables = nk.jax.sharding.extract_replicated(state.variables)
        write_atomically(f"{out}.mpack", serialization.to_bytes(variables))


def _set_parameters(state: nk.vqs.VariationalState, parameters: Any) -> bool:
    """Setting the same ones would drop the state's samples."""
    is_new = any(x is not state.parameters[name] for name, x in parameters.items())
    if is_new:
        state.parameters = parameters
    return is_new


class _Schedule(nk.callbacks.AbstractCallback, mutable=True):  # type: ignore[call-arg]
    """Sets each step's samples. Begins no step that would end after the deadline."""

    options: SolveOptions = struct.field(pytree_node=False, serialize=False)
    reason: str = struct.field(pytree_node=False, serialize=False)
    plain_until: tuple[float, float] = struct.field(pytree_node=False, serialize=False)
    _ending: float = struct.field(pytree_node=False, serialize=False)
    _steps: int = struct.field(pytree_node=False, serialize=False)
    _starts: list[float] = struct.field(pytree_node=False, serialize=False)

    def __init__(self, options: SolveOptions, ending: float, steps: int) -> None:
        self.options, self._ending, self._steps = options, ending, steps
        self.reason, self._starts, self.plain_until = "", [], (np.inf, np.inf)

    def on_step_start(self, step: int, log_data: dict, driver: Any) -> None:
        self._starts.append(time.monotonic())
        self.reason = archive.agreed(self._reason_to_stop(driver))
        if self.reason:
            raise nk.callbacks.RunFinished(self.reason)
        count = driver.state.n_samples
        if 2 * count * driver.state.n_parameters <= MOST_ENTRIES:
            count *= 1 + has_stalled(driver.outcome.energies)
        set_samples(driver.state, count)

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        energy = complex(log_data["Energy"].mean).real
        driver.outcome.energies.append(energy + log_data["IRL"].get("penalty", 0.0))

    def _reason_to_stop(self, driver: VMC_IRL) -> str:
        if driver.converged:
            return EIGENSTATE
        # The first step compiles, and says nothing of the others.
        expected = self._starts[-1] - self._starts[-2] if len(self._starts) > 2 else 0
        options, needed = (
            self.options,
            expected * FINAL_SAMPLES / driver.state.n_samples,
        )
        kept = max(min(needed, MOST_FINAL_SHARE * options.seconds), self._ending)
        deadline = min(training_deadline(options), options.deadline - kept)
        if driver.step_count and self._starts[-1] + expected >= deadline:
            return OUT_OF_TIME
        is_pure, energies = not is_still_mixed(driver), driver.outcome.energies
        if is_pure and driver.step_count >= self._steps:
            return OUT_OF_STEPS
        if is_pure and has_settled(energies, options.accuracy or ANY_FALL):
            return SETTLED
        last_step, last_time = self.plain_until
        is_due = driver.step_count >= last_step or self._starts[-1] >= last_time
        return PROJECTION_DUE if is_due else ""
