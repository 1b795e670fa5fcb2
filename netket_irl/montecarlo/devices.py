"""Placement of arrays on NetKet's mesh, and the size of a device's share."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from netket_irl import archive
from netket_irl.errors import TooLargeError, warn
from netket_irl.limits import available_memory

AXIS = "S"
# The driver makes it wherever a process may use a GPU.
NVIDIA = Path("/dev/nvidiactl")
# One block of work may take this share of a device's free memory.
BLOCK_SHARE = 1 / 8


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


def device_name() -> str:
    """What computes, for the user."""
    count, kind = jax.device_count(), jax.devices()[0].device_kind
    kind = "CPU" if kind == "cpu" else kind
    return f"{count} x {kind}" if count > 1 else kind


@cache
def note_idle_gpu() -> None:
    """Say once that the machine has a GPU, if JAX was not told to leave it alone."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if on_cpu() and NVIDIA.exists() and not (jax.config.jax_platforms or is_hidden):  # type: ignore[attr-defined]
        warn(
            "This machine has an NVIDIA GPU, but JAX cannot use it, so the CPU does "
            'the work. Run pip install ".[cuda]" in the package\'s folder, or set '
            "JAX_PLATFORMS=cpu to silence this."
        )


@contextmanager
def within_memory(remedy: str, state: Any = None) -> Iterator[None]:
    """Turns XLA's report of a full device into this package's error."""
    try:
        yield
    except TooLargeError as error:
        error.state = error.state or state
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        full = TooLargeError(f"The {device_name()} ran out of memory. {remedy}")
        full.state = state
        raise full from error


@cache
def free_memory() -> int:
    """The bytes that one device had free when first asked, so that shapes stay put."""
    if not (known := jax.local_devices()[0].memory_stats()):
        return archive.agreed(available_memory())
    return archive.agreed(known["bytes_limit"] - known["bytes_in_use"])


def fitting(n_bytes: float, enough: float = np.inf) -> int:
    """How many things of this size make a block: a power of 2 for each device.

    More bytes than `enough` would gain nothing.
    """
    count = max(int(min(BLOCK_SHARE * free_memory(), enough) / n_bytes), 1)
    return device_count() << count.bit_length() - 1


def packed(function: Callable, is_wanted: jax.Array, size: int, out: Any) -> Any:
    """Inside a compiled function, set ``out[at] = function(at)`` where it is wanted.

    Those places are taken `size` at a time, as often as they need. NetKet's
    ``apply_packed`` can be differentiated, but compiles the function many times over.
    """
    count, size = len(is_wanted), min(size, len(is_wanted))
    places = jnp.argsort(~is_wanted, stable=True).astype(np.int32)
    n_wanted = is_wanted.sum(dtype=np.int32)

    def fill(index: jax.Array, out: Any) -> Any:
        ranks = index * size + jnp.arange(size, dtype=np.int32)
        found = function(at := places[jnp.where(ranks < n_wanted, ranks, 0)])
        at = jnp.where(ranks < n_wanted, at, count + ranks)

        def put(old: jax.Array, new: jax.Array) -> jax.Array:
            return old.at[at].set(new, mode="drop", unique_indices=True)

        return jax.tree.map(partial(_by_parts, put), out, found)

    return jax.lax.fori_loop(0, -(-n_wanted // size), fill, out)


def _by_parts(put: Callable, old: jax.Array, new: jax.Array) -> jax.Array:
    """A GPU scatters complex numbers one by one."""
    if not jnp.iscomplexobj(old):
        return put(old, new)
    return jax.lax.complex(put(old.real, new.real), put(old.imag, new.imag))


def on_each(function: Callable, *arrays: jax.Array) -> jax.Array:
    """Inside a compiled function, apply one to each device's share of the rows."""
    if device_count() == 1:
        return function(*arrays)
    shares = [split(x.reshape(device_count(), -1, *x.shape[1:])) for x in arrays]
    found = jax.vmap(function)(*shares)
    return split(found.reshape(-1, *found.shape[2:]))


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
