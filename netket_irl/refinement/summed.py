"""The same energies for a ``FullSumState``, from the operator's whole matrix."""

from collections.abc import Callable, Iterator
from typing import Any

import netket as nk
import numpy as np
import scipy.sparse

from netket_irl.hermitian import require_hermitian_matrix
from netket_irl.lanczos import plain_lanczos, restarted_lanczos
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of, double
from netket_irl.refinement.bound import TOO_SHORT, Bound
from netket_irl.refinement.projection import PHASE_ROUNDING, SIGNS, UNSETTLED
from netket_irl.refinement.refined import Refined, refined_of
from netket_irl.tangent.full_sum import sparse_matrix

# Between two looks at the clock, Lanczos takes so many products.
PRODUCTS = 60
# A residual of this share of the spectrum's width leaves its square in the energy.
TOLERANCE = 1e-9
# A random part of this length lets the steps leave the network's symmetry sector.
STIRRING = 1e-2
# A configuration whose potential is so many times the largest element is left out. That
# raises the energy by the inverse share, and spares Lanczos its slow convergence.
HIGHEST_WALL = 1e6


class SummedRefinement:
    """Each stage improves what :meth:`result` gives."""

    def __init__(self, state: nk.vqs.FullSumState, operator: Any, seed: int) -> None:
        self._matrix, self._rng = sparse_matrix(operator), np.random.default_rng(seed)
        require_hermitian_matrix(self._matrix)
        states = devices.to_host(state.hilbert.all_states())
        logs = double(amplitudes_of(state).log_psi(states))
        self._psi = np.exp(logs - logs.real.max())
        self._psi /= np.linalg.norm(self._psi)
        image = self._matrix @ self._psi
        energy = float(np.vdot(self._psi, image).real)
        variance = float(np.linalg.norm(image - energy * self._psi) ** 2)
        self._network = nk.stats.Stats(energy, 0.0, variance)
        self._lanczos: Bound | str = TOO_SHORT
        self._fixed_node: Bound | str = TOO_SHORT
        self._n_steps = 0

    def run(self, require_time: Callable[[], None]) -> None:
        """Take Lanczos steps until they end in the ground state, and then project."""
        first = plain_lanczos(self._matrix.dot, self._psi, m=2)
        self._lanczos, self._n_steps = Bound(float(first.values[0]), 0.0, UNSETTLED), 1
        noise = self._rng.normal(size=len(self._psi))
        start = first.vectors[0] + STIRRING * noise / np.linalg.norm(noise)
        require_time()
        for bound, count in _descent(self._matrix, start):
            if bound.energy < self._lanczos.energy or not bound.doubt:
                self._lanczos, self._n_steps = bound, self._n_steps + count
            require_time()
        matrix, guide, has_signs = _with_fixed_nodes(self._matrix, self._psi)
        for bound, _ in _descent(matrix, guide):
            self._fixed_node = bound._replace(doubt=SIGNS) if has_signs else bound
            require_time()

    def result(self) -> Refined:
        """What is known so far."""
        return refined_of(self._network, self._lanczos, self._fixed_node, self._n_steps)


def _descent(matrix: Any, start: np.ndarray) -> Iterator[tuple[Bound, int]]:
    """Ever lower Ritz values, each with the products that it took."""
    while True:
        found = restarted_lanczos(
            matrix.dot, start, tolerance=TOLERANCE, max_products=PRODUCTS
        )
        doubt, start = "" if found.converged else UNSETTLED, found.vectors[0]
        yield Bound(float(found.values[0]), 0.0, doubt), found.n_products
        if found.status != "max_products":
            return


def _with_fixed_nodes(matrix: Any, psi: np.ndarray) -> tuple[Any, np.ndarray, bool]:
    """The matrix that walkers follow, their guide, and whether signs have shaped it."""
    hops = scipy.sparse.coo_array(matrix - scipy.sparse.diags_array(matrix.diagonal()))
    hops.eliminate_zeros()
    (row, column), sizes = hops.coords, abs(psi)
    phases = np.exp(1j * np.angle(psi))
    turns = phases[column] / phases[row]
    is_real = (abs(turns.imag) < PHASE_ROUNDING).all()
    drops_phases = (hops.data == -abs(hops.data)).all() and not is_real
    terms = hops.data * (1 if drops_phases else turns)
    with np.errstate(all="ignore"):
        raised = np.maximum(terms.real, 0) * sizes[column] / sizes[row]
    potential = np.bincount(row, raised, len(psi))
    kept = (sizes > 0) & (potential <= HIGHEST_WALL * abs(hops.data).max(initial=0))
    fixed = scipy.sparse.csr_array((np.minimum(terms.real, 0), hops.coords), hops.shape)
    diagonal = scipy.sparse.diags_array((matrix.diagonal().real + potential)[kept])
    is_free = kept.all() and (abs(terms.imag) < -PHASE_ROUNDING * terms.real).all()
    return fixed[kept][:, kept] + diagonal, sizes[kept], not is_free
