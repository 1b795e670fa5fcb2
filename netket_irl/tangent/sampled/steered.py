"""The sampled step under a penalty on ``S^2``, which grows until the spin is pure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl.hamiltonian.spin_penalty import PenalisedHamiltonian, excess_terms
from netket_irl.hamiltonian.term_rows import TermRows
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.drawing import calibrated
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.step import Memory, Proposal, StepOptions
from netket_irl.tangent.network import Network, sampled_network
from netket_irl.tangent.sampled.batch import Batch, measure
from netket_irl.tangent.sampled.batch_plan import BatchPlan
from netket_irl.tangent.sampled.step import SampledStep

# The first factor on S^2, over the spread of the local energies: its noise is then like
# theirs. Sums have no noise, and their long steps must not fall into another spin.
PENALTY, SUMMED_PENALTY = 0.2, 1.0
# The factor grows by so much after a period in which the excess of <S^2> was above the
# goal, and above this share of the last period's.
GROWTH, GOAL, STALLED = 1.5, 0.1, 0.7
PERIOD, SUMMED_PERIOD = 10, 2
# Beyond this growth in all, H would be lost in the penalty's rounding.
MOST_GROWTH = 1e4


class Steering(NamedTuple):
    """The factor on ``S^2``, and the excess of ``<S^2>`` that it has left.

    Attributes:
        spin_scale: The first factor; 0 until it is set.
        spin_growth: The present one over that.
        spin_excess: The mean over the last whole period.
        spin_sum: The sum over the present period.
        spin_count: The steps in it.
    """

    spin_scale: float = 0.0
    spin_growth: float = 1.0
    spin_excess: float = np.inf
    spin_sum: float = 0.0
    spin_count: float = 0.0

    @property
    def factor(self) -> float:
        """In the Hamiltonian's units."""
        return self.spin_scale * self.spin_growth

    def after(self, excess: float, period: int) -> "Steering":
        """One step later."""
        total, count = self.spin_sum + excess, self.spin_count + 1
        if count < period:
            return self._replace(spin_sum=total, spin_count=count)
        is_weak = total / count > max(GOAL, STALLED * self.spin_excess)
        growth = min(self.spin_growth * GROWTH**is_weak, MOST_GROWTH)
        return Steering(self.spin_scale, growth, total / count)


class SteeredStep(SampledStep):
    """For a system with ``|S_z| = S``. The energies that it reports are of ``H`` alone.

    Attributes:
        steering: May be set to that of another step.
    """

    _batch: Batch

    def __init__(
        self,
        hamiltonian: Any,
        state: nk.vqs.VariationalState,
        options: StepOptions,
        orthogonal_to: Sequence[nk.vqs.VariationalState] = (),
    ) -> None:
        super().__init__(hamiltonian, state, options, orthogonal_to)
        self._plain, self._factor, self.steering = hamiltonian, 0.0, Steering()
        self._excess = TermRows(excess_terms(hamiltonian.system), state.hilbert.size)

    def memory(self) -> Memory:
        own = {name: np.array(x) for name, x in self.steering._asdict().items()}
        return super().memory() | own

    def restore(self, memory: Memory) -> None:
        super().restore(memory)
        self.steering = Steering(*(float(memory[x]) for x in Steering._fields))

    @np.errstate(all="ignore")
    def propose(self, state: nk.vqs.VariationalState) -> Proposal:
        network, is_summed = sampled_network(state, self._options), self._can_sum(state)
        if not self.steering.spin_scale:
            share = SUMMED_PENALTY if is_summed else PENALTY
            self.steering = Steering(share * self._spread(state, network) or 1.0)
        if len(self._levels) < len(self._lower.states):
            self._levels = self._lower.levels(self._plain)
        if (factor := self.steering.factor) != self._factor:
            self._hamiltonian = PenalisedHamiltonian(self._plain.system, factor)
            self._factor, self._full_sum = factor, None
        proposal, batch = super().propose(state), self._batch

        reader = RowReader(self._excess, network.at(network.theta))
        weights, x = batch.rows.weights, batch.rows.configurations
        local = np.where(weights > 0, reader.local(x).energy, 0)
        excess, report = float((weights @ local).real), proposal.report
        if np.isfinite(excess):
            period = SUMMED_PERIOD if is_summed else PERIOD
            self.steering = self.steering.after(excess, period)
        plain = (batch.local - factor * local)[batch.row_of_sample]
        penalty = report.details.get("penalty", 0.0) + factor * excess
        report = replace(
            report,
            energy=report.energy - factor * excess,
            converged=report.converged and excess < GOAL,
            details=report.details | {"penalty": penalty, "spin_excess": excess},
        )
        stats = nk.stats.statistics(plain.astype(batch.stats.mean.dtype))
        return Proposal(stats, proposal.parameters, report)

    def _spread(self, state: nk.vqs.MCState, network: Network) -> float:
        """That of the local energies, with little of the noise of drawn elements."""
        x = devices.to_host(state.samples).reshape(-1, state.hilbert.size)
        drawing = calibrated(rows_of(self._plain), amplitudes_of(state), x)
        return measure(self._plain, state, network, x[:0], drawing).variance ** 0.5

    def _measure(
        self, state: nk.vqs.MCState, network: Network, plan: BatchPlan
    ) -> tuple[Batch, BatchPlan]:
        self._batch, plan = super()._measure(state, network, plan)
        return self._batch, plan
