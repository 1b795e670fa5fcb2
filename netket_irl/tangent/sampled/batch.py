"""One set of samples as weighted rows, with their local energies."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import netket as nk
import numpy as np
from netket.utils import timing

from netket_irl._netket_private import local_energies_at
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double
from netket_irl.montecarlo.device_rows import rows_for
from netket_irl.montecarlo.drawing import Drawing
from netket_irl.montecarlo.rows import Connections, distinct, rows_of
from netket_irl.montecarlo.thinning import thin
from netket_irl.tangent.jacobian import Rows
from netket_irl.tangent.network import Network
from netket_irl.tangent.sampled.allowance import compile_statistics, draw
from netket_irl.tangent.sampled.fringe import Surroundings

# A core that fewer of the samples fall into is not worth its rows.
MIN_CORE_SHARE = 0.125
# The probe measures second-order terms only, so a part of the samples will do.
SAMPLES_PER_PROBE_ROW, MIN_PROBE = 12, 40
# Of an energy summed over a batch, or of a Gram matrix, as a share of its size.
ROUNDING = 1e-13
# Rows are divided by the root of their weight, which must not overflow.
NEGLIGIBLE_WEIGHT = 1e-100
# With fewer samples the core makes up this many rows, which cost next to nothing
# while their Jacobian has no more than CHEAP_ENTRIES.
MIN_ROWS, CHEAP_ENTRIES = 256, 2**22
FIRST_DRAWING = Drawing()
# A state is peaked if the core holds this share of its samples.
PEAKED_SHARE = 0.9
# With more rows, diagonalising their metric would outweigh the rest of a step. Nor do
# they grow past a Jacobian of this many entries.
MAX_BLOCK, BLOCK_ENTRIES = 2048, 2**25


@dataclass(frozen=True)
class Probe:
    """Some of the rows, on which other parameters are tried.

    Attributes:
        rows: Their places among all rows.
        weights: Their weights, which sum to 1.
        evaluate: From flat parameters to log amplitudes and local energies.
    """

    rows: np.ndarray
    weights: np.ndarray
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Batch:
    """What one step knows of the state.

    Attributes:
        stats: The energy as NetKet estimates it from these samples.
        n_samples: How many samples there were.
        rows: The weighted configurations.
        local: Their local energies; 0 where the weight is 0.
        probe: The rows on which trial parameters are judged.
        local_energies_at: Those of other flat parameters, on the same rows.
        core: The heaviest configurations seen, heaviest first, for the next batch.
        is_summed: For each row, whether its weight is ``|psi|^2`` and not a count.
        drawing: How the next batch should draw the operator's elements.
        links: The operator's rows, if the state is peaked.
        is_peaked: Whether the rows cover so much that H among them is worth solving.
        row_of_sample: ``[chain, sample]``.
    """

    stats: nk.stats.Stats
    n_samples: int
    rows: Rows
    local: np.ndarray
    probe: Probe
    local_energies_at: Callable[[np.ndarray], np.ndarray]
    core: np.ndarray
    is_summed: np.ndarray
    drawing: Drawing = FIRST_DRAWING
    links: Connections | None = None
    is_peaked: bool = False
    row_of_sample: np.ndarray = field(default_factory=lambda: np.zeros((1, 0), int))

    @property
    def energy(self) -> float:
        """The weighted mean of the local energies."""
        return float((self.rows.weights @ self.local).real)

    @property
    def residuals(self) -> np.ndarray:
        """``E_loc - E``."""
        return self.local - self.rows.weights @ self.local

    @property
    def variance(self) -> float:
        """The weighted variance of the local energies."""
        return float(self.rows.weights @ abs(self.residuals) ** 2)

    @property
    def noisy_share(self) -> float:
        """The share of the variance in rows that stand for others too."""
        squares = self.rows.weights * abs(self.residuals) ** 2
        return float(squares[~self.is_summed].sum() / self.variance)

    @property
    def error(self) -> float:
        """The standard error of `energy`, taking no credit for the core."""
        independent = (self.variance / self.n_samples) ** 0.5
        return float(np.fmax(independent, float(self.stats.error_of_mean)))


def measure(
    hamiltonian: Any,
    state: nk.vqs.MCState,
    network: Network,
    core: np.ndarray,
    drawing: Drawing = FIRST_DRAWING,
    growth: int = 0,
    n_pieces: float = np.inf,
) -> Batch:
    """Evaluate the state on `n_pieces` of its samples, and on the last batch's core.

    A peaked state gets `growth` times the rows, drawn from around its core; with 0 it
    is taken as any other.
    """
    samples = draw(state, n_pieces)
    with timing.timed_scope("local energies"):
        if isinstance(hamiltonian, nk.operator.DiscreteOperator):
            batch = _measure_discrete(
                hamiltonian, network, samples, core, drawing, growth
            )
            if n_pieces == 1:
                dtype = batch.stats.mean.dtype
                compile_statistics(samples.shape[:2], state.chain_length, dtype)
            return batch
        return _measure_through_netket(hamiltonian, state, network, samples)


def _measure_through_netket(
    hamiltonian: Any, state: nk.vqs.MCState, network: Network, samples: np.ndarray
) -> Batch:
    configurations = samples.reshape(-1, samples.shape[-1])

    def evaluate(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local = local_energies_at(state, hamiltonian, network.parameters(theta))
        return network.log_psi(theta, configurations), devices.to_host(local).ravel()

    log_psi, local = evaluate(network.theta)
    size = len(local)
    weights = np.full(size, 1 / size)
    return Batch(
        nk.stats.statistics(local.reshape(samples.shape[:-1])),
        size,
        Rows(configurations, weights, log_psi, size),
        double(local),
        Probe(np.arange(size), weights, evaluate),
        lambda theta: evaluate(theta)[1],
        configurations[:0],
        np.zeros(size, bool),
        row_of_sample=np.arange(size).reshape(samples.shape[:-1]),
    )


def _measure_discrete(
    hamiltonian: Any,
    network: Network,
    samples: np.ndarray,
    core: np.ndarray,
    drawing: Drawing,
    growth: int,
) -> Batch:
    flat = samples.reshape(-1, samples.shape[-1])
    size = len(flat)
    capacity = max(size, min(MIN_ROWS, CHEAP_ENTRIES // len(network.theta)))
    configurations, row_of_sample, in_core = _choose_rows(flat, core, capacity)
    source = rows_of(hamiltonian)
    drawing = drawing.started(source, configurations)
    chances = in_core.astype(float)
    is_peaked = bool(
        growth
        and in_core[row_of_sample].mean() >= PEAKED_SHARE
        and min(capacity, len(network.theta)) <= MAX_BLOCK
    )
    if is_peaked:
        most = min(MAX_BLOCK, BLOCK_ENTRIES // len(network.theta))
        capacity = max(capacity, min(growth * capacity, most))
        core = core.astype(flat.dtype)
        links = drawing.rows(source, core, np.ones(len(core), int))
        unlinked = source.nearby(core, len(links.column))
        around = Surroundings.of(links, unlinked, network)
        rng = drawing.random(flat)
        configurations, row_of_sample, chances = around.rows(flat, capacity, rng)
    counts = np.bincount(row_of_sample, minlength=len(configurations))
    psi = network.at(network.theta)
    # The H block needs its elements on the host.
    resident = None if is_peaked else rows_for(source, psi, configurations, capacity)
    listed: Any = resident or drawing.rows(source, configurations, counts)
    # A core with its least share would make twice so many samples repeat.
    is_flat = np.count_nonzero(counts) > (1 - MIN_CORE_SHARE**2 / 4) * capacity
    log_psi, local, noise, heaviest = listed.local(psi, 0 if is_flat else capacity)

    stats = nk.stats.statistics(local[row_of_sample].reshape(samples.shape[:-1]))
    # Equal samples share one draw, whose noise their spread does not show.
    if shared := (counts * (counts - 1))[counts > 1] @ noise[counts > 1] / size**2:
        stats = stats.replace(error_of_mean=np.hypot(stats.error_of_mean, shared**0.5))

    weights = _weights(counts, chances, log_psi)
    # Without a core the rows are alike, so that far fewer will do.
    least = capacity if is_peaked else MIN_ROWS if in_core.any() else MIN_PROBE
    probe_size = max(least, min(size // SAMPLES_PER_PROBE_ROW, MIN_ROWS))
    picked, probe_weights = thin(np.nan_to_num(weights), probe_size)
    part = listed.select(picked, MIN_ROWS)

    def evaluate(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return part.local(network.at(theta))[:2]

    def local_energies_at(theta: np.ndarray) -> np.ndarray:
        return np.where(weights > 0, listed.local(network.at(theta)).energy, 0)

    live = weights > 0
    local = np.where(live, local, 0)
    if source.can_draw:
        variance = weights @ abs(local - weights @ local) ** 2
        felt = (weights * np.maximum(counts, 1))[live] @ noise[live]
        drawing = drawing.steered(listed, felt, variance)
    return Batch(
        stats,
        size,
        Rows(configurations, weights, log_psi, capacity),
        local,
        Probe(picked, probe_weights, evaluate),
        local_energies_at,
        heaviest,
        chances == 1,
        drawing,
        listed if is_peaked else None,
        is_peaked,
        row_of_sample.reshape(samples.shape[:-1]),
    )


def _weights(
    counts: np.ndarray, chances: np.ndarray, log_psi: np.ndarray
) -> np.ndarray:
    """The counts, but among rows with a known chance, ``|psi|^2`` over that chance."""
    weights = counts.astype(float)
    # A Markov chain can start on a zero of the state, and take a while to leave.
    weights[log_psi.real == -np.inf] = 0
    is_known = chances > 0
    if weights[is_known].any():
        logs = 2 * double(log_psi[is_known].real)
        exact = np.exp(logs - logs.max()) / chances[is_known]
        weights[is_known] = weights[is_known].sum() * exact / exact.sum()
    weights /= weights.sum()
    weights[weights < NEGLIGIBLE_WEIGHT] = 0
    return weights


def _choose_rows(
    samples: np.ndarray, core: np.ndarray, capacity: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct samples, and as much of `core` as fits into `capacity` rows.

    The core was chosen before these samples were drawn, so the share of them that
    falls into it is a fair estimate of its weight.

    Returns:
        The rows, the row of each sample, and for each row whether it is in the core.
    """
    core = core.astype(samples.dtype).reshape(-1, samples.shape[1])
    pool, place = distinct(np.concatenate([samples, core]))
    of_sample, of_core = place[: len(samples)], place[len(samples) :]
    counts = np.bincount(of_sample, minlength=len(pool))
    room = capacity - np.count_nonzero(counts)
    of_core = of_core[np.cumsum(counts[of_core] == 0) <= room]
    in_core = np.zeros(len(pool), bool)
    if counts[of_core].sum() >= MIN_CORE_SHARE * len(samples):
        in_core[of_core] = True
    kept = in_core | (counts > 0)
    return pool[kept], (np.cumsum(kept) - 1)[of_sample], in_core[kept]
