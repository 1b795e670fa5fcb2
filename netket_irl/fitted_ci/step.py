"""The tree step: find a selected-CI vector, fit the network, hold still when done."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from operator import is_
from typing import Any

import jax
import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.fitted_ci.attempt import WARM_GAP, Attempt, FitHistory
from netket_irl.fitted_ci.blas import blas_threads
from netket_irl.fitted_ci.dense import schedule
from netket_irl.fitted_ci.dense.block import FIRST_DAMPING
from netket_irl.fitted_ci.judge import CONVERGED_GAP, EXHAUSTED_GAP, Judge, Judged
from netket_irl.fitted_ci.objective import Objective
from netket_irl.fitted_ci.readout import SetReadout
from netket_irl.fitted_ci.routed.fit import fit
from netket_irl.fitted_ci.routed.shape import EnergyShares
from netket_irl.fitted_ci.setup import signed_network, space_for
from netket_irl.models.arnn.layout import DenseLayout
from netket_irl.models.arnn.network import SetTree, TreeNetwork
from netket_irl.models.arnn.outputs import Layout
from netket_irl.models.arnn.routed import RoutedNetwork
from netket_irl.selected_ci.eigenstates import RitzPair
from netket_irl.selected_ci.extrapolation import FCIEstimate
from netket_irl.selected_ci.selection import SetSolution, with_noise
from netket_irl.selected_ci.space import Space
from netket_irl.step import Memory, Proposal, Step, StepOptions, StepReport

# A step that closes less of the gap than this has stalled. One stall can be bad luck.
STALLED, MAX_STALLS = 0.01, 2
# On a working set, steps are dear and each gains less than the last. One that closes
# less of the gap than this is the last.
STALLED_ON_SET = 0.1
# The working set has this many states for each parameter, so that its own error is
# below the fit's. Smaller sets would save no noticeable time.
STATES_PER_PARAMETER, SMALLEST_SET = 4, 30_000
# Routed networks come far larger, and then the set's memory counts.
STATES_PER_ROUTED_PARAMETER = 2
# A dense network's first, rough fit gets a set this many times smaller.
FIRST_SET_DIVISOR = 4
# The residual on a working set. Its square is far below any error of the set's own.
SET_TOLERANCE = 1e-7
# A preconditioner's update reaches the parameters only up to this rounding.
SAME_PARAMETERS = 1e-13
# In a matrix's scale, above the rounding of a Rayleigh quotient.
SAME_OFFSET = 1e-11


def set_size(layout: Layout) -> int:
    """How many basis states a network is fitted on, if its sector has as many."""
    is_dense = isinstance(layout, DenseLayout)
    ratio = STATES_PER_PARAMETER if is_dense else STATES_PER_ROUTED_PARAMETER
    return max(SMALLEST_SET, ratio * layout.n_parameters())


class TreeStep(Step):
    """Solves in the space of all conditionals, and fits the network to the result.

    That space contains the network's tangent space, and equals it where every block
    has full rank.

    Attributes:
        judge: The present set and its solution, once there is one.
    """

    name, is_whole_fit = "tree", True

    def __init__(
        self,
        hamiltonian: Any,
        state: nk.vqs.VariationalState,
        options: StepOptions,
        orthogonal_to: Sequence[nk.vqs.VariationalState] = (),
    ) -> None:
        if options.equations != "bordered":
            raise UnsupportedError(
                "The tree step has no printed form. Use method='full_sum' or 'sampled'."
            )
        reading, layout = signed_network(state).reading, state.model.layout
        lower = [signed_network(other) for other in orthogonal_to]
        if isinstance(layout, DenseLayout):
            schedule.require_room(layout)
        self._layout, self._options = layout, options
        self._space = space_for(hamiltonian, reading.sector, reading.total_spin, lower)
        self.judge: Judge | None = None
        self._history: FitHistory | None = None
        self._idle: Proposal | None = None
        self._handed: Attempt | None = None

    @property
    def is_finished(self) -> bool:
        """Whether further steps would leave the parameters as they are."""
        return self._history is not None and self._history.n_stalls >= MAX_STALLS

    def adopt(self, judge: Judge, network: TreeNetwork, n_restarts: int) -> None:
        """Take over a set, and a fit to it that the next step reports as its own."""
        history = replace(self._fresh_history(network), n_steps=1)
        self.judge, self._history, self._idle = judge, history, None
        self._handed = Attempt(network, history, n_restarts)

    def propose(self, state: nk.vqs.VariationalState) -> Proposal:
        leaves = jax.tree.leaves(state.parameters)
        if self._idle and all(map(is_, leaves, jax.tree.leaves(self._idle.parameters))):
            return self._idle
        network, was_finished = signed_network(state), self.is_finished
        if not np.isfinite(network.flat).all():
            raise InputError("The parameters hold NaN or infinity. Draw them afresh.")
        # A trial point may overflow. It is then judged, and refused, like any other.
        with blas_threads(1), np.errstate(all="ignore"):
            before, network, report = self._advance(network)
        agreed = archive.shared(
            {
                "before": [before.energy.value, before.energy.error, before.variance],
                "parameters": network.to_parameters(),
                "report": vars(report),
                "memory": self.memory() if jax.process_count() > 1 else None,
            }
        )
        if jax.process_index() > 0:
            self.restore(agreed["memory"])
        mean, error, variance = agreed["before"]
        parameters = state.parameters
        if agreed["report"]["accepted"]:
            parameters = jax.tree.map(_placed_like, parameters, agreed["parameters"])
        # Complex, as NetKet logs it for a model with a complex logarithm.
        stats = nk.stats.Stats(np.complex128(mean), error, variance)
        proposal = Proposal(stats, parameters, StepReport(**agreed["report"]))
        # NumPy arrays could change in place, unseen.
        is_frozen = all(isinstance(leaf, jax.Array) for leaf in leaves)
        is_idle = was_finished and self.is_finished and not proposal.report.accepted
        self._idle = proposal if is_idle and is_frozen else None
        return proposal

    def judge_for(self, state: nk.vqs.VariationalState) -> Judge:
        """That of the present set, which is chosen now if no step has been taken."""
        with blas_threads(1):
            return self.judge or self._solved(signed_network(state), 0)[0]

    def readout(self, state: nk.vqs.VariationalState) -> SetReadout:
        network, judge = signed_network(state), self.judge_for(state)
        with blas_threads(1):
            energy = judge(network).energy
        return SetReadout(network, judge.objective, energy, judge.fci_estimate)

    def _fresh_history(self, network: TreeNetwork) -> FitHistory:
        dampings = np.full(self._layout.sector.n_orbitals, FIRST_DAMPING)
        return FitHistory(network.flat, 0, 0, dampings)

    def _advance(self, network: TreeNetwork) -> tuple[Judged, TreeNetwork, StepReport]:
        handed, self._handed = self._handed, None
        if handed and self.judge and handed.network.checksum == network.checksum:
            judged, pair = self.judge(network), self.judge.objective.solution.pair
            report = _report(self.judge, handed, judged, True, pair.n_products)
            return judged, network, report

        history = self._history
        if history is None or not np.allclose(
            history.parameters, network.flat, rtol=SAME_PARAMETERS, atol=SAME_PARAMETERS
        ):
            history = self._fresh_history(network)
        is_idle = history.n_stalls >= MAX_STALLS
        if is_idle and self.judge:
            judge, n_products = self.judge, 0
        else:
            judge, n_products = self._solved(network, history.n_steps)
        pair = judge.objective.solution.pair
        self.report_progress("evaluating the energy")
        before = after = judge(network)

        def is_exhausted() -> bool:
            return pair.converged and after.gap <= EXHAUSTED_GAP

        attempt, n_stalls = Attempt(network, history), MAX_STALLS
        if archive.agreed(not (is_idle or is_exhausted())):
            attempt = self._attempt(attempt, judge.objective, before.gap)
            self.report_progress("evaluating the energy")
            if (candidate := judge(attempt.network)).is_better_than(before):
                network, after = attempt.network, candidate
            if not is_exhausted():
                n_stalls = self._stalls(history, judge, before.gap, after.gap)
        self._history = replace(
            attempt.history,
            parameters=network.flat,
            n_steps=history.n_steps + 1,
            n_stalls=n_stalls,
        )
        report = _report(judge, attempt, after, after is not before, n_products)
        return before, network, report

    def _stalls(self, past: FitHistory, judge: Judge, old: float, new: float) -> int:
        """The stalls in a row, after a step that took the gap from `old` to `new`."""
        if not past.n_steps:
            return 0
        if self._space.is_whole(judge.objective.solution):
            return past.n_stalls + 1 if new > (1 - STALLED) * old else 0
        return MAX_STALLS if new > (1 - STALLED_ON_SET) * old else 0

    def _attempt(self, idle: Attempt, objective: Objective, gap: float) -> Attempt:
        network, report = idle.network, self.report_progress
        seed = [network.checksum, idle.history.n_steps]
        if not isinstance(network, RoutedNetwork):
            random = np.random.default_rng(seed)
            return schedule.improve(idle, objective, gap, random, report)
        floor = EnergyShares(objective.target).floor_for_size(len(network.flat))
        start = network if idle.history.n_steps or gap < WARM_GAP else None
        fitted, n_restarts = fit(
            network.layout, objective.target, floor, seed, report, start
        )
        return idle._replace(network=fitted, n_restarts=n_restarts)

    def _solved(self, network: TreeNetwork, n_steps: int) -> tuple[Judge, int]:
        """Solve again if that can change anything. Also gives the products taken."""
        space, size = self._space, set_size(self._layout)
        is_cut = space.problem is not None and space.sector.size > size
        is_dense = isinstance(self._layout, DenseLayout)
        last = self.judge.objective.solution if self.judge else None
        if is_cut and (last is None or is_dense and n_steps == 1):
            size //= FIRST_SET_DIVISOR if is_dense and last is None else 1
            solution = space.grow(
                last or space.rough(), size, SET_TOLERANCE, self.report_progress
            )
            if self._options.eigensolver == "plain":
                solution = self._from_network(network, solution)
        elif self.judge and last and last.pair.converged:
            return self.judge, 0
        else:
            solution = self._from_network(network, last)
        self.judge = Judge(space, Objective(network.reading, solution))
        return self.judge, solution.pair.n_products

    def _from_network(
        self, network: TreeNetwork, last: SetSolution | None
    ) -> SetSolution:
        """Run Lanczos from the network's own state, by default on the whole sector."""
        self.report_progress("solving the eigenproblem")
        matrix = last.matrix if last else self._space.whole
        start = network.on_tree(SetTree(network.reading, matrix.keys))
        if self._options.eigensolver == "restarted":
            start = with_noise(start, matrix, 0)
        return self._space.solve(matrix, start, self._options.solve)

    def memory(self) -> Memory:
        if self.judge is None or self._history is None:
            return {}
        stored = set_memory(self.judge.objective.solution)
        stored |= _arrays("", asdict(self._history))
        if estimate := self.judge.estimate:
            stored |= _arrays("fci_", estimate._asdict())
        return stored

    def restore(self, memory: Memory) -> None:
        judge, history = None, None
        if memory:
            judge, history = self.judge, _record(FitHistory, "", memory)
            held = judge.objective.solution.pair.vector if judge else ()
            if judge is None or not np.array_equal(held, memory["ritz_vector"]):
                solution = restored_set(self._space, memory)
                judge = Judge(self._space, Objective(self._layout.reading, solution))
            if "fci_value" in memory:
                judge.estimate = _record(FCIEstimate, "fci_", memory)
        self.judge, self._history = judge, history
        self._idle = self._handed = None


