"""Walkers from unrelated starts, which look for a phase below the network's.

A network that sits in a metastable phase draws its own walkers back there, so these do
without it. Some begin on random configurations, and some on the lowest that annealing
finds away from the network. Each kind learns a product state as its guide, unless the
network reversed fits it. They take every hop as negative, which changes no level unless
there is a sign problem.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from netket_irl.montecarlo import devices
from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.checks import is_allowed
from netket_irl.montecarlo.hops import Hops
from netket_irl.montecarlo.reading import Flat, RowReader
from netket_irl.refinement.bound import Bound
from netket_irl.refinement.projection import FIRST_WALKERS, Population

# Annealing takes so many hops for each site, while the temperature falls between these
# shares of a random hop's change in the diagonal.
SWEEPS, HOTTEST, COLDEST = 24, 0.5, 0.05
# So many more walkers begin on the network's samples reversed, and stay cold.
N_MIRRORED = 16
# A guide is learnt again so many times, each after so many intervals.
LESSONS, LESSON_INTERVALS = 2, 6
# The share that a guide gives to a site's state which no walker has had.
UNSEEN = 0.01
# A phase is lower if it is so by this many standard errors.
LOWER = 4.0
# Otherwise its lead beyond so many of its own may be a slow mode's, and is an error.
DOUBTING = 2.0

UNCONFIRMED = "walkers from unrelated starts have yet to agree; raise max_time"
LOWER_PHASE = "walkers from unrelated starts found a lower phase"
UNREACHED = "the network is frozen where no walker from an unrelated start ended"


class ProductGuide(NamedTuple):
    """Positive amplitudes, with a logarithm for each of a site's `levels`."""

    levels: np.ndarray
    logs: np.ndarray

    @property
    def block(self) -> int:
        """As :class:`Traced` has it."""
        return Flat().block

    @classmethod
    def of(cls, samples: np.ndarray, pattern: np.ndarray) -> "ProductGuide":
        """Its square has the marginals of the samples.

        Sites that are alike in the `pattern` share theirs, since walkers are close
        relatives, and would teach it their accidents.
        """
        levels, is_alike = np.unique(samples), pattern[:, None] == pattern
        counts = [is_alike @ (samples == x).mean(axis=0) for x in levels]
        return cls(
            levels, np.log1p(np.array(counts) / is_alike.sum(axis=1) / UNSEEN) / 2
        )

    def log_psi(self, configurations: Any) -> np.ndarray:
        """As :class:`Amplitudes` has it."""
        return self.along(configurations[: len(configurations)], True)

    def along(self, targets: Any, is_wanted: Any) -> Any:
        """As :class:`Traced` has it."""
        return sum((targets == k) @ logs for k, logs in zip(self.levels, self.logs))


class MirroredGuide(NamedTuple):
    """The network's modulus with every site reversed, as a field would reverse it."""

    psi: Any
    ends: Any

    @property
    def block(self) -> int:
        """As :class:`Traced` has it."""
        return self.psi.block

    def log_psi(self, configurations: Any) -> np.ndarray:
        """As :class:`Amplitudes` has it."""
        return self.psi.log_psi(self.ends - configurations[: len(configurations)]).real

    def along(self, targets: Any, is_wanted: Any) -> Any:
        """As :class:`Traced` has it."""
        return self.psi.along(self.ends - targets, is_wanted).real


