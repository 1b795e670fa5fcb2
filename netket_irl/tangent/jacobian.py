"""The Jacobian of a normalised state: rows ``sqrt(w) (O - <O>)``, stored or not."""

import abc
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from netket.utils import timing

from netket_irl.errors import warn
from netket_irl.limits import require_memory
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double
from netket_irl.step import Mode
from netket_irl.tangent import arrays, derivatives
from netket_irl.tangent.network import Network, as_real

# A stored Jacobian takes at most so much on a CPU, or this share of an accelerator.
MAX_BYTES_PER_DEVICE, MEMORY_SHARE = 4e9, 0.25
# Past this size, a CPU factors the Gram matrix more slowly than it iterates without.
MAX_GRAM_SIZE = 8192
# An accelerator's free bytes for each entry of a Gram matrix, with its factor, and for
# each entry of a block of gradients.
GRAM_BYTES, GRADIENT_BYTES = 128, 16
# From so many rows and parameters on, single precision saves an accelerator time.
SINGLE_SIZE = 1024
# On a CPU, more gradients in one call leave the cache, and are paged in afresh.
CPU_GRADIENT_BLOCK, CPU_GRADIENT_ENTRIES = 64, 2**19


@dataclass(frozen=True)
class Rows:
    """Configurations, their weights (which sum to 1) and their log amplitudes.

    Attributes:
        capacity: The most rows that there can be. Compiled code has this shape.
    """

    configurations: np.ndarray
    weights: np.ndarray
    log_psi: np.ndarray
    capacity: int


class Jacobian(abc.ABC):
    """Takes a change in the flat parameters to a change in the state, and back."""

    @abc.abstractmethod
    def apply(self, change: np.ndarray) -> np.ndarray:
        """``J v``: one number, real or complex, for each row."""

    @abc.abstractmethod
    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """``Re(J^dagger y)``, as a flat vector of parameters."""


