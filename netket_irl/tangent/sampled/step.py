"""One noisy step of the linear method: a direction, a length and two checks."""

from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.montecarlo.checks import require_squared_sampling
from netket_irl.step import Memory, Proposal, PyTree, Step, StepOptions, StepReport
from netket_irl.tangent.compiled import (
    CompiledNetwork,
    FactoredJacobian,
    TwinJacobian,
    sampled_network,
)
from netket_irl.tangent.full_sum import FullSumStep
from netket_irl.tangent.hermiticity import count_states, require_hermitian
from netket_irl.tangent.jacobian import (
    GramJacobian,
    Jacobian,
    ModeCache,
    Rows,
    make_jacobian,
)
from netket_irl.tangent.network import Network
from netket_irl.tangent.printed import printed_change
from netket_irl.tangent.sampled.allowance import can_save
from netket_irl.tangent.sampled.batch import Batch, measure
from netket_irl.tangent.sampled.block import BlockSearch
from netket_irl.tangent.sampled.descent import LEAST_AGEING, Descent
from netket_irl.tangent.sampled.history import History
from netket_irl.tangent.sampled.move import Move, gain_of
from netket_irl.tangent.shifts import FIRST_SHIFT

# A relative spread of the local energies that is only rounding.
NO_SPREAD = 1e-15


