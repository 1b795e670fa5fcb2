"""The elements off the diagonal of some rows, with a state's amplitudes along them.

A function of :class:`Hops` that takes its array functions from ``hops.xp`` runs on the
host and, compiled, on an accelerator.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

# Terms that cancel leave at most this share of the largest element.
CANCELLED = 1e-13


@dataclass(frozen=True)
class Hops(abc.ABC):
    """Each pair of configurations occurs once. Logarithms are in double precision.

    Attributes:
        place: The configuration of each row.
        own: Its ``log psi``.
        diagonal: Its diagonal element.
        element: That of each hop.
        near: ``log psi`` where each hop leads.
    """

    xp: ClassVar[Any]
    place: Any
    own: Any
    diagonal: Any
    element: Any
    near: Any

    @abc.abstractmethod
    def spread(self, values: Any) -> Any:
        """Each row's value, for each of its hops."""

    @abc.abstractmethod
    def summed(self, values: Any) -> Any:
        """The hops' values, over each row."""

    @abc.abstractmethod
    def largest(self, values: Any) -> Any:
        """Of each row's hops; ``-inf`` if it has none."""

    @abc.abstractmethod
    def taken(self, odds: Any) -> tuple[Any, Any]:
        """An element of each row and its target; without odds, 0 and the row itself."""

    @property
    def terms(self) -> Any:
        """Each hop's part of its row's local energy."""
        return self.element * self.xp.exp(self.near - self.spread(self.own))


@dataclass(frozen=True)
class ListedHops(Hops):
    """Row ``i`` has the hops from ``ends[i]`` to the next.

    They lead to ``configurations[column]``, and the rows are ``configurations[home]``.
    """

    xp: ClassVar[Any] = np
    ends: np.ndarray
    column: np.ndarray
    home: np.ndarray
    configurations: Any
    rng: np.random.Generator

    def spread(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, np.diff(self.ends))

    def summed(self, values: np.ndarray) -> np.ndarray:
        return self._joined(np.add, values, 0.0)

    def largest(self, values: np.ndarray) -> np.ndarray:
        return self._joined(np.maximum, values, -np.inf)

    def _joined(self, join: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        joined = join.reduceat(np.append(values, empty), self.ends[:-1])
        return np.where(np.diff(self.ends) > 0, joined, empty)

    def taken(self, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = self.summed(odds)
        running = np.cumsum(odds / self.spread(np.where(totals > 0, totals, 1)))
        points = np.append(0, running)[self.ends[:-1]] + self.rng.random(len(totals))
        places = np.minimum(np.searchsorted(running, points), self.ends[1:] - 1)
        places = np.where(totals > 0, places, -1)
        targets = np.where(places < 0, self.home, np.append(self.column, 0)[places])
        return np.append(self.element, 0)[places], self.configurations[targets]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaddedHops(Hops):
    """``[row, slot]``, with elements of 0 as padding. Slot 0 is the row itself.

    Attributes:
        targets: Where each slot leads.
        keys: A hash of that.
        uniform: A random number for each row.
    """

    xp: ClassVar[Any] = jnp
    targets: Any
    keys: Any
    uniform: Any = None

    def spread(self, values: Any) -> Any:
        return values[:, None]

    def summed(self, values: Any) -> Any:
        return jnp.where(self.element != 0, values, 0).sum(axis=1)

    def largest(self, values: Any) -> Any:
        return jnp.where(self.element != 0, values, -jnp.inf).max(axis=1)

    def taken(self, odds: Any) -> tuple[Any, Any]:
        odds = jnp.where(self.element != 0, odds, 0)
        running = jnp.cumsum(odds, axis=1)
        is_past = running > self.uniform[:, None] * running[:, -1:]
        chosen = jnp.arange(len(odds)), jnp.argmax(is_past & (odds > 0), axis=1)
        return self.element[chosen], self.targets[chosen]
