"""The first three moments of an operator in a state, from paths of two hops.

With ``f = (H - E) psi`` they are ``<psi|f>``, ``<f|f>`` and ``<f|H - E|f>``. The last
is a sum over configurations and over their hops. A path from a sample gives two terms
of each, for the price of three rows.

``f`` need not be small where ``psi`` is, and may be all that there is. So the end of
the first hop is a sample too, and every term is divided by the *cover*: the chance that
either way leads to it. That bounds the terms, and reaches the zeros of ``psi``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.hops import Hops
from netket_irl.montecarlo.sums import ChainSums, jackknife

# One sample in so many begins a path, since the energy needs the most.
SAMPLES_PER_PATH = 4
# The squared local energy is a control variate up to so many variances.
LARGEST_CONTROL = 25.0
# Samples understate a variance that is so many times what they show.
UNDERSTATED = 2.0


class _Points(NamedTuple):
    """Configurations, with amplitudes in the unit ``exp(level)`` of their cover.

    Attributes:
        f: The mean of two independent draws.
        square: Their product, which the noise of neither biases.
        fed: The sum over a third draw's hops.
        reach: The sum of those hops' sizes.
        hop: The element of one of them, taken by its size.
        target: Where that one leads.
    """

    level: np.ndarray
    psi: np.ndarray
    diagonal: np.ndarray
    f: np.ndarray
    square: np.ndarray
    fed: np.ndarray
    reach: np.ndarray
    hop: np.ndarray
    target: np.ndarray


class Moments:
    """Adds paths to the batches of chains that have begun.

    Attributes:
        reach: The mean sum of a row's hops, by size.
    """

    def __init__(self, chains: ReweightedChains) -> None:
        self.chains, self._reader = chains, chains.reader
        figures = chains.figures()[0]
        self._centre, self._cap = figures.energy, LARGEST_CONTROL * figures.variance
        self._sums = ChainSums(len(chains.samples))
        (reach,) = self._reader.map(_reach, chains.samples[:, -1])
        self.reach = float(reach.mean()) or 1.0

    def __len__(self) -> int:
        return len(self._sums)

    def advance(self) -> None:
        """Take in one more batch of samples, and its paths."""
        chains = self.chains
        chains.advance()
        starts = chains.samples[:, ::SAMPLES_PER_PATH]
        x = self._points(starts.reshape(-1, starts.shape[-1]))
        y = self._points(x.target)
        z = self._points(y.target)
        with np.errstate(all="ignore"):
            # A drawn element has no part in the cover, so it brings no sample.
            odds = x.reach / self.reach * (abs(x.hop) > self._reader.cutoff)
            # A chain can start on a zero of the state.
            first, second = (
                np.where(x.psi != 0, (2 - chains.power) * at.level, -np.inf)
                for at in (x, y)
            )
            terms = np.stack([self._terms(x, y), self._terms(y, z)], axis=-1)
            second = np.where(odds > 0, second + np.log(odds), -np.inf)
            weights = np.stack([first, second], axis=-1)
        self._sums.add(len(chains.sums) - 1, terms.reshape(4, -1), weights.ravel())

    def _points(self, x: np.ndarray) -> _Points:
        n_draws = 3 if self._reader.cutoff else 1
        given = float(self.chains.power), self._reader.cutoff, self.reach
        arrays = self._reader.map(_row, np.repeat(x, n_draws, axis=0), *given)
        level, psi, diagonal, fed, *hop = (a[::n_draws] for a in arrays)
        diagonal = diagonal - self._centre
        feeds = arrays[3].reshape(-1, n_draws).T
        one, other = (diagonal * psi + feeds[k % n_draws] for k in (1, 2))
        square = (one.conj() * other).real
        return _Points(level, psi, diagonal, (one + other) / 2, square, fed, *hop)

    def _terms(self, here: _Points, there: _Points) -> np.ndarray:
        """Those of the moments 0 to 3 at some points, and along their hops.

        Less the control, a hop's term is the squared change of the local energy along
        it, which does not grow with the system.
        """
        own, other = (np.fmin(abs(p.f / p.psi) ** 2, self._cap) for p in (here, there))
        pair = here.f.conj() * there.f - (own + other) / 2 * here.psi.conj() * there.psi
        rise = there.level - here.level
        share = 2 * np.exp(rise - np.logaddexp(0, self.chains.power * rise))
        along = here.reach * share * (np.exp(1j * np.angle(here.hop)) * pair).real
        third = here.diagonal * here.square + own * (here.psi.conj() * here.fed).real
        first = (here.psi.conj() * here.f).real
        return np.array([abs(here.psi) ** 2, first, here.square, third + along])

    def estimate(self, function: Callable[[float, float, float], Any]) -> tuple:
        """A function of the energy and the two central moments, and its errors."""
        count, centre = len(self.chains.sums), self.chains.centre
        groups = self.chains.sums.groups(count)[:, :2], self._sums.groups(count)
        return jackknife(
            np.hstack(groups),
            lambda sums: function(centre + sums[1] / sums[0], *_central(sums[2:])),
        )

    def variance(self) -> tuple[float, float]:
        """With what lies where the state is small or zero, and the standard error."""
        value, error = self.estimate(lambda energy, variance, third: variance)
        return max(float(value), 0.0), float(error)


def _central(sums: np.ndarray) -> tuple[float, float]:
    _, mean, square, cube = sums / sums[0]
    return square - mean**2, cube - 3 * mean * square + 2 * mean**3


def _row(hops: Hops, power: float, cutoff: float, reach: float) -> tuple:
    """What :class:`_Points` takes from one draw of a row."""
    xp, own, sizes = hops.xp, hops.own, abs(hops.element)

    def amplitudes(logs: Any, unit: Any) -> Any:
        return xp.where(logs.real > -np.inf, xp.exp(logs - unit), 0)

    heights = xp.where(sizes > cutoff, hops.near.real, -np.inf)
    top = xp.maximum(own.real, hops.largest(heights))
    is_covered = top > -np.inf
    top = xp.where(is_covered, top, 0)
    around = hops.summed(sizes * xp.exp(power * (heights - hops.spread(top))))
    level = top + xp.log(xp.exp(power * (own.real - top)) + around / reach) / power
    unit = xp.where(is_covered, level, np.inf)
    fed = hops.summed(hops.element * amplitudes(hops.near, hops.spread(unit)))
    found = level, amplitudes(own, unit), hops.diagonal, fed, hops.summed(sizes)
    return *found, *hops.taken(sizes)


def _reach(hops: Hops) -> tuple:
    return (hops.summed(abs(hops.element)),)
