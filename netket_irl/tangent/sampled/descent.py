"""The linear method in the span of the state and its natural gradient."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from netket.utils import timing

from netket_irl.montecarlo.amplitudes import double
from netket_irl.step import StepOptions
from netket_irl.tangent.jacobian import Jacobian
from netket_irl.tangent.metric import LeastSquares
from netket_irl.tangent.network import SPACING_POWER, Network, principal
from netket_irl.tangent.penalty import Penalty
from netket_irl.tangent.retraction import Landing, landings
from netket_irl.tangent.sampled import average
from netket_irl.tangent.sampled.annealing import Annealing
from netket_irl.tangent.sampled.batch import ROUNDING, Batch
from netket_irl.tangent.sampled.move import Move, judged
from netket_irl.tangent.sampled.pace import MIN_SHIFT, Pace

# The longest step of a small system, or of one part of a large one, as a Fubini-Study
# distance. Samples say little of states beyond.
MAX_LENGTH = 0.25
# How far the network may land from the linearised state, in lengths of the step.
MAX_MISS = 0.5
# Each trial halves the last. After so many, fresh samples help more.
N_LENGTHS = 6
# A fit that takes in more of the noise leaves too little to tell noise from signal.
MOST_FITTED = 0.6
# Past this the fit interpolates: the samples show a slope along whatever it returns.
ALL_FITTED = 0.9


class Found(NamedTuple):
    """A move, the pace after it, and the share of the variance fitted by chance."""

    move: Move
    pace: Pace
    by_chance: float = 0.0


class Descent:
    r"""Finds one direction, and shortens the step along it until it is sound.

    With the centred Jacobian :math:`J` and the residuals :math:`r = (H - E)\psi` on the
    rows, the last direction :math:`d'`, the momentum :math:`m` and the shift
    :math:`s`,

    .. math::
        d = m d' + (J^\dagger J + s)^{-1} J^\dagger (r - m J d'), \qquad
        \theta \to \theta - \min(a\,\ell, L)\, d / \|J d\| .

    Here :math:`\ell` is the length to the lowest state in the span of :math:`\psi` and
    :math:`J d`. :class:`.Annealing` gives :math:`m` and the share :math:`a`, and
    :class:`.Pace` gives :math:`s` and the longest step :math:`L`.

    The linearised state cannot follow a large system, whose parts all move at once.
    So a step of the pace's `reach` is that of ``reach ** 2`` independent parts.
    """

    def __init__(
        self,
        network: Network,
        batch: Batch,
        penalty: Penalty,
        jacobian: Jacobian,
        options: StepOptions,
        is_averaged: bool = False,
    ) -> None:
        self._network, self._batch, self._jacobian = network, batch, jacobian
        self._penalty, self._options = penalty, options
        self._fit = LeastSquares(jacobian, len(network.theta))
        self._is_averaged = is_averaged
        residuals, roots = batch.residuals, penalty.roots
        if is_averaged:
            residuals = average.clipped(residuals, batch.rows.weights, batch.is_summed)
        self._own_residual = roots * residuals
        self._residual = self._own_residual + penalty.excite(roots)

    def search(self, pace: Pace, annealing: Annealing) -> Found:
        """The first trial that lowers the energy, or else no move."""
        fit, theta = self._fit, self._network.theta
        if not 0 < fit.trace < np.inf:
            return Found(Move(theta), pace)
        guess = np.zeros(len(theta))
        if len(pace.direction):
            guess = annealing.momentum(self._options.momentum) * pace.direction
        self._set_shift(pace.shift)
        by_chance, leverage = fitted_noise(self._batch, self._jacobian, fit)
        noise, most_reach = self._noise_and_reach(by_chance, leverage)
        share = annealing.share(noise)
        if self._is_averaged:
            rows_per_parameter = len(self._residual) / len(theta)
            share = average.averaged_share(annealing, noise, rows_per_parameter)
        longest = MAX_LENGTH * pace.reach
        if leverage > ALL_FITTED:
            pace = self._cooled(pace)
            longest /= pace.cooling
        for _ in range(N_LENGTHS):
            self._set_shift(pace.shift)
            direction = guess + fit(self._residual - self._jacobian.apply(guess))
            move, miss, pace = self._advance(pace, direction, share, longest)
            used = move.length / MAX_LENGTH
            if move.merit < 0:
                pace = pace.steered(miss / max(used, 1)).stretched(used, most_reach)
                return Found(move, pace._replace(direction=direction), by_chance)
            longest = move.length / 2
            # A long step fails by its length, which says nothing of its direction.
            if used > 1:
                longest = max(longest, MAX_LENGTH)
            else:
                pace, guess = pace.shifted(4), guess / 2
        return Found(Move(theta), pace.failed(), by_chance)

    def _cooled(self, pace: Pace) -> Pace:
        """Learnt from the last direction, which these samples had no part in."""
        if not len(pace.direction):
            return pace
        last = self._jacobian.apply(pace.direction)
        norms = np.linalg.norm(last) * self._batch.variance**0.5
        return (
            pace.cooled(np.vdot(last, self._residual).real / norms) if norms else pace
        )

    def _noise_and_reach(
        self, by_chance: float, leverage: float
    ) -> tuple[float, float]:
        """The share of the variance that is fitted noise, and the reach it allows.

        Only what the fit would fail to predict on other samples is noise. That of a
        step must stay within the length of a small system's.
        """
        batch, residual = self._batch, self._own_residual
        if batch.is_summed.any() or leverage > MOST_FITTED:
            return by_chance, 1.0
        fitted = self._jacobian.apply(self._fit(residual))
        missed = np.linalg.norm(residual - fitted) ** 2 / batch.variance
        # Generalised cross-validation.
        noise = by_chance * min(missed / (1 - leverage) ** 2, 1)
        explained = np.linalg.norm(fitted) ** 2 / batch.variance
        n_sites = batch.rows.configurations.shape[1]
        return noise, float(np.fmin(explained / noise, n_sites)) ** 0.5

    def _set_shift(self, shift: float) -> None:
        """To the pace's, or the user's plus what failures have added."""
        trace = self._fit.trace
        if (least := self._options.diag_shift) is None:
            floor = average.AVERAGED_SHIFT * self._is_averaged
            self._fit.set_shift(max(shift, floor) * trace)
        else:
            self._fit.set_shift(least + max(shift - MIN_SHIFT, ROUNDING) * trace)

    @timing.timed(name="trial networks")
    def _advance(
        self, pace: Pace, direction: np.ndarray, share: float, longest: float
    ) -> tuple[Move, float, Pace]:
        """The linear method along one direction, and how far the network missed it."""
        network, batch, reach = self._network, self._batch, pace.reach
        tangent = self._jacobian.apply(direction)
        norm = np.linalg.norm(tangent)
        direction, tangent = direction / norm, tangent / norm
        slope = np.vdot(tangent, self._residual).real / reach
        measured = _curvature(network, batch, direction) if slope > 0 else np.nan
        measured = abs(measured + np.vdot(tangent, self._penalty.excite(tangent)).real)
        if not np.isfinite(measured):
            refused = Move(network.theta, np.inf, length=min(longest, MAX_LENGTH))
            return refused, np.inf, pace
        pace = pace.with_curvature(measured)
        # Too low a value is the dangerous error.
        curvature = max(measured, pace.curvature)
        # One part's problem, times the number of parts.
        bordered = reach**2 * np.array([[0.0, slope], [slope, curvature]])
        solution = self._options.solve(bordered.dot, np.array([1.0, 0.0]))
        own, along = solution.vectors[0]
        # The second entry underflows next to an eigenstate; the ratio does not.
        whole = max(abs(along / own), slope / (curvature + slope))
        length = min(share * whole * reach, longest)

        change, tangent = -length * direction, -length * tangent
        trials = landings(network, batch.rows, change, tangent, self._fit)
        landing = corrected(trials)
        if landing.miss > MAX_MISS:
            return Move(network.theta, np.inf, length=length), landing.miss, pace
        # The shift of the H block whose whole step has this length.
        damping = max(slope * (reach / length - length / reach) - curvature, 0.0)
        move = judged(batch, self._penalty, landing.theta, landing.log_psi)
        move = move._replace(length=length, damping=damping, solution=solution)
        return move, landing.miss, pace


def corrected(trials: Iterator[Landing]) -> Landing:
    """The nearer of the linear step's landing and its first correction."""
    return min(next(trials), next(trials), key=lambda trial: trial.miss)


