"""One noisy step of the linear method: a direction, a length and two checks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np
from netket.utils import timing

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.checks import require_squared_sampling
from netket_irl.montecarlo.twins import TwinnedModel
from netket_irl.operators.hermiticity import require_hermitian
from netket_irl.operators.whole_space import count_states
from netket_irl.step import Memory, Proposal, PyTree, Step, StepOptions, StepReport
from netket_irl.tangent.full_sum import FullSumStep
from netket_irl.tangent.jacobian import (
    Jacobian,
    ModeCache,
    StoredJacobian,
    make_jacobian,
)
from netket_irl.tangent.network import CompiledNetwork, Network, sampled_network
from netket_irl.tangent.penalty import LowerStates, Penalty
from netket_irl.tangent.printed import printed_change
from netket_irl.tangent.sampled.allowance import can_save
from netket_irl.tangent.sampled.annealing import Annealing
from netket_irl.tangent.sampled.batch import ROUNDING, Batch, measure
from netket_irl.tangent.sampled.batch_plan import BatchPlan, grown_batch, grown_block
from netket_irl.tangent.sampled.block import BlockSearch, RowHamiltonian
from netket_irl.tangent.sampled.descent import Descent
from netket_irl.tangent.sampled.history import History
from netket_irl.tangent.sampled.move import Move, judged
from netket_irl.tangent.sampled.safeguard import Fallbacks, LastStep
from netket_irl.tangent.shifts import FIRST_SHIFT


class SampledStep(Step):
    """The linear method in the span of ``psi`` and its natural gradient.

    :class:`.Descent` has the equation.

    Further Krylov vectors of a sampled H block mostly find its noise. But a peaked
    state has most of its weight in a few rows, among which H is known, and there the
    whole tangent space is solved. If there are no more configurations than samples
    there need be no noise, and the step is that of the full sum.
    """

    name, uses_samples = "sampled", True

    def __init__(
        self,
        hamiltonian: Any,
        state: nk.vqs.VariationalState,
        options: StepOptions,
        orthogonal_to: Sequence[nk.vqs.VariationalState] = (),
    ) -> None:
        if not isinstance(state, nk.vqs.MCState):
            raise UnsupportedError(
                f"The sampled step needs an MCState, but got a {type(state).__name__}. "
                "Use method='full_sum'."
            )
        require_squared_sampling(state)
        require_hermitian(hamiltonian)
        devices.note_idle_gpu()
        self._hamiltonian = hamiltonian
        self._options = options
        is_discrete = isinstance(hamiltonian, nk.operator.DiscreteOperator)
        self._n_states = count_states(state.hilbert) if is_discrete else np.inf
        self._is_averaged = isinstance(state.model, TwinnedModel)
        self._mode_of = ModeCache()
        self._history = History()
        self._lower = LowerStates(orthogonal_to)
        self._levels = np.zeros(0)
        self._full_sum: FullSumStep | None = None
        self._full_sum_memory = {"relative_shift": np.array(FIRST_SHIFT)}

    def options_used(self, state: nk.vqs.VariationalState) -> set[str]:
        used = {"mode", "chunk_size_bwd", "frozen"}
        return used if self._can_sum(state) else used | {"momentum"}

    def _can_sum(self, state: nk.vqs.MCState) -> bool:
        return self._n_states <= state.n_samples

    def memory(self) -> Memory:
        levels = {"lower_levels": self._levels} if len(self._levels) else {}
        return self._history.to_memory() | self._full_sum_memory | levels

    def restore(self, memory: Memory) -> None:
        self._full_sum_memory = {key: memory[key] for key in self._full_sum_memory}
        self._history = History.from_memory(memory)
        self._levels = np.array(memory.get("lower_levels", self._levels))

    def start_again(self) -> None:
        self._history = _restarted(self._history)

    def averaged(self, state: nk.vqs.VariationalState) -> PyTree:
        """The mean of the last steps' parameters, if it keeps one; else the state's."""
        network, history = Network(state, self._options), self._history
        is_foreign = history.last.is_foreign(network.theta, network.epsilon)
        if is_foreign or not history.average.n_averaged:
            return state.parameters
        return network.parameters(history.average.average)

    def unaveraged(self, state: nk.vqs.VariationalState) -> PyTree:
        """The last step's own parameters, if the state holds that mean."""
        network, history = Network(state, self._options), self._history
        is_mean = np.array_equal(network.theta, history.average.average)
        return network.parameters(history.last.target) if is_mean else state.parameters

    # A trial may overflow. It is then not finite, and is refused.
    @np.errstate(all="ignore")
    def propose(self, state: nk.vqs.VariationalState) -> Proposal:
        network, history = sampled_network(state, self._options), self._history
        if history.last.is_foreign(network.theta, network.epsilon):
            history = History()
        batch, plan = self._measure(state, network, history.plan)
        self._history = history = history._replace(plan=plan)
        if self._can_sum(state):
            return self._sum_exactly(state, batch)

        if len(self._levels) < len(self._lower.states):
            self._levels = self._lower.levels(self._hamiltonian)
        scales = batch.variance**0.5, history.pace.curvature
        penalty = self._lower.penalty(batch.rows, self._levels, batch.energy, *scales)
        history, is_undone = self._guarded(network, batch, history)
        move = Move(history.last.origin)
        if not is_undone:
            move, history = self._move(network, batch, penalty, history)
            error = float(np.hypot(batch.error, penalty.value))
            last = LastStep(network.theta, move.theta, batch.energy, error)
            history = history._replace(
                last=last,
                fallbacks=history.fallbacks.passing(last),
                plan=history.plan._replace(core=batch.core),
            )
            if self._is_averaged:
                history = history._replace(
                    average=history.average.including(move.theta)
                )
        self._history = history

        solution, energy = move.solution, history.last.energy
        error = history.last.error if is_undone else batch.error
        report = StepReport(
            energy=energy + move.gain,
            energy_error=float(np.hypot(error, move.gain_error)),
            ritz_value=energy + (penalty.value + solution.values[0] if solution else 0),
            damping=move.damping,
            residual=solution.residuals[0] if solution else 0.0,
            n_products=solution.n_products if solution else 0,
            accepted=move.merit < 0,
            # Samples cannot show that no unseen configuration has another energy.
            converged=False,
            details={
                "undone": float(is_undone),
                "n_samples": batch.n_samples,
                "summed": float(np.nansum(batch.rows.weights[batch.is_summed])),
                **penalty.details(batch.row_of_sample),
            },
        )
        return Proposal(batch.stats, network.parameters(move.theta), report)

    def _measure(
        self, state: nk.vqs.MCState, network: Network, plan: BatchPlan
    ) -> tuple[Batch, BatchPlan]:
        is_solved = self._options.equations == "bordered" and not self._can_sum(state)
        may_save = can_save(self._hamiltonian, self._n_states)
        is_saving = may_save and self._options.adaptive_samples and is_solved
        n_pieces = plan.n_pieces if is_saving else np.inf
        growth = int(plan.block_growth) if is_solved and suits_a_block(network) else 0
        given = plan.core, plan.drawing, growth, n_pieces
        batch = measure(self._hamiltonian, state, network, *given)
        # A peaked state's repeats cost nothing.
        if batch.n_samples >= state.n_samples or batch.is_peaked:
            n_pieces = np.inf
        return batch, plan.drawn(batch.drawing)._replace(n_pieces=n_pieces)

    def _guarded(
        self, network: Network, batch: Batch, history: History
    ) -> tuple[History, bool]:
        """Whether the fresh samples send the run back, to the history's origin."""
        last, is_finite = history.last, np.isfinite(batch.energy + batch.error)
        if not (is_finite or len(last.origin)):
            raise InputError(
                "The local energies are not finite. Check the model, its initial "
                "parameters and the sampler."
            )
        if is_finite and self._options.equations == "printed":
            return history, False
        if is_finite and last.is_edited(network.theta, network.epsilon):
            return history._replace(fallbacks=Fallbacks()), False
        if not is_finite or did_harm(last, network.theta, batch):
            back = last._replace(target=last.origin)
            return history._replace(last=back, pace=history.pace.failed()), True
        rise = batch.variance / np.exp(history.annealing.record)
        fallbacks = history.fallbacks.seeing(batch.energy, batch.error, rise)
        if fallbacks.is_lost:
            return _restarted(history)._replace(last=fallbacks.retreat), True
        return history._replace(fallbacks=fallbacks), False

    def _sum_exactly(self, state: nk.vqs.MCState, batch: Batch) -> Proposal:
        if self._full_sum is None:
            given = self._options, self._lower.states
            self._full_sum = FullSumStep(self._hamiltonian, state, *given)
        self._full_sum.restore(self._full_sum_memory)
        exact = self._full_sum.propose(state)
        self._full_sum_memory = self._full_sum.memory()
        details = {"undone": 0.0, "n_samples": batch.n_samples, "summed": 1.0}
        report = replace(exact.report, details=details | exact.report.details)
        return Proposal(batch.stats, exact.parameters, report)

    def _move(
        self, network: Network, batch: Batch, penalty: Penalty, history: History
    ) -> tuple[Move, History]:
        # Equal local energies, as of equal samples, point nowhere.
        if not batch.variance**0.5 > ROUNDING * abs(batch.energy):
            return Move(network.theta), history
        jacobian = self._jacobian(network, batch)
        if self._options.equations == "printed":
            return self._printed(network, batch, penalty, jacobian), history
        if batch.is_peaked and isinstance(jacobian, StoredJacobian):
            return self._solve_block(network, batch, penalty, jacobian, history)
        annealing = history.annealing.after(batch.variance, batch.noisy_share)
        given = jacobian, self._options, self._is_averaged
        found = Descent(network, batch, penalty, *given).search(history.pace, annealing)
        plan, annealing = grown_batch(history.plan, annealing, found.by_chance)
        learnt = history._replace(annealing=annealing, pace=found.pace, plan=plan)
        return found.move, learnt

    def _printed(
        self, network: Network, batch: Batch, penalty: Penalty, jacobian: Jacobian
    ) -> Move:
        change, solution = printed_change(
            jacobian, batch.residuals, len(network.theta), self._options
        )
        theta = network.theta + change
        log_psi = network.log_psi(theta, batch.rows.configurations)
        move = judged(batch, penalty, theta, log_psi)
        taken = move if np.isfinite(move.gain) else Move(network.theta)
        return taken._replace(solution=solution)

    def _jacobian(self, network: Network, batch: Batch) -> Jacobian:
        rows, options = batch.rows, self._options
        if isinstance(network, CompiledNetwork):
            with timing.timed_scope("Jacobian"):
                parts = network.at(network.theta).gradients(rows.configurations)
                parts[:, rows.weights == 0] = 0
                return StoredJacobian(parts.swapaxes(0, 1), rows.weights)
        mode = self._mode_of(network, rows, options.mode)
        # Small amplitudes, and a shift of the user's, may need every digit.
        is_rough = not batch.is_peaked and options.diag_shift is None
        return make_jacobian(network, rows, mode, is_rough)

    def _solve_block(
        self,
        network: Network,
        batch: Batch,
        penalty: Penalty,
        jacobian: StoredJacobian,
        history: History,
    ) -> tuple[Move, History]:
        last, pace, hamiltonian = history.last, history.pace, RowHamiltonian(batch)
        search = BlockSearch(
            network, batch, hamiltonian, penalty, jacobian, self._options
        )
        move, block = search.search(history.block, last.target - last.origin)
        pace = pace._replace(direction=np.zeros(0), curvature=hamiltonian.scale)
        annealing = history.annealing.after(batch.variance, 0.0)
        plan, annealing = grown_block(history.plan, annealing, batch.noisy_share)
        learnt = history._replace(annealing=annealing, pace=pace, plan=plan)
        return move, learnt._replace(block=block)


def suits_a_block(network: Network) -> bool:
    """Under the H block, all-complex models grow false peaks among small amplitudes.

    Nor can a metric in single precision resolve those.
    """
    is_complex = all(dtype.kind == "c" for dtype in network.model.dtypes)
    return not is_complex and network.rounding == network.epsilon


def did_harm(last: LastStep, theta: np.ndarray, batch: Batch) -> bool:
    """Whether the energy has risen, and the earlier network is lower on these rows.

    If it is not, the samples have met a rare configuration that was wrong all along.
    To undo the step would throw away the one batch that can correct it.
    """
    if not last.is_contradicted(theta, batch.energy, batch.error):
        return False
    earlier = batch.rows.weights @ batch.local_energies_at(last.origin)
    return not earlier.real > (last.energy + batch.energy) / 2


def _restarted(history: History) -> History:
    """For earlier parameters, after steps that have led astray."""
    record, age = history.annealing.record, history.annealing.age
    return History(
        annealing=Annealing(record, record, age),
        pace=history.pace.restarted(),
        block=history.block,
        plan=history.plan._replace(core=np.zeros(0)),
    )