class SampledStep(Step):
    """The linear method in the span of ``psi`` and its natural gradient.

    Further Krylov vectors of a sampled H block mostly find its noise. But a peaked
    state has most of its weight in a few rows, among which H is known, and there the
    whole tangent space is solved. If there are no more configurations than samples
    there need be no noise, and the step is that of the full sum.
    """

    name, uses_samples = "sampled", True

    def __init__(
        self, hamiltonian: Any, state: nk.vqs.VariationalState, options: StepOptions
    ) -> None:
        if not isinstance(state, nk.vqs.MCState):
            raise UnsupportedError(
                f"The sampled step needs an MCState, but got a {type(state).__name__}. "
                "Use method='full_sum'."
            )
        require_squared_sampling(state)
        require_hermitian(hamiltonian)
        self._hamiltonian = hamiltonian
        self._options = options
        is_discrete = isinstance(hamiltonian, nk.operator.DiscreteOperator)
        self._n_states = count_states(state.hilbert) if is_discrete else np.inf
        self._is_averaged = getattr(state.model, "is_averaged", False)
        self._mode_of = ModeCache()
        self._history = History(n_pieces=1.0)
        self._full_sum: FullSumStep | None = None
        self._full_sum_memory = {"relative_shift": np.array(FIRST_SHIFT)}

    def options_used(self, state: nk.vqs.VariationalState) -> set[str]:
        used = {"mode", "chunk_size_bwd", "frozen"}
        return used if self._can_sum(state) else used | {"momentum"}

    def _can_sum(self, state: nk.vqs.MCState) -> bool:
        return self._n_states <= state.n_samples

    def memory(self) -> Memory:
        return self._history.to_memory() | self._full_sum_memory

    def restore(self, memory: Memory) -> None:
        self._history = History.from_memory(memory)
        self._full_sum_memory = {key: memory[key] for key in self._full_sum_memory}

    def start_again(self) -> None:
        self._history = self._history.more_careful()

    def averaged(self, state: nk.vqs.VariationalState) -> PyTree:
        """The mean of the last steps' parameters, if it keeps one; else the state's."""
        network, history = Network(state, self._options), self._history
        if not history.n_averaged or history.is_foreign(network.theta, network.epsilon):
            return state.parameters
        return network.parameters(history.average)

    def unaveraged(self, state: nk.vqs.VariationalState) -> PyTree:
        """The last step's own parameters, if the state holds that mean."""
        network, history = Network(state, self._options), self._history
        is_mean = np.array_equal(network.theta, history.average)
        return network.parameters(history.target) if is_mean else state.parameters

    # A trial may overflow. It is then not finite, and is refused.
    @np.errstate(all="ignore")
    def propose(self, state: nk.vqs.VariationalState) -> Proposal:
        network = sampled_network(state, self._options)
        if self._history.is_foreign(network.theta, network.epsilon):
            self._history = History(n_pieces=1.0)
        history = self._history
        batch = self._measure(state, network)
        history.drawing = batch.drawing
        if self._can_sum(state):
            return self._sum_exactly(state, batch)

        energy, error = batch.energy, batch.error
        is_undone = self._must_undo(network, batch)
        if not is_undone and self._is_lost(network, batch):
            history.retreat()
            is_undone = True
        if is_undone:
            history.fail()
            move = Move(history.origin)
        else:
            move = self._move(network, batch)
            history.origin, history.core = network.theta, batch.core
            history.energy, history.error = energy, error
            history.set_aside()
            if self._is_averaged:
                history.add_to_average(move.theta)
        history.target = move.theta

        solution = move.solution
        report = StepReport(
            energy=history.energy + move.gain,
            energy_error=float(np.hypot(history.error, move.gain_error)),
            ritz_value=history.energy + (solution.values[0] if solution else 0.0),
            damping=move.damping,
            residual=solution.residuals[0] if solution else 0.0,
            n_products=solution.n_products if solution else 0,
            accepted=move.gain < 0,
            # Samples cannot show that no unseen configuration has another energy.
            converged=False,
            details={
                "undone": float(is_undone),
                "n_samples": batch.n_samples,
                "summed": float(np.nansum(batch.rows.weights[batch.is_summed])),
            },
        )
        return Proposal(batch.stats, network.parameters(move.theta), report)

    def _measure(self, state: nk.vqs.MCState, network: Network) -> Batch:
        history = self._history
        is_solved = self._options.equations == "bordered" and not self._can_sum(state)
        # Under the H block, these grow false peaks among the smallest amplitudes.
        is_complex = all(dtype.kind == "c" for dtype in network.model.dtypes)
        growth = int(history.block_growth) if is_solved and not is_complex else 0
        # Nor can a metric in single precision resolve them.
        growth *= not getattr(network, "is_dense", False)
        may_save = can_save(self._hamiltonian, self._n_states)
        if not (may_save and self._options.adaptive_samples and is_solved):
            history.n_pieces = np.inf
        batch = measure(
            self._hamiltonian,
            state,
            network,
            history.core,
            history.drawing,
            growth,
            history.n_pieces,
        )
        # A peaked state's repeats cost nothing.
        if batch.n_samples >= state.n_samples or batch.is_peaked:
            history.n_pieces = np.inf
        return batch

    def _is_lost(self, network: Network, batch: Batch) -> bool:
        history = self._history
        if len(history.target) and history.is_edited(network.theta, network.epsilon):
            history.forget_havens()
        if self._options.equations == "printed":
            return False
        return history.is_lost(batch.energy, batch.error, batch.variance)

    def _must_undo(self, network: Network, batch: Batch) -> bool:
        """Whether the fresh samples show that the last step has to be taken back."""
        history = self._history
        if not np.isfinite(batch.energy + batch.error):
            if len(history.origin):
                return True
            raise InputError(
                "The local energies are not finite. Check the model, its initial "
                "parameters and the sampler."
            )
        if self._options.equations == "printed":
            return False
        if not history.is_contradicted(network.theta, batch.energy, batch.error):
            return False
        if history.is_edited(network.theta, network.epsilon):
            return False
        return self._is_to_blame(batch)

    def _is_to_blame(self, batch: Batch) -> bool:
        """Whether the earlier network has clearly lower local energies on these rows.

        If not, the samples have met a rare configuration that was wrong all along.
        To undo the step would throw away the one batch that can correct it.
        """
        history = self._history
        local = batch.local_energies_at(history.origin)
        midway = (history.energy + batch.energy) / 2
        return not (batch.rows.weights @ local).real > midway

    def _sum_exactly(self, state: nk.vqs.MCState, batch: Batch) -> Proposal:
        if self._full_sum is None:
            self._full_sum = FullSumStep(self._hamiltonian, state, self._options)
        self._full_sum.restore(self._full_sum_memory)
        exact = self._full_sum.propose(state)
        self._full_sum_memory = self._full_sum.memory()
        details = {"undone": 0.0, "n_samples": batch.n_samples, "summed": 1.0}
        report = replace(exact.report, details=details)
        return Proposal(batch.stats, exact.parameters, report)

    def _move(self, network: Network, batch: Batch) -> Move:
        # Equal local energies, as of equal samples, point nowhere.
        if not batch.variance**0.5 > NO_SPREAD * abs(batch.energy):
            return Move(network.theta)
        jacobian = self._jacobian(network, batch.rows)
        if self._options.equations == "bordered":
            if batch.is_peaked and isinstance(jacobian, GramJacobian):
                return self._solve_block(network, batch, jacobian)
            given = self._history, self._options, self._is_averaged
            return Descent(network, batch, jacobian, *given).best_move()
        change, solution = printed_change(
            jacobian, batch.residuals, len(network.theta), self._options
        )
        theta = network.theta + change
        log_psi = network.log_psi(theta, batch.rows.configurations)
        gain, gain_error = gain_of(batch, theta, log_psi)
        if not np.isfinite(gain):
            return Move(network.theta, solution=solution)
        length = float(np.linalg.norm(jacobian.apply(change)))
        return Move(theta, gain, gain_error, length, 0.0, solution)

    def _jacobian(self, network: Network, rows: Rows) -> Jacobian:
        if isinstance(network, CompiledNetwork):
            return (TwinJacobian if network.is_dense else FactoredJacobian)(
                network, rows
            )
        mode = self._mode_of(network, rows, self._options.mode)
        return make_jacobian(network, rows, mode)

    def _solve_block(
        self, network: Network, batch: Batch, jacobian: GramJacobian
    ) -> Move:
        history = self._history
        history.observe(batch.variance, LEAST_AGEING)
        history.grow_block(batch.noisy_share)
        history.direction = np.zeros(0)
        move = BlockSearch(network, batch, jacobian, history, self._options).best_move()
        if move.gain < 0:
            history.recover()
        return move
