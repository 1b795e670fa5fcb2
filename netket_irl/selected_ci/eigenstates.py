"""The lowest state on a set, optionally of one spin or above given states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.lanczos import LanczosResult, restarted_lanczos

Solver = Callable[..., LanczosResult]
Map = Callable[[np.ndarray], np.ndarray]
# A projected unit vector shorter than this is rounding.
VANISHING = 1e-11
# A lower state with less than this on a set has nothing there to be avoided.
FAINT = 1e-3
# Updates of the energy in the scaled solver. It needs about five.
MAX_UPDATES = 40
# The least that the scaling adds to the diagonal, in units of the matrix's scale.
# Less would let the reference determinant widen the spectrum again.
SCALING_FLOOR = 0.3
# Each update's Lanczos run aims at the square of the residual so far, as Newton's
# method would, but at no more than these: absolute, and relative to that residual.
LOOSEST_AIM, LEAST_GAIN = 1e-3, 0.03
# It need not aim below this part of the tolerance, which allows for the scaling.
FINEST_AIM = 0.1
# A search for a lower state ends once its residual is this part of its value. Only a
# start with a still smaller share of such a state could have missed it.
SURE = 0.01
# Levels this close, in units of the matrix's scale, cannot be put in order.
ROUNDING = 1e-12


class AnyState(Protocol):
    """A state that can be read on basis states."""

    def on(self, keys: np.ndarray) -> np.ndarray:
        """The coefficients of these basis states."""


class SparseState(NamedTuple):
    """A vector on sorted basis states, and zero elsewhere."""

    keys: np.ndarray
    vector: np.ndarray

    def on(self, keys: np.ndarray) -> np.ndarray:
        """The coefficients of other basis states."""
        position, present = determinants.find(self.keys, keys)
        return self.vector[position] * present


@dataclass(frozen=True)
class Constraints:
    """What a state must obey beyond its sector.

    Attributes:
        total_spin: ``2 S``, if it is pinned.
        lower_states: States of the same sector to stay orthogonal to.
        within: A narrower sector, for a pinned irrep that the sector itself lacks.
    """

    total_spin: int | None = None
    lower_states: Sequence[AnyState] = ()
    within: Sector | None = None

    def __bool__(self) -> bool:
        return self.total_spin is not None or bool(self.lower_states or self.within)


class Projector:
    """Projects on the vectors that obey the constraints.

    With a pinned spin, the set must hold every spin arrangement of its members.

    Attributes:
        lower: The lower states on the set, as orthonormal rows.
    """

    def __init__(
        self, constraints: Constraints, sector: Sector, keys: np.ndarray
    ) -> None:
        self.is_identity = not constraints
        self._kept = constraints.within.contains(keys) if constraints.within else 1.0
        self._unwanted: list[float] = []
        if (twice := constraints.total_spin) is not None:
            self._spin = SetMatrix.spin_squared(sector, keys)
            alpha, beta = determinants.to_strings(keys)
            highest = int(np.bitwise_count(alpha ^ beta).max())
            stride = 4 if sector.spin_parity else 2
            lowest = abs(sector.n_particles[0] - sector.n_particles[1])
            self._wanted = twice * (twice + 2) / 4
            self._unwanted = [
                other * (other + 2) / 4
                for other in range(highest, lowest - 1, -1)
                if other != twice and (other - twice) % stride == 0
            ]
        self.lower = np.zeros((0, len(keys)))
        for state in constraints.lower_states:
            vector = self(self(state.on(keys)))
            if (length := np.linalg.norm(vector)) > FAINT:
                self.lower = np.vstack([self.lower, vector / length])

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if self.is_identity:
            return vector
        vector = vector * self._kept
        for value in self._unwanted:
            image = self._spin @ vector + (self._spin.offset - value) * vector
            vector = image / (self._wanted - value)
        return vector - (self.lower @ vector) @ self.lower


class RitzPair(NamedTuple):
    """A Ritz value, from the matrix's offset, with its unit vector and its cost."""

    value: float
    vector: np.ndarray
    residual: float
    n_products: int
    converged: bool


def lowest_state(
    matrix: SetMatrix, start: np.ndarray, project: Projector, solve: Solver
) -> RitzPair:
    """Run Lanczos from `start`, which must not vanish under the projector."""
    start = project(start)
    shift = matrix.quotient(start)
    found = solve(partial(_shifted, matrix, project, shift), start)
    return RitzPair(
        shift + float(found.values[0]),
        found.vectors[0],
        float(found.residuals[0]),
        found.n_products,
        found.converged,
    )


