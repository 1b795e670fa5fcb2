"""Spin and charge correlations between the caller's sites or orbitals."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.fock import density
from netket_irl.fock.threads import chunks
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.energy import fresh_samples
from netket_irl.montecarlo.sums import standard_error
from netket_irl.properties.ratios import signed_ratios
from netket_irl.properties.readout import Readout

# Independent estimates, whose spread gives an error bar that is good to an eighth.
N_ESTIMATES = 32
# As many as the fresh energy takes at least.
LEAST_SAMPLES = 4096
# A sample of n sites has up to n^2 / 4 exchanges of two spins. This many for each site
# are drawn, so that it costs about as much as a local energy.
EXCHANGES_PER_SITE = 4
# Samples whose exchanges are listed at once: 24 MB on 144 sites.
SAMPLES_AT_ONCE = 128


class StructureFactor(NamedTuple):
    """``sum_pq exp(i k (r_p - r_q)) C[p, q] / n``, for each row ``k`` of `momenta`."""

    momenta: np.ndarray
    values: np.ndarray
    errors: np.ndarray


class Correlations:
    """Independent estimates ``[estimate, p, q]``; a single one if they are sums.

    Args:
        state: The network.
        readout: Its engine's properties.
        rotation: The network's orbitals as columns over the caller's, if they differ.
    """

    def __init__(
        self, state: Any, readout: Readout, rotation: np.ndarray | None
    ) -> None:
        self._state, self._readout, self._rotation = state, readout, rotation
        self.is_direct = rotation is None and not readout.is_listed

    def of(self, kind: str, connected: bool = True) -> np.ndarray:
        """``<S_p . S_q>``, or ``<n_p n_q>``, less ``<n_p><n_q>`` if `connected`."""
        if kind == "spin":
            if not self._state.hilbert.spin:
                raise UnsupportedError(
                    "Spinless fermions have no spin correlations. Ask for the charge's."
                )
            return self._spins
        if kind != "charge":
            raise InputError(f"The kind must be 'spin' or 'charge', got {kind!r}.")
        counts, pairs = self._charges
        if not connected:
            return pairs
        # The product of the means, to first order in each estimate's own.
        mean = counts.mean(axis=0)
        cross = counts[:, :, None] * mean
        return pairs - cross - cross.swapaxes(1, 2) + np.outer(mean, mean)

    def error_of(self, kind: str, connected: bool = True) -> np.ndarray:
        """The standard error, or how far an ARNN's values may be from FCI's."""
        return standard_error(self.of(kind, connected)) + self._readout.doubt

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

    @cached_property
    def _charges(self) -> tuple[np.ndarray, ...]:
        if not self.is_direct:
            return self._from_matrices[:2]
        counts = self.samples.sum(axis=2, dtype=float)
        return counts.mean(axis=1), counts.swapaxes(1, 2) @ counts / counts.shape[1]

    @cached_property
    def _spins(self) -> np.ndarray:
        if not self.is_direct:
            return self._from_matrices[2]
        log_psi, random = amplitudes_of(self._state).log_psi, np.random.default_rng(0)
        sums = [
            sum(
                _spin_sums(x[part], log_psi, random)
                for part in chunks(len(x), SAMPLES_AT_ONCE)
            )
            for x in self.samples
        ]
        return np.array(sums) / self.samples.shape[1]

    @cached_property
    def samples(self) -> np.ndarray:
        """``[estimate, sample, spin, site]``, in whole chains or long runs of one."""
        state, n_chains = self._state, self._state.sampler.n_chains
        unit = int(np.lcm(n_chains, N_ESTIMATES))
        count = -(-max(state.n_samples, LEAST_SAMPLES) // unit) * unit
        samples = fresh_samples(state, count // n_chains)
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


def structure_factor(
    estimates: np.ndarray, graph: Any, momenta: Any = None
) -> StructureFactor:
    """By default at the lattice's own momenta, in one reciprocal cell."""
    if momenta is None:
        steps = np.indices(graph.extent).reshape(graph.ndim, -1).T / graph.extent
        momenta = 2 * np.pi * steps @ np.linalg.inv(graph.basis_vectors).T
    momenta = np.atleast_2d(np.asarray(momenta, float))
    if momenta.shape[1:] != (graph.ndim,):
        raise InputError(
            f"Each momentum must be a row of {graph.ndim} Cartesian components, but "
            f"momenta has the shape {momenta.shape}."
        )
    waves = np.exp(1j * graph.positions @ momenta.T)
    values = (estimates @ waves * waves.conj()).real.mean(axis=1)
    return StructureFactor(momenta, values.mean(axis=0), standard_error(values))


def has_positions(graph: Any) -> bool:
    """Whether a graph, or ``None``, says where its nodes lie."""
    return isinstance(graph, nk.graph.Lattice)
