"""Grows a set until its second-order correction is as small as wanted."""

import time
from collections.abc import Callable

import numpy as np

from netket_irl.selected_ci.extrapolation import second_order
from netket_irl.selected_ci.selection import GROWTH, SetSolution, residual_for
from netket_irl.selected_ci.space import Space

# Rows for a correction that only steers, which is then good to 6%.
STEERING_ROWS = 512
# A smaller set saves no noticeable time, and its extrapolation is poor.
SMALLEST_SET = 10_000
# The correction falls as a power of the size: this at first, and within these bounds.
FIRST_POWER, POWERS = 1.0, (0.4, 3.0)
# A rung is at least this many times the last, and aims this far past its prediction.
LEAST_GROWTH, OVERSHOOT = 1.3, 1.05
# From this part of a sector on, the rest is taken too, and the vector is exact.
MOST_OF_SECTOR = 0.5
# Seconds on one core for a state and for a row, before any have been timed.
FIRST_SECONDS_PER_STATE, FIRST_SECONDS_PER_ROW = 5e-5, 5e-4


class Ladder:
    """Ever larger sets for one state.

    Attributes:
        solution: That on the present set.
        is_at_top: Whether no larger set exists.
        seconds_per_state: What the last rung took.
        seconds_per_row: What a row of its correction took.
    """

    def __init__(
        self,
        space: Space,
        start: SetSolution,
        accuracy: float,
        report: Callable[[str], None],
    ) -> None:
        self._space, self._report, self._power = space, report, FIRST_POWER
        self._tolerance = residual_for(accuracy, start.matrix.scale, space.gap)
        self._correction = np.nan
        self.seconds_per_state = FIRST_SECONDS_PER_STATE
        self.seconds_per_row = FIRST_SECONDS_PER_ROW
        self.solution, self.is_at_top = start, space.is_whole(start)

    @property
    def correction(self) -> float:
        """A rough value of the present set's."""
        if np.isnan(self._correction):
            began, random = time.monotonic(), np.random.default_rng(0)
            problem = (self._space.integrals, self._space.sector, self.solution)
            self._correction = second_order(*problem, random, STEERING_ROWS).gain
            self.seconds_per_row = (time.monotonic() - began) / STEERING_ROWS
        return self._correction

    def climb(
        self,
        wanted: float,
        largest: Callable[[], dict[str, float]],
        keep: Callable[[SetSolution], None] = lambda solution: None,
    ) -> str | None:
        """Grow until the correction is `wanted`, or name the limit that came first.

        `largest` gives the largest set that each limit allows, and `keep` is handed
        the solution on each new set.
        """
        limit = None
        while not self.is_at_top:
            size = len(self.solution.matrix.keys)
            aim = float(SMALLEST_SET)
            if is_needed := LEAST_GROWTH * size > aim:
                if self.correction <= wanted:
                    break
                growth = OVERSHOOT * (self.correction / wanted) ** (1 / self._power)
                # Equal rungs, so that the last and dearest is no larger than needed.
                growth **= 1 / np.ceil(np.log(growth) / np.log(GROWTH))
                aim = size * max(growth, LEAST_GROWTH)
            name, allowed = min(largest().items(), key=lambda entry: entry[1])
            if allowed < LEAST_GROWTH * size:
                limit = name if is_needed or self.correction > wanted else None
                break
            self._step(int(min(aim, allowed)), allowed)
            keep(self.solution)
        if self.solution.pair.residual > self._tolerance * self.solution.matrix.scale:
            self.solution = self._space.follow(
                self.solution.state, self._tolerance, self.solution.matrix
            )
        return limit

    def _step(self, size: int, allowed: float) -> None:
        space, last, last_correction = self._space, self.solution, self._correction
        began, self._correction = time.monotonic(), np.nan
        if MOST_OF_SECTOR * space.sector.size <= size and space.sector.size <= allowed:
            self._report("solving the eigenproblem")
            self.solution = space.follow(last.state, self._tolerance, space.whole)
        else:
            self.solution = space.grow(last, size, self._tolerance, self._report)
        growth = len(self.solution.matrix.keys) / len(last.matrix.keys)
        self.seconds_per_state = (time.monotonic() - began) / size
        # A symmetry that has no label can close a set short of its sector.
        self.is_at_top = space.is_whole(self.solution) or growth <= 1
        if not self.is_at_top and last_correction > 0 and self.correction > 0:
            fall = np.log(last_correction / self.correction)
            self._power = float(np.clip(fall / np.log(growth), *POWERS))
