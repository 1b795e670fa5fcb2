"""Green-function Monte Carlo in continuous time, with the network's nodes or phases.

A hop whose term in the local energy is negative is a rate. The others stay on the
diagonal, which keeps the lowest level above the ground state's. The walkers are combed
after each interval. That biases a finite population, unless its last mean weights are
carried along.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from netket_irl.montecarlo import devices
from netket_irl.montecarlo.chains import ReweightedChains, combed
from netket_irl.montecarlo.hops import Hops
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.sums import jackknife
from netket_irl.refinement.bound import TOO_SHORT, Bound

# A few walkers relax cheaply, and more keep the model busy. They double each time that
# their age has grown by the last factor.
FIRST_WALKERS, MOST_WALKERS, FIRST_INTERVALS, AGEING = 64, 512, 32, 1.4
# An accelerator moves so many in the time of a few.
DEVICE_WALKERS = 4096
# An interval has at most so many jumps, and lets the log weights spread this far.
JUMPS, WEIGHT_SPREAD = 16, 0.5
LEAST_ROWS = FIRST_WALKERS * FIRST_INTERVALS * JUMPS
# The shares of the time to drop at its start: the first after which no fall is seen.
DROPPED = (0.25, 0.6)
# A fall is judged on so many blocks of time, of at least so many intervals.
FEWEST_BLOCKS, MOST_BLOCKS, BLOCK_INTERVALS = 6, 24, 4
# The error bar is from so many families. A comb keeps relatives side by side, so they
# stay nearly independent however slow a mode is, while blocks of time do not.
N_FAMILIES = 16
# A fall of so many standard errors between two halves is no chance.
FALL = 3.0
# The weights that are carried along may have this spread in their logarithm.
CARRIED_SPREAD = 0.3
# A term whose phase is off by less is rounding, in single precision too.
PHASE_ROUNDING = 1e-4
# Phases whose mean has this length are stray. In a sector that needs them, they cancel.
COHERENT = 0.9
# A guide can be so poor that a weight overflows. The bound is then withheld.
HEAVIEST = 1e100

SIGNS = "the network's signs or phases were held fixed"
UNSETTLED = "it was still falling; raise max_time"
CROWDED = "the network guides too poorly for this many walkers; train it further"


class _Walkers(NamedTuple):
    """For each, its local energy, its rate of leaving, and where it is and will go."""

    energy: np.ndarray
    rate: np.ndarray
    place: np.ndarray
    target: np.ndarray


class Population:
    """Walkers that begin on `x`, and are guided by a reader's amplitudes.

    Args:
        spread: That of the local energies; by default, as on `x`.
        drops_phases: Whether the guide is taken as positive.
        is_unsigned: Whether every hop is taken as negative.

    Attributes:
        has_signs: Whether a walker has met a sign, a phase or a zero.
        most_walkers: They double up to so many.
        parents: For each interval, the walker before it from which each after it came.
    """

    def __init__(
        self,
        reader: RowReader,
        x: np.ndarray,
        spread: float | None = None,
        drops_phases: bool = False,
        is_unsigned: bool = False,
    ) -> None:
        self._reader, self.has_signs = reader, False
        self.most_walkers = MOST_WALKERS if devices.on_cpu() else DEVICE_WALKERS
        self.drops_phases, self._is_unsigned = drops_phases, is_unsigned
        self._walkers = self._on(x)
        self._centre = float(self._walkers.energy.mean())
        spread = self._walkers.energy.std() if spread is None else spread
        pace = max(self._walkers.rate.mean() / JUMPS, spread / WEIGHT_SPREAD)
        self._interval = 1 / (pace or 1.0)
        self._record: list[tuple[int, float, float]] = []
        self._families: list[np.ndarray] = []
        self.parents: list[np.ndarray] = []

    @classmethod
    def of(cls, chains: ReweightedChains) -> "Population":
        """On some chains' samples, and guided by their network."""
        reader, x = chains.reader, chains.resampled(FIRST_WALKERS)
        is_negative, is_real, phases = reader.map(_kinds, x)
        # The ground state is then positive, so stray phases would only hide it.
        is_stray = bool(is_negative.all() and not is_real.all())
        spread = chains.figures()[0].variance ** 0.5
        return cls(reader, x, spread, is_stray and abs(phases.mean()) > COHERENT)

    @property
    def walkers(self) -> np.ndarray:
        """Where all are. Relatives stand side by side."""
        return self._walkers.place

    @property
    def places(self) -> np.ndarray:
        """Where the first number of walkers are, taken evenly."""
        return self._walkers.place[:: len(self._walkers.place) // FIRST_WALKERS]

    @property
    def is_ready(self) -> bool:
        """Whether it has run long enough for an error bar."""
        return len(self._record) >= FIRST_INTERVALS

    def _on(self, x: np.ndarray) -> _Walkers:
        given = self.drops_phases, self._is_unsigned
        energy, rate, target, has_signs = self._reader.map(_look, x, *given)
        self.has_signs |= bool(has_signs.any())
        return _Walkers(energy, rate, x, target)

    @np.errstate(over="ignore")
    def advance(self) -> None:
        """Move all walkers through one interval, and comb them."""
        walkers, rng = _Walkers(*map(np.array, self._walkers)), self._reader.rng
        count = len(walkers.rate)
        left, weights = np.full(count, self._interval), np.ones(count)
        moving, dwelt = np.arange(count), np.zeros(count)
        while len(moving):
            rate = walkers.rate[moving]
            loss = rate + walkers.energy[moving] - self._centre
            # To leave at the rate at which weight is lost takes the noise of the wait
            # out of the weight. A jump then makes up for the difference.
            leaving = np.maximum(loss, np.minimum(rate, 1 / self._interval))
            leaving = np.where(rate > 0, leaving, 0)
            with np.errstate(divide="ignore"):
                wait = rng.exponential(size=len(moving)) / leaving
            wait = np.minimum(wait, left[moving])
            dwelt[moving] += weights[moving] * wait * exprel((leaving - loss) * wait)
            weights[moving] *= np.exp((leaving - loss) * wait)
            left[moving] -= wait
            jumps = left[moving] > 0
            moving = moving[jumps]
            weights[moving] *= rate[jumps] / leaving[jumps]
            if len(moving):
                for array, values in zip(walkers, self._on(walkers.target[moving])):
                    array[moving] = values
        weights, dwelt = np.minimum([weights, dwelt], HEAVIEST)
        age = (len(self._record) + 1) / FIRST_INTERVALS
        is_due = age >= AGEING ** np.log2(count / FIRST_WALKERS)
        kept = combed(weights, min(count * (1 + is_due), self.most_walkers), rng)
        self._walkers = _Walkers(*(array[kept] for array in walkers))
        self.parents.append(kept.astype(np.int32))
        self._record.append((count, weights.mean(), dwelt.mean()))
        own = np.c_[1 - weights, dwelt]
        self._families.append(own.reshape(N_FAMILIES, -1, 2).sum(axis=1))

    @property
    def growth(self) -> np.ndarray:
        """The log of the product of the mean weights, from 0 before any interval."""
        return np.append(0, np.cumsum(np.log(np.array(self._record)[:, 1])))

    def settled(self) -> tuple[int, int, bool]:
        """The first interval that counts, how many mean weights are carried along,
        and whether the energy still falls."""
        for share in DROPPED:
            first = int(share * len(self._record))
            memory = self._memory(first)
            terms = self._terms(first, memory)
            older, newer = (self._energy(x) for x in np.array_split(terms, 2))
            is_falling = older[0] - newer[0] > FALL * np.hypot(older[1], newer[1])
            if not is_falling:
                break
        return first, memory, is_falling

    def bound(self) -> Bound | str:
        """The projected energy, or why there is none."""
        if not self.is_ready:
            return TOO_SHORT
        first, memory, is_falling = self.settled()
        carried = np.exp(self._carried(first, memory))
        families = np.tensordot(carried, self._families[first:], 1)
        rest, error = map(float, jackknife(families, _rate))
        energy = self._centre + rest
        if not np.isfinite(energy + error):
            return CROWDED
        # What a longer memory would still correct is less than its last half did.
        bias = self._energy(self._terms(first, memory // 2))[0] - energy
        is_crowded = memory < first and (memory < 2 or bias > error)
        doubts = {SIGNS: self.has_signs, UNSETTLED: is_falling, CROWDED: is_crowded}
        return Bound(energy, error, next((k for k, x in doubts.items() if x), ""))

    def _carried(self, first: int, memory: int) -> np.ndarray:
        """The log of the mean weights of so many intervals before each later one."""
        running = self.growth[:-1]
        logs = running[first:] - running[first - memory : len(running) - memory]
        return logs - logs.mean()

    def _memory(self, first: int) -> int:
        memory = first
        while memory and self._carried(first, memory).std() > CARRIED_SPREAD:
            memory = memory * 3 // 4
        return memory

    def _terms(self, first: int, memory: int) -> np.ndarray:
        """For each interval: the walkers, the weight lost, and its sum over time."""
        count, weight, dwelt = np.array(self._record[first:]).T
        carried = count * np.exp(self._carried(first, memory))
        return np.c_[count, carried * (1 - weight), carried * dwelt]

    def _energy(self, terms: np.ndarray) -> tuple[float, float]:
        work, total = np.cumsum(terms[:, 0]) - terms[:, 0], terms[:, 0].sum()
        longest = total // (BLOCK_INTERVALS * terms[-1, 0])
        n_blocks = np.clip(longest, FEWEST_BLOCKS, MOST_BLOCKS)
        starts = np.searchsorted(work, np.arange(n_blocks) / n_blocks * total)
        starts = np.unique(np.minimum(starts, len(terms) - 1))
        blocks = np.add.reduceat(terms[:, 1:], starts)
        rest, error = jackknife(blocks, _rate)
        return self._centre + float(rest), float(error)


def _rate(sums: np.ndarray) -> float:
    """The weight lost, over its sum in time."""
    return sums[0] / sums[1]


def _look(hops: Hops, drops_phases: bool, is_unsigned: bool) -> tuple:
    """A row's local energy, its rate, its next place, and whether it meets a sign."""
    xp, rise = hops.xp, hops.near - hops.spread(hops.own)
    terms = hops.element * xp.exp(xp.where(drops_phases, rise.real, rise))
    is_free = abs(terms.imag) < -PHASE_ROUNDING * terms.real
    terms = xp.where(is_unsigned, -abs(terms), terms.real)
    element, target = hops.taken(rates := xp.maximum(-terms, 0))
    has_signs = (hops.summed(~is_free) > 0) | (element == 0)
    return hops.diagonal + hops.summed(terms), hops.summed(rates), target, has_signs


def _kinds(hops: Hops) -> tuple:
    """Whether a row's elements are all negative, and its ratios real; its phase."""
    xp, turns = hops.xp, (hops.near - hops.spread(hops.own)).imag
    return (
        hops.summed(hops.element != -abs(hops.element)) == 0,
        hops.summed(abs(xp.sin(turns)) > PHASE_ROUNDING) == 0,
        xp.exp(1j * hops.own.imag),
    )
