"""The energy of fixed parameters, from samples that no step has seen."""

import copy
import time
import zlib
from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.errors import InputError
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.checks import require_squared_sampling
from netket_irl.montecarlo.moments import UNDERSTATED, Moments
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import distinct, rows_of

# Samples of each chain that are dropped, since the chains knew other parameters.
WARM_UP = 8
# Samples in one batch: enough to hide its overhead, and soon done.
BATCH = 1024
# With fewer batches, rare large local energies are missing from the error bar too.
MIN_BATCHES = 4
# If a smaller share of the samples is distinct, a network can be exact on all that they
# meet, and wrong beside them. So many batches of paths then look there.
DISTINCT_SHARE, PATH_BATCHES = 0.9, 2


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
    seed = zlib.crc32(devices.to_host(copy.copy(state).samples).tobytes())
    reader = RowReader(source, amplitudes_of(state), seed)
    length = -(-BATCH // state.sampler.n_chains)
    chains = ReweightedChains(state, reader, length, warm_up=WARM_UP)
    chains.advance(may_draw=True)
    x, whole = chains.samples.reshape(-1, state.hilbert.size), (0.0, 0.0)
    if len(distinct(x)[0]) < DISTINCT_SHARE * len(x):
        moments = Moments(chains)
        for _ in range(PATH_BATCHES):
            moments.advance()
        whole = moments.variance()

    def estimate() -> EnergyEstimate:
        values, errors = chains.figures()
        error, variance = errors.energy, (values.variance, errors.variance)
        if whole[0] > UNDERSTATED * values.variance:
            error, variance = max(error, (whole[0] / chains.n_effective) ** 0.5), whole
        return EnergyEstimate(values.energy, error, *variance)

    while len(chains.sums) < MIN_BATCHES or archive.agreed(
        bool(estimate().error > target_error and time.monotonic() < deadline)
    ):
        chains.advance()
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
