"""Compiled derivatives of ``log psi`` by the flat parameters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double
from netket_irl.step import Mode, PyTree
from netket_irl.tangent.network import Model


@partial(jax.jit, static_argnums=(0, 1))
def gradients(
    model: Model, mode: Mode, parameters: PyTree, rest: PyTree, x: jax.Array
) -> jax.Array:
    """For each configuration one row, or two in the complex mode; 0 if not finite."""

    def flatten(gradient: jax.Array) -> jax.Array:
        if mode != "holomorphic" and jnp.iscomplexobj(gradient):
            gradient = jnp.stack([gradient.real, -gradient.imag], axis=-1)
        return gradient.reshape(-1)

    def rows(one: jax.Array) -> jax.Array:
        value, back = jax.vjp(lambda p: model(p, rest, one[None])[0], parameters)

        def row(seed: jax.Array) -> jax.Array:
            return jnp.concatenate([flatten(g) for g in jax.tree.leaves(back(seed))])

        if mode == "complex":
            return jax.vmap(row)(jnp.array([1, -1j], value.dtype))
        return row(jnp.ones_like(value))[None]

    slopes = jax.vmap(rows)(x)
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


@partial(jax.jit, static_argnums=(0, 1, 5))
def all_gradients(
    model: Model,
    mode: Mode,
    parameters: PyTree,
    rest: PyTree,
    blocks: jax.Array,
    is_single: bool,
) -> jax.Array:
    """From `blocks` by device, block and row, in single or in double precision."""

    def of_block(x: jax.Array) -> jax.Array:
        slopes = gradients(model, mode, parameters, rest, x)
        single = np.complex64 if jnp.iscomplexobj(slopes) else np.float32
        return slopes.astype(single) if is_single else double(slopes)

    slopes = jax.vmap(partial(jax.lax.map, of_block))(devices.split(blocks))
    return devices.split(slopes.reshape(-1, *slopes.shape[3:]))


@partial(jax.jit, static_argnums=0)
def push(
    model: Model, theta: jax.Array, rest: PyTree, x: jax.Array, change: jax.Array
) -> jax.Array:
    """``O @ change`` on each configuration."""

    def log_psi(flat: jax.Array) -> jax.Array:
        return model(model.unflatten(flat), rest, devices.split(x))

    return devices.replicate(jax.jvp(log_psi, (theta,), (change,))[1])


@partial(jax.jit, static_argnums=0)
def pull(
    model: Model, theta: jax.Array, rest: PyTree, x: jax.Array, factors: jax.Array
) -> jax.Array:
    """``Re(O^dagger factors)``."""

    def overlap(flat: jax.Array) -> jax.Array:
        return jnp.vdot(
            factors, model(model.unflatten(flat), rest, devices.split(x))
        ).real

    return devices.replicate(jax.grad(overlap)(theta))
