"""The Metropolis sampler for lattices and local orbitals of any size."""

from typing import Any

import jax
import netket as nk
import numpy as np

from netket_irl.fock.threads import chunks
from netket_irl.hamiltonian.spaces import fermion_space
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.sampler.hosting import (
    chain_options,
    like,
    replaced,
    split_key,
    twin_for,
)

# Independent chains cost a compiled model nothing but their burn-in.
CHAINS_PER_DEVICE = 128
# Tries between two samples, for each site. About half find nothing to swap.
MOVES_PER_SITE, MIN_SWEEP = 2, 16
# This share of the odds is spread over all pairs, so that every determinant is reached.
EVEN_SHARE = 0.05
# Moves whose random numbers are drawn at once.
MOVES_AT_ONCE = 2**18


class SwapRule(nk.sampler.rules.MetropolisRule):
    """Swaps the occupations of two pairs of modes, from a list. That is symmetric."""

    swaps: jax.Array

    def __init__(self, swaps: np.ndarray) -> None:
        self.swaps = jax.device_put(swaps)

    def transition(
        self, sampler: Any, machine: Any, parameters: Any, state: Any, key: Any, x: Any
    ) -> tuple[jax.Array, None]:
        """New configurations."""

        def swapped(x: jax.Array, modes: jax.Array) -> jax.Array:
            for pair in (modes[:2], modes[2:]):
                x = x.at[pair].set(x[pair[::-1]])
            return x

        chosen = jax.random.randint(key, (len(x),), 0, len(self.swaps))
        return jax.vmap(swapped)(x, self.swaps[chosen]), None

    def __repr__(self) -> str:
        return "SwapRule()"


class MetropolisSwap(nk.sampler.MetropolisSampler):
    """NetKet's Metropolis sampler, with hops, spin exchanges and hops of pairs.

    A move swaps what two sites hold, of one spin or of both, with odds that follow the
    hopping and the exchange. Every determinant can be reached. It samples any model.

    Args:
        problem: A :class:`netket_irl.Molecule` in local orbitals, or a fermion operator
            of NetKet's that :func:`netket_irl.solve` takes.
        sweep_size: The moves between two samples; by default two for each site.
        options: Those of :class:`netket.sampler.MetropolisSampler`. By default there
            are 128 chains on each device.
    """

    def __init__(
        self, problem: Any, *, sweep_size: int | None = None, **options: Any
    ) -> None:
        sites = (
            problem if isinstance(problem, SiteCouplings) else SiteCouplings.of(problem)
        )
        if sweep_size is None:
            sweep_size = max(MOVES_PER_SITE * sites.n_sites, MIN_SWEEP)
        options = chain_options(sweep_size, options, CHAINS_PER_DEVICE)
        hilbert = fermion_space(sites.n_sites, sites.n_fermions)
        rule = SwapRule(_listed_swaps(sites))
        super().__init__(hilbert, rule, sweep_size=sweep_size, **options)

    def _reset(self, machine: Any, parameters: Any, state: Any) -> Any:
        twin = (
            None
            if self.reset_chains
            else twin_for(self, machine, parameters, state, SwapRule)
        )
        if twin is None:
            return super()._reset(machine, parameters, state)
        logs = float(self.machine_pow) * twin.log_psi(np.asarray(state.σ)).real
        return replaced(state, log_prob=logs, n_steps_proc=0, n_accepted_proc=0)

    def _sample_chain(
        self,
        machine: Any,
        parameters: Any,
        state: Any,
        chain_length: int,
        return_log_probabilities: bool = False,
    ) -> Any:
        twin = twin_for(self, machine, parameters, state, SwapRule)
        if twin is None or not chain_length:
            return super()._sample_chain(
                machine, parameters, state, chain_length, return_log_probabilities
            )
        key, seed = split_key(state.rng)
        rng, power = np.random.default_rng(np.asarray(seed)), float(self.machine_pow)
        x, listed = np.asarray(state.σ), np.asarray(self.rule.swaps)
        parts, n_accepted = [], np.array(state.n_accepted_proc)
        at_once = max(MOVES_AT_ONCE // (len(x) * self.sweep_size), 1)
        for links in chunks(chain_length, at_once):
            shape = len(x), links.stop - links.start, self.sweep_size
            swaps = listed.take(rng.integers(len(listed), size=shape), axis=0)
            visited, logs, taken = twin.walk(
                x, swaps, -rng.exponential(size=shape) / power
            )
            parts.append((visited, power * logs))
            x, n_accepted = visited[:, -1], n_accepted + taken
        visited, logs = (np.concatenate(arrays, axis=1) for arrays in zip(*parts))
        state = replaced(
            state.replace(rng=key),
            σ=x,
            log_prob=logs[:, -1],
            n_accepted_proc=n_accepted,
            n_steps_proc=int(state.n_steps_proc) + logs.size * self.sweep_size,
        )
        if return_log_probabilities:
            return (like(state.σ, visited), like(state.log_prob, logs)), state
        return like(state.σ, visited), state


def _listed_swaps(sites: SiteCouplings) -> np.ndarray:
    """``[move, 4]``, each as often as its odds say. One spin's move ends in a pair
    that swaps nothing."""
    n = sites.n_sites
    p, q = np.triu_indices(n, min(n - 1, 1))
    odds = sites.links[p, q]
    odds = odds / (odds.mean() or 1) + EVEN_SHARE
    counts = np.rint(odds / EVEN_SHARE).astype(int)
    pairs = np.c_[p, q].repeat(counts, axis=0)
    if len(sites.n_fermions) == 1:
        return np.c_[pairs, pairs[:, :1], pairs[:, :1]].astype(np.int16)
    both = np.c_[pairs, pairs + n]
    alpha, beta = both[:, (0, 1, 2, 2)], both[:, (2, 3, 0, 0)]
    return np.concatenate([alpha, beta, both, both]).astype(np.int16)