def fitted_noise(
    batch: Batch, jacobian: Jacobian, fit: LeastSquares
) -> tuple[float, float]:
    """The share of the variance that the fit explains by chance, and its leverage.

    Random signs destroy the signal in the residuals and keep their noise. With the
    fit as a matrix ``P`` on the rows, these estimate the mean eigenvalues of ``P^2``
    and of ``P``.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(batch.local))
    scrambled = signs * ~batch.is_summed * np.sqrt(batch.rows.weights) * batch.residuals
    fitted = jacobian.apply(fit(scrambled)) / batch.variance**0.5
    leverage = np.vdot(scrambled, fitted).real / batch.variance**0.5
    return float(np.linalg.norm(fitted) ** 2), float(leverage)


def _curvature(network: Network, batch: Batch, direction: np.ndarray) -> float:
    """``<f* (dE_loc + (E_loc - E) f)> / <|f|^2>`` for ``f = d log psi``, on the probe.

    A finite difference costs one plain pass of the model, and suits any operator.
    """
    probe, spacing = batch.probe, network.rounding**SPACING_POWER
    log_psi, local = probe.evaluate(network.theta + spacing * direction)
    change = principal(double(log_psi) - batch.rows.log_psi[probe.rows])
    change = change - probe.weights @ change
    image = local - batch.local[probe.rows] + batch.residuals[probe.rows] * change
    weighted = probe.weights * change
    return float(np.vdot(weighted, image).real / np.vdot(weighted, change).real)
