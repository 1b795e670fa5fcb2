"""Fits routed experts to a target. Those of one level are independent."""

from collections.abc import Sequence

import numpy as np

from netket_irl import archive, distributed
from netket_irl.fitted_ci.target import LevelTarget, Progress, Target
from netket_irl.fock.threads import threaded_map
from netket_irl.models.arnn import expert_kernels as kernels
from netket_irl.models.arnn.routed import RoutedNetwork
from netket_irl.models.arnn.routing import RoutedLayout

# An expert sees this many free conditionals for each parameter. Lighter ones would
# cost time and change nothing.
KEPT_SHARE = 6
# The heaviest EVEN_SHARE * parameters conditionals count alike at first. With their
# true weights, which span many decades, a fit from random weights stalls.
EVEN_SHARE = 0.4
# The true weights then return, over RAMP iterations, but only up to this ratio, which
# the damping can still resolve.
RAMP, HEAVIEST = 4, 1e7
# The weight of a change in the outputs' length, beside one in their direction.
RADIAL_WEIGHT = 0.1
FIRST_DAMPING = 0.3
# Iterations: to shape, the fewest to refine after that, and the most to refine.
SHAPING, FEWEST, MOST = 10, 10, 40
# Refining goes on while PATIENCE iterations take the loss below this part of itself.
PATIENCE, PROGRESS = 3, 0.85
# In units of an expert's exposure: a loss that no longer matters, and one that shows
# a local minimum. A typical one is 0.15.
HARMLESS, STUCK = 0.02, 0.6
MAX_RESTARTS = 2


def fit(
    layout: RoutedLayout,
    target: Target,
    floor: float,
    seed: Sequence[int],
    report: Progress,
    start: RoutedNetwork | None = None,
) -> tuple[RoutedNetwork, int]:
    """Fit fresh experts, or refine those of `start`. Also counts the restarts.

    Each expert has its own seed, so threads and processes do not change the result.
    Every process must make this call.

    Args:
        layout: The network's shape.
        target: What it is to hold.
        floor: The least share that a network of this size holds.
        seed: For the fresh weights.
        report: Told of each level.
        start: A network of this layout that is close to the target already.
    """
    means, spreads = layout.fresh_distribution
    network = RoutedNetwork(layout, (start.table if start else means).copy())
    n_restarts = 0

    def fit_expert(task: tuple[LevelTarget, int, np.ndarray]) -> tuple[np.ndarray, int]:
        level, expert, prefixes = task
        rows = slice(*layout.first_rows[expert : expert + 2])
        problem = _ExpertFit(
            level, prefixes, layout.reads[expert], layout.exists[rows], floor
        )
        random = np.random.default_rng([*seed, expert])

        def afresh() -> tuple[float, np.ndarray]:
            noise = random.standard_normal(means[rows].shape)
            return problem.run(means[rows] + spreads[rows] * noise, is_fresh=True)

        best = problem.run(start.table[rows], is_fresh=False) if start else afresh()
        restarts = 0
        while restarts < MAX_RESTARTS and best[0] > STUCK * problem.exposure:
            best, restarts = min(best, afresh(), key=lambda x: x[0]), restarts + 1
        return best[1], restarts

    def fit_level(level: LevelTarget) -> np.ndarray:
        nonlocal n_restarts
        own = [
            (level, *x) for x in _by_expert(network, level) if distributed.is_own(x[0])
        ]
        fitted = threaded_map(fit_expert, own)
        updates = {
            "experts": np.array([expert for _, expert, _ in own], int),
            "rows": np.concatenate([means[:0], *(rows for rows, _ in fitted)]),
            "n_restarts": sum(restarts for _, restarts in fitted),
        }
        for update in archive.gathered(updates):
            is_fitted = np.isin(np.arange(len(layout.widths)), update["experts"])
            rows = is_fitted.repeat(np.diff(layout.first_rows))
            network.table[:-1][rows] = update["rows"]
            n_restarts += update["n_restarts"]
        return network.conditional(level.level, level.inputs, level.allowed)

    target.tree.evaluated[network] = target.sweep(fit_level, report)
    return network, n_restarts


def _by_expert(
    network: RoutedNetwork, level: LevelTarget
) -> list[tuple[int, np.ndarray]]:
    """Each expert that has anything to fit, with its prefixes."""
    prefixes = np.flatnonzero(
        (level.allowed.sum(axis=1) > 1) & level.amplitudes.any(axis=1)
    )
    experts = network.experts(level.level, level.inputs)[prefixes]
    order = np.argsort(experts, kind="stable")
    numbers, starts = np.unique(experts[order], return_index=True)
    return list(zip(numbers.tolist(), np.split(prefixes[order], starts[1:])))


class _ExpertFit:
    """The loss ``sum |T|^2 sin^2(a, T)`` over one expert's heaviest prefixes.

    Attributes:
        exposure: The loss if it held the prefixes above the floor, and no others.
    """

    def __init__(
        self,
        level: LevelTarget,
        prefixes: np.ndarray,
        reads: np.ndarray,
        exists: np.ndarray,
        floor: float,
    ) -> None:
        self._free = np.flatnonzero(exists)
        shares = (level.costs[prefixes] * level.amplitudes[prefixes] ** 2).sum(axis=1)
        order = np.argsort(-shares, kind="stable")
        n_free = level.allowed[prefixes[order]].sum(axis=1) - 1
        ranks = np.cumsum(n_free) / len(self._free)
        kept = prefixes[order[ranks <= KEPT_SHARE]]
        shares = shares[order[: len(kept)]] + kernels.TINY

        metric = level.allowed[kept] * np.sqrt(level.costs[kept])
        directions = metric * level.amplitudes[kept] / np.sqrt(shares)[:, None]
        # So scaled that the unit target has length 1 in it.
        squares = (level.amplitudes[kept] ** 2).sum(axis=1) + kernels.TINY
        metric *= np.sqrt(squares / shares)[:, None]
        prefix, row = np.nonzero(level.inputs[kept][:, reads[: level.inputs.shape[1]]])
        ends = np.append(0, np.cumsum(np.bincount(prefix)))
        self._examples = kernels.Examples(ends, row.copy(), metric, directions, shares)
        cap = max(shares[: np.searchsorted(ranks, EVEN_SHARE) + 1][-1], floor)
        self._relative = np.minimum(shares / cap, HEAVIEST)
        self.exposure = float(np.minimum(shares, floor).sum())

    def run(self, table: np.ndarray, is_fresh: bool) -> tuple[float, np.ndarray]:
        """The least loss met, and the weights that have it."""
        even, damping = np.minimum(self._relative, 1), FIRST_DAMPING
        n_shaping, fewest = (SHAPING, FEWEST) if is_fresh else (0, PATIENCE + 1)
        best, losses = (np.inf, table), []
        for iteration in range(-n_shaping, MOST):
            power = np.clip((iteration + 1) / RAMP, 0, 1) if is_fresh else 1
            weights = even * np.maximum(self._relative, 1) ** power
            table, loss, damping = kernels.iterate(
                table,
                self._free,
                self._examples,
                weights,
                RADIAL_WEIGHT,
                iteration < 0,
                damping,
            )
            damping = damping if np.isfinite(damping) else FIRST_DAMPING
            best = min(best, (loss, table), key=lambda x: x[0])
            losses.append(best[0])
            is_slow = (
                iteration + 1 >= fewest and best[0] > PROGRESS * losses[-1 - PATIENCE]
            )
            if is_slow or best[0] <= HARMLESS * self.exposure:
                break
        return best
