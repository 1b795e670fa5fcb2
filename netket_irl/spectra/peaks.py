"""Poles with their weights and errors, as every method gives them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

# CODATA 2018.
EV_PER_HARTREE = 27.211386245988
# A smaller share of the weight is rounding.
NO_WEIGHT = 1e-14
# Poles this close, relative to the farthest, are one level.
SAME_LEVEL = 1e-10


class Peaks(NamedTuple):
    """Those of one label. One that is not `resolved` stands for many levels."""

    poles: np.ndarray
    poles_error: np.ndarray
    weights: np.ndarray
    weights_error: np.ndarray
    resolved: np.ndarray

    def only(self, kept: np.ndarray) -> "Peaks":
        """Some of them."""
        return Peaks(*(array[kept] for array in self))

    @property
    def strengths(self) -> tuple[np.ndarray, np.ndarray]:
        """The oscillator strengths and their errors, if the probe is a dipole."""
        errors = self.poles * self.weights_error, self.poles_error * self.weights
        return 2 / 3 * self.poles * self.weights, 2 / 3 * np.hypot(*errors)

    def blurred(self, omega: np.ndarray, eta: float) -> np.ndarray:
        """Gaussians whose widths include the errors, so that only a line is sharp."""
        widths = np.hypot(eta, self.poles_error)
        shapes = np.exp(-(((omega[:, None] - self.poles) / widths) ** 2) / 2) / widths
        return shapes @ self.weights / (2 * np.pi) ** 0.5

    def broadened(self, omega: Any, eta: float) -> np.ndarray:
        """Their Lorentzians of half width `eta`."""
        offsets = np.asarray(omega)[..., None] - self.poles
        return eta / np.pi / (offsets**2 + eta**2) @ self.weights


class Response(NamedTuple):
    """Each label's peaks, ``[moment, label]`` as measured directly, and remarks."""

    peaks: list[Peaks]
    moments: np.ndarray
    notes: tuple[str, ...]


def joined(parts: Iterable[Peaks], floor: float = 0.0) -> Peaks:
    """In rising order, with each level once, and no weight at or below `floor`."""
    every = Peaks(*map(np.concatenate, zip([np.zeros(0, bool)] * 5, *parts)))
    every = every.only(every.weights > floor)
    every = every.only(np.argsort(every.poles))
    gaps = np.diff(every.poles, prepend=-np.inf)
    level = np.cumsum(gaps > SAME_LEVEL * abs(every.poles).max(initial=0)) - 1
    weights, errors = (np.bincount(level, x) * 1.0 for x in every[2:4])
    poles, widths, resolved = (
        np.bincount(level, every.weights * x) / weights
        for x in (*every[:2], every.resolved)
    )
    return Peaks(poles, widths, weights, errors, resolved > 0.5)


def in_words(label: Any) -> str:
    """A label as it is printed."""
    if not np.ndim(label):
        return str(label)
    return f"({', '.join(f'{round(k / np.pi, 2) + 0:g}' for k in label)}) pi"


def spacings(poles: np.ndarray) -> np.ndarray:
    """From each of some rising poles to the nearest other."""
    gaps = np.diff(poles, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[1:], gaps[:-1])
