"""The linear method with exact sums over every configuration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import jax.numpy as jnp
import netket as nk
import numpy as np
import scipy.sparse
from netket.utils import timing

from netket_irl.errors import InputError
from netket_irl.lanczos import LanczosResult
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double
from netket_irl.montecarlo.thinning import thin
from netket_irl.operators.hermiticity import require_hermitian_matrix
from netket_irl.operators.whole_space import sparse_matrix
from netket_irl.step import Memory, Mode, Proposal, Step, StepOptions, StepReport
from netket_irl.tangent.bordered import MAX_LANDINGS, RELAXATION, lowest_direction
from netket_irl.tangent.jacobian import (
    ImplicitJacobian,
    ModeCache,
    Rows,
    StoredJacobian,
    make_jacobian,
    storable_rows,
)
from netket_irl.tangent.metric import Eigenbasis
from netket_irl.tangent.network import Network
from netket_irl.tangent.penalty import (
    LowerStates,
    lifts,
    overlap_details,
    require_trained,
)
from netket_irl.tangent.printed import printed_change
from netket_irl.tangent.retraction import landings
from netket_irl.tangent.shifts import FIRST_SHIFT, search_shifts

# Diagonalising a Gram matrix costs its size cubed, which is seconds at this size.
MAX_EIGENBASIS = 4096
# Centring leaves nothing of a single row.
MIN_EIGENBASIS = 2
# The farthest that a network may land from the linear state. One that lands anywhere
# can lower the energy by collapsing onto a single configuration, which it never leaves.
MAX_DISTANCE = 0.2
# A step up to this length is taken whole.
SHORT_LENGTH = 0.003
# An eigenstate's spread in energy over the spectrum's; the error is its square.
CONVERGED_SPREAD = 1e-6


@dataclass(frozen=True)
class _Evaluated:
    """Parameters and their normalised state.

    The energy omits the mean diagonal. It and the residual include any penalty.
    """

    theta: np.ndarray
    log_psi: np.ndarray
    psi: np.ndarray
    energy: float
    residual: np.ndarray

    @property
    def spread(self) -> float:
        return float(np.linalg.norm(self.residual))


@dataclass(frozen=True)
class _Trial:
    """The best network found at one damping."""

    point: _Evaluated
    damping: float = 0.0
    solution: LanczosResult | None = None


class FullSumStep(Step):
    """Solves the bordered eigenproblem, and keeps the damping with the lowest energy.

    The energy, with any penalty on lower states, never rises. A state that has
    converged is left alone.
    """

    name = "full_sum"

    def __init__(
        self,
        hamiltonian: Any,
        state: nk.vqs.VariationalState,
        options: StepOptions,
        orthogonal_to: Sequence[nk.vqs.VariationalState] = (),
    ) -> None:
        matrix = sparse_matrix(hamiltonian)
        require_hermitian_matrix(matrix)
        self._dtype = matrix.dtype
        size = matrix.shape[0]
        # Without the constant, small differences in energy survive rounding.
        self._offset = float(double(matrix.diagonal()).real.mean())
        self._matrix = matrix - self._offset * scipy.sparse.eye_array(size)
        self._width = float(np.linalg.norm(self._matrix.data) / size**0.5)
        self._tolerance = CONVERGED_SPREAD * self._width
        self._states = devices.to_host(state.hilbert.all_states())
        self._options = options
        self._mode_of = ModeCache()
        self._shift = FIRST_SHIFT
        logs = LowerStates(orthogonal_to).log_values(self._states)
        self._lower = np.reshape([_unit(x) for x in logs], logs.shape)
        self._lifts = np.zeros(len(logs))
        self._levels = np.array([self._own(x)[0] for x in self._lower])
        require_trained(self._levels)

    def options_used(self, state: nk.vqs.VariationalState) -> set[str]:
        return {"mode", "chunk_size_bwd", "frozen"}

    def memory(self) -> Memory:
        return {"relative_shift": np.array(self._shift)}

    def restore(self, memory: Memory) -> None:
        self._shift = float(memory["relative_shift"])

    # A trial may overflow. It is then not finite, and loses.
    @np.errstate(all="ignore")
    def propose(self, state: nk.vqs.VariationalState) -> Proposal:
        network = Network(state, self._options)
        with timing.timed_scope("energy"):
            log_psi = network.log_psi(network.theta, self._states)
            energy, spread, overlaps = self._own(_unit(log_psi))
            self._lifts = lifts(self._levels, energy, overlaps, self._width)
            start = self._point(network.theta, log_psi)
        if not np.isfinite(start.energy):
            raise InputError(
                "The model's amplitudes are not finite, or all zero. Check the model "
                "and its initial parameters."
            )
        best, n_products = _Trial(start), 0
        if start.spread > self._tolerance:
            weights = abs(start.psi) ** 2
            rows = Rows(self._states, weights, start.log_psi, len(weights))
            mode = self._mode_of(network, rows, self._options.mode)
            is_printed = self._options.equations == "printed"
            take = self._printed if is_printed else self._search
            best, n_products = take(network, rows, mode, start)

        solution, energy = best.solution, self._offset + energy
        after, spread_after, left = self._own(best.point.psi)
        # Each lower state passes on an error of its own.
        spreads = best.point.spread, spread_after / (1 + len(left))
        is_level = max(spreads) <= self._tolerance and left.sum() < CONVERGED_SPREAD
        report = StepReport(
            energy=self._offset + after,
            energy_error=0.0,
            ritz_value=self._offset
            + start.energy
            + (solution.values[0] if solution else 0.0),
            damping=best.damping,
            residual=solution.residuals[0] if solution else 0.0,
            n_products=n_products,
            accepted=best.point.energy < start.energy,
            converged=bool(is_level),
            details=overlap_details(self._lifts @ overlaps, overlaps, 0 * overlaps),
        )
        mean = np.asarray(energy, np.result_type(self._dtype, start.log_psi.dtype))
        stats = nk.stats.Stats(
            jnp.asarray(mean), 0.0, jnp.asarray(np.float64(spread**2))
        )
        return Proposal(stats, network.parameters(best.point.theta), report)

    def _point(self, theta: np.ndarray, log_psi: np.ndarray) -> _Evaluated:
        psi = _unit(log_psi)
        image = self._times(psi)
        energy = float(np.nan_to_num(np.vdot(psi, image).real, nan=np.inf))
        energy = energy if np.isfinite(psi).all() else np.inf
        return _Evaluated(theta, log_psi, psi, energy, image - energy * psi)

    def _own(self, psi: np.ndarray) -> tuple[float, float, np.ndarray]:
        """The energy and its spread without the penalty, and the squared overlaps."""
        image = self._matrix_times(psi)
        energy = float(np.vdot(psi, image).real)
        spread = float(np.linalg.norm(image - energy * psi))
        return energy, spread, abs(self._lower.conj() @ psi) ** 2

    def _times(self, vector: np.ndarray) -> np.ndarray:
        image = self._matrix_times(vector)
        if not len(self._lower):
            return image
        return image + self._lifts * (self._lower.conj() @ vector) @ self._lower

    def _matrix_times(self, vector: np.ndarray) -> np.ndarray:
        if vector.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            # SciPy would copy the matrix into a complex one.
            return self._matrix @ vector.real + 1j * (self._matrix @ vector.imag)
        return self._matrix @ vector

    def _search(
        self, network: Network, rows: Rows, mode: Mode, start: _Evaluated
    ) -> tuple[_Trial, int]:
        basis = _eigenbasis(network, rows, mode)
        best, self._shift, n_products = search_shifts(
            lambda shift, _: self._trial(network, rows, start, basis, shift),
            _Trial(start),
            lambda trial: trial.point.energy,
            basis,
            self._shift,
            self._options.diag_shift,
        )
        return best, n_products

    @timing.timed(name="trial networks")
    def _trial(
        self,
        network: Network,
        rows: Rows,
        start: _Evaluated,
        basis: Eigenbasis,
        shift: float,
    ) -> _Trial:
        """The linear method at one shift, in coordinates where the metric is 1."""
        phase = np.exp(1j * start.log_psi.imag) if np.iscomplexobj(start.psi) else 1.0
        back = np.conj(phase)

        def excite(vector: np.ndarray) -> np.ndarray:
            return self._times(vector) - start.energy * vector

        # Idle directions are put at the residual's own energy, which scales with H.
        unit = start.residual / start.spread
        scale = abs(np.vdot(unit, excite(unit))) + start.spread
        coordinates, solution = lowest_direction(
            basis,
            lambda change: back * excite(phase * change),
            back * start.residual,
            self._options,
            shift=shift,
            damping=shift * scale,
            scale=max(scale, self._width),
        )
        if solution is None:
            return _Trial(start)
        if np.linalg.norm(solution.vectors[0, 1:]) > SHORT_LENGTH:
            coordinates *= RELAXATION
        tangent = basis.apply(coordinates)
        best = None
        for landing in islice(
            landings(
                network,
                rows,
                basis.change(coordinates),
                tangent,
                partial(basis.fit, shift=shift),
            ),
            MAX_LANDINGS,
        ):
            if landing.miss * np.linalg.norm(tangent) > MAX_DISTANCE:
                break
            point = self._point(landing.theta, landing.log_psi)
            if best is not None and not point.energy < best.energy:
                break
            best = point
        return _Trial(best or start, shift * scale, solution)

    def _printed(
        self, network: Network, rows: Rows, mode: Mode, start: _Evaluated
    ) -> tuple[_Trial, int]:
        residuals = np.where(rows.weights > 0, start.residual / start.psi, 0)
        jacobian = make_jacobian(network, rows, mode)
        change, solution = printed_change(
            jacobian, residuals, len(start.theta), self._options
        )
        theta = start.theta + change
        point = self._point(theta, network.log_psi(theta, self._states))
        point = point if np.isfinite(point.energy) else start
        return _Trial(point, 0.0, solution), solution.n_products


def _unit(log_psi: np.ndarray) -> np.ndarray:
    psi = np.exp(double(log_psi) - log_psi.real.max())
    return psi / np.linalg.norm(psi)


def _eigenbasis(network: Network, rows: Rows, mode: Mode) -> Eigenbasis:
    """The exact metric if it fits, else that of as many rows as do."""
    size = max(storable_rows(network, mode, MAX_EIGENBASIS), MIN_EIGENBASIS)
    if rows.capacity <= size:
        stored = StoredJacobian.of(network, rows, mode)
        return Eigenbasis(stored, stored)
    picked, weights = thin(rows.weights, size)
    part = replace(
        rows,
        configurations=rows.configurations[picked],
        weights=weights,
        log_psi=rows.log_psi[picked],
        capacity=size,
    )
    return Eigenbasis(
        ImplicitJacobian(network, rows), StoredJacobian.of(network, part, mode)
    )