class PhaseSearch:
    """Each call of :meth:`advance` is about as much work as a projection's.

    Attributes:
        is_ready: Whether all kinds have an error bar.
    """

    def __init__(self, chains: ReweightedChains, hilbert: Any) -> None:
        self._chains, self._hilbert = chains, hilbert
        self._samples = chains.samples.reshape(-1, hilbert.size)
        self._rivals: list[Population] = []
        self._work, self.is_ready, self._is_reached = self._run(), False, True

    def advance(self) -> None:
        """Go on by a sweep or an interval."""
        next(self._work)

    def judged(self, own: Bound) -> Bound:
        """The projection of a network that met no sign problem, or a lower phase's."""
        if not self.is_ready:
            return own._replace(doubt=UNCONFIRMED)
        bias = 0.0
        for rival in self._rivals:
            if isinstance(found := rival.bound(), str):
                continue
            noise = LOWER * math.hypot(own.error, found.error) + 1e-6 * abs(own.energy)
            if found.energy < own.energy - noise:
                # With signs left out, it may lie below every level.
                kept = own if rival.has_signs else found
                own = kept._replace(doubt=LOWER_PHASE)
            elif not rival.has_signs:
                bias = max(bias, own.energy - found.energy - DOUBTING * found.error)
        if own.doubt == LOWER_PHASE:
            return own
        own = own._replace(error=math.hypot(own.error, bias))
        return own if self._is_reached else own._replace(doubt=UNREACHED)

    def _run(self) -> Iterator[None]:
        psi, samples = self._chains.reader.psi, self._samples
        plain = np.zeros(samples.shape[1])
        reader = self._chains.reader.with_guide(ProductGuide.of(samples[:1], plain))
        key = jax.random.key(reader.rng.integers(2**31))
        drawn = self._hilbert.random_state(key, FIRST_WALKERS, samples.dtype)
        scattered = self._inside(devices.to_host(drawn), reader.rng)
        levels = np.array(getattr(self._hilbert, "local_states", None) or samples)
        mirror = MirroredGuide(psi, samples.dtype.type(levels.min() + levels.max()))
        mirrored = mirror.ends - reader.rng.choice(samples, N_MIRRORED)
        starts = np.concatenate([scattered, self._inside(mirrored, reader.rng)])
        is_hot = np.arange(len(starts)) < len(scattered)
        for ends, diagonal in _annealed(reader, starts, is_hot):  # noqa: B007
            yield
        if (frozen := self._chains.frozen_on()) is not None:
            self._is_reached = bool((ends[is_hot] == frozen).all(axis=1).any())
        usual = np.median(psi.log_psi(samples).real)
        lowest = ends[np.lexsort([diagonal, psi.log_psi(ends).real >= usual])[0]]
        ordered = np.tile(lowest, (FIRST_WALKERS, 1))
        if is_allowed(self._hilbert, mirror.ends - ordered).all() and (
            mirror.log_psi(ordered)[0] >= usual
        ):
            yield from self._settled(reader.with_guide(mirror), ordered, lowest, 0)
        else:
            guide = ProductGuide.of(ordered, lowest)
            yield from self._settled(reader.with_guide(guide), ordered, lowest, LESSONS)
        guide = ProductGuide.of(scattered, plain)
        yield from self._settled(reader.with_guide(guide), scattered, plain, LESSONS)
        self.is_ready = True
        while True:
            yield
            min(self._rivals, key=_least).advance()

    def _inside(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Samples replace any of another space, or on which the network is zero."""
        kept = is_allowed(self._hilbert, x)[:, None]
        x = np.where(kept, x, others := rng.choice(self._samples, len(x)))
        heights = self._chains.reader.psi.log_psi(x).real
        return np.where(heights[:, None] > -np.inf, x, others)

    def _settled(
        self, reader: RowReader, x: np.ndarray, pattern: np.ndarray, n_lessons: int
    ) -> Iterator[None]:
        """Add a rival that has an error bar. Each lesson gives it a new guide."""
        for _ in range(n_lessons + 1):
            rival, seen = Population(reader, x, is_unsigned=True), []
            for _ in range(LESSON_INTERVALS):
                rival.advance()
                seen.append(x := rival.places)
                yield
            if n_lessons:
                reader = reader.with_guide(
                    ProductGuide.of(np.concatenate(seen), pattern)
                )
        rival = Population(reader, x, is_unsigned=True)
        while not rival.is_ready:
            rival.advance()
            yield
        self._rivals.append(rival)


def _least(rival: Population) -> float:
    found = rival.bound()
    return np.inf if isinstance(found, str) else found.energy - found.error


def _any_hop(hops: Hops) -> tuple:
    return hops.diagonal, hops.taken(hops.xp.ones(hops.element.shape))[1]


def _annealed(
    reader: RowReader, x: np.ndarray, is_hot: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """After each sweep along the operator's hops, the places and their diagonals."""
    diagonal, target = reader.map(_any_hop, x)
    scale = np.mean((reader.map(_any_hop, target)[0] - diagonal) ** 2) ** 0.5
    for share in np.geomspace(HOTTEST, COLDEST, SWEEPS):
        heat = scale * np.where(is_hot, share, COLDEST)
        for _ in range(x.shape[1]):
            # A walker that stays needs a new hop too.
            diagonals, targets = reader.map(_any_hop, np.concatenate([x, target]))
            diagonal, new = np.split(diagonals, 2)
            moves = new - diagonal <= heat * reader.rng.exponential(size=len(x))
            x = np.where(moves[:, None], target, x)
            diagonal = np.where(moves, new, diagonal)
            target = np.where(moves[:, None], *np.split(targets, 2)[::-1])
        yield x, diagonal
