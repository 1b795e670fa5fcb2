"""Routes a target's prefixes to experts, and sizes each by what is at stake there."""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from netket_irl.errors import InputError
from netket_irl.fitted_ci.target import Target
from netket_irl.fock import determinants
from netket_irl.fock.sector import Sector
from netket_irl.models.arnn.layout import Reading
from netket_irl.models.arnn.routing import LANES, N_OUTCOMES, RoutedLayout, expert_sizes
from netket_irl.selected_ci.eigenstates import SparseState

# Parameters for a free conditional: LEAST_NEED at the floor, NEED_SLOPE more for each
# factor e above it, and at most FULL_NEED, with which an expert interpolates. An even
# share would starve the heavy conditionals, which must be exact to many digits.
LEAST_NEED, NEED_SLOPE, FULL_NEED = 0.3, 0.25, 2.4
# One hidden unit sticks too often.
SMALLEST_WIDTH = 2
# Shares below this, in units of the Hamiltonian's scale, are rounding.
LOWEST_FLOOR = 1e-22
# The histogram of shares has steps of 2%, finer than any prediction made from it.
BINS_PER_E = 50
# Whole widths overshoot the needs by a few percent, so a budget is tried in such steps.
BUDGET_STEP = 0.96


def reading_for(sector: Sector, state: SparseState, total_spin: int | None) -> Reading:
    """The occupied orbitals first, and within each kind the busiest first.

    The holes then tell the experts of the empty orbitals what to expect.
    """
    outcomes = determinants.to_outcomes(state.keys, sector.n_orbitals)
    # Rounded, so that noise does not decide between equivalent choices.
    leading = outcomes[np.round(state.vector**2, 4).argmax()]
    activity = [state.vector**2 @ (x != own) for x, own in zip(outcomes.T, leading)]
    order = np.lexsort((-np.array(activity, np.float32), leading == 0))
    return Reading.around(sector, order, leading, total_spin)


class EnergyShares:
    """The energy that hangs on each prefix of a target.

    A network holds the prefixes whose share is above some *floor*, and that one number
    sets both its size and its error.

    Args:
        target: What is to be held.
        headroom: Multiplies the parameters that each conditional gets.
    """

    def __init__(self, target: Target, headroom: float = 1.0) -> None:
        self._headroom = headroom
        self._tree = tree = target.tree
        self._own = target.costs * target.vector**2
        self._logs: list[np.ndarray] = []
        below = self._own[tree.leaves]
        for level in reversed(tree.levels):
            below = np.bincount(level.edges >> 2, below)
            logs = np.log(np.maximum(below / LOWEST_FLOOR, 1))
            self._logs.insert(0, logs.astype(np.float32))
        self._n_free = [
            level.allowed.sum(axis=1, dtype=np.int8) - 1 for level in tree.levels
        ]

    @cached_property
    def _histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Logarithms of shares over the lowest floor, and their free conditionals."""
        size = int(BINS_PER_E * max(logs.max() for logs in self._logs)) + 2
        counts = sum(
            np.bincount((BINS_PER_E * logs).astype(int), n_free, size)
            for logs, n_free in zip(self._logs, self._n_free)
        )
        return np.arange(size) / BINS_PER_E, np.asarray(counts)

    def n_parameters(self, floor: float) -> float:
        """About the size of the network for this floor."""
        logs, counts = self._histogram
        return float(counts @ self._need(logs, floor))

    def _need(self, logs: np.ndarray, floor: float) -> np.ndarray:
        above = logs - np.log(floor / LOWEST_FLOOR)
        sloped = np.minimum(LEAST_NEED + NEED_SLOPE * above, FULL_NEED)
        return self._headroom * np.where(above > 0, sloped, 0)

    def exposure(self, floor: float) -> float:
        """The energy at risk with this floor. A fit loses a steady part of it."""
        return float(np.minimum(self._own, floor).sum())

    def floor_for_size(self, n_parameters: float) -> float:
        """The lowest floor that so many parameters reach."""
        floors = LOWEST_FLOOR * np.exp(self._histogram[0])
        index = bisect_left(floors, -n_parameters, key=lambda x: -self.n_parameters(x))
        return floors[index]

    def floor_for_exposure(self, exposure: float) -> float:
        """The highest floor that puts no more than this at risk."""
        floors = LOWEST_FLOOR * np.exp(self._histogram[0])
        return floors[max(bisect_left(floors, exposure, key=self.exposure) - 1, 0)]

    def layout(self, floor: float, budget: int) -> tuple[RoutedLayout, float]:
        """The layout for a floor, and that floor, raised if the budget demands it."""
        if budget < (smallest := N_OUTCOMES * len(self._logs)):
            raise InputError(
                f"The smallest network for this system has {smallest} parameters, but "
                f"n_parameters is {budget}. Raise it."
            )
        aim = min(BUDGET_STEP * budget, self.n_parameters(floor))
        while True:
            floor = max(floor, self.floor_for_size(aim if aim >= 1 else 0))
            layout = self._routed(floor)
            if layout.n_parameters() <= budget:
                return layout, floor
            aim *= BUDGET_STEP * budget / layout.n_parameters()

    def _routed(self, floor: float) -> RoutedLayout:
        routes, roots = _Routes(1 + 2 * len(self._logs)), []
        for level, (logs, n_free) in enumerate(zip(self._logs, self._n_free)):
            needs = n_free * self._need(logs, floor)
            inputs = self._tree.inputs(level, needs > 0)
            roots.append(routes.add(inputs, needs[needs > 0]))
        return RoutedLayout(
            self._tree.reading,
            np.array(roots, np.int32),
            np.array(routes.questions, np.int32),
            np.array(routes.branches, np.int32).reshape(-1, 2),
            np.array(routes.reads),
            np.array(routes.widths, np.int32),
        )


class _Routes:
    """The lists of a :class:`RoutedLayout`, while they grow."""

    def __init__(self, n_inputs: int) -> None:
        self._n_inputs = n_inputs
        self.questions: list[int] = []
        self.branches: list[list[int]] = []
        self.reads: list[np.ndarray] = []
        self.widths: list[int] = []

    def add(self, inputs: np.ndarray, needs: np.ndarray) -> int:
        """The node that halves these prefixes' needs until an expert can hold them."""
        total, varies = needs.sum(), inputs.any(axis=0) & ~inputs.all(axis=0)
        n_read = 1 + varies.sum()
        if total <= expert_sizes(n_read, LANES + 0.5) or not varies.any():
            reads = np.zeros(self._n_inputs, bool)
            reads[: inputs.shape[1]], reads[0] = varies, True
            width = np.clip(round(total / (n_read + N_OUTCOMES)), SMALLEST_WIDTH, LANES)
            self.reads.append(reads)
            # Where no input varies, the biases alone are the answer.
            self.widths.append(width if varies.any() else 0)
            return ~(len(self.widths) - 1)
        imbalance = np.where(varies, np.abs(needs @ inputs - total / 2), np.inf)
        node, question = len(self.questions), int(imbalance.argmin())
        self.questions.append(question)
        self.branches.append([])
        for side in (inputs[:, question] == answer for answer in (0, 1)):
            self.branches[node].append(self.add(inputs[side], needs[side]))
        return node
