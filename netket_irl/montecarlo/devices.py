"""Placement of arrays on NetKet's mesh."""

from contextlib import AbstractContextManager, nullcontext

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "S"


def device_count() -> int:
    """How many devices share the work, over all processes."""
    return jax.sharding.get_abstract_mesh().shape.get(AXIS, 1)


def in_any_thread() -> AbstractContextManager:
    """Lends NetKet's mesh, which only the thread that imported NetKet has."""
    if not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(Mesh(np.array(jax.devices()), (AXIS,)))


def on_cpu() -> bool:
    """Whether JAX computes on the host."""
    return jax.default_backend() == "cpu"


def split(array: jax.Array, axis: int = 0) -> jax.Array:
    """Inside a compiled function, spread one axis over the devices."""
    return _constrain(array, PartitionSpec(*[None] * axis, AXIS))


def replicate(array: jax.Array) -> jax.Array:
    """Inside a compiled function, give every device the whole array."""
    return _constrain(array, PartitionSpec())


def to_host(array: jax.Array) -> np.ndarray:
    """The whole array, even if other processes hold parts of it."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        array = _gather(array)
    return np.asarray(array)


def limited(block: int, limit: int | None) -> int:
    """At most `limit` configurations, but equally many, and some, for each device."""
    return max(min(block, limit or block) // device_count(), 1) * device_count()


def pad_rows(array: np.ndarray, size: int) -> np.ndarray:
    """Repeat the first row up to `size` rows, so that a model sees valid input."""
    if len(array) == size:
        return array
    return np.concatenate([array, np.repeat(array[:1], size - len(array), axis=0)])


def blocks(array: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut into blocks of one shape, padding the last."""
    return [pad_rows(array[i : i + size], size) for i in range(0, len(array), size)]


def _constrain(array: jax.Array, spec: PartitionSpec) -> jax.Array:
    if device_count() == 1:
        return array
    sharding = NamedSharding(jax.sharding.get_abstract_mesh(), spec)
    return jax.lax.with_sharding_constraint(array, sharding)


_gather = jax.jit(replicate)
