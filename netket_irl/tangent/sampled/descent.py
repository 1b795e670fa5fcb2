"""The linear method in the span of the state and its natural gradient."""

import numpy as np
from netket.utils import timing

from netket_irl.montecarlo.amplitudes import double
from netket_irl.step import StepOptions
from netket_irl.tangent.jacobian import Jacobian
from netket_irl.tangent.metric import LeastSquares
from netket_irl.tangent.network import Network, principal
from netket_irl.tangent.retraction import landings
from netket_irl.tangent.sampled.batch import Batch
from netket_irl.tangent.sampled.history import MIN_SHIFT, History
from netket_irl.tangent.sampled.move import Move, gain_of

# The longest step of a small system, or of one part of a large one, as a Fubini-Study
# distance. Samples say little of states beyond.
MAX_LENGTH = 0.25
# How far the network lands from the linearised state, in lengths of the step: too
# far, what the shift is steered to, and too near to be worth a correction.
MAX_MISS, USUAL_MISS, GOOD_MISS = 0.5, 0.3, 0.05
# One correction does not bring a network back from further than this.
HOPELESS_MISS = 3 * MAX_MISS
# The miss is noisy, so one step may steer the shift by these factors at most.
MIN_STEERING, MAX_STEERING = 0.4, 2.0
# The last trial has a twentieth of the first's length; then fresh samples help more.
N_LENGTHS = 7
# After a failed trial, these scale the length, the shift and the last direction.
SHRINK, RETRY_SHIFT, RETRY_MOMENTUM = 0.6, 4.0, 0.5
# A step ages the run a little even if all is summed, and fully once 3/8 is sampled.
LEAST_AGEING, AGEING_PER_NOISE = 0.25, 2
# A fit that takes in more of the noise leaves too little to tell noise from signal.
MOST_FITTED = 0.6
# Past this the fit interpolates: the samples show a slope along whatever it returns.
ALL_FITTED = 0.9
# A sampled residual of an averaged model counts up to this many times their mean size.
CLIP = 5.0
# Its least shift. With less, the noise in weak directions adds up over a long run.
AVERAGED_SHIFT = 5e-5
# Keeps the Gram matrix positive under diag_shift=0, as a share of its trace.
ROUNDING_SHIFT = 1e-13
# Finite differences that clear the rounding of double and of single precision.
DOUBLE_SPACING, SINGLE_SPACING = 1e-5, 3e-3


