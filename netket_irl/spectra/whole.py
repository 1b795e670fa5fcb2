"""Spectra in final sectors that can be listed whole."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.lanczos.recurrences import band, poles, tridiagonal
from netket_irl.limits import available_memory, require_memory
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of, double
from netket_irl.montecarlo.clock import Clock
from netket_irl.montecarlo.rows import RowSource, distinct
from netket_irl.spectra.peaks import NO_WEIGHT, Peaks, Response, joined, spacings
from netket_irl.spectra.probes import Probes, real_if_so

# A sector of this size is diagonalised in a quarter of a minute, or in that if complex.
LARGEST_DENSE, DENSE_SECONDS = 5000, 60
# Else so many steps give a curve to rounding, broadened by a hundredth of its range.
FEWEST_STEPS, MOST_STEPS = 8, 1000
# A Ritz value is a line if its residual is this part of the way to the next.
RESOLVED = 1e-4
# A level with less of a state is rounding, in single precision too.
FAINT = 1e-9
# The ground state's residual, relative to the range of levels, and one restart's steps.
TOLERANCE, RESTART, MOST_RESTARTS = 1e-13, 60, 200
BYTES_PER_ELEMENT, TRIAL_ROWS = 64, 16


def in_whole_sectors(
    sectors: list[tuple[Callable, np.ndarray]], n_labels: int, clock: Clock
) -> Response:
    """From each one's product with ``H - E_0``, and its ``[label, configuration]``."""
    parts: list[list[Peaks]] = [[] for _ in range(n_labels)]
    runs: list[tuple] = []
    moments = np.zeros((2, n_labels))
    floor = NO_WEIGHT * sum(np.linalg.norm(x) ** 2 for _, x in sectors) / n_labels
    for product, starts in sectors:
        size, weights = starts.shape[1], np.linalg.norm(starts, axis=1) ** 2
        moments += weights, [np.vdot(x, product(x)).real for x in starts]
        cost = size**3 * (4 if np.iscomplexobj(product(starts[0].real)) else 1)
        is_quick = cost <= LARGEST_DENSE**3 * min(clock.seconds / DENSE_SECONDS, 1)
        if is_quick and BYTES_PER_ELEMENT * size**2 < available_memory():
            levels, vectors = np.linalg.eigh([product(x) for x in np.eye(size)])
            for own, shares in zip(parts, abs(starts @ vectors) ** 2):
                own.append(Peaks(levels, 0 * levels, shares, 0 * levels, shares >= 0))
            clock.check()
            continue
        for own, start, weight in zip(parts, starts, weights):
            if weight > floor:
                runs.append((own, weight, tridiagonal(product, start), []))

    def advance(count: int) -> None:
        for _ in range(count):
            for *_, steps, taken in runs:
                taken += islice(steps, 1)
            clock.check()

    advance(FEWEST_STEPS)
    with clock.stage(0.9):
        advance(MOST_STEPS - FEWEST_STEPS)
    for own, weight, _, taken in runs:
        own.append(ritz_peaks(taken, weight, floor))
    note = "The final sectors were listed whole."
    return Response([joined(own, floor) for own in parts], moments, (note,))


def ritz_peaks(steps: Any, weight: float, floor: float) -> Peaks:
    """Those of the tridiagonal recurrence, from a start of this weight."""
    levels, shares, residuals = poles(steps)
    found = joined(
        [Peaks(levels, residuals, weight * shares, *[0 * levels] * 2)], floor
    )
    doubt = found.poles_error / np.minimum(
        spacings(found.poles), abs(levels).max() or 1
    )
    errors = found.weights * np.minimum(2 * doubt, 1)
    return found._replace(weights_error=errors, resolved=doubt < RESOLVED)


def of_full_sum(state: Any, source: RowSource, probe: Probes, clock: Clock) -> Response:
    """Lanczos first takes the state to the lowest level that it has a part in."""
    x, matrix, place = _closed(source, devices.to_host(state.hilbert.all_states()))
    if len(x) > len(place):
        raise UnsupportedError(
            "The operator leads out of the state's space. Remove its constraint."
        )
    logs = double(amplitudes_of(state).log_psi(x))
    given = np.exp(logs - logs.real.max())
    if not np.isfinite(given).all():
        raise InputError("The amplitudes are not finite. Check the state's parameters.")
    energy, psi = _lowest_level(matrix, given := given / np.linalg.norm(given), clock)
    require_memory(
        len(x) * len(probe.modes) * (x[0].nbytes + BYTES_PER_ELEMENT),
        "The probe's states",
        "Use an MCState.",
    )
    y, values, pieces = probe.applied(x, psi)
    if not len(y):
        return in_whole_sectors([], len(probe.labels), clock)
    both, at = distinct(np.concatenate([x, y]))
    is_reached = np.isin(np.arange(len(both)), at[len(x) :])
    is_elastic = is_reached[at[: len(x)]].any()
    is_reached |= is_elastic
    final, matrix, place = _closed(source, both[is_reached])
    place = place[np.cumsum(is_reached)[at] - 1]
    starts = probe.summed(values, pieces, place[len(x) :], size=len(final))
    if is_elastic:
        own = place[: len(x)]
        starts[:, own] -= np.outer(starts[:, own] @ psi.conj(), psi)
    found = in_whole_sectors(
        [(lambda v: matrix @ v - energy * v, starts)], len(starts), clock
    )
    share = abs(np.vdot(given, psi)) ** 2
    note = f"The state was projected on its part of {share:.2%} at {energy:.10g}."
    return found._replace(notes=(*found.notes, note))


def _closed(source: RowSource, x: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
    """All that the operator reaches from `x`, its matrix, and the places of `x`."""
    place = np.arange(len(x))
    while True:
        trial = x[:: len(x) // TRIAL_ROWS + 1]
        n_elements = len(source.rows(trial).row) * len(x) / len(trial)
        require_memory(
            n_elements * (3 * x[0].nbytes + BYTES_PER_ELEMENT),
            f"The operator on {len(x)} configurations",
            "Use an MCState.",
        )
        links = source.rows(x)
        size, x, place = len(x), links.configurations[:], links.own[place]
        if len(x) == size:
            elements = real_if_so(double(links.element))
            places = links.own[links.row], links.column
            return x, scipy.sparse.csr_array((elements, places), (size, size)), place


def _lowest_level(matrix: Any, psi: np.ndarray, clock: Clock) -> tuple[float, Any]:
    """Rounding leads to the lower levels of other sectors, but gives them no weight."""
    psi, scale = psi.astype(np.result_type(psi, matrix.dtype)), abs(matrix).sum(1).max()
    for _ in range(MOST_RESTARTS):
        energy = np.vdot(psi, matrix @ psi).real
        shifted = matrix - energy * scipy.sparse.eye_array(len(psi))
        *_, ritz = band(shifted.dot, psi[None], RESTART, RESTART)
        lowest = np.argmax(abs(ritz.mixing[:, 0]) ** 2 > FAINT)
        psi = ritz.mixing[lowest] @ ritz.basis
        if ritz.residuals[lowest] <= TOLERANCE * scale or len(ritz.basis) < RESTART:
            return float(energy + ritz.values[lowest]), psi
        clock.check()
    raise UnsupportedError(
        "Lanczos cannot settle this state on a level. Train it more."
    )
