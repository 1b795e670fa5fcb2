"""Other operators' values in the network, and in the states that refine it."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import netket as nk
import numpy as np

from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.hops import Hops
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.sums import ChainSums, jackknife, standard_error
from netket_irl.refinement.bound import TOO_SHORT
from netket_irl.refinement.lineage import Lineage
from netket_irl.refinement.phase_search import LOWER_PHASE
from netket_irl.refinement.projection import Population
from netket_irl.refinement.refined import Observed, Refined

# A change of so many standard errors over the last doubling of the lag is no chance.
DRIFTING = 2.5
# An inexact projection may be off by this share of its shift from the network. An
# extrapolation is, for the Hamiltonian itself, whose mixed value is already exact.
SHIFT_SHARE = 0.5
# One Lanczos step leaves several times what it gains, so its shift counts so often.
LANCZOS_SHIFTS = 3.0
FORWARD, EXTRAPOLATED = "carried forward", "extrapolated from the mixed value"


class Observer:
    """Follows a refinement's chains and walkers, with a reader for each operator."""

    def __init__(self, readers: Mapping[str, RowReader]) -> None:
        self._readers = readers
        self._moving: set[str] = set()
        self._sums: ChainSums | None = None
        self._lineage: Lineage | None = None

    def restart(self, chains: ReweightedChains) -> None:
        """For other chains than before."""
        self._sums = ChainSums(len(chains.samples))

    def sample(self, chains: ReweightedChains) -> None:
        """Take in the last batch. Its local energies serve without a projection."""
        if not self._readers or self._sums is None:
            return
        x = chains.samples.reshape(-1, chains.samples.shape[-1])
        rests, values = chains.rests, self._values(x).T
        with np.errstate(invalid="ignore"):
            terms = np.vstack([np.ones(len(x)), rests, values, rests.conj() * values])
        self._sums.add(len(self._sums), terms.real, chains.log_weights[-1])

    def follow(self, population: Population) -> None:
        """Call it after each of the population's intervals."""
        if not self._readers:
            return
        if self._lineage is None:
            look = partial(self._values, drops_phases=population.drops_phases)
            self._lineage = Lineage(population, lambda x: look(x).real)
        self._lineage.record()

    def _values(self, x: np.ndarray, drops_phases: bool = False) -> np.ndarray:
        """``[sample, operator]``: the local values."""
        found = []
        for name, reader in self._readers.items():
            values, has_hops = reader.map(_local, x, drops_phases)
            self._moving |= {name} if has_hops.any() else set()
            found.append(values)
        return np.transpose(found)

    def result(self, refined: Refined) -> dict[str, Observed]:
        """Each operator's, given the energies."""
        if refined.network is None or not self._sums or len(self._sums) < 2:
            return dict.fromkeys(self._readers, Observed(note=TOO_SHORT))
        groups, count = self._sums.groups(len(self._sums)), len(self._readers)
        why = refined.notes.get("fixed_node", "")
        is_projected = refined.fixed_node is not None and LOWER_PHASE not in why
        ancestors = (
            self._lineage.ancestors() if self._lineage and is_projected else None
        )
        found = {}
        for k, name in enumerate(self._readers):
            own = groups[:, [0, 1, 2 + k, 2 + count + k]]
            network = _stats(*jackknife(own, lambda x: x[2] / x[0]))
            if ancestors:
                lags = ancestors._replace(values=ancestors.values[:, k]).estimates()
                if name in self._moving:
                    found[name] = _extrapolated(network, lags[0])
                else:
                    given = lags, ancestors.n_cheap, refined.is_exact
                    found[name] = _carried(network, *given)
            elif refined.lanczos is not None:
                stepped = jackknife(own, partial(_stepped, refined))
                found[name] = after_lanczos(network, *stepped)
            else:
                found[name] = Observed(network, note=f"no projection: {why}")
        return found


def after_lanczos(network: nk.stats.Stats, value: float, noise: float) -> Observed:
    """Without a projection, the Lanczos state shows how far a value may move."""
    error = math.hypot(noise, LANCZOS_SHIFTS * (value - network.mean))
    note = (
        "after one Lanczos step, for want of a projection; a slow mode may go further"
    )
    return Observed(network, _stats(value, error), note)


def _local(hops: Hops, drops_phases: bool) -> tuple:
    rises = hops.near - hops.spread(hops.own)
    terms = hops.element * hops.xp.exp(rises.real if drops_phases else rises)
    return hops.diagonal + hops.summed(terms), hops.summed(abs(hops.element)) > 0


def _stats(mean: Any, error: Any) -> nk.stats.Stats:
    return nk.stats.Stats(float(mean), float(error))


def _extrapolated(network: nk.stats.Stats, mixed: np.ndarray) -> Observed:
    shift = 2 * (mixed.mean() - network.mean)
    noises = 2 * standard_error(mixed), network.error_of_mean
    error = math.hypot(*noises, SHIFT_SHARE * shift)
    return Observed(network, _stats(network.mean + shift, error), note=EXTRAPOLATED)


def _carried(
    network: nk.stats.Stats, lags: np.ndarray, n_cheap: int, is_exact: bool
) -> Observed:
    """At the longest cheap lag, or further on while the value drifts."""
    steps = np.diff(lags, axis=0, prepend=network.mean).T
    sizes, noises = abs(steps.mean(axis=0)), standard_error(steps)
    # Rounding must not make a conserved quantity drift.
    is_drifting = sizes > DRIFTING * noises + 1e-9 * abs(network.mean)
    last = max(n_cheap - 1, *np.flatnonzero(is_drifting) + 1, 0)
    chosen, note = min(last, len(lags) - 1), f"{FORWARD} until it levelled off"
    value = lags[chosen].mean()
    # What is left of a decay is less than its last doubling took.
    bias = max(sizes[chosen] ** 2 - noises[chosen] ** 2, 0) ** 0.5
    if not is_exact:
        bias = math.hypot(bias, SHIFT_SHARE * (value - network.mean))
        note += ", in a projection that may not be exact"
    if chosen < last:
        bias = max(bias, abs(value - network.mean))
        note = f"{FORWARD}, but still drifting; raise max_time, or train further"
    projected = _stats(value, math.hypot(standard_error(lags[chosen]), bias))
    return Observed(network, projected, note, bool(is_exact and chosen == last))


def _stepped(refined: Refined, sums: np.ndarray) -> float:
    """In ``psi - a (H - E) psi``, to first order in the second part's weight."""
    assert refined.network is not None and refined.lanczos is not None
    _, rest, value, product = sums / sums[0]
    gain, variance = (
        refined.network.mean - refined.lanczos.mean,
        refined.network.variance,
    )
    factor = gain / (variance + gain**2) if variance else 0.0
    return value - 2 * factor * (product - rest * value)
