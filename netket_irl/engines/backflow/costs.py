"""How long a backflow's work takes here, so that a run keeps to its time."""

import time
from typing import Any, NamedTuple

import numpy as np

from netket_irl import archive
from netket_irl.driver import VMC_IRL
from netket_irl.engines.backflow.training import first_samples
from netket_irl.engines.options import SolveOptions
from netket_irl.errors import InputError
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.device_rows import rows_for
from netket_irl.montecarlo.drawing import Drawing
from netket_irl.montecarlo.energy import BATCH, MIN_BATCHES
from netket_irl.montecarlo.rows import rows_of
from netket_irl.tangent.sampled.steered import SteeredStep

# The rows that are timed double until they take so many seconds.
TIMED = 0.1
# The burn-in and the first step cost about as much as so many samples.
FIRST_WORK = 1024
# Work that cannot be left out may end so many seconds late.
GRACE = 3.0


class Costs(NamedTuple):
    """The seconds for an amplitude, a sample with its local energy, and steering it."""

    amplitude: float = 0.0
    sample: float = 0.0
    steering: float = 0.0

    @classmethod
    def of(cls, driver: VMC_IRL, options: SolveOptions) -> "Costs":
        """It needs no samples. Without a deadline no clock may decide, and it is 0."""
        if not options.max_time:
            return cls()
        state, source = driver.state, rows_of(driver.stepper.operator)
        x, psi = devices.to_host(state.sampler_state.σ), amplitudes_of(state)
        drawing, best = Drawing().started(source, x), cls(np.inf, np.inf)
        # The first call compiles.
        for turn, count in enumerate([1, *2 ** np.arange(len(x).bit_length())]):
            began = time.monotonic()
            rows: Any = rows_for(source, psi, x[:count], len(x))
            rows = rows or drawing.rows(source, x[:count], np.ones(count, int))
            listed = time.monotonic()
            rows.local(psi)
            ended = time.monotonic()
            each = (ended - listed) / rows.n_amplitudes
            sample = (ended - began) / count + each * state.sampler.sweep_size
            best = min(best, cls(each, sample), key=lambda costs: costs.sample)
            if turn and archive.agreed(ended - began > TIMED):
                break
        if isinstance(driver.stepper.step, SteeredStep):
            alpha, beta = np.split(x, 2, axis=1)
            swaps = (alpha > beta).sum(axis=1) * (beta > alpha).sum(axis=1)
            # For the penalty, and again to tell it from the energy.
            best = best._replace(steering=2 * best.amplitude * swaps.mean())
        return cls(*archive.agreed(tuple(map(float, best))))

    @property
    def step(self) -> float:
        """The seconds for one of the first size."""
        return first_samples() * (self.sample + self.steering)

    @property
    def energy(self) -> float:
        """The seconds for the fewest samples of an error bar, with their warm-up."""
        return self.sample * max(BATCH, first_samples()) * (MIN_BATCHES + 1)

    def require_time(self, ending: float, options: SolveOptions) -> None:
        """Refuse a time that cannot hold one step and the seconds of the `ending`."""
        now, needed = time.monotonic(), self.sample * FIRST_WORK + ending
        needed += first_samples() * self.steering
        if archive.agreed(needed > max(options.deadline - now, 0) + GRACE):
            total = now - options.began + needed
            raise InputError(
                f"A backflow of this size needs about {total:.0f} s for its set-up, "
                f"one step and its energy, but has {options.seconds:.3g} s. Raise "
                "max_time (--max-time) to several times that for each state, or give "
                "steps instead."
            )
