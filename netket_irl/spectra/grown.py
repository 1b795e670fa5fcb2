"""Spectra on sets of determinants that are grown for the lowest lines."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.lanczos.recurrences import band, tridiagonal
from netket_irl.limits import available_memory
from netket_irl.montecarlo.clock import Clock
from netket_irl.selected_ci import selection
from netket_irl.selected_ci.eigenstates import RitzPair, SparseState
from netket_irl.selected_ci.extrapolation import second_order
from netket_irl.selected_ci.selection import SetSolution
from netket_irl.spectra.determinants import Images, InitialState, shifted
from netket_irl.spectra.peaks import NO_WEIGHT, Peaks, Response, joined, spacings
from netket_irl.spectra.probes import Probes
from netket_irl.spectra.whole import ritz_peaks

# Unless a number is given, each irrep has at least so many lines, and all so many.
LINES_EACH, LINES_IN_ALL = 3, 8
# The determinants for each line in the first two rounds, and their growth after that.
FIRST_SIZE, GROWTH = 1000, 2.5
# Two starts find both states of a degenerate level.
N_STARTS, MOST_STEPS, STEPS_PER_LOOK = 2, 400, 20
# The residuals of the initial state and of a line, in units of the matrix's scale.
INITIAL, LINE = 1e-6, 3e-4
# A line has this share of the strongest label's weight, and this overlap with one of
# the last round. It lies among the lowest levels: so many for each line that is wanted.
FAINT, SAME_STATE, DEEPEST = 1e-4, 0.8, 3
# The steps for what the lines leave of the strongest label.
BACKGROUND_STEPS = 30
# A corrected pole's error, as parts of its last change and of the two corrections.
CHANGE_DOUBT, CORRECTION_DOUBT = 0.5, 0.05
# A configuration with more open shells has too many arrangements of its spins.
MOST_OPEN = 14
MOST_ROWS = 32_768


class _Lines(NamedTuple):
    """Those of one sector: raw and corrected poles, ``[label, line]``, and states."""

    raw: np.ndarray
    poles: np.ndarray
    weights: np.ndarray
    states: list[SparseState]


class GrownSets:
    """Each round selects for the last one's lines, and adds second order to both sides.

    The initial state's set grows with them, so that the errors of the two sides cancel.
    """

    def __init__(
        self,
        initial: InitialState,
        probe: Probes,
        n_lines: int,
        seed: int,
        clock: Clock,
    ) -> None:
        self._initial, self._integrals, self._probe = initial, initial.integrals, probe
        self._n_lines, self._clock = n_lines, clock
        self._random, self._size = np.random.default_rng(seed), FIRST_SIZE
        keys = self._heaviest(initial.sector, *initial.vector)
        self._ground = initial.on(keys, initial.vector, INITIAL)
        self._lines: dict[Sector, _Lines] = {}
        self._first: dict[Sector, np.ndarray] = {}
        self._largest, self._can_grow = 0, True

    def spectrum(self, target_error: float) -> Response:
        """That of the last round which the time and the memory allow."""
        # The first round has only the probe's own sets, and gives no line.
        self._round()
        found, clock = self._round(), self._clock
        with clock.stage():
            while self._can_grow and self._error > target_error:
                began, self._size = clock.left, int(self._size * GROWTH)
                found = self._round()
                self._can_grow &= GROWTH * (began - clock.left) < clock.left
        return found

    def _heaviest(
        self, sector: Sector, keys: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """With all arrangements of the spins, without which there are false lines."""
        kept = np.sort(np.argsort(-abs(sizes))[: self._size])
        alpha, beta = determinants.to_strings(keys[kept])
        if np.bitwise_count(alpha ^ beta).max() > MOST_OPEN:
            return keys[kept]
        state = SparseState(keys[kept], sizes[kept])
        return selection.spin_complete(sector, state, 3 * len(kept))

    def _chosen(self, sector: Sector, state: SparseState, energy: float) -> np.ndarray:
        self._clock.check()
        given = self._integrals, sector, state, energy, self._size
        return self._heaviest(sector, *selection.reselect(*given))

    def _gain(self, sector: Sector, found: SetSolution) -> tuple[float, float]:
        self._clock.check()
        n_rows = min(self._size // 2 + 1, MOST_ROWS)
        return second_order(self._integrals, sector, found, self._random, n_rows)

    def _round(self) -> Response:
        initial, last = self._initial, self._ground
        keys = self._chosen(initial.sector, last.state, last.ritz_value)
        self._ground = initial.on(keys, last.state, INITIAL)
        self._ground_gain, self._error = self._gain(initial.sector, self._ground), 0.0
        images = initial.images(self._probe, self._ground.state)
        totals = np.zeros(len(self._probe.labels))
        totals += sum(np.linalg.norm(x.rows, axis=1) ** 2 for x in images.values())
        self._strongest = totals.max()
        default = max(LINES_EACH, LINES_IN_ALL // max(len(images), 1))
        self._n_lines = self._n_lines or default
        parts = [self._in_sector(*item, last.ritz_value) for item in images.items()]
        self._can_grow &= any(self._size < GROWTH * x.size for x in images)
        floor = NO_WEIGHT * self._strongest
        peaks = [joined([x[i] for x in parts], floor) for i in range(len(totals))]
        note = (
            f"Up to {self._n_lines} lowest lines of each irrep were grown, on at most "
            f"{self._largest} determinants, and corrected at second order."
        )
        return Response(peaks, totals[None], (note,))

    def _matrix(self, sector: Sector, images: Images, energy: float) -> SetMatrix:
        """On the probe's own set and the last lines', whose zero was at `energy`."""
        sizes = np.linalg.norm(images.rows, axis=0)
        parts = [self._heaviest(sector, images.keys, sizes)]
        parts += [self._ground.matrix.keys] * (sector == self._initial.sector)
        if last := self._lines.get(sector):
            levels = zip(last.states, energy + last.raw)
            parts += [self._chosen(sector, *level) for level in levels]
        keys = determinants.distinct(np.concatenate(parts))
        matrix = SetMatrix.from_residues(self._integrals, sector, keys)
        n_bytes = matrix.n_bytes + 8 * MOST_STEPS * len(keys)
        self._largest = max(self._largest, len(keys))
        self._can_grow &= 2 * GROWTH * n_bytes < available_memory()
        return matrix

    def _lowest(self, matrix: SetMatrix, starts: np.ndarray) -> tuple[np.ndarray, ...]:
        """The lines' raw poles, their doubts and vectors, and the initial state's."""
        product = shifted(matrix, self._ground.ritz_value)
        mixtures = self._random.normal(size=(N_STARTS, len(starts))) @ starts
        rows = np.vstack([starts, self._ground.state.on(matrix.keys)])
        steps = band(product, mixtures.real + mixtures.imag, MOST_STEPS, STEPS_PER_LOOK)
        for ritz in steps:
            self._clock.check()
            weights = abs(rows @ ritz.basis.T @ ritz.mixing.T) ** 2
            is_seen = weights[:-1].sum(axis=0) > FAINT * self._strongest
            is_seen &= ~(is_elastic := weights[-1] > 0.5)
            wanted = np.flatnonzero(is_seen[: DEEPEST * self._n_lines])[: self._n_lines]
            if max(ritz.residuals[: wanted.max(initial=0) + 1]) < LINE * matrix.scale:
                break
        doubts = ritz.residuals * np.minimum(ritz.residuals / spacings(ritz.values), 1)
        vectors = (ritz.mixing[x] @ ritz.basis for x in (wanted, is_elastic))
        return ritz.values[wanted], doubts[wanted], *vectors

    def _in_sector(self, sector: Sector, images: Images, energy: float) -> list[Peaks]:
        """Each label's peaks."""
        matrix, ground = self._matrix(sector, images, energy), self._ground
        starts, zero = images.on(matrix.keys), ground.ritz_value - matrix.offset
        raw, doubts, vectors, elastic = self._lowest(matrix, starts)
        pairs = (RitzPair(zero + x, v, 0.0, 0, True) for x, v in zip(raw, vectors))
        found = [
            self._gain(sector, SetSolution(matrix, ground.project, x)) for x in pairs
        ]
        (gains, noise), (own, own_noise) = (
            np.reshape(found, (-1, 2)).T,
            self._ground_gain,
        )
        poles, weights = raw - gains + own, abs(starts @ vectors.T) ** 2
        changes, weight_errors, is_line = gains, weights, np.zeros(len(raw), bool)
        if (last := self._lines.get(sector)) and last.states:
            overlaps = abs([x.on(matrix.keys) for x in last.states] @ vectors.T)
            same, is_line = overlaps.argmax(axis=0), overlaps.max(axis=0) > SAME_STATE
            changes = poles - last.poles[same]
            weight_errors = abs(weights - last.weights[:, same])
        biases = np.hypot(gains, gains - own) * CORRECTION_DOUBT, changes * CHANGE_DOUBT
        errors = np.hypot(np.linalg.norm([*biases, noise, doubts], axis=0), own_noise)
        self._error = np.max(errors, initial=self._error)
        states = [SparseState(matrix.keys, x) for x in vectors]
        self._lines[sector] = _Lines(raw, poles, weights, states)
        # No set was grown for the rest, so it may lie as high as the lines first did.
        falls = [x - y for x, y in zip(self._first.setdefault(sector, raw), poles)]
        fall = max(np.abs([*falls, *gains, own, matrix.scale * (not len(raw))]))
        solved, product = (
            np.vstack([vectors, elastic]),
            shifted(matrix, ground.ritz_value),
        )
        rests = [self._rest(product, x - solved @ x @ solved, fall) for x in starts]
        return [
            joined([Peaks(poles, errors, weight, error, is_line), rest])
            for weight, error, rest in zip(weights, weight_errors, rests)
        ]

    def _rest(self, product: Callable, start: np.ndarray, fall: float) -> Peaks:
        """What the lines leave of a label, as peaks that are not resolved."""
        share = np.linalg.norm(start) ** 2 / self._strongest
        if not share > NO_WEIGHT:
            return joined([])
        self._clock.check()
        steps = islice(
            tridiagonal(product, start), 1 + int(BACKGROUND_STEPS * share**0.5)
        )
        poles, widths, weights, *_ = ritz_peaks(steps, share * self._strongest, 0)
        return Peaks(poles, np.hypot(widths, fall), weights, weights, widths < 0)
