"""A cheap audit at the end of a run, and the way back from a false peak."""

import copy
import time
from collections import deque
from typing import Any

import netket as nk
import numpy as np
from netket.utils import struct

from netket_irl import archive
from netket_irl._netket_private import apply_function, operator_of
from netket_irl.errors import warn
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.moments import Moments
from netket_irl.montecarlo.reading import OutOfTime, RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.operators.whole_space import count_states
from netket_irl.refinement.audit import FEWEST_BATCHES, compared, fault_of
from netket_irl.tangent.sampled.allowance import fewest_samples

# The share of the steps' time that audits may take. Their last batch can run over.
TIME_SHARE = 0.04
# An audit begins with the time of so many steps.
LEAST_STEPS = 3
# It ends at so many samples, however long the run was.
MOST_SAMPLES = 2**14
# The logged variance is a mean over so many steps, as the manual advises for the score.
RECENT_STEPS = 40
# Parameters are set aside this often, and so many kept, the older ones further apart.
KEEP_EVERY, N_KEPT = 5, 8
# Over fewer links, a free chain's mean can spread as much as a stuck one's.
LEAST_LINKS = 16
# NetKet's loggers have the order 10, and must save the parameters that are returned to.
BEFORE_THE_LOGGERS = 5


class Auditor:
    """Earns time from a driver's steps, and spends it on audits of its state."""

    def __init__(self) -> None:
        self._credit = self._step_time = 0.0
        self._variances: deque[float] = deque(maxlen=RECENT_STEPS)
        self.begin()

    def begin(self) -> None:
        """Forget the parameters of earlier runs, which the user may have left."""
        self._kept: list[tuple[int, Any]] = []
        self._problem: Any = None
        self._last, self._is_audited = time.monotonic(), True

    def note(self, step: int, energy: nk.stats.Stats, driver: Any) -> None:
        """Call this at the end of each step."""
        now, self._is_audited = time.monotonic(), False
        self._step_time, self._last = now - self._last, now
        self._credit += TIME_SHARE * self._step_time
        self._variances.append(float(energy.variance))
        if not hasattr(driver, "go_back"):
            return
        problem = id(operator_of(driver)), apply_function(driver.state)
        if problem != self._problem:
            self._problem, self._kept = problem, []
        if step % KEEP_EVERY == 0:
            self._kept.append((step + 1, driver.state.parameters))
        if len(self._kept) > N_KEPT:
            ages = np.log([step + 2 - count for count, _ in self._kept])
            del self._kept[1 + np.argmin(ages[:-2] - ages[2:])]

    def audit(self, driver: Any) -> bool:
        """Warn of what it finds, and say whether the driver has gone back."""
        operator, began = operator_of(driver), time.monotonic()
        if self._is_audited or not _can_be_misled(driver, operator):
            return False
        state = driver.state
        if archive.agreed(self._credit < LEAST_STEPS * self._step_time):
            return False
        length = _length_of(driver)
        both = _own_and_flat(state, operator, length, began + self._credit)
        self._is_audited, has_gone_back = True, False
        finding = both and compared(*both, float(np.mean(self._variances)))
        if both and finding and len(both[0].chains.sums) * length < LEAST_LINKS:
            finding = finding._replace(is_stuck=False)
        if both and finding and (fault := fault_of(finding, operator)):
            advice = "Judge the state by irl.refine."
            is_peak = finding.found.energy > finding.shown.energy
            if finding.has_wrong_energy and is_peak:
                words = self._go_back(driver, *both)
                advice, has_gone_back = words or advice, bool(words)
            warn(f"{fault} {advice}")
        self._last = time.monotonic()
        self._credit -= self._last - began
        return has_gone_back

    def _go_back(self, driver: Any, own: Moments, flat: ReweightedChains) -> str | None:
        """To the last parameters that lack the peak, pass an audit and are lower."""
        state, operator = driver.state, operator_of(driver)
        other, peaks = copy.copy(state), np.array(flat.highest)
        while self._kept:
            count, other.parameters = self._kept.pop()
            psi = amplitudes_of(other)
            known = own.chains.samples.reshape(-1, state.hilbert.size)
            if psi.log_psi(peaks).real.max() > psi.log_psi(known).real.max() + 1:
                continue
            both = _own_and_flat(
                other, operator, _length_of(driver), np.inf, len(flat.sums)
            )
            assert both is not None
            finding = compared(*both)
            energy, error = finding.shown.energy, both[0].chains.figures()[1].energy
            if not finding.has_wrong_energy and energy < flat.figures()[0].energy:
                driver.go_back(other.parameters, energy, error)
                self._variances.clear()
                return (
                    f"The run has gone back to the network after {count} steps, whose "
                    f"energy is {energy:.6g} +- {error:.1g}. Later ones are void."
                )
        return None


def _can_be_misled(driver: Any, operator: Any) -> bool:
    return (
        isinstance(operator, nk.operator.DiscreteOperator)
        and isinstance(state := driver.state, nk.vqs.MCState)
        and isinstance(state.sampler, nk.sampler.MetropolisSampler)
        and state.sampler.machine_pow == 2
        and count_states(state.hilbert) > state.n_samples
    )


def _length_of(driver: Any) -> int:
    """The links of a chain for which the steps have compiled the sampler."""
    state = driver.state
    used = getattr(driver, "report", {}).get("n_samples", state.n_samples)
    count = fewest_samples(state) if used < state.n_samples else state.n_samples
    return count // state.sampler.n_chains


def _own_and_flat(
    state: nk.vqs.MCState, operator: Any, length: int, deadline: float, most: int = 0
) -> tuple[Moments, ReweightedChains] | None:
    """Own chains and flat ones, in shapes and at a power that are compiled already."""
    reader = RowReader(rows_of(operator), amplitudes_of(state), 0, deadline)
    batch, flat = length * state.sampler.n_chains, None
    most = most or max(MOST_SAMPLES // batch, FEWEST_BATCHES)
    try:
        first = ReweightedChains(state, reader, length, warm_up=1)
        first.advance(may_draw=True)
        own, flat = Moments(first), ReweightedChains(state, reader, length, power=1)
        while len(flat.sums) < most:
            if len(flat.sums) % 2 == 0:
                own.advance()
            flat.advance()
    except OutOfTime:
        pass
    return (own, flat) if flat and len(flat.sums) >= FEWEST_BATCHES else None


class AuditAtTheEnd(nk.callbacks.AbstractCallback):
    """Feeds an :class:`Auditor`, and calls it when a run ends."""

    auditor: Auditor = struct.field(pytree_node=False, serialize=False)

    def __init__(self, auditor: Auditor) -> None:
        self.auditor = auditor

    @property
    def callback_order(self) -> int:
        """Where NetKet calls this among the callbacks."""
        return BEFORE_THE_LOGGERS

    def on_run_start(self, step: int, driver: Any) -> None:
        self.auditor.begin()

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        self.auditor.note(step, log_data["Energy"], driver)

    def on_run_end(self, step: int, driver: Any) -> None:
        self.auditor.audit(driver)
