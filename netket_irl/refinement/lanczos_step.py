"""The lowest state in the span of ``psi`` and ``H psi``, from sampled moments."""

import numpy as np

from netket_irl.lanczos import restarted_lanczos
from netket_irl.montecarlo.moments import Moments
from netket_irl.refinement.bound import Bound

# The step needs a variance of so many of its standard errors.
RESOLVED = 3.0
# A spread of this share of a row's sum is the rounding of single precision.
ROUNDING = 1e-5


def lanczos_bound(moments: Moments) -> Bound | str:
    """The energy after the step, or why there is none."""
    variance, error = moments.variance()
    is_eigenstate = variance + error <= (ROUNDING * moments.reach) ** 2
    if not (is_eigenstate or variance > RESOLVED * error):
        return "the variance is still lost in its noise; raise max_time"

    def stepped(energy: float, variance: float, third: float) -> tuple[float, float]:
        gain = 0.0 if is_eigenstate else _gain(variance, third)
        return energy - gain, gain

    values, errors = moments.estimate(stepped)
    if not np.isfinite(errors).all():
        return "a few samples outweigh all others; raise max_time"
    return Bound(float(values[0]), float(errors[0]), "one step", float(errors[1]))


def _gain(variance: float, third: float) -> float:
    if not (variance > 0 and np.isfinite(third)):
        return np.nan
    matrix = np.array([[0, variance**0.5], [variance**0.5, third / variance]])
    return -float(restarted_lanczos(matrix.dot, np.array([1.0, 0])).values[0])
