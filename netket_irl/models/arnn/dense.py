"""The model with one dense block an orbital, outside JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from netket_irl.models.arnn.layout import DenseLayout
from netket_irl.models.arnn.network import (
    OUTPUT_SCALE,
    TreeNetwork,
    activate,
    hidden_spread,
    normalised,
)


class Block(NamedTuple):
    """One orbital's weights.

    Attributes:
        hidden: ``(inputs, width)``, zero where `connected` is false.
        output: ``(width + 1, 4)``, with the bias last.
        connected: Which hidden weights exist.
    """

    hidden: np.ndarray
    output: np.ndarray
    connected: np.ndarray

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(np.count_nonzero(self.connected)) + self.output.size

    def forward(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four outputs and the hidden activations."""
        activations = activate(inputs @ self.hidden)
        return activations @ self.output[:-1] + self.output[-1], activations

    def redrawn(self, reference: int, random: np.random.Generator) -> "Block":
        """A block of the same shape, with fresh weights like the Flax model's."""
        hidden = random.standard_normal(self.hidden.shape) * self.connected
        output = random.standard_normal(self.output.shape)
        output *= OUTPUT_SCALE / len(output) ** 0.5
        output[-1, reference] += 1
        return Block(hidden * hidden_spread(len(hidden)), output, self.connected)


def slopes(activations: np.ndarray) -> np.ndarray:
    """The derivative of :func:`activate`, from its value."""
    remainder = np.maximum(1 - activations * activations, 0)
    return remainder * np.sqrt(remainder)


@dataclass(frozen=True, eq=False)
class DenseNetwork(TreeNetwork):
    """A layout, with the block of each level that has one."""

    layout: DenseLayout
    blocks: dict[int, Block]

    @classmethod
    def from_parameters(
        cls, layout: DenseLayout, tree: Mapping[str, Any]
    ) -> "DenseNetwork":
        """Read the Flax model's parameters."""
        flat, output, bias = (
            np.asarray(tree[name], float) for name in ("hidden", "output", "bias")
        )
        blocks = {}
        for level, connected, last in zip(layout.levels, layout.connections, bias):
            hidden = np.zeros(connected.shape)
            hidden[connected], flat = np.split(flat, [np.count_nonzero(connected)])
            own, output = np.split(output, [connected.shape[1]])
            blocks[level] = Block(hidden, np.vstack([own, last]), connected)
        return cls(layout, blocks)

    def to_parameters(self) -> dict[str, np.ndarray]:
        blocks = [self.blocks[level] for level in self.layout.levels]
        return {
            "hidden": np.concatenate([b.hidden[b.connected] for b in blocks]),
            "output": np.concatenate([b.output[:-1] for b in blocks]),
            "bias": np.array([b.output[-1] for b in blocks]),
        }

    def conditional(
        self, level: int, inputs: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        if level not in self.blocks:
            return allowed.astype(float)
        return normalised(self.blocks[level].forward(inputs.astype(float))[0], allowed)
