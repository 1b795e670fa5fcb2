"""The amplitudes of a state, from its model in JAX or from a compiled twin of it."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from netket.vqs import MCState, VariationalState

from netket_irl._netket_private import apply_function
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.twins import compiled_twin, device_twin

# Configurations per device in one model call. A CPU is fastest within its cache, so
# there a model gets fewer, the more parameters it has.
MIN_CPU_BLOCK, MAX_CPU_BLOCK, CPU_WORK = 32, 512, 2**23
# An accelerator gets what fits its memory, as a call of this size shows. So many
# configurations keep it busy, or else so many bytes do.
TRIAL_BLOCK, MAX_DEVICE_BLOCK, BUSY_BYTES = 1024, 2**16, 2**30
# To tune that call's kernels would take time, and the very memory that is in doubt.
UNTUNED: Any = {"xla_gpu_autotune_level": 0}
# Up to so many small calls stand in for a large one.
SMALL_CALLS = 4


class Amplitudes(Protocol):
    """A wavefunction with fixed parameters."""

    def log_psi(self, configurations: Any) -> np.ndarray:
        """On an array, or on anything whose slices are arrays; ``-inf`` for a zero."""


@runtime_checkable
class Traced(Amplitudes, Protocol):
    """One that is a pytree, and that compiled code can evaluate along rows.

    Attributes:
        block: The most rows that it takes at once.
    """

    @property
    def block(self) -> int: ...

    def along(self, targets: jax.Array, is_wanted: jax.Array) -> jax.Array:
        """On ``[row, slot, site]``, where it is wanted.

        Slot 0 holds the row's own configuration, which the others are near.
        """


def amplitudes_of(state: VariationalState, chunk_size: int | None = None) -> Amplitudes:
    """Those of the present parameters. `chunk_size` replaces the state's own."""
    twin = compiled_twin(state.model, state.parameters)
    return twin or model_amplitudes(state, chunk_size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelAmplitudes:
    """A JAX model, called on `block` or on `small` configurations at once.

    Attributes:
        rounding: That of its arithmetic, if this is coarser than its parameters.
    """

    apply: Any = field(metadata={"static": True})
    variables: Any
    block: int = field(default=1, metadata={"static": True})
    small: int = field(default=1, metadata={"static": True})
    rounding = 0.0

    def __call__(self, x: jax.Array) -> jax.Array:
        """Within compiled code. An accelerator would multiply with fewer digits."""
        with jax.default_matmul_precision("highest"):
            logs = self.apply(self.variables, x).reshape(len(x))
        # The phase of a zero may be NaN.
        return jnp.where(logs.real == -jnp.inf, -jnp.inf, logs)

    def along(self, targets: jax.Array, is_wanted: jax.Array) -> jax.Array:
        """As :class:`Traced` has it."""

        def on_one_device(x: jax.Array, is_wanted: jax.Array) -> jax.Array:
            empty = jnp.full(len(x), -jnp.inf, jax.eval_shape(self, x[:1]).dtype)
            size = self.block // devices.device_count()
            return devices.packed(lambda at: self(x[at]), is_wanted, size, empty)

        flat = targets.reshape(-1, targets.shape[-1]), is_wanted.ravel()
        return devices.on_each(on_one_device, *flat).reshape(is_wanted.shape)

    def log_psi(self, configurations: Any) -> np.ndarray:
        """In the model's own type."""
        count = len(configurations)
        size = self.small if count <= SMALL_CALLS * self.small else self.block
        parts = [_log_psi(self, x) for x in devices.blocks(configurations, size)]
        return np.concatenate([np.asarray(part) for part in parts])[:count]


def model_amplitudes(
    state: VariationalState, chunk_size: int | None = None, may_be_twin: bool = True
) -> ModelAmplitudes:
    """Through JAX. On one accelerator a model may bring quicker code of its own."""
    if isinstance(state, MCState):
        usual, dtype = state.n_samples, state.sampler.dtype
    else:
        usual, dtype = state.hilbert.n_states, np.int8
    twin = may_be_twin and device_twin(state.model, state.variables)
    psi = twin or ModelAmplitudes(apply_function(state), state.variables)
    x = jax.ShapeDtypeStruct((usual, state.hilbert.size), dtype)
    return sized(psi, x, chunk_size or state.chunk_size)


def sized(psi: ModelAmplitudes, usual: Any, limit: int | None) -> ModelAmplitudes:
    """With blocks for this device. Most calls have the shape and type of `usual`."""
    n_devices = devices.device_count()
    if devices.on_cpu():
        leaves = jax.tree.leaves(psi.variables["params"])
        size = sum(x.size * (1 + jnp.iscomplexobj(x)) for x in leaves)
        cached = min(max(CPU_WORK // max(size, 1), MIN_CPU_BLOCK), MAX_CPU_BLOCK)
        block = devices.limited(n_devices * cached, limit)
        return replace(psi, block=block, small=block)
    leaves, structure = jax.tree.flatten(psi)
    shapes = tuple(
        jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves
    )
    x = jax.ShapeDtypeStruct((TRIAL_BLOCK, usual.shape[1]), usual.dtype)
    most = devices.fitting(_bytes_each(structure, shapes, x), BUSY_BYTES)
    block = devices.limited(min(most, n_devices * MAX_DEVICE_BLOCK), limit)
    count = n_devices << max(len(usual) // n_devices - 1, 0).bit_length()
    return replace(psi, block=block, small=devices.limited(block, count))


@lru_cache(maxsize=64)
def _bytes_each(structure: Any, shapes: tuple, x: Any) -> float:
    """What the compiler says that a configuration takes, with all of its images."""
    call: Any = jax.jit(ModelAmplitudes.__call__).lower(structure.unflatten(shapes), x)
    return (
        call.compile(UNTUNED).memory_analysis().temp_size_in_bytes / len(x)
        + 8 * x.shape[1]
    )


def double(array: Any) -> Any:
    """The array in double precision, real or complex as it was."""
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


@jax.jit
def _log_psi(psi: ModelAmplitudes, x: jax.Array) -> jax.Array:
    return devices.replicate(psi(devices.split(x)))
