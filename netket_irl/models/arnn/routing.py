"""The shape of a routed network: each orbital's prefixes are shared among experts."""

import hashlib
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from netket_irl.models.arnn.layout import HasReading, Reading
from netket_irl.models.arnn.network import OUTPUT_SCALE

# The most hidden units of an expert. Eight doubles fill a vector register.
LANES = 8
# After its inputs' rows, an expert has a row for each output and one for their biases.
N_OUTCOMES = 4
OUTPUT_ROWS = N_OUTCOMES + 1
# About four inputs of an expert are 1, so this gives hidden fields of order one.
HIDDEN_SPREAD = 0.4
ARRAYS = ("roots", "questions", "branches", "reads", "widths")


@dataclass(frozen=True, eq=False)
class RoutedLayout(HasReading):
    """For each level, a binary tree of questions whose leaves are small networks.

    A node is a number ``k >= 0`` for a question, or ``~e`` for the expert ``e``. The
    weights stand in a table with `LANES` columns, expert after expert: a row for each
    input that it reads, a row for each output, and a row of the outputs' biases. The
    table ends with a row of zeros. Only the entries that exist are parameters.

    Attributes:
        reading: The sector, and how its determinants become inputs.
        roots: The first node of each level.
        questions: The input that each question looks at.
        branches: Its next nodes, for an input of 0 and of 1.
        reads: ``(experts, inputs)``; which inputs feed each expert.
        widths: Each expert's number of hidden units.
    """

    reading: Reading
    roots: np.ndarray
    questions: np.ndarray
    branches: np.ndarray
    reads: np.ndarray
    widths: np.ndarray

    @cached_property
    def first_rows(self) -> np.ndarray:
        """Where each expert's rows begin, and where the last one's end."""
        return np.append(0, np.cumsum(self.reads.sum(axis=1) + OUTPUT_ROWS))

    @cached_property
    def input_rows(self) -> np.ndarray:
        """``(experts, inputs)``: each input's row, or the row of zeros."""
        own = self.first_rows[:-1, None] + np.cumsum(self.reads, axis=1) - 1
        return np.where(self.reads, own, self.first_rows[-1]).astype(np.int32)

    @cached_property
    def exists(self) -> np.ndarray:
        """Which entries of the table are parameters."""
        lengths = np.append(self.widths.repeat(np.diff(self.first_rows)), 0)
        lengths[self.first_rows[1:] - 1] = N_OUTCOMES
        return np.arange(LANES) < lengths[:, None]

    @cached_property
    def depth(self) -> int:
        """The most questions that lead to any expert."""
        nodes, count = self.roots, 0
        while len(nodes := nodes[nodes >= 0]):
            nodes, count = self.branches[nodes].ravel(), count + 1
        return count

    @cached_property
    def expert_levels(self) -> np.ndarray:
        """The level of each expert."""
        found, nodes = np.empty(len(self.widths), int), self.roots
        levels = np.arange(len(nodes))
        while len(nodes):
            found[~nodes[nodes < 0]] = levels[nodes < 0]
            levels = levels[nodes >= 0].repeat(2)
            nodes = self.branches[nodes[nodes >= 0]].ravel()
        return found

    @cached_property
    def fresh_distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """Tables of fresh weights' means and spreads, tilted to the reference."""
        ends, means = self.first_rows[1:], np.zeros(self.exists.shape)
        means[ends - 1, np.array(self.reading.reference)[self.expert_levels]] = 1
        spreads = np.full(len(means), HIDDEN_SPREAD)
        last_rows = ends[:, None] - 1 - np.arange(OUTPUT_ROWS)
        spreads[last_rows] = OUTPUT_SCALE / np.sqrt(self.widths[:, None] + 1.0)
        return means, spreads[:, None] * self.exists

    def n_parameters(self) -> int:
        """The number of weights."""
        return int(expert_sizes(self.reads.sum(axis=1), self.widths).sum())

    def to_dict(self) -> dict[str, Any]:
        """Arrays and plain values, for a file."""
        return asdict(self.reading) | {"routes": {x: getattr(self, x) for x in ARRAYS}}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RoutedLayout":
        """The layout that :meth:`to_dict` described. Kernels will trust its indices."""
        routes: Any = {
            name: np.array(stored["routes"][name], np.int32) for name in ARRAYS
        }
        routes["reads"] = routes["reads"] > 0
        layout = cls(Reading.from_dict(stored), **routes)
        n_levels, n_experts = len(layout.reading.order), len(layout.widths)
        nodes = np.append(layout.roots, layout.branches)
        asked = np.arange(len(layout.questions))[:, None]
        if not (
            layout.reads.shape == (n_experts, 1 + 2 * n_levels)
            and layout.branches.shape == (len(asked), 2)
            and len(layout.roots) == n_levels
            and np.array_equal(np.sort(nodes), np.arange(-n_experts, len(asked)))
            and ((layout.branches < 0) | (layout.branches > asked)).all()
            and np.isin(layout.questions, range(2 * n_levels)).all()
            and np.isin(layout.widths, range(LANES + 1)).all()
            and layout.reads[:, 0].all()
        ):
            raise ValueError("its routes do not form trees")
        return layout

    @cached_property
    def _identity(self) -> tuple[Reading, bytes]:
        arrays = (np.ascontiguousarray(getattr(self, x), np.int32) for x in ARRAYS)
        digest = hashlib.sha256(b"".join(x.tobytes() for x in arrays)).digest()
        return self.reading, digest

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RoutedLayout) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"RoutedLayout({len(self.widths)} experts, {self.reading})"


def expert_sizes(n_inputs: Any, widths: Any) -> Any:
    """The parameters of experts with so many inputs and hidden units."""
    return (n_inputs + N_OUTCOMES) * widths + N_OUTCOMES
