"""The same energies for a ``FullSumState``, from the operator's whole matrix."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np
import scipy.sparse

from netket_irl.lanczos import plain_lanczos, restarted_lanczos
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of, double
from netket_irl.operators.hermiticity import require_hermitian_matrix
from netket_irl.operators.phases import nudged
from netket_irl.operators.whole_space import sparse_matrix
from netket_irl.refinement.bound import TOO_SHORT, Bound
from netket_irl.refinement.observables import after_lanczos
from netket_irl.refinement.projection import COHERENT, PHASE_ROUNDING, SIGNS, UNSETTLED
from netket_irl.refinement.refined import Observed, Refined, refined_of

# Between two looks at the clock, Lanczos takes so many products.
PRODUCTS = 60
# A residual of this share of the spectrum's width leaves its square in the energy.
TOLERANCE = 1e-9
# A random part of this length lets the steps find a phase that the network lacks.
STIRRING = 1e-2
# An overlap whose terms cancel to this share is 0, in single precision too.
CANCELLED = 1e-5
# A configuration whose potential is so many times the largest element is left out. That
# raises the energy by the inverse share, and spares Lanczos its slow convergence.
HIGHEST_WALL = 1e6


class SummedRefinement:
    """Each stage improves what :meth:`result` gives."""

    def __init__(
        self,
        state: nk.vqs.FullSumState,
        operator: Any,
        seed: int,
        obs: Mapping[str, Any],
    ) -> None:
        self._obs = {name: sparse_matrix(x) for name, x in obs.items()}
        self._matrix, self._rng = sparse_matrix(operator), np.random.default_rng(seed)
        require_hermitian_matrix(self._matrix)
        states = devices.to_host(state.hilbert.all_states())
        self._psi, self._other = (_vector(x, states) for x in (state, nudged(state)))
        image = self._matrix @ self._psi
        energy = float(np.vdot(self._psi, image).real)
        variance = float(np.linalg.norm(image - energy * self._psi) ** 2)
        self._network = nk.stats.Stats(energy, 0.0, variance)
        self._lanczos: Bound | str = TOO_SHORT
        self._fixed_node: Bound | str = TOO_SHORT
        self._n_steps, self._vector = 0, self._psi

    def run(self, require_time: Callable[[], None]) -> None:
        """Take Lanczos steps until they end in the ground state, and then project."""
        first = plain_lanczos(self._matrix.dot, self._psi, m=2)
        self._lanczos, self._n_steps = Bound(float(first.values[0]), 0.0, UNSETTLED), 1
        self._vector = first.vectors[0]
        level, vector, count = self._lowest_in_sector(self._vector, require_time)
        self._lanczos, self._n_steps, self._vector = level, 1 + count, vector
        matrix, guide, has_signs = _with_fixed_nodes(self._matrix, self._psi)
        bound = _lowest(matrix.dot, guide, require_time)[0]
        self._fixed_node = bound._replace(doubt=SIGNS) if has_signs else bound
        if bound.energy < level.energy - CANCELLED * abs(level.energy):
            self._fixed_node = "it left the network's sector"

    def _lowest_in_sector(
        self, start: np.ndarray, require_time: Callable[[], None]
    ) -> tuple[Bound, np.ndarray, int]:
        """Rounding leads out of a sector, so others' levels are lifted in turn."""
        others = np.zeros((0, len(start)))
        lift = 2 * abs(self._matrix).sum(axis=1).max()

        def product(x: np.ndarray) -> np.ndarray:
            return self._matrix @ x + lift * (others.conj() @ x) @ others

        while True:
            noise = self._rng.normal(size=len(start)) * (self._psi != 0)
            stirred = start + STIRRING * noise / np.linalg.norm(noise)
            bound, vector, count = _lowest(product, stirred, require_time)
            for psi in (self._psi, self._other):
                if abs(np.vdot(psi, vector)) > CANCELLED * abs(psi) @ abs(vector):
                    return bound, vector, count
            others = np.vstack([others, vector])

    def result(self) -> Refined:
        """What is known so far."""
        found = refined_of(
            self._network, self._lanczos, self._fixed_node, self._n_steps
        )
        return replace(found, obs={k: self._observed(x) for k, x in self._obs.items()})

    def _observed(self, matrix: Any) -> Observed:
        network, stepped = (
            nk.stats.Stats(float((np.vdot(x, matrix @ x) / np.vdot(x, x)).real), 0.0)
            for x in (self._psi, self._vector)
        )
        if isinstance(self._lanczos, str) or self._lanczos.doubt:
            if not self._n_steps:
                return Observed(network, note=TOO_SHORT)
            return after_lanczos(network, stepped.mean, 0.0)
        return Observed(network, stepped, "in a ground state, by sums", True)


def _vector(state: nk.vqs.VariationalState, states: np.ndarray) -> np.ndarray:
    logs = double(amplitudes_of(state).log_psi(states))
    psi = np.exp(logs - logs.real.max())
    return psi / np.linalg.norm(psi)


def _lowest(
    product: Callable, start: np.ndarray, require_time: Callable[[], None]
) -> tuple[Bound, np.ndarray, int]:
    """The lowest level, its vector, and the products that it took."""
    count = 0
    while True:
        require_time()
        found = restarted_lanczos(
            product, start, tolerance=TOLERANCE, max_products=PRODUCTS
        )
        start, count = found.vectors[0], count + found.n_products
        if found.status != "max_products":
            doubt = "" if found.converged else UNSETTLED
            return Bound(float(found.values[0]), 0.0, doubt), start, count


def _with_fixed_nodes(matrix: Any, psi: np.ndarray) -> tuple[Any, np.ndarray, bool]:
    """The matrix that walkers follow, their guide, and whether signs have shaped it."""
    hops = scipy.sparse.coo_array(matrix - scipy.sparse.diags_array(matrix.diagonal()))
    hops.eliminate_zeros()
    (row, column), sizes = hops.coords, abs(psi)
    phases = np.exp(1j * np.angle(psi))
    turns = phases[column] / phases[row]
    is_real = (abs(turns.imag) < PHASE_ROUNDING).all()
    is_stray = not is_real and abs(sizes @ psi) > COHERENT
    drops_phases = is_stray and (hops.data == -abs(hops.data)).all()
    terms = hops.data * (1 if drops_phases else turns)
    with np.errstate(all="ignore"):
        raised = np.maximum(terms.real, 0) * sizes[column] / sizes[row]
    potential = np.bincount(row, raised, len(psi))
    kept = (sizes > 0) & (potential <= HIGHEST_WALL * abs(hops.data).max(initial=0))
    fixed = scipy.sparse.csr_array((np.minimum(terms.real, 0), hops.coords), hops.shape)
    diagonal = scipy.sparse.diags_array((matrix.diagonal().real + potential)[kept])
    is_free = kept.all() and (abs(terms.imag) < -PHASE_ROUNDING * terms.real).all()
    return fixed[kept][:, kept] + diagonal, sizes[kept], not is_free
