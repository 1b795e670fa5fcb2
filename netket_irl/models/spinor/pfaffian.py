"""The logarithm of a Pfaffian, in JAX."""

import jax
import jax.numpy as jnp


@jax.custom_jvp
def log_pfaffian(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Its sign and the log of its size, as ``slogdet`` gives a determinant's."""
    places = jnp.arange(len(matrix))

    def eliminate(a: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        best = jnp.argmax(jnp.where(places > j, abs(a[j]), -1))
        order = places.at[j + 1].set(best).at[best].set(j + 1)
        a = a[order][:, order]
        pivot = a[j, j + 1]
        change = jnp.outer(a[j + 1], a[j] / jnp.where(pivot == 0, 1, pivot))
        return a + change - change.T, jnp.where(best == j + 1, pivot, -pivot)

    pivots = jax.lax.scan(eliminate, matrix, places[::2])[1]
    return jnp.sign(pivots).prod(), jnp.log(abs(pivots)).sum()


@log_pfaffian.defjvp
def _slope(primals: tuple, tangents: tuple) -> tuple:
    (matrix,), (change,) = primals, tangents
    sign, log = log_pfaffian(matrix)
    slope = (jnp.linalg.inv(matrix).T * change).sum() / 2
    return (sign, log), (sign * (slope - slope.real), slope.real)
