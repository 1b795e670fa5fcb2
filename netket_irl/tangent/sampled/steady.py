"""The sampled step for a determinant whose few, tied weights all samples inform."""

import numpy as np

from netket_irl.step import StepOptions
from netket_irl.tangent.jacobian import Jacobian
from netket_irl.tangent.metric import LeastSquares
from netket_irl.tangent.network import Network
from netket_irl.tangent.sampled.batch import Batch
from netket_irl.tangent.sampled.descent import curvature_along
from netket_irl.tangent.sampled.history import History
from netket_irl.tangent.sampled.move import Move, gain_of

# Near a determinant's nodes the local energies diverge. For the direction, they are cut
# at this many mean deviations from their median.
CLIP = 5.0
# The metric's shift, and what is added for each unit of its trace.
SHIFT, TRACE_SHIFT = 1e-3, 1e-6
MOMENTUM = 0.8
# The share of the linear method's step that is taken. It has halved at this age.
SHARE, HALVING_AGE = 1.0, 150.0
# The longest step, as a Fubini-Study distance and in the parameters.
MAX_LENGTH, MAX_CHANGE = 0.2, 0.5
# Parameters weigh in their average by this power of their step's number, so that it
# spans about the last fifth of the run.
AVERAGE_POWER = 8


def steady_move(
    network: Network,
    batch: Batch,
    jacobian: Jacobian,
    history: History,
    options: StepOptions,
) -> Move:
    """The linear method along the natural gradient, at a fixed shift and with no trial.

    Whether one step gains is lost in the noise, and rules that steer by it wander.
    """
    history.observe(batch.variance, 1.0)
    fit = LeastSquares(jacobian, len(network.theta))
    if not 0 < fit.trace < np.inf:
        return Move(network.theta)
    shift = SHIFT if options.diag_shift is None else options.diag_shift
    fit.set_shift(shift + TRACE_SHIFT * fit.trace)
    residual, guess = _clipped(batch), np.zeros(len(network.theta))
    if len(history.direction):
        most = MOMENTUM if options.momentum is None else options.momentum
        guess = history.momentum(most) * history.direction
    history.direction = guess + fit(residual - jacobian.apply(guess))

    tangent = jacobian.apply(history.direction)
    norm = np.linalg.norm(tangent)
    direction, slope = history.direction / norm, np.vdot(tangent, residual).real / norm
    measured = curvature_along(network, batch, direction) if slope > 0 else np.nan
    if not np.isfinite(measured):
        history.fail()
        return Move(network.theta)
    history.smooth_curvature(measured)
    curvature = history.curvature
    bordered = np.array([[0.0, slope], [slope, curvature]])
    solution = options.solve(bordered.dot, np.array([1.0, 0.0]))
    own, along = solution.vectors[0]
    whole = max(abs(along / own), slope / (curvature + slope))
    share = SHARE / (1 + history.age / HALVING_AGE)
    length = min(share * whole, MAX_LENGTH, MAX_CHANGE / np.linalg.norm(direction))
    length /= history.caution

    theta = network.theta - length * direction
    log_psi = network.log_psi(theta, batch.rows.configurations)
    gain, gain_error = gain_of(batch, theta, log_psi)
    if not np.isfinite(gain):
        history.fail()
        return Move(network.theta)
    history.recover()
    history.add_to_average(theta, AVERAGE_POWER)
    damping = max(slope * (1 / length - length) - curvature, 0.0)
    return Move(theta, gain, gain_error, length, damping, solution)


def _clipped(batch: Batch) -> np.ndarray:
    """The residuals, with the weights' roots."""
    weights, local = batch.rows.weights, batch.residuals
    order = np.argsort(local.real)
    offsets = local - local.real[order[np.searchsorted(np.cumsum(weights[order]), 0.5)]]
    bound = CLIP * weights @ abs(offsets)
    # Where the weight is exact, a large value is no accident.
    is_cut = (abs(offsets) > bound) & ~batch.is_summed
    offsets[is_cut] *= bound / abs(offsets[is_cut])
    return np.sqrt(weights) * (offsets - weights @ offsets)
