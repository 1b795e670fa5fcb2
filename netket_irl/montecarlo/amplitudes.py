"""The amplitudes of a state, from its model in JAX or from a compiled twin of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from netket.vqs import VariationalState

from netket_irl._netket_private import apply_function
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.twins import compiled_twin

# Configurations per device in one model call. A CPU is fastest within its cache, so
# there a model gets fewer, the more parameters it has.
MIN_CPU_BLOCK, MAX_CPU_BLOCK, CPU_WORK = 32, 512, 2**23
# An accelerator needs this many to be kept busy.
ACCELERATOR_BLOCK = 8192


class Amplitudes(Protocol):
    """A wavefunction with fixed parameters."""

    def log_psi(self, configurations: Any) -> np.ndarray:
        """On an array, or on anything whose slices are arrays; ``-inf`` for a zero."""


def amplitudes_of(state: VariationalState, chunk_size: int | None = None) -> Amplitudes:
    """Those of the present parameters. `chunk_size` replaces the state's own."""
    block = block_size(state.parameters, chunk_size or state.chunk_size)
    twin = compiled_twin(state.model, state.parameters)
    return twin or ModelAmplitudes(apply_function(state), state.variables, block)


@dataclass(frozen=True)
class ModelAmplitudes:
    """A JAX model, called on `block` configurations at once, so it compiles once."""

    apply: Callable
    variables: Any
    block: int

    def log_psi(self, configurations: Any) -> np.ndarray:
        """In the model's own type."""
        parts = [
            _log_psi(self.apply, self.variables, block)
            for block in devices.blocks(configurations, self.block)
        ]
        values = np.concatenate([np.asarray(part) for part in parts])
        values = values[: len(configurations)]
        # The phase of a zero may be NaN.
        values[values.real == -np.inf] = -np.inf
        return values


def block_size(parameters: Any, limit: int | None) -> int:
    """The configurations in one model call, over all devices."""
    size = sum(x.size * (1 + jnp.iscomplexobj(x)) for x in jax.tree.leaves(parameters))
    cached = min(max(CPU_WORK // max(size, 1), MIN_CPU_BLOCK), MAX_CPU_BLOCK)
    per_device = cached if devices.on_cpu() else ACCELERATOR_BLOCK
    return devices.limited(devices.device_count() * per_device, limit)


def double(array: np.ndarray) -> np.ndarray:
    """The array in double precision, real or complex as it was."""
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


@partial(jax.jit, static_argnums=0)
def _log_psi(apply: Callable, variables: Any, x: jax.Array) -> jax.Array:
    return devices.replicate(apply(variables, devices.split(x)).reshape(len(x)))
