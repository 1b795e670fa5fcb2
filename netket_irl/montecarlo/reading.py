"""A state's amplitudes along an operator's rows, in parts and within a deadline."""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from netket_irl import archive
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import Amplitudes
from netket_irl.montecarlo.device_rows import DeviceRows, Rows, rows_for
from netket_irl.montecarlo.drawing import FEWEST_ELEMENTS, calibrated
from netket_irl.montecarlo.hops import Hops
from netket_irl.montecarlo.rows import Local, RowSource

# The elements of one part. Even a slow model takes only seconds for them.
ELEMENTS_AT_ONCE = 2**16
# The rows of the first part, which shows how long they are.
FIRST_ROWS = 8
# Those of a part on each accelerator.
DEVICE_ROWS = 4096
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
        self,
        source: RowSource,
        psi: Amplitudes,
        seed: int = 0,
        deadline: float = np.inf,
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
        (has_zeros,) = self.map(_has_zeros, samples[:: -(-len(samples) // FIRST_ROWS)])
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
            rows = self._rows(walks[-1], Flat(), cutoff)
            walks.append(rows.map(random_target, Flat(), self.rng)[0])
        heights, highest = self.map(_highest, np.concatenate(walks[-n_searched:]))
        best = heights.reshape(-1, len(x)).argmax(axis=0)
        return highest[best * len(x) + np.arange(len(x))]

    def map(self, function: Callable, x: np.ndarray, *given: Any) -> list[np.ndarray]:
        """The values for each row of `x` from ``function(hops, *given)``.

        An accelerator compiles the function, so it is best a module's own.
        """
        return self._read(
            lambda rows: rows.map(function, self.psi, self.rng, *given), x
        )

    def local(self, x: np.ndarray) -> Local:
        """The amplitudes and local energies on `x`."""
        return Local(*self._read(lambda rows: rows.local(self.psi), x))

    def _rows(self, x: np.ndarray, psi: Amplitudes, cutoff: float) -> Rows:
        resident = rows_for(self._source, psi, x, DEVICE_ROWS * devices.device_count())
        return resident or self._source.rows(x, cutoff, self.rng)

    @np.errstate(all="ignore")
    def _read(self, read: Callable[[Rows], Any], x: np.ndarray) -> list[np.ndarray]:
        parts = []
        while len(x):
            self.require_time()
            began, (part, x) = time.monotonic(), np.split(x, [self._at_once])
            with devices.within_memory("Lower the state's chunk_size."):
                parts.append(read(rows := self._rows(part, self.psi, self.cutoff)))
            self.pace = min(self.pace, (time.monotonic() - began) / len(part))
            self.n_rows += len(part)
            if isinstance(rows, DeviceRows):
                self._at_once = rows.block
            else:
                length = max(len(rows.column) / len(part), 1)
                self._at_once = max(int(ELEMENTS_AT_ONCE / length), FIRST_ROWS)
        return [np.concatenate(arrays) for arrays in zip(*parts)]


class Flat(NamedTuple):
    """Equal amplitudes."""

    @property
    def block(self) -> int:
        """As :class:`Traced` has it."""
        return sys.maxsize

    def log_psi(self, configurations: Any) -> np.ndarray:
        """As :class:`Amplitudes` has it."""
        return np.zeros(len(configurations))

    def along(self, targets: Any, is_wanted: Any) -> Any:
        """As :class:`Traced` has it."""
        return 0.0 * is_wanted


def _has_zeros(hops: Hops) -> tuple:
    return ((hops.own.real == -np.inf) | (hops.largest(-hops.near.real) == np.inf),)


def random_target(hops: Hops) -> tuple:
    """Where one of each row's hops leads, taken by its size."""
    return hops.taken(abs(hops.element))[1:]


def _highest(hops: Hops) -> tuple:
    top = hops.largest(hops.near.real)
    return top, hops.taken(1.0 * (hops.near.real == hops.spread(top)))[1]
