"""A state's amplitudes along an operator's rows, in parts and within a deadline."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from netket_irl import archive
from netket_irl.montecarlo.amplitudes import Amplitudes, double
from netket_irl.montecarlo.drawing import FEWEST_ELEMENTS, calibrated
from netket_irl.montecarlo.rows import Connections, RowSource

# The elements of one part. Even a slow model takes only seconds for them.
ELEMENTS_AT_ONCE = 2**16
# The rows of the first part, which shows how long they are.
FIRST_ROWS = 8
# The rows along random walks in which a peak is sought.
SEARCHED_ROWS = 1024


class OutOfTime(Exception):
    """The deadline has passed. What was finished before it holds."""


class RowReader:
    """Reads rows, and counts them as the measure of work.

    Attributes:
        psi: The amplitudes.
        rng: The numbers for all that is drawn, equal on every process.
        cutoff: Smaller elements are drawn. It is 0 until :meth:`allow_drawing`.
        n_rows: How many have been read.
        pace: The seconds for each row of the quickest part.
        deadline: On the clock of ``time.monotonic``.
        on_time: It is called between parts.
    """

    def __init__(
        self, source: RowSource, psi: Amplitudes, seed: int, deadline: float
    ) -> None:
        self._source, self._at_once = source, FIRST_ROWS
        self.psi, self.rng, self.deadline = psi, np.random.default_rng(seed), deadline
        self.cutoff, self.n_rows, self.pace = 0.0, 0, np.inf
        self.on_time: Callable[[], None] = lambda: None

    def require_time(self) -> None:
        """Raise :class:`OutOfTime`, on every process or on none."""
        self.on_time()
        if archive.agreed(time.monotonic() > self.deadline):
            raise OutOfTime

    def with_guide(self, psi: Amplitudes) -> "RowReader":
        """One for other amplitudes, with its own numbers and its own count of rows."""
        other = RowReader(self._source, psi, 0, self.deadline)
        other.rng, other.on_time = self.rng.spawn(1)[0], self.on_time
        return other

    def allow_drawing(self, samples: np.ndarray) -> None:
        """Draw from long rows, unless zeros show that small elements lead further."""
        if not self._source.can_draw:
            return
        (has_zeros,) = self.map(
            lambda links, logs: (np.isneginf(logs.real).any(keepdims=True),),
            samples[:: -(-len(samples) // FIRST_ROWS)],
        )
        if not has_zeros.any():
            self.cutoff = calibrated(self._source, self.psi, samples).cutoff
            self._at_once = FIRST_ROWS

    def scattered(self, x: np.ndarray) -> np.ndarray:
        """The highest point beside the end of a long random walk from each.

        The walks ignore the amplitudes, so no moat keeps them from a peak.
        """
        cutoff, walks = self._source.cutoff_for(x, FEWEST_ELEMENTS), [x]
        n_searched = max(SEARCHED_ROWS // len(x), 1)
        for _ in range(x.shape[1] + n_searched):
            self.require_time()
            links = self._source.rows(walks[-1], cutoff, self.rng)
            hops = links.split()[1]
            walks.append(hops.taken(abs(hops.element), self.rng, links)[1])
        heights, highest = self.map(self._highest, np.concatenate(walks[-n_searched:]))
        best = heights.reshape(-1, len(x)).argmax(axis=0)
        return highest[best * len(x) + np.arange(len(x))]

    def _highest(self, links: Connections, logs: np.ndarray) -> tuple[np.ndarray, ...]:
        hops = links.split()[1]
        near = logs.real[hops.column]
        top = hops.reduced(near, np.maximum, -np.inf)
        return top, hops.taken(1.0 * (near == hops.spread(top)), self.rng, links)[1]

    def map(
        self, function: Callable[[Connections, np.ndarray], Any], x: np.ndarray
    ) -> list[np.ndarray]:
        """The arrays that a function makes of the rows of `x` and their logs."""
        with np.errstate(all="ignore"):
            parts = [function(*part) for part in self._parts(x)]
        return [np.concatenate(arrays) for arrays in zip(*parts)]

    def _parts(self, x: np.ndarray) -> Iterator[tuple[Connections, np.ndarray]]:
        while len(x):
            self.require_time()
            began, (part, x) = time.monotonic(), np.split(x, [self._at_once])
            links = self._source.rows(part, self.cutoff, self.rng)
            yield links, double(links.evaluated(self.psi))
            self.pace = min(self.pace, (time.monotonic() - began) / len(part))
            self.n_rows += len(part)
            length = max(len(links.column) / len(part), 1)
            self._at_once = max(int(ELEMENTS_AT_ONCE / length), FIRST_ROWS)
