"""Between NetKet's sampler states and chains that run in compiled code."""

from typing import Any

import jax
import numpy as np

from netket_irl.arguments import require_size
from netket_irl.montecarlo.amplitudes import sized
from netket_irl.montecarlo.twins import compiled_twin, device_twin


def chain_options(sweep_size: int, options: dict, n_chains: int) -> dict[str, Any]:
    """A sampler's options, checked, with `n_chains` on each device by default."""
    require_size("sweep_size", sweep_size)
    for name in ("n_chains", "n_chains_per_rank", "chunk_size"):
        if options.get(name) is not None:
            require_size(name, options[name])
    is_given = options.get("n_chains") or options.get("n_chains_per_rank")
    return options if is_given else options | {"n_chains_per_rank": n_chains}


def twin_for(sampler: Any, machine: Any, variables: Any, state: Any, rule: type) -> Any:
    """The model in compiled code, if it has any and the chains may leave JAX."""
    leaves = jax.tree.leaves((sampler, variables, state))
    if any(isinstance(x, jax.core.Tracer) for x in leaves):
        return None
    if type(sampler.rule) is not rule:
        return None
    if getattr(machine, "hilbert", None) != sampler.hilbert:
        return None
    if twin := device_twin(machine, variables):
        return sized(twin, state.σ, sampler.chunk_size)
    return compiled_twin(machine, variables.get("params"))


@jax.jit
def split_key(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next key, and a seed for NumPy."""
    key, other = jax.random.split(key)
    return key, jax.random.key_data(other)


def like(model: jax.Array, values: np.ndarray) -> jax.Array:
    """The values on a device, in the type of `model`."""
    return jax.device_put(np.asarray(values, model.dtype))


def replaced(state: Any, **values: Any) -> Any:
    """A sampler's state with new values, in the old shapes and types."""
    for name, value in values.items():
        old = getattr(state, name)
        values[name] = like(old, np.broadcast_to(value, old.shape))
    return state.replace(**values)
