"""Fits a dense network to a target, block by block."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from netket_irl.fitted_ci.attempt import Attempt
from netket_irl.fitted_ci.dense.block import (
    FIRST_DAMPING,
    NEGLIGIBLE_LOSS,
    BlockFit,
    Effort,
    Fitted,
)
from netket_irl.fitted_ci.target import LevelTarget, Progress, Target
from netket_irl.models.arnn.dense import Block, DenseNetwork

# Enough for a block that interpolates to reach rounding.
EXACT_EFFORT = Effort(30, 40)
# Large blocks rarely stick, and shaping is most of their cost.
HASTY_EFFORT = Effort(25, 40, shaped=1e-3)
# Fresh weights must catch up with a block that has had several steps.
RESTART_EFFORT = Effort(20, 15)
# A block up to this size costs milliseconds, so it gets twice the iterations and
# several restarts.
SMALL_BLOCK, SMALL_BLOCK_RESTARTS = 500, 3
# A block is stuck if it loses this many times what its size explains, and more than
# this part of what the later levels have lost already.
STUCK, HARMLESS_SHARE = 3, 1e-3


class Plan(NamedTuple):
    """How hard to work on the blocks that are too small to interpolate.

    Attributes:
        effort: Their iterations.
        awake: The part of a large block's hidden units to train. The others are
            switched off, so that a first, rough fit costs a few times less.
        may_restart: Whether a stuck block gets fresh weights.
    """

    effort: Effort
    awake: float = 1.0
    may_restart: bool = True


def fit_blocks(
    start: Attempt,
    target: Target,
    plan: Plan,
    random: np.random.Generator,
    report: Progress,
) -> Attempt:
    """Fit every block, each from its present weights and damping."""
    assert isinstance(start.network, DenseNetwork)
    network = DenseNetwork(start.network.layout, dict(start.network.blocks))
    blocks, dampings = network.blocks, start.history.dampings.copy()
    n_restarts, total = 0, 0.0

    def fit_level(wanted: LevelTarget) -> np.ndarray:
        nonlocal n_restarts, total
        if (level := wanted.level) in blocks:
            block, fit = blocks[level], BlockFit(wanted, blocks[level].size)
            if plan.awake < 1 and block.size > SMALL_BLOCK and not fit.interpolates:
                part = _awake_part(block, plan.awake)
                fitted = BlockFit(wanted, part.size).run(part, plan.effort)
                fitted = fitted._replace(block=_with_part(block, fitted.block))
            else:
                redrawn = partial(
                    block.redrawn, network.reading.reference[level], random
                )
                harmless = HARMLESS_SHARE * total if plan.may_restart else np.inf
                fitted, restarts = _fit_with_restarts(
                    fit, block, plan.effort, dampings[level], redrawn, harmless
                )
                n_restarts += restarts
            blocks[level], dampings[level] = fitted.block, fitted.damping
            total += fitted.loss
        return network.conditional(level, wanted.inputs, wanted.allowed)

    target.tree.evaluated[network] = target.sweep(fit_level, report)
    return Attempt(network, replace(start.history, dampings=dampings), n_restarts)


def _fit_with_restarts(
    fit: BlockFit,
    block: Block,
    effort: Effort,
    damping: float,
    redrawn: Callable[[], Block],
    harmless: float,
) -> tuple[Fitted, int]:
    """Fit a block, and start it afresh while it loses more than its size explains."""
    is_small, is_last_chance = block.size <= SMALL_BLOCK, not effort.shaping
    if fit.interpolates:
        effort, damping = EXACT_EFFORT if is_small else HASTY_EFFORT, FIRST_DAMPING
    elif is_small:
        effort = Effort(2 * effort.shaping, 2 * effort.refining)

    if is_small:
        allowed = SMALL_BLOCK_RESTARTS
    elif fit.interpolates or is_last_chance:
        allowed = 1
    else:
        allowed = 0  # a later step shapes this block again
    acceptable = STUCK * (fit.expected_loss + NEGLIGIBLE_LOSS) + harmless
    best, n_restarts = fit.run(block, effort, damping), 0
    while n_restarts < allowed and best.loss > acceptable:
        again = fit.run(redrawn(), EXACT_EFFORT if fit.interpolates else RESTART_EFFORT)
        best, n_restarts = min(best, again, key=lambda f: f.loss), n_restarts + 1
    return best, n_restarts


def _awake_part(block: Block, share: float) -> Block:
    width = max(1, round(share * block.hidden.shape[1]))
    output = np.vstack([block.output[:width], block.output[-1:]])
    return Block(block.hidden[:, :width], output, block.connected[:, :width])


def _with_part(block: Block, part: Block) -> Block:
    width = part.hidden.shape[1]
    output = np.zeros(block.output.shape)
    output[:width], output[-1] = part.output[:-1], part.output[-1]
    hidden = np.hstack([part.hidden, block.hidden[:, width:]])
    return Block(hidden, output, block.connected)
