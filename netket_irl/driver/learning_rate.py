"""Learns what a stock driver does with an update, by watching the parameters."""

import jax
import numpy as np

from netket_irl.errors import warn
from netket_irl.montecarlo import devices
from netket_irl.step import PyTree

# Two rates within this share are the same: a slow schedule passes, momentum does not.
SAME_RATE = 0.05
# A move that is this far from a multiple of the update was not made by plain descent.
MAX_DEVIATION = 1e-3
# Storing a parameter errs by a few of its roundings.
ROUNDINGS = 4
# One surprise may be a user who set the parameters; two in a row are the optimizer.
MAX_SURPRISES = 2
# A move lost in rounding is made this much longer: measurable, and still harmless.
MAGNIFICATION = 100

Leaves = list[np.ndarray]


class RateObserver:
    """A preconditioner never sees the optimizer, but it does see what came of it.

    Attributes:
        frozen: The places, among the leaves, of the arrays that did not move.
        has_overshot: Whether the last update went further than it was meant to.
    """

    def __init__(self) -> None:
        self.frozen: set[int] = set()
        self.has_overshot = False
        self._rate: float | None = None
        self._is_confirmed = self._has_given_up = False
        self._n_surprises = 0
        self._trial_divisor = 1.0
        self._sent: tuple[Leaves, Leaves, float] | None = None

    @property
    def divisor(self) -> float:
        """What to divide an update by, so that it is taken whole."""
        if self._has_given_up:
            return 1.0
        if self._rate is None:
            return self._trial_divisor
        # Momentum looks like a small rate for one step, and would run away if scaled.
        return (
            self._rate if self._is_confirmed else max(self._rate, self._trial_divisor)
        )

    def note_sent(self, parameters: PyTree, update: PyTree) -> None:
        """Remember an update that was divided by :attr:`divisor`."""
        self._sent = _on_host(parameters), _on_host(update), self.divisor

    def observe(self, parameters: PyTree) -> None:
        """Compare the parameters' move with the update that was last sent."""
        self.has_overshot = False
        if self._sent is None or self._has_given_up:
            return
        before, update, divisor = self._sent
        moves = [old - new for old, new in zip(before, _on_host(parameters))]
        moved = [place for place, move in enumerate(moves) if move.any()]
        if not moved:
            return
        self.frozen -= set(moved)
        roundings = [ROUNDINGS * np.finfo(x.dtype).eps * _norm(x) for x in before]
        sent, move = (_joined(leaves, moved) for leaves in (update, moves))
        rounding = _norm(np.array(roundings)[moved])
        if _norm(move) * SAME_RATE <= rounding:
            if not self._is_confirmed and sent.any():
                highest_rate = (_norm(move) + rounding) / _norm(sent)
                wanted = max(divisor / MAGNIFICATION, highest_rate)
                self._trial_divisor = min(self._trial_divisor, wanted)
            return
        rate = np.vdot(sent, move).real / _norm(sent) ** 2 if sent.any() else 0.0
        deviation = _norm(move - rate * sent)
        if not (rate > 0 and deviation <= MAX_DEVIATION * _norm(move) + rounding):
            self._be_surprised()
            return
        self.frozen |= {
            place
            for place, leaf in enumerate(update)
            if place not in moved and rate * _norm(leaf) > roundings[place]
        }
        self.has_overshot = rate / divisor > 1 + SAME_RATE
        self._learn(rate, precision=rounding / _norm(move))

    def _learn(self, rate: float, precision: float) -> None:
        last = self._rate
        if last is not None and abs(rate / last - 1) > SAME_RATE:
            self._be_surprised()
        elif last is not None:
            self._is_confirmed, self._n_surprises = True, 0
        # A known value that fits is kept, so that rounding does not blur it.
        known = [x for x in (1.0, last) if x and abs(rate / x - 1) <= precision]
        self._rate = known[0] if known else float(rate)

    def _be_surprised(self) -> None:
        self._is_confirmed = False
        self._n_surprises += 1
        if self._n_surprises >= MAX_SURPRISES:
            self._has_given_up, self.frozen = True, set()
            warn(
                "IRL sizes its own steps, but the optimizer or a callback changes them "
                "by more than a constant learning rate, which slows or spoils the run. "
                "Use a plain Sgd, or netket_irl.driver.VMC_IRL."
            )


def _on_host(tree: PyTree) -> Leaves:
    return [np.array(devices.to_host(leaf)).ravel() for leaf in jax.tree.leaves(tree)]


def _joined(leaves: Leaves, places: list[int]) -> np.ndarray:
    return np.concatenate([leaves[place] for place in places]).astype(complex)


def _norm(array: np.ndarray) -> float:
    return float(np.linalg.norm(array))
