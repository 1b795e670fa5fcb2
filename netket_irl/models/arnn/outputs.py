"""The networks' outputs in JAX, for each kind of layout, and their fresh weights."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from netket_irl.models.arnn.layout import DenseLayout
from netket_irl.models.arnn.network import OUTPUT_SCALE, activate, hidden_spread
from netket_irl.models.arnn.routing import N_OUTCOMES, OUTPUT_ROWS, RoutedLayout

Layout = DenseLayout | RoutedLayout
Parameters = dict[str, jax.Array]
# From levels and ``(configurations, inputs)`` to ``(configurations, levels, outputs)``.
Outputs = Callable[[Sequence[int], jax.Array], jax.Array]


def layout_from_dict(stored: dict[str, Any]) -> Layout:
    """The layout that its ``to_dict`` described."""
    return (RoutedLayout if "routes" in stored else DenseLayout).from_dict(stored)


@lru_cache(maxsize=8)
def initial_distribution(layout: Layout, n_outputs: int) -> tuple[Any, Any]:
    """Means and spreads of fresh weights, tilted towards the reference determinant."""
    if isinstance(layout, RoutedLayout):
        mean, spread = (x[layout.exists] for x in layout.fresh_distribution)
        return {"experts": mean}, {"experts": spread}
    widths = np.array(layout.widths)
    bias = OUTPUT_SCALE / np.sqrt(widths + 1.0)[:, None] * np.ones(n_outputs)
    hidden = [np.full(c.sum(), hidden_spread(len(c))) for c in layout.connections]
    spreads = {
        "hidden": np.concatenate(hidden),
        "output": bias.repeat(widths, axis=0),
        "bias": bias,
    }
    means = {name: np.zeros(spread.shape) for name, spread in spreads.items()}
    reference = np.array(layout.reading.reference)[layout.levels]
    means["bias"][np.arange(len(bias)), reference] = 1
    return means, spreads


@jax.jit
def drawn_weights(key: jax.Array, means: Any, spreads: Any) -> Parameters:
    """One draw for all arrays, since each draw costs a compilation."""
    flat, unravel = ravel_pytree(spreads)
    noise = unravel(flat * jax.random.normal(key, flat.shape))
    return jax.tree.map(jnp.add, means, noise)


def level_outputs(layout: Layout, weights: Parameters) -> Outputs:
    """The function that these weights compute."""
    if isinstance(layout, DenseLayout):
        return _dense_outputs(layout, weights)
    places = np.flatnonzero(layout.exists).astype(np.int32)
    table = jnp.zeros(layout.exists.size, weights["experts"].dtype)
    table = table.at[places].set(weights["experts"], unique_indices=True)
    return partial(_routed_outputs, layout, table.reshape(layout.exists.shape))


def _dense_outputs(layout: DenseLayout, weights: Parameters) -> Outputs:
    blocks, used, unit = {}, 0, 0
    for index, (level, connected) in enumerate(zip(layout.levels, layout.connections)):
        count, width = int(connected.sum()), connected.shape[1]
        hidden = weights["hidden"][used : used + count]
        if not connected.all():
            places = np.flatnonzero(connected)
            hidden = jnp.zeros(connected.size, hidden.dtype).at[places].set(hidden)
        output = weights["output"][unit : unit + width]
        blocks[level] = hidden.reshape(connected.shape), output, weights["bias"][index]
        used, unit = used + count, unit + width

    def of_level(level: int, inputs: jax.Array) -> jax.Array:
        if level not in blocks:
            return jnp.zeros((len(inputs), weights["bias"].shape[1]))
        hidden, output, bias = blocks[level]
        fields = inputs[:, : len(hidden)].astype(hidden.dtype) @ hidden
        return activate(fields, jnp) @ output + bias

    return lambda levels, inputs: jnp.stack([of_level(i, inputs) for i in levels], 1)


def _routed_outputs(
    layout: RoutedLayout, table: jax.Array, levels: Sequence[int], inputs: jax.Array
) -> jax.Array:
    def descend(_: int, nodes: jax.Array) -> jax.Array:
        asked = jnp.asarray(layout.questions)[nodes.clip(0)]
        answers = jnp.take_along_axis(inputs, asked, axis=1)
        following = jnp.asarray(layout.branches)[nodes.clip(0), answers]
        return jnp.where(nodes < 0, nodes, following)

    # Written with the inputs, so that the nodes are sharded as those are.
    nodes = layout.roots[np.array(levels)] + 0 * inputs[:, :1]
    if layout.depth:
        nodes = jax.lax.fori_loop(0, layout.depth, descend, nodes)
    experts = ~nodes

    # Few inputs can be 1: at most a hole and a particle for each electron.
    n_active = min(1 + 2 * sum(layout.sector.n_particles), inputs.shape[1])
    active = jnp.argsort(-inputs, axis=1, stable=True)[:, :n_active]

    def add(fields: jax.Array, column: jax.Array) -> tuple[jax.Array, None]:
        rows = jnp.asarray(layout.input_rows)[experts, column[:, None]]
        is_on = jnp.take_along_axis(inputs, column[:, None], axis=1) > 0
        return fields + table[jnp.where(is_on, rows, len(table) - 1)], None

    constant = table[jnp.asarray(layout.input_rows[:, 0])[experts]]
    units = activate(jax.lax.scan(add, constant, active.T[1:])[0], jnp)
    first = jnp.asarray(layout.first_rows[1:] - OUTPUT_ROWS)[experts]
    sums = [(table[first + c] * units).sum(axis=-1) for c in range(N_OUTCOMES)]
    return jnp.stack(sums, axis=-1) + table[first + N_OUTCOMES, :N_OUTCOMES]
