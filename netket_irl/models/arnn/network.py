"""A signed model outside JAX, evaluated on prefix trees."""

import abc
import zlib
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.jit import compiled
from netket_irl.fock.sector import FORBIDDEN
from netket_irl.fock.threads import chunks, threaded_map
from netket_irl.fock.tree import PrefixTree
from netket_irl.models.arnn.layout import HasReading, Reading

# About a third of the inputs are 1, so these give hidden fields of order one.
HIDDEN_SCALE, OUTPUT_SCALE = 0.8, 0.2
# Determinants in one thread's task, whose temporary arrays then stay in the cache.
TASK = 8192


def activate(fields: Any, xp: Any = np) -> Any:
    """A sigmoid that fits as well as tanh does, at a fraction of the cost."""
    return fields / xp.sqrt(1 + fields * fields)


def hidden_spread(n_inputs: int) -> float:
    """The standard deviation of a fresh hidden weight."""
    return HIDDEN_SCALE / max(n_inputs / 3, 1) ** 0.5


@compiled
def normalised(outputs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Conditional amplitudes: the unit vector along the allowed outputs.

    A forced outcome has amplitude +1, and outputs of zero count as all equal.
    """
    result = np.empty((len(outputs), 4))
    for n in range(len(outputs)):
        count, square = 0, 0.0
        for c in range(4):
            result[n, c] = outputs[n, c] * allowed[n, c]
            count += allowed[n, c]
            square += result[n, c] ** 2
        is_flat = count == 1 or square == 0
        length = np.sqrt(max(count, 1) if is_flat else square)
        for c in range(4):
            result[n, c] = (allowed[n, c] if is_flat else result[n, c]) / length
    return result


class SetTree(PrefixTree):
    """The prefix tree of some basis states, as a network reads them.

    Attributes:
        reading: How it reads them.
        outcomes: The basis states in the network's order.
        sign: For each leaf, from the network's amplitude to the basis state's.
        evaluated: The conditionals of each network still alive that was run on it.
    """

    def __init__(self, reading: Reading, keys: np.ndarray) -> None:
        parts = [
            reading.encode(determinants.to_outcomes(keys[rows], len(reading.order)))
            for rows in chunks(len(keys), TASK)
        ]
        self.outcomes, sign, _ = map(np.concatenate, zip(*parts))
        super().__init__(self.outcomes, reading.transitions)
        self.reading, self.sign = reading, sign[self.leaves]
        self._inputs = reading.inputs(self.outcomes)
        self.evaluated: WeakKeyDictionary[TreeNetwork, list[np.ndarray]] = (
            WeakKeyDictionary()
        )

    def inputs(self, level: int, which: Any = slice(None)) -> np.ndarray:
        """The inputs of a level's prefixes, or of some of them, as bytes."""
        return self._inputs[self.levels[level].example[which], : 1 + 2 * level]


class TreeNetwork(abc.ABC):
    """What follows from a network's conditionals, however it computes them."""

    layout: HasReading

    @property
    def reading(self) -> Reading:
        """Its sector, and how its determinants become inputs."""
        return self.layout.reading

    @abc.abstractmethod
    def to_parameters(self) -> dict[str, np.ndarray]:
        """The Flax model's parameters."""

    @abc.abstractmethod
    def conditional(
        self, level: int, inputs: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        """The conditional amplitudes of some prefixes of one level."""

    @cached_property
    def flat(self) -> np.ndarray:
        """All parameters, as one vector."""
        return np.concatenate([x.ravel() for x in self.to_parameters().values()])

    @cached_property
    def checksum(self) -> int:
        """A fingerprint of the parameters, which also serves as a seed."""
        return zlib.crc32(self.flat.tobytes())

    def conditionals(self, tree: SetTree) -> list[np.ndarray]:
        """The conditional amplitudes of every prefix of a tree."""
        if self not in tree.evaluated:
            tree.evaluated[self] = [
                self.conditional(index, tree.inputs(index), level.allowed)
                for index, level in enumerate(tree.levels)
            ]
        return tree.evaluated[self]

    def on_tree(self, tree: SetTree) -> np.ndarray:
        """The coefficients of the tree's basis states."""
        products, vector = np.ones(1), np.empty(len(tree.leaves))
        for level, values in zip(tree.levels, self.conditionals(tree)):
            products = products[level.edges >> 2] * values.ravel()[level.edges]
        vector[tree.leaves] = products * tree.sign
        return vector

    def amplitudes(self, keys: np.ndarray) -> np.ndarray:
        """The amplitudes of any determinants with the right particle numbers."""
        sector = self.reading.sector
        inside = sector.contains(keys)
        names, position = np.unique(sector.canonical(keys[inside]), return_inverse=True)
        parts = threaded_map(
            lambda rows: self.on_tree(SetTree(self.reading, names[rows])),
            chunks(len(names), TASK),
        )
        result = np.zeros(len(keys))
        coefficients = np.concatenate([np.zeros(0), *parts])
        result[inside] = coefficients[position] * sector.overlaps(keys[inside])
        return result

    def complete(
        self,
        outcomes: np.ndarray,
        lengths: np.ndarray,
        random: np.random.Generator,
        power: float = 2.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the rest of prefixes, each outcome in proportion to ``|a|**power``.

        Returns the basis states and the probability of each one's completion.
        """
        reading, outcomes = self.reading, outcomes.copy()
        state, probability = np.zeros(len(outcomes), int), np.ones(len(outcomes))
        for level, table in enumerate(reading.transitions):
            rows = np.flatnonzero(lengths <= level)
            inputs = reading.inputs(outcomes[rows])[:, : 1 + 2 * level].copy()
            allowed = table[state[rows]] != FORBIDDEN
            odds = np.abs(self.conditional(level, inputs, allowed)) ** power
            odds /= odds.sum(axis=1, keepdims=True)
            drawn = (odds / random.standard_exponential(odds.shape)).argmax(axis=1)
            outcomes[rows, level] = drawn
            probability[rows] *= odds[np.arange(len(rows)), drawn]
            state = table[state, outcomes[:, level]]
        keys = determinants.from_outcomes(outcomes[:, np.argsort(reading.order)])
        return reading.sector.canonical(keys), probability
