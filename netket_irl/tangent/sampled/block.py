"""The linear method in the whole tangent space, with H among the summed rows."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse
from netket.utils import timing

from netket_irl.step import StepOptions
from netket_irl.tangent.bordered import lowest_direction
from netket_irl.tangent.jacobian import GramJacobian
from netket_irl.tangent.metric import Eigenbasis
from netket_irl.tangent.network import Network
from netket_irl.tangent.retraction import landings
from netket_irl.tangent.sampled.batch import Batch
from netket_irl.tangent.sampled.history import History
from netket_irl.tangent.sampled.move import Move, gain_of
from netket_irl.tangent.shifts import ShiftLadder

# From near rounding to where the metric no longer matters.
LADDER = ShiftLadder(least=1e-12, most=1.0, factor=4.0)
# Corrections reuse the old Jacobian, so they soon stop gaining.
MAX_LANDINGS = 3
# The longest change of the state, and how far from it a network may land, in its units.
LONGEST_BLOCK_STEP, MAX_MISS = 0.3, 1.0
# The eigensolver's residual over the gradient: finer than the network can follow.
TOLERANCE = 1e-2
# Each batch has other small rows, so a step goes part of the way. Where its rows say
# nothing it keeps most of the last step, which goes on mending the earlier ones.
RELAXATION, MOMENTUM = 0.7, 0.9
# A smaller imaginary share of a change is rounding, even in single precision.
NO_TURN = 1e-5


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
    """Solves the bordered problem at several shifts, and keeps the best network."""

    def __init__(
        self,
        network: Network,
        batch: Batch,
        jacobian: GramJacobian,
        history: History,
        options: StepOptions,
    ) -> None:
        self._network, self._batch, self._jacobian = network, batch, jacobian
        self._history, self._options = history, options
        self._basis = Eigenbasis(jacobian, jacobian)
        self._excite = RowHamiltonian(batch)

    def best_move(self) -> Move:
        """Each shift that fails halves what is kept of the last step."""
        history, guess = self._history, np.zeros(len(self._network.theta))
        if len(history.origin):
            most = self._options.momentum
            share = MOMENTUM if most is None else min(most, MOMENTUM)
            guess = share * (history.target - history.origin)
        best, history.block_shift, n_products = LADDER.search(
            lambda shift, n_failures: self._trial(shift, guess / 2**n_failures),
            Move(self._network.theta),
            lambda move: move.gain,
            self._basis,
            history.block_shift,
            self._options.diag_shift,
        )
        if best.solution is None:
            return best
        return replace(best, solution=replace(best.solution, n_products=n_products))

    @timing.timed(name="trial networks")
    def _trial(self, shift: float, guess: np.ndarray) -> Move:
        network, batch, basis = self._network, self._batch, self._basis
        excite, carried = self._excite, self._jacobian.apply(guess)
        residual = np.sqrt(batch.rows.weights) * batch.residuals + excite(carried)
        coordinates, solution = lowest_direction(
            basis,
            excite,
            residual,
            self._options,
            shift=shift,
            damping=shift * excite.scale,
            tolerance=TOLERANCE / excite.scale,
            longest=LONGEST_BLOCK_STEP / RELAXATION,
        )
        coordinates *= RELAXATION / self._history.caution
        change = guess + basis.change(coordinates)
        tangent = carried + basis.apply(coordinates)
        fit = partial(basis.fit, shift=shift)
        # A sign flips through zero. A phase must turn, or its amplitude dies there.
        is_real = np.linalg.norm(tangent.imag) <= NO_TURN * np.linalg.norm(tangent)
        trials = landings(
            network, batch.rows, change, tangent, fit, by_amplitudes=bool(is_real)
        )
        best = next(trials)
        for landing in islice(trials, MAX_LANDINGS - 1):
            if not landing.miss < best.miss:
                break
            best = landing
        length = float(np.linalg.norm(tangent))
        if best.miss > MAX_MISS:
            return Move(network.theta, np.inf, solution=solution)
        gain, error = gain_of(batch, best.theta, best.log_psi)
        return Move(best.theta, gain, error, length, shift * excite.scale, solution)
