"""The probe's state, dressed by products of nearby occupations, on samples."""

from itertools import combinations, combinations_with_replacement
from math import prod
from typing import Any, NamedTuple

import numpy as np

from netket_irl.errors import InputError
from netket_irl.limits import require_memory
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double
from netket_irl.montecarlo.checks import is_allowed
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import Connections, RowSource
from netket_irl.spectra.probes import FEWER, Probes

# The most functions of one eigenproblem, and the most elements of all. Samples of a
# diagonal probe are cheaper, and so can afford fewer.
MOST_FUNCTIONS, MOST_ELEMENTS, MOST_IF_DIAGONAL = 600, 3e6, 5e5
# Products have up to three factors, from so many modes. A factor's distance is its
# place among them plus the last number, and a product's is the product of those.
WINDOW, NEAR = 32, 4
# Pairs of a piece and a configuration that are held at once.
PAIRS_AT_ONCE, CHECKED_AT_ONCE = 2**16, 4096
# Phases this small are the rounding of a real model, in single precision too.
REAL = 1e-6


class Values(NamedTuple):
    """``[block, sample, function]``, whose products average to matrix elements.

    Function 0 is the state itself. For each sample, `local` is the local energy, and
    `totals` each label's weight, or 0 if the probe has an elastic line. Energies are
    measured from a fixed centre.
    """

    plain: np.ndarray
    under_h: np.ndarray
    local: np.ndarray
    totals: np.ndarray


