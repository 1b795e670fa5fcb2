"""The energy of fixed parameters, from as many new samples as there is time for."""

import copy
from collections.abc import Callable
from typing import Any

import netket as nk
import numpy as np

from netket_irl.montecarlo import devices
from netket_irl.montecarlo.drawing import NOISE_SHARE, Drawing
from netket_irl.tangent.compiled import sampled_network
from netket_irl.tangent.network import Network

# Samples of each chain that are dropped, since the chains knew other parameters.
WARM_UP = 8
# Samples in one batch: enough to hide its overhead, and soon done.
BATCH = 1024
# With fewer batches, rare large local energies are missing from the error bar too.
MIN_BATCHES = 4
# The first cutoff is found on this many rows, by halving it at most this often.
TRIAL_ROWS, MAX_HALVINGS = 128, 7


def sample_energy(
    hamiltonian: Any, state: nk.vqs.MCState, goes_on: Callable[[float], bool]
) -> nk.stats.Stats:
    """Take batches for as long as `goes_on` says, given the error bar so far.

    The operator needs a ``row_source``. Every sample draws its own elements, so the
    chains are independent, and the spread of their means holds all of the noise and
    any autocorrelation. The state's own chains stay where they are.
    """
    state, source = copy.copy(state), hamiltonian.row_source
    network = sampled_network(state)
    length = -(-BATCH // state.sampler.n_chains)
    warm_up = 0 if state.sampler.is_exact else WARM_UP
    means: list[np.ndarray] = []
    variances: list[float] = []
    while len(means) < MIN_BATCHES or goes_on(_standard_error(means)):
        discarded = 0 if means else warm_up
        drawn = state.sample(chain_length=length, n_discard_per_chain=discarded)
        samples = devices.to_host(drawn).reshape(-1, state.hilbert.size)
        if not means:
            drawing = _calibrated(source, network, samples)
        links = drawing.rows(source, samples, np.ones(len(samples), int))
        log_psi = network.log_psi(network.theta, links.configurations)
        local, noise = links.local_energies_and_noise(log_psi)
        means.append(local.real.reshape(-1, length).mean(axis=1))
        variances.append(max(local.var() - noise.mean(), 0.0))
        drawing = drawing.steered(links, noise.mean(), local.var())
    variance = np.mean(variances) + np.var(np.mean(means, axis=1))
    return nk.stats.Stats(np.mean(means), _standard_error(means), variance)


def _calibrated(source: Any, network: Network, samples: np.ndarray) -> Drawing:
    """Fine enough for this state: one coarse batch would outweigh many good ones."""
    rows = samples[:: max(len(samples) // TRIAL_ROWS, 1)]
    drawing = Drawing().started(source, rows)
    for _ in range(MAX_HALVINGS):
        links = drawing.rows(source, rows, np.ones(len(rows), int))
        log_psi = network.log_psi(network.theta, links.configurations)
        local, noise = links.local_energies_and_noise(log_psi)
        # Steering does the rest.
        if not noise.mean() > 2 * NOISE_SHARE * local.var():
            return Drawing(drawing.cutoff, drawing.n_batches + 1)
        drawing = Drawing(drawing.cutoff / 2, drawing.n_batches + 1)
    return drawing


def _standard_error(means: list[np.ndarray]) -> float:
    """From ``[batch, chain]``; by the batches if there is only one chain."""
    blocks = np.mean(means, axis=0) if len(means[0]) > 1 else np.ravel(means)
    return float(blocks.std(ddof=1) / len(blocks) ** 0.5)
