"""The routed model outside JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from netket_irl.models.arnn import expert_kernels as kernels
from netket_irl.models.arnn.network import TreeNetwork, normalised
from netket_irl.models.arnn.routing import RoutedLayout


@dataclass(frozen=True, eq=False)
class RoutedNetwork(TreeNetwork):
    """A routed layout, with its table of weights."""

    layout: RoutedLayout
    table: np.ndarray

    @classmethod
    def from_parameters(
        cls, layout: RoutedLayout, tree: Mapping[str, Any]
    ) -> "RoutedNetwork":
        """Read the Flax model's parameters."""
        table = np.zeros(layout.exists.shape)
        table[layout.exists] = tree["experts"]
        return cls(layout, table)

    def to_parameters(self) -> dict[str, np.ndarray]:
        return {"experts": self.table[self.layout.exists]}

    def experts(self, level: int, inputs: np.ndarray) -> np.ndarray:
        """The expert of each prefix."""
        layout = self.layout
        root = int(layout.roots[level])
        return kernels.route(root, layout.questions, layout.branches, inputs)

    def conditional(
        self, level: int, inputs: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        rows = (self.layout.first_rows, self.layout.input_rows)
        outputs = kernels.outputs(
            self.table, *rows, self.experts(level, inputs), inputs
        )
        return normalised(outputs, allowed)