def lowest_state_scaled(
    matrix: SetMatrix, start: np.ndarray, project: Projector, *, tolerance: float
) -> RitzPair:
    """The lowest state, to a residual of `tolerance`, however it was started.

    :func:`nearest_state` may end on a higher level. By Sylvester's law of inertia,
    ``D (H - E) D`` then has a negative eigenvalue, which Lanczos finds from a random
    start. Its vector lies below ``E``, and the descent goes on from there.
    """
    pair = nearest_state(matrix, start, project, tolerance=tolerance)
    # Its own for each root: a lower one may be all of this level that a start held.
    random = np.random.default_rng([len(start), len(project.lower)])
    while pair.converged:
        lower, n_products = _vector_below(matrix, project, pair, tolerance, random)
        n_products += pair.n_products
        if lower is None:
            return pair._replace(n_products=n_products)
        pair = nearest_state(matrix, lower, project, tolerance=tolerance)
        pair = pair._replace(n_products=pair.n_products + n_products)
    return pair


def nearest_state(
    matrix: SetMatrix, start: np.ndarray, project: Projector, *, tolerance: float
) -> RitzPair:
    """An eigenstate below `start`, in a few times fewer products than Lanczos on H.

    Core excitations widen the spectrum and slow Lanczos down. ``D (H - E) D``, with
    ``D`` about the inverse root of the diagonal, is narrow, and its lowest vector is
    the ground state once ``E`` is right. Updating ``E`` converges quadratically. While
    ``E`` is above other levels too, that vector may have any of their symmetries.
    """
    vector = project(start)
    n_products = 0
    for _ in range(MAX_UPDATES):
        vector = vector / np.linalg.norm(vector)
        image = project(matrix @ vector)
        value = float(vector @ image)
        residual = float(np.linalg.norm(image - value * vector))
        if converged := residual <= tolerance * matrix.scale:
            break
        scaling, product = _scaled(matrix, project, value)
        relative = residual / matrix.scale
        aim = min(LOOSEST_AIM, LEAST_GAIN * relative, relative**2)
        aim = max(aim, FINEST_AIM * tolerance)
        found = restarted_lanczos(product, vector / scaling, tolerance=aim)
        n_products += found.n_products + 1
        improved = project(scaling * found.vectors[0])
        if found.status == "not_finite" or np.linalg.norm(improved) < VANISHING:
            break
        vector = improved
    vector = vector / np.linalg.norm(vector)
    return RitzPair(value, vector, residual, n_products, converged)


def _shifted(
    matrix: SetMatrix, project: Map, value: float, vector: np.ndarray
) -> np.ndarray:
    """The product with ``H - value``."""
    kept = project(vector)
    # What the projector removes sits above the value, where it is never chosen.
    return project(matrix @ kept - value * kept) + matrix.scale * (vector - kept)


def _scaled(matrix: SetMatrix, project: Map, value: float) -> tuple[np.ndarray, Map]:
    """``D``, and the product with ``D (H - value) D``."""
    scaling = (matrix.diagonal + max(-value, SCALING_FLOOR * matrix.scale)) ** -0.5
    return scaling, lambda x: scaling * _shifted(matrix, project, value, scaling * x)


def _vector_below(
    matrix: SetMatrix,
    project: Projector,
    pair: RitzPair,
    tolerance: float,
    random: np.random.Generator,
) -> tuple[np.ndarray | None, int]:
    """One that undercuts the pair by more than its tolerance, and the products."""

    def outside(vector: np.ndarray) -> np.ndarray:
        vector = project(vector)
        return vector - (pair.vector @ vector) * pair.vector

    level = pair.value - max(tolerance, ROUNDING) * matrix.scale
    scaling, product = _scaled(matrix, outside, level)
    start, aim, n_products = random.standard_normal(len(scaling)), LOOSEST_AIM, 0
    while True:
        found = restarted_lanczos(product, start, tolerance=aim)
        start, n_products = found.vectors[0], n_products + found.n_products
        if found.values[0] < 0:
            return outside(scaling * start), n_products
        if not (found.residuals[0] > SURE * found.values[0] and aim > tolerance):
            return None, n_products
        aim *= LEAST_GAIN
