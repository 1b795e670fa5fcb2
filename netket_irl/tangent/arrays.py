"""Large matrices, which stay in NumPy or on their devices. Vectors come and go."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double


def times(matrix: Any, vector: np.ndarray, is_adjoint: bool = False) -> np.ndarray:
    """The matrix, or its conjugate transpose, times a vector in its own precision."""
    product = _product if isinstance(matrix, np.ndarray) else _product_on_devices
    vector = vector.astype(matrix.dtype, copy=False)
    return double(np.asarray(product(matrix, vector, is_adjoint)))


def _product(matrix: Any, vector: Any, is_adjoint: bool) -> Any:
    return (vector.conj() @ matrix).conj() if is_adjoint else matrix @ vector


@partial(jax.jit, static_argnums=2)
def _product_on_devices(matrix: Any, vector: Any, is_adjoint: bool) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return devices.replicate(_product(matrix, vector, is_adjoint))


def gram(matrix: Any, is_wide: bool) -> Any:
    """At least the lower triangle of ``M M^dagger`` or else of ``M^dagger M``."""
    if not isinstance(matrix, np.ndarray):
        return _gram_on_devices(matrix, is_wide)
    if matrix.dtype.kind == "c":
        return scipy.linalg.blas.zherk(1.0, matrix.T, trans=2 if is_wide else 0).T
    return double(matrix @ matrix.T if is_wide else matrix.T @ matrix)


@partial(jax.jit, static_argnums=1)
def _gram_on_devices(matrix: jax.Array, is_wide: bool) -> jax.Array:
    if is_wide:
        # Trade rows for columns first, or each device would gather the whole matrix.
        spare = -matrix.shape[1] % devices.device_count()
        matrix = devices.split(jnp.pad(matrix, ((0, 0), (0, spare))), axis=1)
    else:
        matrix = matrix.conj().T
    # A GPU then rounds single precision to 11 bits, but sums in full. That is the Gram
    # matrix of a Jacobian which differs by far less than the least shift hides.
    product = jnp.matmul(matrix, matrix.conj().T, precision="tensorfloat32")
    return devices.replicate(double(product))


def solver(matrix: Any, shift: float) -> Any:
    """From a vector to ``(matrix + shift)^-1`` times it, if that is positive."""
    if not isinstance(matrix, np.ndarray):
        lower, is_positive = _cholesky(matrix, shift)
        return (lambda y: np.asarray(_solved(lower, y))) if is_positive else None
    shifted = np.array(matrix, order="F")
    shifted[np.diag_indices_from(shifted)] += shift
    try:
        factor = scipy.linalg.cho_factor(shifted, True, True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return partial(scipy.linalg.cho_solve, factor, check_finite=False)


@jax.jit
def _cholesky(matrix: jax.Array, shift: float) -> tuple[jax.Array, jax.Array]:
    shifted = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    factor = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)
    return factor, jnp.isfinite(factor.diagonal()).all()


@jax.jit
def _solved(factor: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((factor, True), vector)
