"""From sampled matrices to poles and weights, with their noise and their biases."""

from functools import partial
from typing import NamedTuple

import numpy as np

from netket_irl.montecarlo.amplitudes import double
from netket_irl.montecarlo.sums import jackknife
from netket_irl.spectra.dressed import Values
from netket_irl.spectra.peaks import Peaks, joined

# Neighbouring chains or walkers make a group.
N_GROUPS = 16
# Relative to the metric's largest value: what single precision leaves of a zero.
ROUNDING = 1e-10
# Noise splits a degenerate level: by up to these parts of its width and of the range.
SPLIT, SAME = 0.1, 1e-5
# A weight is no noise if it has so many errors, or this share of its label's.
SIGNIFICANT, LARGE = 2.5, 0.02
# What a dressing lacks gives these errors: of a pole for its excess over the distance
# to the next, and of a weight for that over the square.
FALL_DOUBT, MIXING = 0.75, 1.5
# A line stands apart from all poles with this part of its weight.
RIVAL = 0.1
# Of a function f, g = H f and e = E_loc f: f f, f g, g g, e f and e g.
N_MATRICES, TINY = 5, 1e-100
# Walkers with fixed signs show about this part of the state's bias.
SHOWN = 0.5


class MatrixSums:
    """The metric, H and its square among each label's combinations, for each group."""

    def __init__(self, combinations: np.ndarray) -> None:
        self._combinations = combinations
        self.groups = np.zeros((N_GROUPS, 1))

    @property
    def count(self) -> int:
        """The samples so far."""
        return int(self.groups[:, 0].real.sum())

    @property
    def energy(self) -> tuple[float, float]:
        """The mean local energy, and its variance."""
        _, mean, square = self.groups[:, :3].sum(axis=0).real / self.count
        return mean, square - mean**2

    def add(self, values: Values) -> None:
        """Take in a batch, in one step that Ctrl-C cannot split."""
        size, sums = self._combinations.shape[1], []
        plain, moved = (x[..., :size] @ self._combinations for x in values[:2])
        plain, moved, local = map(double, (plain, moved, values.local))
        for own in np.array_split(np.arange(len(local)), N_GROUPS):
            f, g, energies = plain[:, own], moved[:, own], local[own]
            e = f * energies[:, None]
            pairs = (f, f), (f, g), (g, g), (e, f), (e, g)
            matrices = [a.conj().mT @ b for a, b in pairs]
            numbers = len(own), energies.real.sum(), np.vdot(energies, energies).real
            sums.append(
                np.r_[numbers, values.totals[own].sum(axis=0), np.ravel(matrices)]
            )
        self.groups = self.groups + sums

    def of_label(self, label: int) -> np.ndarray:
        """``[group, sum]``, as :func:`_solved` takes their total."""
        numbers, matrices = np.split(self.groups, [3 + len(self)], axis=1)
        matrices = matrices.reshape(N_GROUPS, N_MATRICES, len(self), -1)[:, :, label]
        return np.c_[numbers[:, [0, 1, 2, 3 + label]], matrices.reshape(N_GROUPS, -1)]

    def live_labels(self) -> np.ndarray:
        """Those with more weight than rounding leaves beside the elastic line."""
        size = self._combinations.shape[2]
        metrics = (
            self.groups[:, 3 + len(self) :].sum(0).reshape(-1, size, size)[: len(self)]
        )
        weights = np.array([without_state(x)[0][0, 0].real for x in metrics])
        return np.flatnonzero(weights > ROUNDING * metrics[:, 1, 1].real.max())

    def __len__(self) -> int:
        return len(self._combinations)


