"""The linear method in the whole tangent space, with H among the summed rows."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse
from netket.utils import timing

from netket_irl.step import StepOptions
from netket_irl.tangent.bordered import MAX_LANDINGS, RELAXATION, lowest_direction
from netket_irl.tangent.jacobian import StoredJacobian
from netket_irl.tangent.metric import Eigenbasis
from netket_irl.tangent.network import Network
from netket_irl.tangent.penalty import Penalty
from netket_irl.tangent.retraction import landings
from netket_irl.tangent.sampled.batch import Batch
from netket_irl.tangent.sampled.move import Move, judged
from netket_irl.tangent.shifts import FIRST_SHIFT, search_shifts

# Each batch has other small rows. Where they say nothing, a step keeps most of the
# last one, which goes on mending the earlier rows.
BLOCK_MOMENTUM = 0.9


class BlockPace(NamedTuple):
    """The shift of the metric where the H block is solved, in units of its trace."""

    block_shift: float = FIRST_SHIFT


class RowHamiltonian:
    """``H - E`` on changes of the state, as :meth:`Jacobian.apply` gives them.

    Among the summed rows it is whole. Any other row stands for many that are not
    there, so it keeps its diagonal only.

    Attributes:
        scale: A typical excitation energy.
    """

    def __init__(self, batch: Batch) -> None:
        links, size = batch.links, len(batch.local)
        assert links is not None
        row_at = np.full(len(links.configurations), -1)
        row_at[links.own] = np.arange(size)
        row, column = links.row, row_at[links.column]
        is_summed = np.append(batch.is_summed & (batch.rows.weights > 0), False)
        own = row == column
        gaps = np.bincount(row[own], links.element[own].real, size) - batch.energy
        kept = is_summed[row] & is_summed[column] & ~own
        phases = np.exp(1j * batch.rows.log_psi.imag)
        row, column = row[kept], column[kept]
        values = phases[row].conj() * links.element[kept] * phases[column]
        if batch.local.dtype.kind != "c":
            values = values.real
        seen = scipy.sparse.csr_array((values, (row, column)), (size, size))
        # A drawn element may be missing from one of its two rows.
        mirror = seen.conj().T
        self._coupling = (seen + mirror - mirror.multiply(seen != 0)).tocsr()
        errors = batch.rows.weights * abs(batch.residuals) ** 2
        self.scale = float(errors @ abs(gaps) / errors.sum() + batch.variance**0.5)
        lone = np.maximum(gaps, self.scale / 2)
        self._diagonal = np.where(is_summed[:-1], gaps, lone)

    def __call__(self, change: np.ndarray) -> np.ndarray:
        return self._coupling @ change + self._diagonal * change


class BlockSearch:
    """The full sum's solve on the rows of a peaked state, with momentum."""

    def __init__(
        self,
        network: Network,
        batch: Batch,
        hamiltonian: RowHamiltonian,
        penalty: Penalty,
        jacobian: StoredJacobian,
        options: StepOptions,
    ) -> None:
        self._network, self._batch, self._jacobian = network, batch, jacobian
        self._hamiltonian, self._penalty, self._options = hamiltonian, penalty, options
        self._basis = Eigenbasis(jacobian, jacobian)

    def search(
        self, pace: BlockPace, last_change: np.ndarray
    ) -> tuple[Move, BlockPace]:
        """Each shift that fails halves what is kept of the last step."""
        theta, most = self._network.theta, self._options.momentum
        share = BLOCK_MOMENTUM if most is None else min(most, BLOCK_MOMENTUM)
        guess = share * last_change if len(last_change) else np.zeros(len(theta))
        best, shift, n_products = search_shifts(
            lambda shift, failures: self._trial(shift, guess / 2**failures),
            Move(theta),
            lambda move: move.merit,
            self._basis,
            pace.block_shift,
            self._options.diag_shift,
        )
        if best.solution is not None:
            best = best._replace(solution=replace(best.solution, n_products=n_products))
        return best, BlockPace(shift)

    def _excite(self, change: np.ndarray) -> np.ndarray:
        return self._hamiltonian(change) + self._penalty.excite(change)

    @timing.timed(name="trial networks")
    def _trial(self, shift: float, guess: np.ndarray) -> Move:
        network, batch, basis = self._network, self._batch, self._basis
        penalty, scale = self._penalty, self._hamiltonian.scale
        carried = self._jacobian.apply(guess)
        residual = penalty.roots * batch.residuals + penalty.excite(penalty.roots)
        coordinates, solution = lowest_direction(
            basis,
            self._excite,
            residual + self._excite(carried),
            self._options,
            shift=shift,
            damping=shift * scale,
            scale=scale,
        )
        coordinates *= RELAXATION
        change = guess + basis.change(coordinates)
        tangent = carried + basis.apply(coordinates)
        length = float(np.linalg.norm(tangent))
        fit = partial(basis.fit, shift=shift)
        # A sign flips through zero. A phase must turn, or its amplitude dies there.
        is_real = np.linalg.norm(tangent.imag) <= network.rounding**0.5 * length
        trials = landings(
            network, batch.rows, change, tangent, fit, by_amplitudes=bool(is_real)
        )
        best = next(trials)
        for landing in islice(trials, MAX_LANDINGS - 1):
            if not landing.miss < best.miss:
                break
            best = landing
        # It would have been nearer to the linear state without the step.
        if best.miss > 1:
            return Move(network.theta, np.inf, solution=solution)
        move = judged(batch, penalty, best.theta, best.log_psi)
        return move._replace(length=length, damping=shift * scale, solution=solution)