class DressedStates:
    """Each piece of the probe times each product, summed over the cells with a wave.

    A periodic lattice has a block of these for each momentum. Anything else is one
    cell, with one block for all labels. The functions are in the order of the products,
    of which the first is 1.

    A sample ``x`` is moved to ``y`` by a term, drawn by its squared weight. That covers
    all that the probe reaches, with a chance that is known from the same amplitudes.

    Attributes:
        starts: ``[label, function]``, the probe's own states on the first functions.
    """

    def __init__(
        self,
        probe: Probes,
        source: RowSource,
        reader: RowReader,
        hilbert: Any,
        distances: np.ndarray | None,
        x: np.ndarray,
        energy: float,
    ) -> None:
        self._probe, self._source, self._reader = probe, source, reader
        self._hilbert, self._is_diagonal = hilbert, probe.is_diagonal.all()
        lattice, n_pieces = probe.lattice, len(probe.sites)
        size = len(lattice.site_offsets) if lattice else n_pieces
        self.starts = probe.coefficients[:, :size]
        waves = probe.coefficients[:, ::size] if lattice else np.ones((1, 1))
        self._waves = (waves / waves[:, :1]).astype(np.complex64 if lattice else "f")
        self._windows = _windows(probe, hilbert, distances, x)
        elements = MOST_IF_DIAGONAL if self._is_diagonal else MOST_ELEMENTS
        most = min(MOST_FUNCTIONS, (elements / len(waves)) ** 0.5) // size
        is_binary = max(hilbert.shape) == 2
        products = _products(self._windows.shape[1], is_binary, max(int(most), 1))
        self._windows = self._windows[:, : products.max() + 1]
        self._lesser, place = np.unique(products[:, :2], axis=0, return_inverse=True)
        self._places = products[:, 2], place.ravel()
        self._centre, self._range = (x.max() + x.min()) / 2, np.ptp(x) / 2 or 1
        self._is_elastic = self._allows(probe.applied(x[:16], np.ones(16))[0]).any()
        self._at_once, self._energy = 1, energy
        self.shape = len(waves), 1 + size * len(products)

    def _allows(self, x: np.ndarray) -> np.ndarray:
        if self._is_diagonal or not len(x):
            return np.ones(len(x), bool)
        parts = devices.blocks(x, CHECKED_AT_ONCE)
        return np.concatenate([is_allowed(self._hilbert, p) for p in parts])[: len(x)]

    def on(self, x: np.ndarray) -> Values:
        """From samples of the state."""
        parts = []
        while len(x):
            self._reader.require_time()
            part, x = np.split(x, [self._at_once])
            with np.errstate(all="ignore"):
                parts.append(self._of_part(part))
        cells, local, totals = map(np.concatenate, zip(*parts))
        if not np.isfinite(cells).all():
            raise InputError(
                "The amplitudes are not finite. Check the state's parameters, and "
                "that its sampler keeps to where it is not zero."
            )
        blocks = np.tensordot(self._waves, cells, (1, 2))
        # The state itself stands in the first cell alone.
        blocks[..., 0] = cells[:, :, 0, 0]
        return Values(blocks[:, :, 0], blocks[:, :, 1], local, totals)

    def _of_part(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """``[sample, without or with H, cell, function]``, and the rest of `Values`."""
        reader, probe, count = self._reader, self._probe, len(x)
        y, odds = self._moved(x)
        links = self._source.rows(y, reader.cutoff, reader.rng)
        slots, elements = _padded(links, self._energy)
        pairs = slots.shape[1] * len(probe.sites)
        if pairs > PAIRS_AT_ONCE:
            n_bytes = pairs * (4.0 * x.shape[1] + 16 * (WINDOW + len(self._lesser)))
            require_memory(n_bytes, "One sample of this probe", FEWER)
        self._at_once = PAIRS_AT_ONCE // pairs + 1
        z, owner = links.configurations[:], np.zeros(len(links.configurations), int)
        owner[slots] = np.arange(count)[:, None]
        images, cover, unit = self._images(z, owner, x, links.own)
        # From the unit of the sample that was taken as its owner, to a sample's own.
        scale = np.exp(unit[owner[slots]] - unit[:, None])
        scale *= (odds / cover[links.own] / abs(scale[:, 0]) ** 2)[:, None] ** 0.5
        images = _single(images[slots] * (elements * scale)[..., None]).swapaxes(1, 2)
        variables = np.ones((count, x.shape[1] + 1, slots.shape[1]), "f")
        variables[:, :-1] = (z[slots].swapaxes(1, 2) - self._centre) / self._range
        near = variables[:, self._windows]
        greater = near * images[:, 1:, None]
        lesser = near[:, :, self._lesser[:, 0]] * near[:, :, self._lesser[:, 1]]
        n_cells = self._waves.shape[1]
        cells = np.zeros((count, 2, n_cells, self.shape[1]), images.dtype)
        for out, own in zip(cells.swapaxes(0, 1), (slice(1), slice(1, None))):
            products = greater[..., own] @ lesser[..., own].swapaxes(2, 3)
            products = products[:, :, *self._places]
            products = products.reshape(count, n_cells, -1, products.shape[-1])
            out[..., 1:] = products.swapaxes(2, 3).reshape(count, n_cells, -1)
            out[:, 0, 0] = images[:, 0, own].sum(axis=1)
        totals = self._totals(x, slots.shape[1])
        if self._is_diagonal:
            return cells, cells[:, 1, 0, 0] / cells[:, 0, 0, 0], totals
        return cells, reader.local(x)[1] - self._energy, totals

    def _totals(self, x: np.ndarray, most_moves: int) -> np.ndarray:
        """The local values of ``O+ O``, which need no rows of H and so cost little.

        Unlike the functions' squares, they give walkers the ground state on one side.
        """
        probe, totals = self._probe, np.zeros((len(x), len(self.starts)))
        if self._is_elastic:
            return totals
        row, term = np.nonzero(probe.transposed.reaches(x))
        chance = min(most_moves * len(x) / max(len(row), 1), 1)
        kept = self._reader.rng.random(len(row)) < chance
        y, elements = probe.transposed.sources(x, row[kept], term[kept])
        images = self._images(y, row[kept], x)[0][:, 1:] @ probe.coefficients.T
        elements = elements * probe.coefficients[:, probe.pieces[term[kept]]]
        np.add.at(totals, row[kept], (elements.T.conj() * images).real / chance)
        return totals

    def _moved(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each sample goes, and the sum of the odds. An elastic one may stay."""
        probe = self._probe.transposed
        odds = probe.reaches(x) * abs(probe.weights) ** 2
        running = np.cumsum(np.c_[odds, np.full(len(x), self._is_elastic)], axis=1)
        point = self._reader.rng.random(len(x)) * running[:, -1]
        term = (running <= point[:, None]).sum(axis=1)
        y, moves = x.copy(), np.flatnonzero(term < odds.shape[1])
        y[moves] = probe.sources(x, moves, term[moves])[0]
        return y, running[:, -1]

    def _images(
        self, z: np.ndarray, owner: np.ndarray, x: np.ndarray, near: Any = ()
    ) -> tuple[np.ndarray, ...]:
        """``[z, the state and then each piece]``, and the chance of moving to ``z``.

        Both are relative to the amplitude of the owner in `x`, whose logs come last.
        """
        probe, n_pieces = self._probe, len(self._probe.sites)
        reached = probe.reaches(z)
        row, term = np.nonzero(reached & ~probe.is_diagonal)
        sources, elements = probe.sources(z, row, term)
        every = np.concatenate([x, z, sources])
        bases = np.concatenate([np.arange(len(x)), owner, owner[row]])
        is_live = np.r_[np.ones(len(x), bool), self._allows(every[len(x) :])]
        live, place = np.flatnonzero(is_live), np.cumsum(is_live) - 1
        # A model that updates gets one hop for each source, from that of a `near` z.
        first, starts = len(x) + len(z), bases.copy()
        known = np.repeat(np.arange(len(x))[:, None], reached.shape[1], axis=1)
        own = np.flatnonzero(np.isin(row, near) & is_live[first:])
        known[owner[row[own]], term[own]] = place[first + own]
        starts[first:] = known[owner[row], term]
        rows, columns = np.unique(starts[live], return_inverse=True)
        links = Connections(every[live], rows, columns, np.arange(len(live)), live)
        logs = double(links.evaluated(self._reader.psi))
        ratios = np.zeros(len(every), logs.dtype)
        ratios[live] = np.exp(logs - logs[bases[live]])
        own, terms = ratios[len(x) : first], ratios[first:]
        terms, weights = terms * elements, probe.weights * probe.is_diagonal
        images = np.zeros((len(z), 1 + n_pieces), np.result_type(terms, own))
        images[:, 0], cover = own * self._is_elastic, np.zeros(len(z))
        if weights.any():
            by_piece = weights[:, None] * (probe.pieces[:, None] == range(n_pieces))
            images[:, 1:] = reached @ by_piece * own[:, None]
            cover = reached @ abs(weights) ** 2 * abs(own) ** 2
        np.add.at(images.ravel(), row * (1 + n_pieces) + 1 + probe.pieces[term], terms)
        cover += abs(images[:, 0]) ** 2 + np.bincount(row, abs(terms) ** 2, len(z))
        # A sample that no term moves has no weight.
        return images, np.where(cover > 0, cover, 1), logs[: len(x)]


def _padded(links: Connections, energy: float) -> tuple[np.ndarray, np.ndarray]:
    """``[row, slot]``: places and elements, of 1 in slot 0 and of ``H - energy``."""
    order = np.argsort(links.row, kind="stable")
    row = links.row[order]
    slot = 1 + np.arange(len(row)) - np.searchsorted(row, row)
    slots = np.repeat(links.own[:, None], slot.max(initial=0) + 2, axis=1)
    elements = np.zeros(slots.shape, np.result_type(links.element, float))
    slots[row, slot], elements[row, slot] = links.column[order], links.counted[order]
    # The diagonal's terms nearly cancel, so they are summed in double precision.
    is_own = slots == slots[:, :1]
    diagonal = (elements * is_own).sum(axis=1) - energy
    elements[is_own], elements[:, 0], elements[:, -1] = 0, 1, diagonal
    return slots, elements


def _single(array: np.ndarray) -> np.ndarray:
    is_real = abs(array.imag).max() <= REAL * abs(array.real).max()
    return array.real.astype(np.float32) if is_real else array.astype(np.complex64)


def _windows(
    probe: Probes, hilbert: Any, distances: np.ndarray | None, x: np.ndarray
) -> np.ndarray:
    """``[piece, variable]``: -1 for the constant, and then the nearest modes.

    Without distances, the sites whose occupations are most correlated are nearest.
    """
    n = getattr(hilbert, "n_orbitals", hilbert.size)
    if distances is None:
        spread = abs(np.atleast_2d(np.cov(x.T))).reshape(-1, n, hilbert.size // n, n)
        distances = np.where(np.eye(n), -np.inf, -spread.sum(axis=(0, 2)))
    sites = np.argsort(distances.round(9), axis=1, kind="stable")
    if lattice := probe.lattice:
        cells, n_offsets = lattice.basis_coords, len(lattice.site_offsets)
        moved = cells[sites[cells[:, -1]]]
        moved[..., :-1] += cells[:, None, :-1]
        shape = *lattice.extent, n_offsets
        sites = np.ravel_multi_index(tuple(moved.transpose(2, 0, 1)), shape, "wrap")
    modes = sites[probe.sites, :, None] + np.arange(0, hilbert.size, n)
    modes = modes.reshape(len(modes), -1)
    is_plain = probe.is_diagonal.all() or len(probe.modes) == len(modes)
    if is_plain and max(hilbert.shape) == 2 and probe.modes.shape[1] == 1:
        # Such a piece fixes its own mode, or is a function of it.
        own = probe.modes[np.unique(probe.pieces, return_index=True)[1]]
        modes = modes[modes != own].reshape(len(modes), -1)
    return np.c_[np.full(len(modes), -1), modes[:, :WINDOW]]


def _products(n_variables: int, is_binary: bool, count: int) -> np.ndarray:
    """``[product, factor]``, rising in each row, and the nearest products first."""
    choose = combinations if is_binary else combinations_with_replacement
    every = (
        (0,) * (3 - degree) + factors
        for degree in range(4)
        for factors in choose(range(1, n_variables), degree)
    )
    return np.array(sorted(every, key=lambda x: prod(NEAR + i for i in x if i))[:count])
