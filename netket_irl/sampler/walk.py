"""The chains of :mod:`.moves` in compiled code, for any model that has a kernel.

The kernel is called by its address. So this file is compiled once for each type of
weights, and Numba's disk cache holds no copy of a kernel that could go stale.
"""

from typing import Any

import numba
import numpy as np

from netket_irl.fock.jit import compiled, vectorised
from netket_irl.montecarlo.twins import FactoredTwin
from netket_irl.sampler.moves import SINGLE_SHARE, Odds

Array = np.ndarray
# The random numbers of one step: five for the move, and one to accept it.
N_UNIFORM = 6


def kernel_of(twin: FactoredTwin) -> Any:
    """Its kernel, as a value that :func:`sweep` can take."""
    words, lanes = np.empty((1, 2), np.int64), np.empty(1)
    arguments = twin.weights, words, twin.workspace(twin.weights), lanes, lanes
    types = tuple(map(numba.typeof, arguments))
    twin.evaluate_block.compile(types)
    return numba.types.CompileResultWAP(twin.evaluate_block.overloads[types])


@vectorised
def _total(odds: Array, start: int, n: int, allowed: int) -> float:
    total = 0.0
    for p in range(n):
        total += odds[start + p] * np.float32(allowed >> p & 1)
    return total


@compiled
def _draw(odds: Array, start: int, n: int, allowed: int, point: float) -> int:
    """The allowed orbital at `point` along the odds; past the end, the last."""
    chosen = 0
    for p in range(n):
        is_allowed = allowed >> p & 1
        chosen = p if is_allowed & (point >= 0) else chosen
        point -= odds[start + p] * np.float32(is_allowed)
    return chosen


@compiled
def _propose(
    odds: Odds, n: int, n_alpha: int, n_beta: int, words: Array, uniform: Array
) -> float:
    """Move `words` in place, and return the odds of the way back over the way there."""
    if n_alpha + n_beta == 0:
        return 0.0
    electron = int(uniform[1] * (n_alpha + n_beta))
    spin = int(electron >= n_alpha)
    own, other = words[spin], words[1 - spin]
    rest = own
    for _ in range(electron - spin * n_alpha):
        rest &= rest - 1
    i = 0
    while i < n - 1 and not rest >> i & 1:
        i += 1
    left = own ^ (1 << i)

    if uniform[0] < SINGLE_SHARE:
        total = _total(odds.single, n * i, n, ~own)
        if total == 0:
            return 0.0
        p = _draw(odds.single, n * i, n, ~own, uniform[3] * total)
        words[spin] = left | (1 << p)
        back = odds.single[n * p + i] / _total(odds.single, n * p, n, ~words[spin])
        return back * total / odds.single[n * i + p]

    alike = _total(odds.partner, 2 * n * i, n, left)
    total = alike + _total(odds.partner, 2 * n * i + n, n, other)
    if total == 0:
        return 0.0
    point = uniform[2] * total
    kind = int(point >= alike)
    start = n * (2 * i + kind)
    j = _draw(odds.partner, start, n, other if kind else left, point - kind * alike)
    there = odds.partner[start + j] / total

    start = n * (n * (n * kind + i) + j)
    total = _total(odds.first, start, n, ~own)
    if total == 0:
        return 0.0
    p = _draw(odds.first, start, n, ~own, uniform[3] * total)
    there *= odds.first[start + p] / total

    start, empty = n * (start + p), ~(other if kind else own | (1 << p))
    total = _total(odds.second, start, n, empty)
    if total == 0:
        return 0.0
    q = _draw(odds.second, start, n, empty, uniform[4] * total)
    there *= odds.second[start + q] / total

    words[spin] = left | (1 << p)
    words[spin ^ kind] ^= (1 << j) | (1 << q)
    own, other = words[spin], words[1 - spin]
    total = _total(odds.partner, 2 * n * p, n, own ^ (1 << p))
    total += _total(odds.partner, 2 * n * p + n, n, other)
    back = odds.partner[n * (2 * p + kind) + q] / total
    start = n * (n * (n * kind + p) + q)
    back *= odds.first[start + i] / _total(odds.first, start, n, ~own)
    start, empty = n * (start + i), ~(other if kind else own | (1 << i))
    back *= odds.second[start + j] / _total(odds.second, start, n, empty)
    return back / there


@compiled
def sweep(
    evaluate_block: Any,
    weights: Any,
    work: Array,
    sizes: tuple[int, int, int, int],
    odds: Odds,
    power: float,
    uniform: Array,
    words: Array,
    log_probabilities: Array,
    n_accepted: Array,
    n_links: int,
) -> tuple[Array, Array]:
    """Advance up to a block of chains in place, by a step for each row of `uniform`.

    The `sizes` are the block's width, the orbitals, and the electrons of each spin.
    The `odds` are flat. The log probabilities are written, and not read.

    Returns:
        ``[chain, link]``: the words and log probabilities after each of `n_links`
        equal runs of steps.
    """
    width, n, n_alpha, n_beta = sizes
    trial = np.empty((width, 2), np.int64)
    values, exponents, ratios = np.empty(width), np.empty(width), np.empty(width)
    visited = np.empty((len(words), n_links, 2), np.int64)
    logs, per_link = np.empty((len(words), n_links)), len(uniform) // n_links
    for step in range(-1, len(uniform)):
        for lane in range(width):
            chain = min(lane, len(words) - 1)
            trial[lane, 0], trial[lane, 1] = words[chain, 0], words[chain, 1]
            if step >= 0 and lane == chain:
                numbers = uniform[step, lane]
                ratios[lane] = _propose(odds, n, n_alpha, n_beta, trial[lane], numbers)
        evaluate_block(weights, trial, work, values, exponents)
        for lane in range(len(words)):
            new = power * (np.log(abs(values[lane])) + exponents[lane])
            if step >= 0:
                old = log_probabilities[lane]
                # A chain on a zero of the state takes any move, until it has left.
                chance = ratios[lane] * np.exp(new - old) if old > -np.inf else 1.0
                if not uniform[step, lane, N_UNIFORM - 1] < chance:
                    continue
                n_accepted[lane] += 1
            words[lane, 0], words[lane, 1] = trial[lane, 0], trial[lane, 1]
            log_probabilities[lane] = new
        if step >= 0 and (step + 1) % per_link == 0:
            for lane in range(len(words)):
                for spin in range(2):
                    visited[lane, step // per_link, spin] = words[lane, spin]
                logs[lane, step // per_link] = log_probabilities[lane]
    return visited, logs
