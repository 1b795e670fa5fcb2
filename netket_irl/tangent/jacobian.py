"""The Jacobian of a normalised state: rows ``sqrt(w) (O - <O>)``, stored or not."""

import abc
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from netket.utils import timing
from scipy.linalg import blas

from netket_irl.errors import IRLWarning
from netket_irl.limits import require_memory
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double
from netket_irl.step import Mode
from netket_irl.tangent import derivatives
from netket_irl.tangent.network import Network, as_real

# A stored Jacobian must leave a small GPU room for the model.
MAX_BYTES_PER_DEVICE = 4e9
# Past this size, factoring the Gram matrix is slower than iterating without it.
MAX_GRAM_SIZE = 8192
# Configurations per device in one call, each of which holds a whole gradient.
GRADIENT_BLOCK = 64
# On a CPU, larger results leave the cache and are paged in afresh by every call.
CPU_GRADIENT_ENTRIES = 2**19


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


class GramJacobian(Jacobian):
    """A Jacobian that can form the smaller of its two Gram matrices."""

    @property
    @abc.abstractmethod
    def is_wide(self) -> bool:
        """Whether the Gram matrix is that of the rows."""

    @abc.abstractmethod
    def gram(self) -> np.ndarray:
        """The lower triangle of ``J J^dagger`` if wide, else of ``J^dagger J``."""

    @abc.abstractmethod
    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """One value for each configuration, as one for each row of the matrix."""

    @abc.abstractmethod
    def adjoint_times(self, vector: np.ndarray) -> np.ndarray:
        """The matrix's conjugate transpose times a vector."""

    @abc.abstractmethod
    def times(self, vector: np.ndarray) -> np.ndarray:
        """The matrix times a vector."""

    def to_columns(self, change: np.ndarray) -> np.ndarray:
        """A flat real vector, in the matrix's own field."""
        return change

    def from_rows(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`to_rows`."""
        return vector


def storable_rows(network: Network, mode: Mode, max_gram_size: int) -> int:
    """The most configurations whose Jacobian and Gram matrix stay within limits."""
    width = len(network.theta)
    height = 2 if mode == "complex" else 1
    count = int(MAX_BYTES_PER_DEVICE * devices.device_count() / (8 * width * height))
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
        warnings.warn(
            f"mode={asked!r} goes unused, since it would give wrong derivatives of "
            f"this model's phase. The step takes mode={mode!r}. Drop the argument.",
            IRLWarning,
            stacklevel=2,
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


def make_jacobian(network: Network, rows: Rows, mode: Mode) -> Jacobian:
    """The Jacobian at the network's parameters: stored, if it is small enough."""
    if rows.capacity <= storable_rows(network, mode, MAX_GRAM_SIZE):
        return StoredJacobian(network, rows, mode)
    return ImplicitJacobian(network, rows)


class StoredJacobian(GramJacobian):
    """A dense matrix whose rows are split over the devices.

    In the ``"complex"`` mode it is real, with two rows for each configuration. In the
    ``"holomorphic"`` mode it is complex, with one column for each parameter.

    Attributes:
        matrix: A JAX array, padded with zero rows. On a single CPU it is a NumPy
            array without the padding, since BLAS takes any shape without compiling.
    """

    @timing.timed(name="Jacobian")
    def __init__(self, network: Network, rows: Rows, mode: Mode) -> None:
        n_devices = devices.device_count()
        self._n_rows = len(rows.weights)
        block = min(GRADIENT_BLOCK, network.backward_block // n_devices)
        block = min(block, -(-rows.capacity // n_devices))
        if devices.on_cpu():
            block = min(block, max(CPU_GRADIENT_ENTRIES // len(network.theta), 1))
            height = rows.capacity * (2 if mode == "complex" else 1)
            require_memory(
                8.0 * height * len(network.theta) / jax.process_count(),
                "The Jacobian",
                "Use fewer samples or parameters, or more machines.",
            )
        self._on_host = n_devices == 1 and devices.on_cpu()
        build = _on_host if self._on_host else _on_devices
        self.matrix: Any = build(network, rows, mode, block)
        # Real amplitudes with signs have a complex logarithm but no phase to move.
        if self._on_host and mode == "complex" and not self.matrix[1::2].any():
            self.matrix, mode = self.matrix[::2], "real"
        self._mode = mode

    @property
    def is_wide(self) -> bool:
        return self.matrix.shape[0] < self.matrix.shape[1]

    def gram(self) -> np.ndarray:
        if not self._on_host:
            return double(np.asarray(_gram(self.matrix, self.is_wide)))
        if self._mode != "holomorphic":
            matrix = self.matrix if self.is_wide else self.matrix.T
            return matrix @ matrix.T
        return blas.zherk(1.0, self.matrix.T, trans=2 if self.is_wide else 0).T

    def apply(self, change: np.ndarray) -> np.ndarray:
        return self.from_rows(self.times(self.to_columns(change)))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return as_real(self.adjoint_times(self.to_rows(values)))

    def times(self, vector: np.ndarray) -> np.ndarray:
        if self._on_host:
            return self.matrix @ vector
        return double(np.asarray(_times(self.matrix, vector)))

    def adjoint_times(self, vector: np.ndarray) -> np.ndarray:
        if self._on_host:
            return (vector.conj() @ self.matrix).conj()
        return double(np.asarray(_adjoint_times(self.matrix, vector)))

    def to_columns(self, change: np.ndarray) -> np.ndarray:
        return change.view(complex) if self._mode == "holomorphic" else change

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        values = values.real if self._mode == "real" else values.astype(complex)
        values = as_real(values) if self._mode == "complex" else values
        padded = np.zeros(self.matrix.shape[0], values.dtype)
        padded[: len(values)] = values
        return padded

    def from_rows(self, vector: np.ndarray) -> np.ndarray:
        values = vector.view(complex) if self._mode == "complex" else vector
        return values[: self._n_rows]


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


def _on_host(network: Network, rows: Rows, mode: Mode, block: int) -> np.ndarray:
    """Filled block by block and centred in place, so that it is held only once."""
    parameters, n_rows = network.arguments(network.theta), len(rows.weights)
    width = len(network.theta) // (2 if mode == "holomorphic" else 1)
    shape = (n_rows, 2 if mode == "complex" else 1, width)
    matrix = np.empty(shape, complex if mode == "holomorphic" else float)
    for index, x in enumerate(devices.blocks(rows.configurations, block)):
        slopes = derivatives.gradients(network.model, mode, parameters, network.rest, x)
        part = matrix[index * block : (index + 1) * block]
        part[:] = np.asarray(slopes)[: len(part)]
    matrix -= np.tensordot(rows.weights, matrix, 1)
    matrix *= np.sqrt(rows.weights)[:, None, None]
    return matrix.reshape(-1, width)


def _on_devices(network: Network, rows: Rows, mode: Mode, block: int) -> jax.Array:
    """Padded with zero rows, to one shape for all steps."""
    n_devices = devices.device_count()
    size = rows.capacity + -rows.capacity % (n_devices * block)
    padded = devices.pad_rows(rows.configurations, size)
    return derivatives.centred_gradients(
        network.model,
        mode,
        network.arguments(network.theta),
        network.rest,
        padded.reshape(n_devices, -1, block, padded.shape[1]),
        np.pad(rows.weights, (0, size - len(rows.weights))),
    )


@partial(jax.jit, static_argnums=1)
def _gram(matrix: jax.Array, is_wide: bool) -> jax.Array:
    if not is_wide:
        return devices.replicate(matrix.conj().T @ matrix)
    # Trade rows for columns first, or each device would gather the whole matrix.
    matrix = jnp.pad(matrix, ((0, 0), (0, -matrix.shape[1] % devices.device_count())))
    matrix = devices.split(matrix, axis=1)
    return devices.replicate(matrix @ matrix.conj().T)


@jax.jit
def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return devices.replicate(matrix @ vector)


@jax.jit
def _adjoint_times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return devices.replicate((devices.split(vector).conj() @ matrix).conj())
