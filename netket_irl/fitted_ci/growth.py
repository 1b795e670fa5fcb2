"""Grows a set and a routed network until an accuracy is met, or time or memory ends."""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from netket_irl import archive
from netket_irl.fitted_ci.judge import Judge
from netket_irl.fitted_ci.objective import Objective
from netket_irl.fitted_ci.routed.fit import fit
from netket_irl.fitted_ci.routed.shape import EnergyShares, reading_for
from netket_irl.fitted_ci.target import Progress
from netket_irl.fock.threads import n_threads
from netket_irl.limits import available_memory
from netket_irl.models.arnn.layout import Reading
from netket_irl.models.arnn.routed import RoutedNetwork
from netket_irl.models.arnn.routing import RoutedLayout
from netket_irl.selected_ci.extrapolation import FCIEstimate
from netket_irl.selected_ci.ladder import Ladder
from netket_irl.selected_ci.selection import SetSolution
from netket_irl.selected_ci.space import Space

# The largest network, unless the user allows more.
MOST_PARAMETERS = 1_000_000
# The part of the accuracy that the set may use up. Both errors fall about as one over
# the size, and with their costs this split takes the least time.
SET_SHARE = 0.3
# If the set and the estimate leave the fit less than this part, the set grows again.
LEAST_FIT_SHARE = 0.3
# A set needs no more states than this for each parameter that may hold it.
STATES_PER_PARAMETER = 4
# The part of its exposure that a fit loses, before one has been measured.
FIRST_LOSS_RATIO = 0.3
# A fit that loses more than this part has experts that are stuck. A lower floor cannot
# help those, so the next fit gives every conditional this many times the parameters.
STUCK_RATIO, MORE_HEADROOM = 1.0, 1.7
# A fit aims this far below what it may lose, since a miss costs a whole fit.
AIM = 0.7
# A network up to this size takes a fraction of a second, so none is made smaller for
# a loose accuracy. With a time limit, one is fitted first, to have an answer.
CHEAP_SIZE = 3_000
# A round must have this many times the parameters, or the states, to be worth taking.
WORTHWHILE = 1.1
# Parts of the time left: for the set, for the estimate of FCI, and then for the fit.
SET_TIME, ESTIMATE_TIME, FIT_TIME = 0.25, 0.25, 0.7
# Rows for the estimate of FCI. Its noise then takes 3% of the accuracy, and halving
# that would cost more time than the smaller network saves.
ESTIMATE_ROWS = 4_800
# Seconds on one core for each parameter, before a fit has been timed.
FIRST_PACE = 2e-4
# The part of the free memory that a round may plan for. The last round is still held.
MEMORY_SHARE = 0.5
# For each state of a set: its prefixes at one orbital, with their conditionals.
BYTES_PER_ORBITAL = 50


@dataclass(frozen=True)
class Goal:
    """What the user asked for.

    Attributes:
        accuracy: The largest distance of the network's energy from FCI.
        most_parameters: The largest network, if one was set.
        deadline: On the clock of ``time.monotonic``.
        seed: For the fresh weights.
    """

    accuracy: float
    most_parameters: int | None = None
    deadline: float = np.inf
    seed: int = 0

    @property
    def seconds_left(self) -> float:
        """Until the deadline."""
        return max(self.deadline - time.monotonic(), 0.0)


class Round(NamedTuple):
    """A fitted network, with the set that it was fitted on."""

    judge: Judge
    network: RoutedNetwork
    n_restarts: int

    @property
    def energy(self) -> float:
        """That of the whole network."""
        return self.judge(self.network).energy.value


class _OutOfTime(Exception):
    """Abandons a fit."""