class Descent:
    """Finds one direction, and shortens the step along it until it is sound.

    The linearised state cannot follow a large system, whose parts all move at once.
    So a step of the history's `reach` is that of ``reach ** 2`` independent parts.
    """

    def __init__(
        self,
        network: Network,
        batch: Batch,
        jacobian: Jacobian,
        history: History,
        options: StepOptions,
        is_averaged: bool = False,
    ) -> None:
        self._network, self._batch, self._jacobian = network, batch, jacobian
        self._history, self._options = history, options
        self._fit = LeastSquares(jacobian, len(network.theta))
        self._is_averaged = is_averaged
        residuals = _clipped(batch) if is_averaged else batch.residuals
        self._residual = np.sqrt(batch.rows.weights) * residuals

    def best_move(self) -> Move:
        """The first trial that lowers the energy, or else no move."""
        history, batch, fit = self._history, self._batch, self._fit
        ageing = min(1.0, LEAST_AGEING + AGEING_PER_NOISE * batch.noisy_share)
        history.observe(batch.variance, ageing)
        if not 0 < fit.trace < np.inf:
            return Move(self._network.theta)
        guess = np.zeros(len(self._network.theta))
        if len(history.direction):
            guess = history.momentum(self._options.momentum) * history.direction
        longest = MAX_LENGTH * history.reach / history.caution
        self._set_shift()
        by_chance, leverage = fitted_noise(batch, self._jacobian, fit)
        noise, most_reach = self._noise_and_reach(by_chance, leverage)
        share = history.relaxation(noise)
        if self._is_averaged:
            share = history.relaxation_if_averaged(noise, len(batch.local) / len(guess))
        if leverage > ALL_FITTED:
            longest /= self._cooling()
        history.grow_batch(by_chance)
        for _ in range(N_LENGTHS):
            self._set_shift()
            # The samples correct the last direction, and the shift holds them to it.
            direction = guess + fit(self._residual - self._jacobian.apply(guess))
            move, miss = self._advance(direction, share, longest)
            used = move.length / MAX_LENGTH
            if move.gain < 0:
                history.direction = direction
                steering = (miss / max(used, 1) / USUAL_MISS) ** 2
                history.scale_shift(np.clip(steering, MIN_STEERING, MAX_STEERING))
                history.stretch(used, most_reach)
                history.recover()
                return move
            longest = SHRINK * move.length
            if used > 1:
                # A long step fails by its length, which says nothing of its direction.
                longest = max(move.length / 2, MAX_LENGTH)
            else:
                history.scale_shift(RETRY_SHIFT)
                guess = RETRY_MOMENTUM * guess
        history.fail()
        return Move(self._network.theta)

    def _noise_and_reach(
        self, by_chance: float, leverage: float
    ) -> tuple[float, float]:
        """The share of the variance that is fitted noise, and the reach it allows.

        Only what the fit would fail to predict on other samples is noise. That of a
        step must stay within the length of a small system's.
        """
        batch = self._batch
        if batch.is_summed.any() or leverage > MOST_FITTED:
            return by_chance, 1.0
        fitted = self._jacobian.apply(self._fit(self._residual))
        missed = np.linalg.norm(self._residual - fitted) ** 2 / batch.variance
        # Generalised cross-validation.
        noise = by_chance * min(missed / (1 - leverage) ** 2, 1)
        explained = np.linalg.norm(fitted) ** 2 / batch.variance
        n_sites = batch.rows.configurations.shape[1]
        return noise, float(np.fmin(explained / noise, n_sites)) ** 0.5

    def _cooling(self) -> float:
        """Learnt from the last direction, which these samples had no part in."""
        history = self._history
        if len(history.direction):
            last = self._jacobian.apply(history.direction)
            if (norms := np.linalg.norm(last) * self._batch.variance**0.5) > 0:
                history.cool(np.vdot(last, self._residual).real / norms)
        return history.cooling

    def _set_shift(self) -> None:
        """To the history's shift, or the user's plus what failures have added."""
        shift, trace = self._history.shift, self._fit.trace
        if (least := self._options.diag_shift) is None:
            self._fit.set_shift(max(shift, AVERAGED_SHIFT * self._is_averaged) * trace)
        else:
            self._fit.set_shift(least + max(shift - MIN_SHIFT, ROUNDING_SHIFT) * trace)

    @timing.timed(name="trial networks")
    def _advance(
        self, direction: np.ndarray, share: float, longest: float
    ) -> tuple[Move, float]:
        """The linear method along one direction, and how far the network missed it."""
        network, batch, reach = self._network, self._batch, self._history.reach
        tangent = self._jacobian.apply(direction)
        norm = np.linalg.norm(tangent)
        direction, tangent = direction / norm, tangent / norm
        slope = np.vdot(tangent, self._residual).real / reach
        measured = _curvature(network, batch, direction) if slope > 0 else np.nan
        if not np.isfinite(measured):
            return Move(network.theta, np.inf, length=min(longest, MAX_LENGTH)), np.inf
        curvature = self._history.smooth_curvature(measured)
        # One part's problem, times the number of parts.
        bordered = reach**2 * np.array([[0.0, slope], [slope, curvature]])
        solution = self._options.solve(bordered.dot, np.array([1.0, 0.0]))
        own, along = solution.vectors[0]
        # The second entry underflows next to an eigenstate; the ratio does not.
        whole = max(abs(along / own), slope / (curvature + slope))
        length = min(share * whole * reach, longest)

        n_parts = max(length / MAX_LENGTH, 1) ** 2
        change, tangent = -length * direction, -length * tangent
        trials = landings(network, batch.rows, change, tangent, self._fit, n_parts)
        landing = next(trials)
        if GOOD_MISS < landing.miss < HOPELESS_MISS:
            landing = min(landing, next(trials), key=lambda trial: trial.miss)
        if landing.miss > MAX_MISS:
            return Move(network.theta, np.inf, length=length), landing.miss
        gain, gain_error = gain_of(batch, landing.theta, landing.log_psi, n_parts)
        # The shift of the H block whose whole step has this length.
        damping = max(slope * (reach / length - length / reach) - curvature, 0.0)
        move = Move(landing.theta, gain, gain_error, length, damping, solution)
        return move, landing.miss


def _clipped(batch: Batch) -> np.ndarray:
    """A sample beside a node would rule the direction for as long as that is kept."""
    weights, sizes = batch.rows.weights, abs(batch.residuals)
    most = np.where(batch.is_summed, np.inf, CLIP * weights @ sizes)
    kept = batch.residuals / np.maximum(sizes / most, 1)
    return kept - weights @ kept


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
    probe = batch.probe
    is_double = network.rounding <= np.finfo(float).eps
    spacing = DOUBLE_SPACING if is_double else SINGLE_SPACING
    log_psi, local = probe.evaluate(network.theta + spacing * direction)
    change = principal(double(log_psi) - batch.rows.log_psi[probe.rows])
    change = change - probe.weights @ change
    image = local - batch.local[probe.rows] + batch.residuals[probe.rows] * change
    weighted = probe.weights * change
    return float(np.vdot(weighted, image).real / np.vdot(weighted, change).real)
