"""The metric ``S = J^dagger J``, through the smaller of the two Gram matrices."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from netket.utils import timing

from netket_irl.tangent import arrays
from netket_irl.tangent.jacobian import Jacobian, StoredJacobian
from netket_irl.tangent.network import as_real

# Without a stored Jacobian. Stopping early regularises, as the shift does.
CG_ITERATIONS, CG_TOLERANCE = 100, 1e-4
# A failed factorisation is costly, so the next try takes a far larger shift.
RETRY_FACTOR = 100
# Shares of the trace below which a row, and an eigenvalue, are lost in rounding.
NEGLIGIBLE_ROW, NEGLIGIBLE_EIGENVALUE = 1e-18, 1e-15


class LeastSquares:
    """Minimises ``|J v - y|^2 + shift |v|^2``, for many ``y`` at each shift.

    Attributes:
        trace: The trace of ``S``; an estimate if the Jacobian is not stored.
    """

    @timing.timed(name="metric")
    def __init__(self, jacobian: Jacobian, n_parameters: int) -> None:
        self._jacobian = jacobian
        self._size = n_parameters
        self._shift = 0.0
        self._solve = None
        if isinstance(jacobian, StoredJacobian):
            self._gram = arrays.gram(jacobian.matrix, jacobian.is_wide)
            self.trace = float(self._gram.trace().real)
        else:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], n_parameters)
            self.trace = float(np.linalg.norm(jacobian.apply(signs)) ** 2)

    @timing.timed(name="metric")
    def set_shift(self, shift: float) -> None:
        """Factor the Gram matrix, at a larger shift if rounding demands one."""
        if shift == self._shift:
            return
        self._shift, self._solve = shift, None
        if not isinstance(self._jacobian, StoredJacobian):
            return
        while self._solve is None and 0 < shift < np.inf:
            self._solve = arrays.solver(self._gram, shift)
            shift *= RETRY_FACTOR

    @timing.timed(name="linear solves")
    def __call__(self, values: np.ndarray) -> np.ndarray:
        jacobian = self._jacobian
        if not isinstance(jacobian, StoredJacobian):
            return self._iterate(jacobian.adjoint(values))
        if self._solve is None:
            return np.zeros(self._size)
        rows = jacobian.to_rows(values)
        if jacobian.is_wide:
            return as_real(jacobian.adjoint_times(self._solve(rows)))
        return as_real(self._solve(jacobian.adjoint_times(rows)))

    def _iterate(self, gradient: np.ndarray) -> np.ndarray:
        def shifted(v: np.ndarray) -> np.ndarray:
            return self._jacobian.adjoint(self._jacobian.apply(v)) + self._shift * v

        metric = scipy.sparse.linalg.LinearOperator(
            (self._size,) * 2, shifted, dtype=float
        )
        return scipy.sparse.linalg.cg(
            metric, gradient, rtol=CG_TOLERANCE, maxiter=CG_ITERATIONS
        )[0]


class Eigenbasis:
    """Real coordinates on the parameters that are orthonormal and make ``S`` diagonal.

    Directions that do not change the state are left out.

    Args:
        jacobian: The Jacobian of the whole state.
        stored: The same Jacobian, or that of a part of the rows. A part gives an
            approximate metric, and if wide, spans only some of the directions.

    Attributes:
        values: The eigenvalue of ``S`` for each coordinate.
        trace: The trace of ``S``.
    """

    @timing.timed(name="metric")
    def __init__(self, jacobian: Jacobian, stored: StoredJacobian) -> None:
        self._jacobian, self._stored = jacobian, stored
        gram = arrays.gram(stored.matrix, stored.is_wide)
        self.trace = float(np.nan_to_num(gram.trace().real, posinf=0.0))
        self._size, self._live = len(gram), np.ones(len(gram), bool)
        if isinstance(gram, np.ndarray):
            # Rows of negligible weight, and idle parameters, need no eigenvector.
            self._live = gram.diagonal().real > NEGLIGIBLE_ROW * (self.trace or np.inf)
            values, vectors = np.linalg.eigh(gram[np.ix_(self._live, self._live)])
            keep = values > NEGLIGIBLE_EIGENVALUE * self.trace
            values, self._vectors = values[keep], np.ascontiguousarray(vectors[:, keep])
        else:
            # Other shapes would compile again, so all vectors stay.
            values, self._vectors = jnp.linalg.eigh(gram)
            values = np.asarray(values)
        self._kept = values > NEGLIGIBLE_EIGENVALUE * (self.trace or np.inf)
        self._roots = np.sqrt(values[self._kept])
        self.values = np.repeat(values[self._kept], 2 if gram.dtype.kind == "c" else 1)
        # Then the eigenvectors are states, and a product needs no Jacobian.
        self._is_direct = stored.is_wide and stored is jacobian

    def change(self, coordinates: np.ndarray) -> np.ndarray:
        """The change in the flat parameters."""
        vector = self._stored.to_columns(coordinates)
        if self._stored.is_wide:
            return as_real(
                self._stored.adjoint_times(self._expand(vector / self._roots))
            )
        return as_real(self._expand(vector))

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        """The change in the state, as :meth:`Jacobian.apply` gives it."""
        if not self._is_direct:
            return self._jacobian.apply(self.change(coordinates))
        vector = self._stored.to_columns(coordinates)
        return self._stored.from_rows(self._expand(vector * self._roots))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """The transpose of :meth:`apply`."""
        if self._is_direct:
            return as_real(self._project(self._stored.to_rows(values)) * self._roots)
        vector = self._stored.to_columns(self._jacobian.adjoint(values))
        if self._stored.is_wide:
            return as_real(self._project(self._stored.times(vector)) / self._roots)
        return as_real(self._project(vector))

    def fit(self, values: np.ndarray, shift: float) -> np.ndarray:
        """The change in the flat parameters that comes nearest to one in the state."""
        return self.change(self.adjoint(values) / (self.values + shift))

    def _expand(self, coefficients: np.ndarray) -> np.ndarray:
        vector = np.zeros(self._size, self._vectors.dtype)
        padded = np.zeros(len(self._kept), vector.dtype)
        padded[self._kept] = coefficients
        vector[self._live] = arrays.times(self._vectors, padded)
        return vector

    def _project(self, vector: np.ndarray) -> np.ndarray:
        return arrays.times(self._vectors, vector[self._live], True)[self._kept]