def storable_rows(
    network: Network, mode: Mode, max_gram_size: int, itemsize: int = 8
) -> int:
    """The most configurations whose Jacobian and Gram matrix stay within limits."""
    width = len(network.theta)
    height = 2 if mode == "complex" else 1
    room = MAX_BYTES_PER_DEVICE
    if not devices.on_cpu():
        room = MEMORY_SHARE * devices.free_memory()
    count = int(room * devices.device_count() / (itemsize * width * height))
    if width // (2 if mode == "holomorphic" else 1) > max_gram_size:
        count = min(count, max_gram_size // height)
    return count


def jacobian_mode(network: Network, rows: Rows, asked: str | None = None) -> Mode:
    """The form `asked` for if it loses nothing, or else the cheapest such form."""
    if rows.log_psi.dtype.kind != "c":
        return "real"
    live = rows.configurations[rows.weights > 0]
    if asked == "complex":
        return "complex"
    if asked == "real" and not network.has_moving_phase(live):
        return "real"
    mode: Mode = "holomorphic" if network.is_holomorphic(live) else "complex"
    if asked not in (None, mode):
        warn(
            f"mode={asked!r} goes unused, since it would give wrong derivatives of "
            f"this model's phase. The step takes mode={mode!r}. Drop the argument."
        )
    return mode


class ModeCache:
    """:func:`jacobian_mode`, tested anew only for another model or request."""

    def __init__(self) -> None:
        self._modes: dict[tuple, Mode] = {}

    def __call__(self, network: Network, rows: Rows, asked: str | None) -> Mode:
        key = network.model, asked
        if key not in self._modes:
            self._modes[key] = jacobian_mode(network, rows, asked)
        return self._modes[key]


def make_jacobian(
    network: Network, rows: Rows, mode: Mode, may_round: bool = False
) -> Jacobian:
    """The Jacobian at the network's parameters: stored, if it is small enough.

    With `may_round`, an accelerator stores a large one in single precision.
    """
    is_large = min(rows.capacity, len(network.theta)) >= SINGLE_SIZE
    is_single = may_round and is_large and not devices.on_cpu()
    size = MAX_GRAM_SIZE
    if not devices.on_cpu():
        size = int((devices.free_memory() / GRAM_BYTES) ** 0.5)
    if rows.capacity <= storable_rows(network, mode, size, 4 if is_single else 8):
        return StoredJacobian.of(network, rows, mode, is_single)
    return ImplicitJacobian(network, rows)


class StoredJacobian(Jacobian):
    """A dense matrix, from gradients ``[row, real or imaginary part, parameter]``.

    With two parts it is real. A holomorphic model's is complex, with one part and one
    column for each parameter.

    Attributes:
        matrix: A JAX array whose rows are split over the devices, and padded with
            zeros. On a single CPU it is a NumPy array without the padding, since BLAS
            takes any shape without compiling. It overwrites the gradients.
    """

    def __init__(self, gradients: Any, weights: np.ndarray) -> None:
        self._n_rows = len(weights)
        weights = np.pad(weights, (0, len(gradients) - len(weights)))
        weights = weights.astype(np.finfo(gradients.dtype).dtype)
        on_host = isinstance(gradients, np.ndarray)
        # Real amplitudes with signs have a complex logarithm but no phase to move.
        if gradients.shape[1] == 2 and not gradients[:, 1].any():
            gradients = gradients[:, :1]
        self._n_parts = gradients.shape[1]
        self.matrix = (_centred if on_host else _centred_on_devices)(gradients, weights)

    @classmethod
    @timing.timed(name="Jacobian")
    def of(
        cls, network: Network, rows: Rows, mode: Mode, is_single: bool = False
    ) -> "StoredJacobian":
        """By automatic differentiation."""
        n_devices, width = devices.device_count(), len(network.theta)
        block = min(network.backward_block, rows.capacity + -rows.capacity % n_devices)
        if devices.on_cpu():
            cached = min(max(CPU_GRADIENT_ENTRIES // width, 1), CPU_GRADIENT_BLOCK)
            block = min(block, n_devices * cached)
            height = rows.capacity * (2 if mode == "complex" else 1)
            require_memory(
                8.0 * height * width / jax.process_count(),
                "The Jacobian",
                "Use fewer samples or parameters, or more machines.",
            )
        else:
            block = min(block, devices.fitting(GRADIENT_BYTES * width))
        given = network.model, mode, network.arguments(network.theta), network.rest
        if n_devices == 1 and devices.on_cpu():
            return cls(_on_host(given, rows.configurations, block), rows.weights)
        x = devices.pad_rows(
            rows.configurations, rows.capacity + -rows.capacity % block
        )
        blocks = x.reshape(n_devices, -1, block // n_devices, x.shape[1])
        return cls(derivatives.all_gradients(*given, blocks, is_single), rows.weights)

    @property
    def is_wide(self) -> bool:
        """Whether the smaller Gram matrix is that of the rows."""
        return self.matrix.shape[0] < self.matrix.shape[1]

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The matrix times a vector."""
        return arrays.times(self.matrix, vector)

    def adjoint_times(self, vector: np.ndarray) -> np.ndarray:
        """Its conjugate transpose times a vector."""
        return arrays.times(self.matrix, vector, is_adjoint=True)

    def apply(self, change: np.ndarray) -> np.ndarray:
        return self.from_rows(self.times(self.to_columns(change)))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return as_real(self.adjoint_times(self.to_rows(values)))

    def to_columns(self, change: np.ndarray) -> np.ndarray:
        """A flat real vector, in the matrix's own field."""
        return change.view(complex) if self.matrix.dtype.kind == "c" else change

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """One value for each configuration, as one for each row of the matrix."""
        if self._n_parts == 2:
            values = as_real(values.astype(complex))
        values = (
            values.astype(complex) if self.matrix.dtype.kind == "c" else values.real
        )
        padded = np.zeros(self.matrix.shape[0], values.dtype)
        padded[: len(values)] = values
        return padded

    def from_rows(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`to_rows`."""
        return (vector.view(complex) if self._n_parts == 2 else vector)[: self._n_rows]


class ImplicitJacobian(Jacobian):
    """Products by automatic differentiation, in the memory of one block."""

    def __init__(self, network: Network, rows: Rows) -> None:
        self._network = network
        self._theta = jnp.asarray(network.theta)
        # A zero amplitude has no finite derivative.
        self._live = rows.weights > 0
        self._blocks = devices.blocks(
            rows.configurations[self._live], network.backward_block
        )
        self._roots = np.sqrt(rows.weights[self._live])

    def apply(self, change: np.ndarray) -> np.ndarray:
        network, tangent = self._network, jnp.asarray(change)
        parts = [
            derivatives.push(network.model, self._theta, network.rest, block, tangent)
            for block in self._blocks
        ]
        slopes = np.concatenate([np.asarray(part) for part in parts])
        slopes = double(slopes[: len(self._roots)])
        values = np.zeros(len(self._live), slopes.dtype)
        values[self._live] = self._roots * (slopes - self._roots**2 @ slopes)
        return values

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        network = self._network
        factors = self._roots * values[self._live].astype(complex)
        factors = factors - self._roots**2 * factors.sum()
        factors = np.pad(factors, (0, -len(factors) % network.backward_block))
        total = np.zeros(len(network.theta))
        for block, part in zip(
            self._blocks, factors.reshape(-1, network.backward_block)
        ):
            total += np.asarray(
                derivatives.pull(network.model, self._theta, network.rest, block, part)
            )
        return total


def _on_host(given: tuple, x: np.ndarray, block: int) -> np.ndarray:
    """Filled block by block, so that they are held only once."""
    for index, part in enumerate(devices.blocks(x, block)):
        slopes = np.asarray(derivatives.gradients(*given, part))
        if not index:
            whole = np.empty((len(x), *slopes.shape[1:]), double(slopes[:0]).dtype)
        whole[index * block : (index + 1) * block] = slopes[: len(x) - index * block]
    return whole


def _centred(gradients: Any, weights: Any) -> Any:
    """The rows ``sqrt(w) (O - <O>)``, in place if they are NumPy's."""
    rows = gradients.reshape(len(weights), -1)
    rows -= weights @ rows
    rows *= weights[:, None] ** 0.5
    return rows.reshape(-1, gradients.shape[2])


@jax.jit
def _centred_on_devices(gradients: jax.Array, weights: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return devices.split(_centred(gradients, weights))
