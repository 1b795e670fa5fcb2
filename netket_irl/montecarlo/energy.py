"""The energy of fixed parameters, from samples that no step has seen."""

import copy
import time
from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.errors import InputError
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.checks import require_squared_sampling
from netket_irl.montecarlo.drawing import calibrated
from netket_irl.montecarlo.moments import UNDERSTATED, Moments
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import RowSource, distinct, rows_of
from netket_irl.montecarlo.sums import standard_error

# Samples of each chain that are dropped, since the chains knew other parameters.
WARM_UP = 8
# Samples in one batch: enough to hide its overhead, and soon done.
BATCH = 1024
# With fewer batches, rare large local energies are missing from the error bar too.
MIN_BATCHES = 4
# If a smaller share of the samples is distinct, a network can be exact on all that they
# meet, and wrong beside them. So many batches of paths then look there.
DISTINCT_SHARE, PATH_BATCHES = 0.9, 2
# A single chain has no others to compare with, so each batch is cut into so many runs.
N_RUNS = 8


class EnergyEstimate(NamedTuple):
    """``<H>`` and the variance of the exact local energies, with standard errors."""

    energy: float
    error: float
    variance: float
    variance_error: float


def sample_energy(
    state: nk.vqs.MCState,
    operator: Any,
    *,
    seconds: float = 0.0,
    target_error: float = 0.0,
) -> EnergyEstimate:
    """Sample for `seconds`, or until the energy's error is within `target_error`.

    It takes 4,096 samples at least, and any discrete Hermitian operator. Every sample
    draws its own elements, so the spread of the chains' means holds all of the noise
    and any autocorrelation. Where samples repeat, the bar also covers large local
    energies that are too rare to be met. The state's own chains stay where they are.
    """
    deadline, source = time.monotonic() + seconds, rows_of(operator)
    require_squared_sampling(state)
    if state.hilbert != operator.hilbert:
        raise InputError(
            f"The state's space must be the operator's, {operator.hilbert}, but is "
            f"{state.hilbert}."
        )
    state, psi = copy.copy(state), amplitudes_of(state)
    n_chains = state.sampler.n_chains
    length, n_runs = -(-BATCH // n_chains), n_chains if n_chains > 1 else N_RUNS
    first = second = nk.stats.OnlineStats(n_runs, float, max_lag=0)
    warm_up, n_batches = 0 if state.sampler.is_exact else WARM_UP, 0
    whole = 0.0, 0.0

    def estimate() -> EnergyEstimate:
        (mean, error), (square, square_error) = map(_mean_and_error, (first, second))
        variance = max(square - mean**2, 0), square_error
        if whole[0] > UNDERSTATED * variance[0]:
            variance, count = whole, n_batches * length * n_chains
            error = max(error, (whole[0] / count) ** 0.5)
        return EnergyEstimate(centre + mean, error, *variance)

    while n_batches < MIN_BATCHES or archive.agreed(
        bool(estimate().error > target_error and time.monotonic() < deadline)
    ):
        discarded = 0 if n_batches else warm_up
        drawn = state.sample(chain_length=length, n_discard_per_chain=discarded)
        samples = devices.to_host(drawn).reshape(-1, state.hilbert.size)
        if not n_batches:
            drawing = calibrated(source, psi, samples)
            if len(distinct(samples)[0]) < DISTINCT_SHARE * len(samples):
                whole = _whole_variance(state, source, length)
        links = drawing.rows(source, samples, np.ones(len(samples), int))
        local, noise = links.local_energies_and_noise(links.evaluated(psi))
        if not n_batches:
            # About a point so near the mean, the second moment errs as the variance.
            centre = float(local.real.mean())
        first = first.update((local.real - centre).reshape(n_runs, -1))
        second = second.update((abs(local - centre) ** 2 - noise).reshape(n_runs, -1))
        drawing = drawing.steered(links, noise.mean(), local.var())
        n_batches += 1
    return estimate()


def fresh_samples(state: nk.vqs.MCState, length: int) -> np.ndarray:
    """``[chain, length, site]`` after a warm-up. The state's own chains stay put."""
    require_squared_sampling(state)
    state = copy.copy(state)
    # In the state's own chain length, since JAX compiles the sampler for each.
    pieces = [
        devices.to_host(state.sample(n_discard_per_chain=0))
        for _ in range(-(-(WARM_UP + length) // state.chain_length))
    ]
    return np.concatenate(pieces, axis=1)[:, -length:]


def _whole_variance(
    state: nk.vqs.MCState, source: RowSource, length: int
) -> tuple[float, float]:
    """With what lies where no sample goes, and its error."""
    reader = RowReader(source, amplitudes_of(state), 0, np.inf)
    chains = ReweightedChains(state, reader, length)
    chains.advance(may_draw=True)
    moments = Moments(chains)
    for _ in range(PATH_BATCHES):
        moments.advance()
    return moments.variance()


def _mean_and_error(sums: nk.stats.OnlineStats) -> tuple[float, float]:
    means = devices.to_host(sums.chain_means)
    # NetKet's own error bar divides by the chains, which is too small for a few.
    return float(means.mean()), float(standard_error(means))
