"""Models that bring compiled code of their own, for sampled work on one CPU."""

from typing import Any

import numpy as np
from netket.utils import timing
from netket.vqs import VariationalState

from netket_irl.montecarlo.twins import UpdatingTwin, compiled_twin
from netket_irl.step import StepOptions
from netket_irl.tangent.jacobian import GramJacobian, Rows
from netket_irl.tangent.network import Network

# Rows on each side of a tile of the Gram matrix, which then stays in the cache.
TILE = 64
# If no row weighs more, centring cancels few digits, and single precision will do.
FLAT_WEIGHT = 0.05


def sampled_network(
    state: VariationalState, options: StepOptions | None = None
) -> Network:
    """The state's model, in its own compiled code if it has any that applies."""
    is_whole = options is None or options.frozen is None
    has_twin = is_whole and compiled_twin(state.model, state.parameters)
    return (CompiledNetwork if has_twin else Network)(state, options)


class CompiledNetwork(Network):
    """A network that leaves JAX out."""

    def __init__(self, state: VariationalState, options: StepOptions | None) -> None:
        super().__init__(state, options)
        self._on_host = state.model.on_host
        twin = self.at(self.theta)
        self.rounding = max(self.epsilon, twin.rounding)
        self.is_dense = isinstance(twin, UpdatingTwin)

    def leaves(self, theta: np.ndarray) -> list[np.ndarray]:
        """The leaves of the parameters, as views."""
        shapes = self.model.shapes
        parts = np.split(theta, np.cumsum([np.prod(shape) for shape in shapes]))
        return [part.reshape(shape) for part, shape in zip(parts, shapes)]

    def at(self, theta: np.ndarray) -> Any:
        return self._on_host(self.model.structure.unflatten(self.leaves(theta)))


class FactoredJacobian(GramJacobian):
    """Rows that are sums of outer products, and are never multiplied out.

    The Gram matrix then costs the sum of a layer's two widths, and not their product.
    """

    is_wide = True

    @timing.timed(name="Jacobian")
    def __init__(self, network: CompiledNetwork, rows: Rows) -> None:
        self._network = network
        self._dtype = np.float32 if rows.weights.max() < FLAT_WEIGHT else np.float64
        self._model = network.at(network.theta)
        factors = self._model.factors(rows.configurations, self._dtype)
        self._factors = network.model.structure.flatten_up_to(factors)
        self._weights, self._roots = rows.weights, np.sqrt(rows.weights)

    def apply(self, change: np.ndarray) -> np.ndarray:
        slopes = np.zeros(len(self._weights))
        leaves = self._network.leaves(change.astype(self._dtype))
        for (left, right), leaf in zip(self._factors, leaves):
            stack = leaf.reshape(len(left), left.shape[-1], right.shape[-1])
            # The wider factor is summed over first, which leaves the smaller array.
            if left.shape[-1] < right.shape[-1]:
                left, right, stack = right, left, stack.swapaxes(1, 2)
            image = (_flat(left) @ stack).reshape(right.shape)
            slopes += np.einsum("mrti,mrti->r", image, right)
        return self._roots * (slopes - self._weights @ slopes)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        scaled = self._roots * values.real
        scaled -= self._weights * scaled.sum()
        scaled, parts = scaled.astype(self._dtype)[:, None, None], []
        for left, right in self._factors:
            if left.shape[-1] < right.shape[-1]:
                left = left * scaled
            else:
                right = right * scaled
            parts.append(_flat(left).swapaxes(1, 2) @ _flat(right))
        return np.concatenate([part.ravel() for part in parts], dtype=float)

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.apply(vector)

    def adjoint_times(self, vector: np.ndarray) -> np.ndarray:
        return self.adjoint(vector)

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        return values.real

    def gram(self) -> np.ndarray:
        is_single = self._dtype is np.float32
        gram = (self._model.single_gram if is_single else _gram)(self._factors)
        means = gram @ self._weights
        means -= self._weights @ means / 2
        gram -= means
        gram -= means[:, None]
        gram *= self._roots
        gram *= self._roots[:, None]
        return gram


def _flat(array: np.ndarray) -> np.ndarray:
    """With the rows and their terms on one axis."""
    return array.reshape(*array.shape[:-3], -1, array.shape[-1])


def _gram(factors: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    size, n_terms = factors[0][0].shape[1:3]
    pairs = [pair for left, right in factors for pair in zip(left, right)]
    tiles = [slice(start, start + TILE) for start in range(0, size, TILE)]
    gram = np.zeros((size, size))
    for index, tile in enumerate(tiles):
        for other in tiles[: index + 1]:
            total = sum(
                (_flat(a[tile]) @ _flat(a[other]).T)
                * (_flat(b[tile]) @ _flat(b[other]).T)
                for a, b in pairs
            )
            height, width = gram[tile, other].shape
            by_term = np.reshape(total, (height, n_terms, width, n_terms))
            gram[tile, other] = by_term.sum(axis=(1, 3))
            gram[other, tile] = gram[tile, other].T
    return gram
