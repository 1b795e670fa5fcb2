"""Fits one block's conditionals to target directions, by Levenberg-Marquardt."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from netket_irl.fitted_ci.blas import cholesky
from netket_irl.fitted_ci.dense.jacobian import (
    BlockJacobian,
    PrefixRows,
    moved,
    reflections,
)
from netket_irl.fitted_ci.target import LevelTarget
from netket_irl.models.arnn.dense import Block

# The heaviest EVEN_SHARE * parameters constraints count alike at first. With their
# true weights, which span many decades, a fit from random weights stalls.
EVEN_SHARE = 0.6
# Lighter constraints than KEPT_SHARE * parameters would cost time and change nothing.
KEPT_SHARE = 4
# The weight of a change in the outputs' length, beside one in their direction.
RADIAL_WEIGHT = 0.2
# Further steps with the same factor, which follow a curved valley cheaply.
CHORD_STEPS = 4
# Of the order of one evenly weighted constraint's curvature.
FIRST_DAMPING = 0.3
# A failed step multiplies the damping by RAISE, up to MAX_RAISES times. A good one
# divides it by LOWER, or by LOWER_FAST if every chord step helped too.
RAISE, MAX_RAISES, LOWER, LOWER_FAST = 5, 12, 1.5, 6
# The part of the refining iterations over which the true weights return.
RAMP = 0.6
# A block that interpolates is stuck unless PATIENCE iterations take its cost below
# this part of itself, since it should converge quadratically.
PATIENCE, PROGRESS = 8, 0.7
# Keeps a length of zero from dividing.
TINY = 1e-300
# The squared sine that is left even on a prefix with one obvious outcome.
EASY_SINE = 1e-3
# A loss below this, in units of the Hamiltonian's scale, ends a block's fit.
NEGLIGIBLE_LOSS = 1e-17
# What is left out or left unfitted stays below this part of that loss.
MARGIN = 0.1
# A warm start whose mean squared sine is below this needs no shaping.
CLOSE = 1e-4
# A linear fit that needs larger weights is left to the hidden layer to mend.
MAX_LINEAR_CHANGE = 10.0


class Effort(NamedTuple):
    """The most iterations for the two stages of a fit.

    For a block that interpolates, shaping ends at a mean squared error of `shaped`.
    """

    shaping: int
    refining: int
    shaped: float = 1e-5


class Fitted(NamedTuple):
    """A block, the energy that its misfit costs, and the damping that it ended on."""

    block: Block
    loss: float
    damping: float


class _Outcome(NamedTuple):
    block: Block
    outputs: np.ndarray
    activations: np.ndarray
    residuals: np.ndarray
    cost: float


class BlockFit:
    """The loss ``sum |T|^2 sin^2(a, T)`` over prefixes, in the metric of the costs.

    The sign of a conditional is free, since its parent can make up for it.

    Args:
        level: The prefixes, and what is wanted of them.
        n_parameters: The block's size.
    """

    def __init__(self, level: LevelTarget, n_parameters: int) -> None:
        _, inputs, allowed, targets, costs = level
        shares, n_free = (costs * targets**2).sum(axis=1), allowed.sum(axis=1) - 1
        least = MARGIN * NEGLIGIBLE_LOSS / len(shares)
        kept = np.flatnonzero((n_free > 0) & (shares > least))
        kept = kept[np.argsort(-shares[kept], kind="stable")]
        kept = kept[np.cumsum(n_free[kept]) <= KEPT_SHARE * n_parameters]
        self._inputs, self._allowed = inputs[kept].astype(float), allowed[kept]
        self._shares = shares[kept]
        lengths = np.linalg.norm(targets[kept], axis=1, keepdims=True)
        self._directions = targets[kept] / lengths
        self._metric = (
            self._allowed * np.sqrt(costs[kept] / shares[kept, None]) * lengths
        )
        frames, along = reflections(self._directions * self._metric)
        self._across = self._allowed & ~along
        self._frames = frames * self._across[:, :, None] * self._metric[:, None, :]

        ranked = np.repeat(self._shares, n_free[kept])
        n_even = int(EVEN_SHARE * n_parameters)
        self.interpolates = len(ranked) <= n_even
        self._cap = float(ranked[: n_even + 1][-1]) if len(ranked) else 1.0
        # Any network finds the heaviest outcome. The others are what is at stake.
        lesser = np.sort(costs[kept] * targets[kept] ** 2, axis=1)[:, :-1].sum(axis=1)
        is_beyond = np.cumsum(n_free[kept]) > n_even
        self.expected_loss = float((lesser + EASY_SINE * self._shares)[is_beyond].sum())

    def run(
        self, block: Block, effort: Effort, damping: float = FIRST_DAMPING
    ) -> Fitted:
        """Shape and refine the block. The result is never worse than the start."""
        outputs, activations = block.forward(self._inputs)
        best = Fitted(block, self._loss(outputs), damping)
        if best.loss <= NEGLIGIBLE_LOSS:
            return best
        if linear := self._solve_last_layer(block, outputs, activations):
            loss = self._loss(linear.forward(self._inputs)[0])
            if loss <= NEGLIGIBLE_LOSS:
                return Fitted(linear, loss, damping)
        relative = np.sqrt(self._shares / self._cap)
        even = np.minimum(relative, 1)
        is_close = self.interpolates and (self._sines(outputs) ** 2).mean() < CLOSE
        if effort.shaping and not is_close:
            block, damping = self._shape(block, even, effort)

        rows = PrefixRows(
            self._inputs, self._across if self.interpolates else self._allowed
        )
        # After shaping, the true weights return gradually.
        ramp = RAMP * effort.refining if effort.shaping else 1
        history = []
        for iteration in range(effort.refining):
            power = 0 if self.interpolates else min(1, (iteration + 1) / ramp)
            weights = even * (relative / even) ** power
            point, damping = self._refine(block, rows, weights, damping)
            if point is None:
                break
            block = point.block
            if (loss := self._loss(point.outputs)) < best.loss:
                best = Fitted(block, loss, damping)
            history.append(point.cost)
            is_stuck = (
                len(history) > PATIENCE
                and point.cost > PROGRESS * history[-1 - PATIENCE]
            )
            if loss <= NEGLIGIBLE_LOSS or (self.interpolates and is_stuck):
                break
        return best

    def _evaluate(
        self, residuals_of: Callable[[np.ndarray], np.ndarray], block: Block
    ) -> _Outcome:
        outputs, activations = block.forward(self._inputs)
        residuals = residuals_of(outputs)
        cost = float(np.vdot(residuals, residuals))
        return _Outcome(block, outputs, activations, residuals, cost)

    def _sines(self, outputs: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(outputs * self._metric, axis=1, keepdims=True)
        return np.einsum("nrc,nc->nr", self._frames, outputs / (lengths + TINY))

    def _loss(self, outputs: np.ndarray) -> float:
        if not (outputs * self._allowed).any(axis=1).all():
            return float(self._shares.sum())
        return float(self._shares @ (self._sines(outputs) ** 2).sum(axis=1))

    def _nearest_targets(self, outputs: np.ndarray) -> np.ndarray:
        facing = np.einsum("nc,nc->n", outputs, self._directions)[:, None]
        return np.copysign(1, facing) * self._directions

    def _solve_last_layer(
        self, block: Block, outputs: np.ndarray, activations: np.ndarray
    ) -> Block | None:
        """With no more prefixes than hidden units, the fit is a linear problem."""
        if len(outputs) > activations.shape[1]:
            return None
        features = np.hstack([activations, np.ones((len(outputs), 1))])
        residuals = (self._nearest_targets(outputs) - outputs) * self._allowed
        change = np.linalg.lstsq(features, residuals)[0]
        if not np.abs(change).max() <= MAX_LINEAR_CHANGE:
            return None
        return block._replace(output=block.output + change)

    def _shape(
        self, block: Block, weights: np.ndarray, effort: Effort
    ) -> tuple[Block, float]:
        """Fit the outputs to plus or minus the unit target, which keeps them off 0."""
        frames, along = reflections(self._directions)
        scales = weights[:, None] * self._allowed * np.where(along, RADIAL_WEIGHT, 1)
        functions = frames * scales[:, :, None]
        rows, damping = PrefixRows(self._inputs, self._allowed), FIRST_DAMPING

        def residuals(outputs: np.ndarray) -> np.ndarray:
            wanted = self._nearest_targets(outputs)
            return np.einsum("nrc,nc->nr", functions, wanted - outputs)

        evaluate = partial(self._evaluate, residuals)
        point = evaluate(block)
        goal = effort.shaped * len(rows.prefix) if self.interpolates else 0.0
        for _ in range(effort.shaping):
            jacobian = BlockJacobian(point.block, rows, point.activations, functions)
            better, damping = _descend(
                point, jacobian, evaluate, damping, np.float32, goal
            )
            point = better or point
            if not better or point.cost < goal:
                break
        return point.block, damping

    def _refine(
        self, block: Block, rows: PrefixRows, weights: np.ndarray, damping: float
    ) -> tuple[_Outcome | None, float]:
        """One iteration on the directions alone."""
        evaluate = partial(self._evaluate, lambda x: -weights[:, None] * self._sines(x))
        point = evaluate(block)
        scaled = point.outputs * self._metric
        lengths = np.linalg.norm(scaled, axis=1)[:, None, None] + TINY
        radial = (scaled * self._metric)[:, None, :] / lengths
        # A row along the outputs, where one is live, only resists changing their
        # length. Else they can pass through zero, which undoes the parent's fit.
        resisting = (rows.live & ~self._across) * np.minimum(weights, 1)[:, None]
        along = point.residuals + RADIAL_WEIGHT * resisting
        functions = weights[:, None, None] * self._frames + along[:, :, None] * radial
        jacobian = BlockJacobian(block, rows, point.activations, functions / lengths)
        goal = MARGIN * NEGLIGIBLE_LOSS / self._shares[0]
        return _descend(point, jacobian, evaluate, damping, np.float64, goal)


def _descend(
    start: _Outcome,
    jacobian: BlockJacobian,
    evaluate: Callable[[Block], _Outcome],
    damping: float,
    dtype: type,
    goal: float,
) -> tuple[_Outcome | None, float]:
    """Raise the damping until a step lowers the cost. Any cost below `goal` will do.

    The Gram matrix only shapes the step, so single precision serves a rough fit.
    """
    gram = (jacobian.row_gram if jacobian.is_wide else jacobian.parameter_gram)(dtype)
    for attempt in range(MAX_RAISES):
        if (factor := cholesky(gram, damping)) is not None:

            def stepped(point: _Outcome, factor: np.ndarray = factor) -> _Outcome:
                change = jacobian.least_squares(factor, point.residuals)
                return evaluate(moved(point.block, change))

            point, n_chords = stepped(start), 0
            while (
                n_chords < CHORD_STEPS
                and point.cost > goal
                and (further := stepped(point)).cost < point.cost
            ):
                point, n_chords = further, n_chords + 1
            if point.cost < start.cost:
                is_smooth = attempt == 0 and n_chords == CHORD_STEPS
                return point, damping / (LOWER_FAST if is_smooth else LOWER)
        damping *= RAISE
    return None, FIRST_DAMPING
