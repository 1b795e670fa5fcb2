"""From the linearised state ``psi (1 + f)`` back to the network."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from netket_irl.montecarlo.amplitudes import double
from netket_irl.tangent.jacobian import Rows
from netket_irl.tangent.network import Network, principal

# A logarithm cannot reach zero, so one step asks no amplitude to shrink by more.
SMALLEST_RATIO = 0.3


@dataclass(frozen=True)
class Landing:
    """Parameters near the linearised state.

    Attributes:
        theta: The flat parameters.
        log_psi: Their log amplitudes on the rows.
        miss: The distance from the linearised state, over the length of the step.
    """

    theta: np.ndarray
    log_psi: np.ndarray
    miss: float


def landings(
    network: Network,
    rows: Rows,
    change: np.ndarray,
    tangent: np.ndarray,
    fit: Callable[[np.ndarray], np.ndarray],
    by_amplitudes: bool = False,
) -> Iterator[Landing]:
    """The network at ``theta + change``, then after each Gauss-Newton correction.

    The corrections reuse the Jacobian of the old parameters. They aim at
    ``log(1 + f)``, so an amplitude that must change sign turns its phase instead of
    fading away.

    Args:
        network: The model at the old parameters.
        rows: Where the state is known.
        change: The linear method's change in the parameters.
        tangent: ``J change``.
        fit: Solves ``J v = y`` in the least-squares sense.
        by_amplitudes: Aim at ``1 + f`` itself. That suits small amplitudes which
            change by many times their size, as those of a determinant can.
    """
    live = rows.weights > 0
    weights = rows.weights[live]
    roots = np.sqrt(weights)
    slope = tangent[live] / roots
    goal = np.log(np.maximum(abs(1 + slope), SMALLEST_RATIO))
    if rows.log_psi.dtype.kind == "c":
        goal = goal + 1j * np.angle(1 + slope)
    linear = roots + tangent[live]
    length = np.linalg.norm(tangent)
    theta = network.theta + change
    while True:
        log_psi = network.log_psi(theta, rows.configurations)
        moved = double(log_psi[live]) - rows.log_psi[live]
        actual = roots * np.exp(moved - np.max(moved.real + np.log(roots)))
        actual /= np.linalg.norm(actual)
        miss = np.linalg.norm(linear - np.vdot(actual, linear) * actual) / length
        yield Landing(theta, log_psi, float(np.nan_to_num(miss, nan=np.inf)))
        if by_amplitudes:
            values = np.zeros(len(live), np.result_type(linear, actual))
            values[live] = np.nan_to_num(linear - actual / np.vdot(roots, actual))
            theta = theta + fit(values)
            continue
        error = goal - moved
        error[~np.isfinite(error)] = 0
        error = _centred(error, weights)
        values = np.zeros(len(live), error.dtype)
        values[live] = roots * (error - weights @ error)
        theta = theta + fit(values)


def _centred(logarithms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With their mean phase taken out, and each phase between -pi and pi."""
    if logarithms.dtype.kind != "c":
        return logarithms
    return principal(logarithms - 1j * np.angle(weights @ np.exp(1j * logarithms.imag)))
