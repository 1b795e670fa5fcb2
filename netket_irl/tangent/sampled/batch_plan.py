"""What one batch hands on to the next."""

from typing import NamedTuple

import numpy as np

from netket_irl.montecarlo.drawing import Drawing
from netket_irl.tangent.sampled.annealing import PATIENCE, YOUNG, Annealing

# The samples double once the fit takes in this share of their noise.
BATCH_NOISE = 0.5
# A step with this many times the rows costs some ten times as much.
MAX_GROWTH = 4


class BatchPlan(NamedTuple):
    """How many rows the next batch has, and which.

    Attributes:
        core: The heaviest configurations seen.
        cutoff: Below it the operator draws its elements; see :class:`.Drawing`.
        n_batches: The batches that it has drawn.
        n_pieces: The samples of a step, over the fewest; infinite for all.
        block_growth: The rows of an H block, over those of any other step.
    """

    core: np.ndarray = np.zeros(0)
    cutoff: float = np.nan
    n_batches: float = 0.0
    n_pieces: float = np.inf
    block_growth: float = 1.0

    @property
    def drawing(self) -> Drawing:
        """How the next batch draws its elements."""
        return Drawing(self.cutoff, int(self.n_batches))

    def drawn(self, drawing: Drawing) -> "BatchPlan":
        """After a batch that leaves this."""
        return self._replace(cutoff=drawing.cutoff, n_batches=float(drawing.n_batches))


def grown_batch(
    plan: BatchPlan, annealing: Annealing, noise: float
) -> tuple[BatchPlan, Annealing]:
    """Twice the samples, if the fit takes in their `noise` or the run stalls.

    After a stall they stand in for half of the annealing.
    """
    doubled = plan._replace(n_pieces=2 * plan.n_pieces)
    if noise > BATCH_NOISE or plan.n_pieces == np.inf:
        return doubled, annealing
    if annealing.age > PATIENCE:
        return doubled, annealing._replace(age=annealing.age / 2)
    return plan, annealing


def grown_block(
    plan: BatchPlan, annealing: Annealing, noisy_share: float
) -> tuple[BatchPlan, Annealing]:
    """Twice the rows in the H block, if the variance stalls for want of them.

    If those that are not summed hold most of it, a step spoils as many as it mends.
    """
    if annealing.age > YOUNG and noisy_share > 1 / 2:
        growth = min(2 * plan.block_growth, MAX_GROWTH)
        return plan._replace(block_growth=growth), annealing._replace(age=0.0)
    return plan, annealing
