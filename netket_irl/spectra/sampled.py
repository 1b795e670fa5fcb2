"""Spectra of a sampled state, from H among the dressed states of the probe.

A pilot finds the few combinations that the probe's Krylov space needs. Fresh samples
then measure those, so no fit to the pilot's noise can lower a pole.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np

from netket_irl.errors import InputError
from netket_irl.lanczos.recurrences import band
from netket_irl.limits import require_memory
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.clock import Clock
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import RowSource
from netket_irl.operators.permutations import commutes
from netket_irl.refinement.projection import FIRST_WALKERS, Population
from netket_irl.spectra.dressed import DressedStates, Values
from netket_irl.spectra.estimates import (
    MatrixSums,
    estimated,
    whitening,
    without_state,
)
from netket_irl.spectra.peaks import Response
from netket_irl.spectra.probes import FEWER, Probes

BATCH, PILOT_SHARE = 512, 0.3
# Enough samples that each term of a local operator acts on some of them.
N_CHECKED = 64
# The pilot's samples for each function that it fits, and the combinations it keeps.
SAMPLES_PER_FUNCTION, KRYLOV_SIZE = 12, 20
# A direction of the metric is cut if two halves differ by this part of their sum.
NOISE = 0.9
# Relative to its largest value: what sums in single precision leave of a zero.
SINGLE = 1e-6
# The projection's gain, squared and over the variance, is about the state's weight
# outside the ground state. Past this, its bias is no small quantity.
MOST_OUTSIDE = 0.2
# The walkers relax for so many intervals, in at most this share of the time.
RELAXING, RELAXING_SHARE = 12, 0.5
# The walkers' samples for each of the chains': where they correct, and where they size.
CORRECTING, SIZING = 2.0, 0.5


def of_samples(
    state: Any,
    source: RowSource,
    probe: Probes,
    distances: np.ndarray | None,
    n_samples: float,
    seed: int,
    clock: Clock,
) -> Response:
    """Counts of samples decide what comes next, and the clock only ends a stage."""
    reader = RowReader(source, amplitudes_of(state), seed)
    reader.on_time, pilot = clock.check, None
    with clock.stage():
        length = -(-BATCH // state.sampler.n_chains)
        chains = ReweightedChains(state, reader, length)
        chains.advance(may_draw=True)
        batches = _batches(chains)
        x, space = next(batches), state.hilbert
        if probe.lattice and not _keeps_momentum(source, probe.lattice, space, x):
            probe = replace(probe, lattice=None)
        given = space, distances, x, chains.figures()[0].energy
        dressed = DressedStates(probe, source, reader, *given)
        pilot = Pilot(dressed, dressed.on(next(batches)))
    if pilot is None:
        if clock.is_interrupted:
            raise KeyboardInterrupt
        raise InputError(
            f"The first samples of this spectrum take over {clock.seconds:g} s. Raise "
            "max_time."
        )
    with clock.stage(PILOT_SHARE):
        while pilot.count < PILOT_SHARE * n_samples:
            pilot.add(dressed.on(next(batches)))
    combinations, n_left = pilot.combinations(), n_samples - pilot.count
    own, mixed = (MatrixSums(combinations) for _ in range(2))
    del pilot
    # A stage that has ended inside a generator has also ended that.
    batches, walkers = _batches(chains), None
    own.add(dressed.on(next(batches)))
    with clock.stage(RELAXING_SHARE if n_samples == np.inf else 1):
        walkers = None if reader.cutoff else _relaxed(chains)
    with clock.stage(0.95):
        while own.count + mixed.count < n_left or (walkers and mixed.count < BATCH):
            share = SIZING if walkers and walkers.has_signs else CORRECTING
            if walkers and mixed.count < share * own.count:
                walkers.advance()
                mixed.add(dressed.on(walkers.walkers))
            else:
                own.add(dressed.on(next(batches)))
    if not walkers or mixed.count < BATCH:
        cause = "rows are too long for it" if reader.cutoff else "it needs more time"
        return _unresolved(own, f"the projection sizes the bias, and {cause}")
    (energy, variance), lower = own.energy, mixed.energy[0]
    if (energy - lower) ** 2 > MOST_OUTSIDE * variance + SINGLE**2:
        return _unresolved(own, "the state is far from the ground state; train it more")
    bound = walkers.bound()
    is_exact = not (isinstance(bound, str) or bound.doubt)
    use = "corrected" if is_exact else "only sized"
    note = f"From {own.count} samples. {mixed.count} walkers {use} the state's bias."
    return Response(*estimated(own, mixed, is_exact), (note,))


def _keeps_momentum(source: RowSource, lattice: Any, space: Any, x: np.ndarray) -> bool:
    """Disorder, a pinning field or a twisted seam couple the momenta's blocks."""
    n, axes = lattice.n_nodes, range(lattice.ndim)
    cells = np.arange(space.size).reshape(space.size // n, *lattice.extent, -1)
    shifts = (np.roll(cells, 1, 1 + axis).ravel() for axis in axes)
    is_fermionic = isinstance(space, nk.hilbert.SpinOrbitalFermions)
    return all(commutes(source, x[:N_CHECKED], g, is_fermionic) for g in shifts)


def _unresolved(own: MatrixSums, reason: str) -> Response:
    return Response(*estimated(own, None, False), (f"No pole is resolved: {reason}.",))


def _batches(chains: ReweightedChains) -> Iterator[np.ndarray]:
    while True:
        x = chains.draw()
        count = max(len(x) // BATCH, 1)
        yield from (x[first::count] for first in range(count))


def _relaxed(chains: ReweightedChains) -> Population:
    walkers = Population.of(chains)
    for _ in range(RELAXING):
        walkers.advance()
    while not (walkers.has_signs or walkers.is_ready):
        walkers.advance()
    if walkers.has_signs:
        walkers.most_walkers = FIRST_WALKERS
    return walkers


class Pilot:
    """The metric and H among all functions, from two halves of the chains."""

    def __init__(self, dressed: DressedStates, first: Values) -> None:
        n_blocks, size = dressed.shape
        require_memory(128.0 * n_blocks * size**2, "The probe's matrices", FEWER)
        self._starts, self.count = dressed.starts, 0
        self._sums: Any = np.zeros(1)
        self.add(first)

    def add(self, values: Values) -> None:
        """Take in a batch."""
        plain = values.plain
        one, other = np.array_split(plain, 2, axis=1)
        pairs = (one, one), (other, other), (plain, values.under_h)
        self._sums = self._sums + np.array([a.conj().mT @ b for a, b in pairs])
        self.count += len(values.local)

    def combinations(self) -> np.ndarray:
        """``[label, function, combination]``: the state, the probe's, and others."""
        (n_labels, first), (_, n_blocks, size, _) = self._starts.shape, self._sums.shape
        size = int(np.clip(self.count // SAMPLES_PER_FUNCTION, first, size - 1))
        count = min(KRYLOV_SIZE, self.count // (4 * SAMPLES_PER_FUNCTION))
        dtype = np.result_type(self._sums, self._starts)
        found = np.zeros((n_labels, size + 1, count + 2), dtype)
        found[:, 0, 0], found[:, 1 : 1 + first, 1] = 1, self._starts
        for block in range(n_blocks):
            one, other, h = self._sums[:, block, : size + 1, : size + 1]
            metric, h, noise = without_state(one + other, h, one - other)
            white = whitening(metric, SINGLE)
            doubts, directions = np.linalg.eigh(white.conj().T @ noise @ white)
            white = white @ directions[:, abs(doubts) < NOISE]
            # Not symmetrised: the least-squares fit of H has no noise on an eigenstate.
            h = white.conj().T @ h @ white
            for own in found[block::n_blocks]:
                start = white.conj().T @ (metric @ own[1:, 1])
                for ritz in band(h.dot, start[None], count, count):
                    own[1:, 2 : 2 + len(ritz.basis)] = white @ ritz.basis.T
        return found.astype(np.complex64 if dtype.kind == "c" else np.float32)