def set_memory(solution: SetSolution) -> Memory:
    """A working set and its Ritz pair, as a checkpoint keeps them."""
    pair = _arrays("ritz_", solution.pair._asdict())
    return pair | {"working_set": solution.matrix.keys}


def restored_set(space: Space, memory: Memory) -> SetSolution:
    """The solution that :func:`set_memory` described."""
    pair = _record(RitzPair, "ritz_", memory)
    solution = space.rebuilt(memory["working_set"], pair)
    # The value is measured from an offset, which depends on how a matrix is stored.
    value = solution.matrix.quotient(pair.vector)
    is_moved = abs(value - pair.value) > SAME_OFFSET * solution.matrix.scale
    return solution._replace(pair=pair._replace(value=value)) if is_moved else solution


def _arrays(prefix: str, fields: dict[str, Any]) -> Memory:
    return {prefix + name: np.asarray(value) for name, value in fields.items()}


def _record(kind: Any, prefix: str, memory: Memory) -> Any:
    """A field that an older file lacks takes its default."""
    own = {x: memory[prefix + x] for x in kind.__annotations__ if prefix + x in memory}
    return kind(**{name: x.item() if x.ndim == 0 else x for name, x in own.items()})


def _report(
    judge: Judge, attempt: Attempt, after: Judged, accepted: bool, n_products: int
) -> StepReport:
    solution = judge.objective.solution
    return StepReport(
        energy=after.energy.value,
        energy_error=after.energy.error,
        ritz_value=solution.ritz_value,
        damping=0.0,
        residual=solution.pair.residual,
        n_products=n_products,
        accepted=accepted,
        converged=bool(after.gap <= CONVERGED_GAP and judge.is_exact),
        details={
            "set_size": len(solution.matrix.keys),
            "set_energy": after.energy.on_set,
            "leak": after.energy.leak,
            "n_restarts": attempt.n_restarts,
        },
    )


def _placed_like(old: jax.Array, new: np.ndarray) -> jax.Array:
    return jax.device_put(new, getattr(old, "sharding", None))
