"""A trial of new parameters, judged on a batch."""

from typing import NamedTuple

import numpy as np

from netket_irl.lanczos import LanczosResult
from netket_irl.montecarlo.amplitudes import double
from netket_irl.tangent.penalty import Penalty
from netket_irl.tangent.sampled.batch import Batch


class Move(NamedTuple):
    """New parameters, the change in energy that they bring, and how they were found."""

    theta: np.ndarray
    gain: float = 0.0
    gain_error: float = 0.0
    penalty_rise: float = 0.0
    length: float = 0.0
    damping: float = 0.0
    solution: LanczosResult | None = None

    @property
    def merit(self) -> float:
        """The change in what is minimised."""
        return self.gain + self.penalty_rise


def judged(
    batch: Batch, penalty: Penalty, theta: np.ndarray, log_psi: np.ndarray
) -> Move:
    """The move to `theta`, whose log amplitudes on the rows are `log_psi`."""
    rise = penalty.rise(double(log_psi) - batch.rows.log_psi)
    return Move(theta, *gain_of(batch, theta, log_psi), rise)


def gain_of(
    batch: Batch, theta: np.ndarray, log_psi: np.ndarray
) -> tuple[float, float]:
    """The energy at `theta` less the present one, and the error of that estimate.

    With the new state as ``psi (1 + u)`` and ``<u> = 0``, the difference is
    ``(2 Re <u* (E_loc - E)> + <u* (H - E) u>) / (1 + <|u|^2>)``. Unlike plain
    reweighting, this has no noise of first order in ``u`` at an eigenstate.
    """
    weights, residuals, probe = batch.rows.weights, batch.residuals, batch.probe
    moved = np.where(weights > 0, double(log_psi) - batch.rows.log_psi, -np.inf)
    ratio = np.exp(moved - moved.real[np.argmax(weights)])
    ratio /= weights @ ratio
    change = ratio - 1
    norm = weights @ abs(change) ** 2
    if norm == 0:
        return 0.0, 0.0
    first = 2 * (change.conj() * residuals).real

    picked = probe.rows
    local = probe.evaluate(theta)[1] - weights @ batch.local
    image = np.where(ratio[picked] == 0, 0, ratio[picked] * local) - residuals[picked]
    second = (change[picked].conj() * image).real
    second *= norm / (probe.weights @ abs(change[picked]) ** 2)

    gain = weights @ first + probe.weights @ second
    variance = _variance(first, weights) / batch.n_samples
    variance += _variance(second, probe.weights) / len(picked)
    return float(gain / (1 + norm)), float(variance**0.5 / (1 + norm))


def _variance(values: np.ndarray, weights: np.ndarray) -> float:
    return weights @ (values - weights @ values) ** 2