class Growth:
    """Rounds of selecting and fitting, each better than the last.

    With several processes, all must take every round, and process 0 decides.

    Attributes:
        best: The last round. Set it first to go on from a saved one.
        report_progress: Called with a few words during long phases.
        keep_set: Called with each larger set as soon as it is solved, to save it.
        limit: What stopped the rounds short of the accuracy, if anything has.
    """

    def __init__(self, space: Space, goal: Goal) -> None:
        self._space, self._goal = space, goal
        self._loss_ratio, self._pace = FIRST_LOSS_RATIO, FIRST_PACE / n_threads()
        self._headroom = 1.0
        self.best: Round | None = None
        self.report_progress: Progress = lambda words: None
        self.keep_set: Callable[[SetSolution], None] = lambda solution: None
        self.limit: str | None = None

    def rounds(
        self, count: int, start: SetSolution, network: RoutedNetwork | None = None
    ) -> Iterator[Round]:
        """Up to `count` rounds. A `network` that was fitted near `start` is refined."""
        if self.best and (stored := self.best.judge.estimate):
            self.best.judge.estimate = self._space.among_rivals(stored)
        if network is not None:
            judge = Judge(self._space, Objective(network.reading, start))
            first = self._refined(judge, network)
        elif np.isfinite(self._goal.deadline) and count > 1 and not self.best:
            first = self._quick(start)
        else:
            first = None
        if first:
            self.best, count = first, count - 1
            yield first
        ladder = Ladder(self._space, start, self._goal.accuracy, self.report_progress)
        for _ in range(count):
            if self._is_done() or not (found := self._next(ladder)):
                break
            if archive.agreed(not self.best or found.energy < self.best.energy):
                self.best = found
                yield found
        else:
            self.limit = "steps"
        assert self.best is not None
        self._estimate(self.best.judge, ladder)

    def _is_done(self) -> bool:
        if self.best is None:
            return False
        judge, accuracy = self.best.judge, self._goal.accuracy
        energy = judge(self.best.network).energy
        # A network that misses its own set by more needs no estimate to fail.
        is_near = energy.value - judge.objective.solution.ritz_value < accuracy
        is_known = judge.estimate or self._space.is_whole(judge.objective.solution)
        return archive.agreed(
            bool(is_near and is_known)
            and judge.fci_estimate().is_within(energy.value, energy.error, accuracy)
        )

    def _quick(self, start: SetSolution) -> Round:
        judge = self._judge_of(start)
        budget = min(CHEAP_SIZE, self._goal.most_parameters or CHEAP_SIZE)
        shares = EnergyShares(judge.objective.target)
        return self._fitted(
            judge, *shares.layout(shares.floor_for_size(budget), budget)
        )

    def _refined(self, judge: Judge, network: RoutedNetwork) -> Round:
        floor = EnergyShares(judge.objective.target).floor_for_size(len(network.flat))
        try:
            refined = self._fitted(judge, network.layout, floor, network, may_stop=True)
        except _OutOfTime:
            return Round(judge, network, 0)
        if self._goal.seconds_left:
            self.report_progress("estimating the FCI energy")
            judge.fci_estimate(ESTIMATE_ROWS)
        is_better = judge.objective.gap(refined.network) < judge.objective.gap(network)
        return refined if archive.agreed(is_better) else Round(judge, network, 0)

    def _next(self, ladder: Ladder) -> Round | None:
        """Size a set and a network for the accuracy, as far as the limits allow."""
        goal, best = self._goal, self.best
        if best and archive.agreed(not goal.seconds_left):
            self.limit = "time"
            return None
        judge, allowed = self._set_for_goal(ladder)
        shares = EnergyShares(judge.objective.target, self._headroom)
        scale = ladder.solution.matrix.scale
        floor = min(
            shares.floor_for_exposure(AIM * allowed / scale / self._loss_ratio),
            shares.floor_for_size(CHEAP_SIZE),
        )
        budget = goal.most_parameters or MOST_PARAMETERS
        in_time = max(FIT_TIME * goal.seconds_left / self._pace, CHEAP_SIZE)
        if shares.n_parameters(floor) > min(budget, in_time):
            self.limit = "time" if in_time < budget else "parameters"
        layout, floor = shares.layout(floor, int(min(budget, in_time)))
        if best and archive.agreed(self._adds_little(best, layout, ladder.solution)):
            self.limit = self.limit or "rounding"
            return None
        try:
            found = self._fitted(judge, layout, floor, may_stop=best is not None)
        except _OutOfTime:
            self.limit = "time"
            return None
        lost = found.energy - ladder.solution.ritz_value
        ratio = lost / scale / shares.exposure(floor)
        if ratio > STUCK_RATIO and lost > allowed:
            self._headroom *= MORE_HEADROOM
        else:
            self._loss_ratio = max(ratio, self._loss_ratio / 2)
        return found

    def _adds_little(self, best: Round, layout: RoutedLayout, new: SetSolution) -> bool:
        more_parameters = layout.n_parameters() / len(best.network.flat)
        more_states = len(new.matrix.keys) / len(
            best.judge.objective.solution.matrix.keys
        )
        return bool(self.limit) and max(more_parameters, more_states) < WORTHWHILE

    def _set_for_goal(self, ladder: Ladder) -> tuple[Judge, float]:
        """A set that leaves the fit room, and the energy that the fit may lose."""
        goal, wanted = self._goal, SET_SHARE * self._goal.accuracy
        while True:
            self.limit = ladder.climb(wanted, self._largest_sets(ladder), self.keep_set)
            judge = self._judge_of(ladder.solution)
            estimate = self._estimate(judge, ladder)
            missing = ladder.solution.ritz_value - estimate.lowest
            if estimate.is_contested:
                # No larger set of this state would tell anything about the other.
                self.limit, missing = self.limit or "doubt", estimate.correction
            if (
                self.limit
                or ladder.is_at_top
                or missing <= (1 - LEAST_FIT_SHARE) * goal.accuracy
            ):
                # Short of the goal, the fit need not be much better than the set.
                return judge, max(goal.accuracy - missing, LEAST_FIT_SHARE * missing)
            wanted = min(wanted, ladder.correction) * goal.accuracy / missing / 2

    def _largest_sets(self, ladder: Ladder) -> Callable[[], dict[str, float]]:
        """For each limit, the largest set that it allows at the time of asking."""
        goal = self._goal
        stop = time.monotonic() + SET_TIME * goal.seconds_left

        def largest() -> dict[str, float]:
            matrix = ladder.solution.matrix
            per_state = 2 * matrix.n_bytes / len(matrix.keys)
            per_state += BYTES_PER_ORBITAL * self._space.sector.n_orbitals
            return {
                "time": (stop - time.monotonic()) / ladder.seconds_per_state,
                "memory": MEMORY_SHARE * available_memory() / per_state,
                "parameters": STATES_PER_PARAMETER
                * (goal.most_parameters or MOST_PARAMETERS),
            }

        return largest

    def _judge_of(self, solution: SetSolution) -> Judge:
        if self.best and self.best.judge.objective.solution is solution:
            return self.best.judge
        own = reading_for(
            self._space.sector, solution.state, self._space.constraints.total_spin
        )
        reading = Reading.from_dict(archive.shared(asdict(own)))
        return Judge(self._space, Objective(reading, solution))

    def _estimate(self, judge: Judge, ladder: Ladder) -> FCIEstimate:
        self.report_progress("estimating the FCI energy")
        seconds = ESTIMATE_TIME * self._goal.seconds_left
        return judge.fci_estimate(min(seconds / ladder.seconds_per_row, ESTIMATE_ROWS))

    def _fitted(
        self,
        judge: Judge,
        layout: RoutedLayout,
        floor: float,
        start: RoutedNetwork | None = None,
        may_stop: bool = False,
    ) -> Round:
        may_stop &= bool(np.isfinite(self._goal.deadline))

        def report(words: str) -> None:
            self.report_progress(f"{words}, {layout.n_parameters()} parameters in all")
            if may_stop and archive.agreed(not self._goal.seconds_left):
                raise _OutOfTime

        layout = RoutedLayout.from_dict(archive.shared(layout.to_dict()))
        seed = [self._goal.seed, layout.n_parameters()]
        began = time.monotonic()
        network, n_restarts = fit(
            layout, judge.objective.target, floor, seed, report, start
        )
        if start is None and layout.n_parameters() > CHEAP_SIZE:
            self._pace = (time.monotonic() - began) / layout.n_parameters()
        self.report_progress("evaluating the energy")
        return Round(judge, network, n_restarts)
