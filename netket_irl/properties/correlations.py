"""Spin, charge and pair correlations between the caller's sites or orbitals."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.fock import density
from netket_irl.fock.threads import chunks
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.energy import fresh_samples
from netket_irl.properties.estimates import Estimates
from netket_irl.properties.pairs import pair_sums, pair_terms
from netket_irl.properties.ratios import signed_ratios
from netket_irl.properties.readout import Readout, Walkers
from netket_irl.properties.symmetry import NEUTRAL, LatticeSymmetry

# Independent estimates, whose spread gives an error bar that is good to an eighth.
N_ESTIMATES = 32
# As many as the fresh energy takes at least.
LEAST_SAMPLES = 4096
# A sample of n sites has up to n^2 / 4 exchanges of two spins. This many for each site
# are drawn, so that it costs about as much as a local energy.
EXCHANGES_PER_SITE = 4
# Samples whose exchanges are listed at once: 24 MB on 144 sites.
SAMPLES_AT_ONCE = 128
# A projection's estimates are about twice as noisy as the network's. So it pays only
# against a bias of so many of the network's standard errors.
WORTH_PROJECTING = 3.0
# Reciprocal cells along an axis. The honeycomb's phases repeat after three.
MOST_ZONES = 4


class StructureFactor(NamedTuple):
    """``sum_pq exp(i k (r_p - r_q)) C[p, q] / n``, for each row ``k`` of `momenta`."""

    momenta: np.ndarray
    values: np.ndarray
    errors: np.ndarray


class Correlations:
    """Estimates ``[estimate, p, q]``, which are averaged and projected unless `raw`.

    Args:
        state: The network.
        readout: Its engine's properties.
        rotation: The network's orbitals as columns over the caller's, if they differ.
        symmetry: What is averaged over.
    """

    def __init__(
        self,
        state: Any,
        readout: Readout,
        rotation: np.ndarray | None,
        symmetry: LatticeSymmetry,
    ) -> None:
        self._state, self._readout, self._rotation = state, readout, rotation
        self._symmetry, self._known = symmetry, dict[Any, np.ndarray]()
        self.is_direct = rotation is None and not readout.is_listed

    def spins(self, raw: bool) -> Estimates:
        """``<S_p . S_q>``."""
        self._require_spin("spin")
        if self.is_direct:
            found = self._extrapolated("spin", _spin_sums, raw)
        else:
            found = self._unprojected(self._from_matrices[2], raw)
        return self._averaged(found, NEUTRAL, raw)

    def charges(self, connected: bool, raw: bool) -> Estimates:
        """``<n_p n_q>``, less ``<n_p><n_q>`` if `connected`."""
        if self.is_direct:
            walkers = None if raw else self._walkers
            counts, pairs = (
                self._unprojected(of(self.samples), raw)._replace(
                    projected=walkers and of(walkers.carried)
                )
                for of in (_counts, _products)
            )
        else:
            counts, pairs = (self._unprojected(x, raw) for x in self._from_matrices[:2])
        counts = self._averaged(counts, NEUTRAL[:1], raw)
        pairs = self._averaged(pairs, NEUTRAL, raw)
        if not connected:
            return pairs
        projected = None
        if counts.projected is not None and pairs.projected is not None:
            projected = _connected(counts.projected, pairs.projected)
        return Estimates(_connected(counts.own, pairs.own), pairs.bias, projected)

    def pairs(self, form: np.ndarray, raw: bool) -> Estimates:
        """``<pair+_p pair_q>``. It is complex only if the form or the state is."""
        self._require_spin("pair")
        if self.is_direct:
            found = self._extrapolated(form.tobytes(), partial(pair_sums, form), raw)
        else:
            found = self._unprojected(self._pairs_from_matrices(form), raw)
        if not (np.iscomplexobj(form) or self._readout.is_complex):
            found = found.map(np.real)
        averaged = partial(self._symmetry.averaged_pairs, form=form)
        return found if raw else found.map(averaged)

    def projected_one_body(self) -> Estimates | None:
        """``[estimate, spin, p, q]``, not yet averaged, if there is a projection."""
        if not (self.is_direct and (walkers := self._walkers)):
            return None
        found, own = (
            self._extrapolated("hop", _hop_sums, False),
            _fillings(self.samples),
        )
        if not self._readout.is_complex:
            found = found.map(np.real)
        unit = np.eye(own.shape[-1])
        return found._replace(
            own=found.own + own[..., None] * unit,
            projected=found.projected + _fillings(walkers.carried)[..., None] * unit,
        )

    @property
    def bias(self) -> float:
        """That of the network, in the standard errors of its estimates."""
        count = self._n_samples if self.is_direct else self._readout.n_samples
        return self._readout.admixture * count**0.5

    @cached_property
    def fillings(self) -> np.ndarray:
        """``[estimate, kind, p]``: the chance of an alpha, of a beta, and of both."""
        if self.is_direct:
            x = self.samples
            up, down = x[:, :, 0], x[:, :, -1] * (x.shape[2] > 1)
            return np.stack([up, down, up * down], axis=1).mean(axis=2)
        counts, pairs, _, ups = self._from_matrices
        both = (np.einsum("kpp->kp", pairs) - counts) / 2
        return np.stack([ups, counts - ups, both], axis=1)

    def _require_spin(self, kind: str) -> None:
        if not self._state.hilbert.spin:
            raise UnsupportedError(
                f"Spinless fermions have no {kind} correlations. Ask for the charge's."
            )

    def _averaged(self, found: Estimates, charges: tuple, raw: bool) -> Estimates:
        averaged = partial(self._symmetry.averaged, charges=charges)
        return found if raw else found.map(averaged)

    def _unprojected(self, own: np.ndarray, raw: bool) -> Estimates:
        return Estimates(own, 0.0 if raw else self.bias)

    def _extrapolated(self, key: Any, sums: Callable, raw: bool) -> Estimates:
        """Twice the mixed value less the network's errs only to second order."""
        found = self._unprojected(own := self._means(key, sums, self.samples), raw)
        if raw or not self._walkers:
            return found
        mixed = self._means((key, "mixed"), sums, self._walkers.mixed)
        own = own.reshape(len(mixed), -1, *own.shape[1:]).mean(axis=1)
        return found._replace(projected=2 * mixed - own)

    def _means(self, key: Any, sums: Callable, samples: np.ndarray) -> np.ndarray:
        if key not in self._known:
            given = amplitudes_of(self._state).log_psi, np.random.default_rng(0)
            parts = list(chunks(samples.shape[1], SAMPLES_AT_ONCE))
            totals = [sum(sums(x[part], *given) for part in parts) for x in samples]
            self._known[key] = np.array(totals) / samples.shape[1]
        return self._known[key]

    @cached_property
    def _walkers(self) -> Walkers | None:
        """``[estimate, sample, spin, site]``, if the bias is above their noise."""
        if self.bias < WORTH_PROJECTING:
            return None
        found, n = self._readout.walkers(self._effort), self._state.hilbert.n_orbitals
        return found and Walkers(*(x.reshape(*x.shape[:2], -1, n) for x in found))

    @cached_property
    def _effort(self) -> float:
        return max(self._state.n_samples / LEAST_SAMPLES, 1)

    @property
    def _n_samples(self) -> int:
        unit = int(np.lcm(self._state.sampler.n_chains, N_ESTIMATES))
        return -(-round(self._effort * LEAST_SAMPLES) // unit) * unit

    @cached_property
    def samples(self) -> np.ndarray:
        """``[estimate, sample, spin, site]``, in whole chains or long runs of one."""
        state, count = self._state, self._n_samples
        samples = fresh_samples(state, count // state.sampler.n_chains)
        shape = N_ESTIMATES, count // N_ESTIMATES, -1, state.hilbert.n_orbitals
        return samples.reshape(shape)

    @cached_property
    def _from_matrices(self) -> tuple[np.ndarray, ...]:
        """Such a state has dense integrals, which are as large as its matrices."""
        readout, found = self._readout, []
        matrices: Any = zip(
            readout.estimates(1), map(density.spin_summed, readout.estimates(2))
        )
        if readout.is_listed:
            matrices = [(readout.one_body, readout.two_body)]
        for one_body, two_body in matrices:
            n = len(two_body)
            turn = np.eye(n) if self._rotation is None else self._rotation
            own = (turn[:, :, None] * turn[:, None]).reshape(n, n * n)
            counts = own @ one_body.sum(axis=0).ravel()
            direct, exchange = (
                own @ x.reshape(n * n, n * n) @ own.T
                for x in (two_body, two_body.swapaxes(1, 3))
            )
            spins = 0.75 * np.diag(counts) - direct / 4 - exchange / 2
            found.append(
                (counts, direct + np.diag(counts), spins, own @ one_body[0].ravel())
            )
        return tuple(map(np.array, zip(*found)))

    def _pairs_from_matrices(self, form: np.ndarray) -> np.ndarray:
        readout, (a, b, weights), n = self._readout, pair_terms(form), len(form)
        turn = np.eye(n) if self._rotation is None else self._rotation
        own = weights @ (turn[a, :, None] * turn[b, None]).reshape(len(a), -1)
        blocks = (
            [readout.two_body_by_spin()] if readout.is_listed else readout.estimates(2)
        )
        moves = (x[1].swapaxes(1, 2).reshape(n * n, -1) for x in blocks)
        return np.array([own.conj() @ x @ own.T for x in moves])


def _spin_sums(
    x: np.ndarray, log_psi: Callable, random: np.random.Generator
) -> np.ndarray:
    """The local values of ``S_p . S_q``, summed over ``x[sample, spin, site]``."""
    n, moments = x.shape[2], (x[:, 0] - x[:, 1]) / 2
    sums = moments.T @ moments
    sums[np.diag_indices(n)] *= 3
    is_opposed = (moments[:, :, None] > 0) & (moments[:, None] < 0)
    chance = np.minimum(EXCHANGES_PER_SITE * n / is_opposed.sum(axis=(1, 2)).clip(1), 1)
    drawn = random.random(is_opposed.shape) < chance[:, None, None]
    row, p, q = np.nonzero(is_opposed & drawn)
    flat, exchange = x.reshape(len(x), -1), (p, q, q + n, p + n)
    values = (
        -signed_ratios(log_psi, flat, log_psi(flat), row, *exchange).real / chance[row]
    )
    flips = np.bincount(n * p + q, values, n * n).reshape(n, n)
    return sums + (flips + flips.T) / 2


def _hop_sums(x: np.ndarray, log_psi: Callable, random: np.random.Generator) -> Any:
    """The local values of ``p+ q`` for each spin, off the diagonal, summed."""
    n, flat = x.shape[2], x.reshape(len(x), -1)
    is_open = (x[..., None] == 0) & (x[:, :, None] > 0)
    chance = min(EXCHANGES_PER_SITE * n / max(is_open[0].sum(), 1), 1)
    row, spin, p, q = np.nonzero(is_open & (random.random(is_open.shape) < chance))
    ratios = signed_ratios(
        log_psi, flat, log_psi(flat), row, n * spin + q, n * spin + p
    )
    sums = np.zeros(is_open.shape[1:], complex)
    np.add.at(sums, (spin, p, q), ratios.conj() / chance)
    return (sums + sums.conj().swapaxes(1, 2)) / 2


def _fillings(x: np.ndarray) -> np.ndarray:
    return x.mean(axis=1)


def _counts(x: np.ndarray) -> np.ndarray:
    return _fillings(x).sum(axis=1)


def _products(x: np.ndarray) -> np.ndarray:
    counts = x.sum(axis=2, dtype=float)
    return counts.swapaxes(1, 2) @ counts / counts.shape[1]


def _connected(counts: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The product of the means is taken to first order in each estimate's own."""
    mean = counts.mean(axis=0)
    cross = counts[:, :, None] * mean
    return pairs - cross - cross.swapaxes(1, 2) + np.outer(mean, mean)


def plane_waves(graph: Any, momenta: Any) -> tuple[np.ndarray, np.ndarray]:
    """The momenta, by default the lattice's own, and the waves ``[site, k]``."""
    momenta = np.atleast_2d(
        np.asarray(_momenta(graph) if momenta is None else momenta, float)
    )
    if momenta.shape[1:] != (graph.ndim,):
        raise InputError(
            f"Each momentum must be a row of {graph.ndim} Cartesian components, but "
            f"momenta has the shape {momenta.shape}."
        )
    return momenta, np.exp(1j * graph.positions @ momenta.T)


def _momenta(graph: Any) -> np.ndarray:
    """One reciprocal cell after another, until the phases within a cell repeat."""
    inverse = np.linalg.inv(graph.basis_vectors)
    offsets = (graph.site_offsets - graph.site_offsets[0]) @ inverse
    multiples = np.arange(1, MOST_ZONES + 1)[:, None, None] * offsets
    repeats = (abs(multiples - multiples.round()) < 1e-6).all(axis=1)
    counts = np.where(repeats.any(axis=0), repeats.argmax(axis=0) + 1, MOST_ZONES)
    zones, steps = (np.array([*np.ndindex(*x)]) for x in (counts, graph.extent))
    turns = zones[:, None] + steps / graph.extent
    return 2 * np.pi * turns.reshape(-1, graph.ndim) @ inverse.T


def has_positions(graph: Any) -> bool:
    """Whether a graph, or ``None``, says where its nodes lie."""
    return isinstance(graph, nk.graph.Lattice)
