"""A model as a function of only those parameters that are not frozen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from netket_irl.montecarlo import devices
from netket_irl.step import Frozen, PyTree

# The collection of variables that holds a `Held`.
HELD = "netket_irl held"


class Held(NamedTuple):
    """All parameters, and for each leaf with free entries their flat places in it."""

    parameters: PyTree
    places: dict[int, Any]


def split(parameters: PyTree, frozen: Frozen) -> tuple[dict[int, np.ndarray], Held]:
    """The free entries, by the number of their leaf, and what completes them."""
    leaves = jax.tree.leaves(parameters)
    places = {i: np.flatnonzero(~x) for i, x in enumerate(frozen) if not x.all()}
    free = {i: devices.to_host(leaves[i]).ravel()[own] for i, own in places.items()}
    return free, Held(parameters, places)


@jax.jit
def merged(free: dict[int, jax.Array], held: Held) -> PyTree:
    """The inverse of :func:`split`."""
    leaves, structure = jax.tree.flatten(held.parameters)
    for index, values in free.items():
        leaf = leaves[index]
        if values.size < leaf.size:
            values = leaf.ravel().at[held.places[index]].set(values)
        leaves[index] = devices.replicate(values.reshape(leaf.shape))
    return jax.tree.unflatten(structure, leaves)


@dataclass(frozen=True)
class OfFreeParameters:
    """An apply function whose ``params`` are the free entries, beside a `HELD`."""

    apply: Callable

    def __call__(self, variables: dict[str, Any], x: jax.Array) -> jax.Array:
        others = dict(variables)
        parameters = merged(others.pop("params"), others.pop(HELD))
        return self.apply({"params": parameters, **others}, x)
