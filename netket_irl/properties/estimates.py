"""A sampled property's best value, and an error that includes the model's bias."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netket_irl.montecarlo.sums import standard_error

# With the network's signs held fixed, a projection may be off by this share of its
# shift, and keeps this share of the bias that was expected of the network.
SHIFT_SHARE, KEPT_BIAS = 0.5, 0.5


class Estimates(NamedTuple):
    """Independent ones along the first axis; a single one if it is a sum.

    Attributes:
        own: The network's.
        bias: How far those may be from exact, in their standard errors.
        projected: Those of a projection, if there is one.
    """

    own: np.ndarray
    bias: float = 0.0
    projected: np.ndarray | None = None

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Estimates":
        """Those of a function, which takes and gives all estimates at once."""
        projected = None if self.projected is None else function(self.projected)
        return Estimates(function(self.own), self.bias, projected)

    @property
    def value(self) -> np.ndarray:
        return (self.own if self.projected is None else self.projected).mean(axis=0)

    @property
    def error(self) -> np.ndarray:
        noise = standard_error(self.own)
        if self.projected is None:
            return noise * np.hypot(1, self.bias)
        shift = SHIFT_SHARE * abs(self.value - self.own.mean(axis=0))
        bias = np.hypot(shift, KEPT_BIAS * self.bias * noise)
        return np.hypot(standard_error(self.projected), bias)
