"""Rows that an accelerator lists and evaluates. Only a few values for each return."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import Traced, double
from netket_irl.montecarlo.hops import CANCELLED, PaddedHops
from netket_irl.montecarlo.rows import Connections, Local, RowSource

# A slot holds its configuration, and about this much in elements, keys and logarithms.
BYTES_PER_SLOT = 100


def rows_for(
    source: RowSource, psi: Any, x: np.ndarray, capacity: int
) -> "DeviceRows | None":
    """On an accelerator, if it can list and evaluate them. `capacity` is the most rows
    that the caller ever gives, so that one compiled shape serves."""
    if devices.on_cpu() or source.padded is None or not isinstance(psi, Traced):
        return None
    each = (1 + source.padded.max_conn_size) * (x[0].nbytes + BYTES_PER_SLOT)
    return DeviceRows(source.padded, x, min(devices.fitting(each), psi.block, capacity))


@dataclass(frozen=True)
class DeviceRows:
    """The rows `x` of a JAX operator, about `block` of them at a time."""

    operator: Any
    x: np.ndarray
    block: int

    @property
    def n_amplitudes(self) -> int:
        """About how many it takes. A hop needs one end full and the other empty."""
        return len(self.x) * (1 + self.operator.max_conn_size // 4)

    def select(self, rows: np.ndarray, capacity: int) -> "DeviceRows":
        """As :meth:`Connections.select`."""
        return replace(self, x=self.x[rows], block=min(self.block, capacity))

    def local(self, psi: Any, n_heaviest: int = 0) -> Local:
        """As :meth:`Connections.local`."""
        parts = []
        for hops, count in self._hops(psi):
            *found, heights, heaviest = jax.device_get(_local(hops, n_heaviest > 0))
            parts.append([*(a[:count] for a in found), heights, heaviest])
        log_psi, energy, heights, heaviest = map(np.concatenate, zip(*parts))
        order = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
        noise = np.zeros(len(energy))
        return Local(log_psi, energy, noise, heaviest[order[:n_heaviest]])

    def map(
        self, function: Callable, psi: Any, rng: np.random.Generator, *given: Any
    ) -> list[np.ndarray]:
        """As :meth:`Connections.map`."""
        parts = []
        for hops, count in self._hops(psi):
            uniform = np.resize(rng.random(count), len(hops.own))
            found = _mapped(function, replace(hops, uniform=uniform), given)
            parts.append([array[:count] for array in jax.device_get(found)])
        return [np.concatenate(arrays) for arrays in zip(*parts)]

    def _hops(self, psi: Any) -> Iterator[tuple[PaddedHops, int]]:
        """The model is compiled once, whatever is then made of its amplitudes."""
        size = self.block + -self.block % devices.device_count()
        for index, x in enumerate(devices.blocks(self.x, size)):
            count = min(size, len(self.x) - index * size)
            yield _hops(self.operator, psi, x, count), count


Rows = Connections | DeviceRows


@jax.jit
def _hops(operator: Any, psi: Any, x: jax.Array, count: jax.Array) -> PaddedHops:
    """Rows from `count` on are padding, and cost little."""
    x = devices.split(x)
    targets, elements = operator.get_conn_padded(x)
    targets = jnp.concatenate([x[:, None], targets.astype(x.dtype)], axis=1)
    elements = jnp.pad(double(elements), ((0, 0), (1, 0)))
    factors = np.random.default_rng(0).integers(2**63, size=x.shape[1])
    keys = (targets.astype(int) * jnp.asarray(factors)).sum(axis=2)
    # An operator may reach one configuration in several ways, which may cancel.
    is_same = keys[:, :, None] == keys[:, None]
    sums = jnp.where(is_same, elements[:, None], 0).sum(axis=2)
    slots, is_live = jnp.arange(keys.shape[1]), jnp.arange(len(x))[:, None] < count
    is_hop = is_live & (slots > 0) & ~(is_same & (slots < slots[:, None])).any(axis=2)
    sizes = jnp.where(is_hop, abs(sums), 0)
    is_hop &= sizes > CANCELLED * abs(elements[:, 1:]).max(axis=1, keepdims=True)
    is_wanted = is_hop | is_live & (slots == 0)
    logs = jnp.where(is_wanted, double(psi.along(targets, is_wanted)), -jnp.inf)
    parts = logs[:, 0], sums[:, 0].real, jnp.where(is_hop, sums, 0), logs
    return jax.tree.map(devices.split, PaddedHops(x, *parts, targets, keys))


@partial(jax.jit, static_argnums=0)
def _mapped(function: Callable, hops: PaddedHops, given: tuple) -> list[jax.Array]:
    return [devices.replicate(array) for array in function(hops, *given)]


@jax.jit
def _local(hops: PaddedHops, with_heaviest: jax.Array) -> list[jax.Array]:
    x, keys = hops.place, hops.keys
    found = hops.own, hops.diagonal + hops.summed(hops.terms)
    heights = hops.near.real.ravel()

    def heaviest() -> tuple[jax.Array, jax.Array]:
        order = jnp.lexsort([-heights, keys.ravel()])
        is_new = jnp.diff(keys.ravel()[order], prepend=keys.min() - 1) != 0
        once = jnp.where(is_new, heights[order], -jnp.inf)
        top = jnp.argsort(-once)[: len(x)]
        return once[top], hops.targets.reshape(len(heights), -1)[order[top]]

    def none() -> tuple[jax.Array, jax.Array]:
        return jnp.full(len(x), -jnp.inf, heights.dtype), x

    top = jax.lax.cond(with_heaviest, heaviest, none)
    return [devices.replicate(array) for array in (*found, *top)]
