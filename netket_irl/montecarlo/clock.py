"""Ends each stage of a call at its share of the time, or at Ctrl-C."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from netket_irl import archive
from netket_irl.montecarlo.reading import OutOfTime


class Clock:
    """Counts `seconds` from when it `began`, on a bar. All processes agree on it."""

    def __init__(self, seconds: float, began: float, bar: Any) -> None:
        self.seconds, self.is_interrupted = seconds, False
        self._bar, self._began, self._deadline = bar, began, np.inf

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return archive.agreed(self._began + self.seconds - time.monotonic())

    def check(self) -> None:
        """End the present stage, if its time is over."""
        for _ in range(self._bar.n, int(self.seconds - max(left := self.left, 0))):
            self._bar.update()
        if self.seconds - left > self._deadline:
            raise OutOfTime

    @contextmanager
    def stage(self, share: float = 1.0) -> Iterator[None]:
        """For a share of what is left. After Ctrl-C, it ends at its first check."""
        spared = np.inf if self.is_interrupted else (1 - share) * self.left
        self._deadline = self.seconds - spared
        try:
            yield
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            self.is_interrupted = True
        finally:
            self._deadline = np.inf