def without_state(metric: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """The matrices, for functions made orthogonal to function 0, which then goes."""
    turn = np.eye(len(metric), dtype=metric.dtype)[:, 1:]
    turn[0] = -metric[0, 1:] / (metric[0, 0] or 1)
    return [turn.conj().T @ x @ turn for x in (metric, *others)]


def whitening(metric: np.ndarray, rounding: float = ROUNDING) -> np.ndarray:
    """Orthonormal combinations, as columns, of all that is more than rounding."""
    values, vectors = np.linalg.eigh(metric)
    kept = values > rounding * max(values[-1], 0)
    return vectors[:, kept] / values[kept] ** 0.5


def _solved(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of :class:`_Ritz`, and the probe's first two moments.

    H is not symmetrised. Its eigenvalues then have no noise where a function is an
    eigenstate, and for walkers err only as the product of the errors on both sides.
    """
    _, energy, square, total = (sums[:4] / sums[0]).real
    size = round(((len(sums) - 4) / N_MATRICES) ** 0.5)
    matrices = without_state(*(sums[4:] / sums[0]).reshape(-1, size, size))
    metric, h = matrices[:2]
    unit = np.where(metric.diagonal().real > 0, abs(metric.diagonal()) ** 0.5, 1)
    white = whitening(metric / np.outer(unit, unit)) / unit[:, None]
    levels, vectors = np.linalg.eig(white.conj().T @ h @ white)
    start = white.conj().T @ metric[:, 0]
    weights = (start.conj() @ vectors) * np.linalg.solve(vectors, start)
    vectors = white @ vectors
    means = [(vectors.conj() * (x @ vectors)).sum(axis=0) for x in matrices[2:]]
    variance = means[0] - abs(levels) ** 2
    excesses = variance - square + energy**2, variance + levels * means[1] - means[2]
    scale = total / metric[0, 0] if total else 1
    moments = np.array([metric[0, 0], h[0, 0] - energy * metric[0, 0]])
    rows = levels - energy, scale * weights, variance, *excesses
    return np.real(rows), np.real(scale * moments)


class _Ritz(NamedTuple):
    """Of each eigenvector. Its `variance` has two measures of what its dressing lacks.

    Attributes:
        excess: Less that of the network, which the chains have on both sides.
        mixed_excess: Less its covariance with the network's local energy, since
            walkers have the ground state on one side.
    """

    pole: np.ndarray
    weight: np.ndarray
    variance: np.ndarray
    excess: np.ndarray
    mixed_excess: np.ndarray


def _gathered(centres: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Each centre gets the weights nearest to it, and the rest from the heaviest."""
    rows = _solved(sums)[0]
    distances = abs(rows[0, :, None] - centres)
    own = rows[1, :, None] * (distances.argmin(axis=1)[:, None] == range(len(centres)))
    rows = rows[:, np.where(own.max(0) > 0, own.argmax(0), distances.argmin(0))]
    rows[1] = own.sum(axis=0)
    return rows


def estimated(
    own: MatrixSums, mixed: MatrixSums | None, is_exact: bool
) -> tuple[list[Peaks], np.ndarray]:
    """The peaks and direct moments, from the chains' sums and any walkers'."""
    peaks, moments = [joined([])] * len(own), np.zeros((2, len(own)))
    for label in own.live_labels():
        groups = [x.of_label(label) for x in (own, mixed) if x is not None]
        peaks[label] = _peaks(groups, is_exact)
        direct = [_solved(x.sum(axis=0))[1] for x in groups]
        moments[:, label] = _extrapolated(*direct) if is_exact else direct[0]
    return peaks, moments


def _extrapolated(own: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """To the ground state on both sides, from none and from one."""
    return mixed * np.clip(mixed / np.where(own, own, 1), 0.5, 2)


def _peaks(groups: list[np.ndarray], is_exact: bool) -> Peaks:
    rows = _solved(groups[is_exact].sum(axis=0))[0]
    poles, _, variances = rows[:3, np.argsort(rows[0])]
    least = SPLIT * abs(np.minimum(variances[1:], variances[:-1])) ** 0.5
    centres = poles[np.append(True, np.diff(poles) > least + SAME * np.ptp(poles))]
    found = [jackknife(x, partial(_gathered, centres)) for x in groups]
    (own, own_error), (mixed, mixed_error) = (
        [_Ritz(*rows) for rows in found[k]] for k in (0, -1)
    )
    main, noise = (mixed, mixed_error) if is_exact else (own, own_error)
    # What a dressing lacks lies about as high as the probe's next Lanczos vectors.
    apart, heavy = abs(main.pole[:, None] - main.pole), main.weight.clip(0)
    reach = apart**4 @ heavy / (apart**3 @ heavy + TINY)
    reach = np.maximum(reach, 2 * abs(main.variance) ** 0.5) + TINY
    changes = abs(np.subtract(mixed[:2], own[:2]))
    weights, excess = own.weight, own.excess
    biases = changes / SHOWN
    if is_exact:
        weights, excess = _extrapolated(own.weight, mixed.weight), mixed.mixed_excess
        noise = noise._replace(weight=np.hypot(2 * noise.weight, own_error.weight))
        sizes = reach, np.maximum(abs(own.weight), abs(mixed.weight)) + TINY
        biases = changes**2 / sizes
    elif len(groups) == 1:
        excess, biases = own.variance, [0 * weights, weights]
    errors = np.hypot([noise.pole, noise.weight], biases)
    is_real = weights > SIGNIFICANT * errors[1]
    # The distance to the next pole of a like weight.
    rivals = (heavy > RIVAL * heavy[:, None]) & ~np.eye(len(heavy), dtype=bool)
    gaps = np.minimum(np.where(rivals, apart, np.inf).min(axis=1), reach)
    widths, fall = excess.clip(0) ** 0.5, excess / reach
    # The chains' excess is a difference, which can vanish by chance.
    excess = np.maximum(abs(excess), main.mixed_excess)
    as_line = np.hypot(errors[0], FALL_DOUBT * excess / gaps)
    errors[1] = np.hypot(errors[1], weights * np.minimum(MIXING * excess / gaps**2, 1))
    resolved = is_real & (widths < gaps / 2) & (as_line < gaps / 3)
    resolved &= weights > 2 * errors[1]
    errors[0] = np.where(resolved, as_line, np.hypot(errors[0], widths))
    # Above the first real pole, the faint ones keep the moments.
    kept = np.logical_or.accumulate(is_real | (weights > LARGE * weights.sum()))
    peaks = Peaks(main.pole - resolved * fall, errors[0], weights, errors[1], resolved)
    return joined([_rebalanced(peaks.only(kept), main.pole[kept])])


def _rebalanced(peaks: Peaks, raw: np.ndarray) -> Peaks:
    """Moves the weights within their errors, to keep three moments of `raw` poles."""
    before, after = (x ** np.arange(3)[:, None] for x in (raw, peaks.poles))
    room = np.minimum(peaks.weights, peaks.weights_error).clip(0)
    moves = np.linalg.lstsq(after * room, (before - after) @ peaks.weights)[0]
    moves /= abs(moves).max(initial=1)
    return peaks._replace(weights=peaks.weights + room * moves)
