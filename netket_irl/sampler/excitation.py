"""The Metropolis sampler for molecules and lattice fermions."""

from typing import Any

import netket as nk
import numpy as np

from netket_irl.fock.packed import Packed
from netket_irl.fock.threads import chunks, threaded_map
from netket_irl.hamiltonian.from_netket import as_system
from netket_irl.hamiltonian.operator import space_of
from netket_irl.limits import require_memory
from netket_irl.montecarlo.twins import FactoredTwin
from netket_irl.sampler import walk
from netket_irl.sampler.hosting import (
    chain_options,
    like,
    replaced,
    split_key,
    twin_for,
)
from netket_irl.sampler.moves import ExcitationRule, Odds

# Enough for a model call to pay its overhead; each more chain discards more samples.
CHAINS_PER_DEVICE = 64
# Moves between two samples, for each electron; local energies then barely correlate.
MOVES_PER_ELECTRON, MIN_SWEEP = 3, 16
# Samples of a chain in one compiled call: they hide its overhead, and are soon done.
LINKS_AT_ONCE = 8


class MetropolisExcitation(nk.sampler.MetropolisSampler):
    """NetKet's Metropolis sampler, with moves of one or two electrons.

    A move's odds follow the size of its integrals, so the chains mix in local and in
    canonical orbitals. Every determinant can be reached. It samples any model.

    Args:
        molecule: A :class:`netket_irl.Molecule`, or a fermion operator of NetKet's
            that :func:`netket_irl.solve` takes.
        sweep_size: The moves between two samples; by default three for each electron.
        options: Those of :class:`netket.sampler.MetropolisSampler`. By default there
            are 64 chains on each device.
    """

    def __init__(
        self, molecule: Any, *, sweep_size: int | None = None, **options: Any
    ) -> None:
        system = as_system(molecule)
        if sweep_size is None:
            sweep_size = max(MOVES_PER_ELECTRON * sum(system.n_electrons), MIN_SWEEP)
        options = chain_options(sweep_size, options, CHAINS_PER_DEVICE)
        hilbert = space_of(system)
        n_chains = int(options.get("n_chains") or options["n_chains_per_rank"])
        n_moves = LINKS_AT_ONCE * int(sweep_size) * min(n_chains, CHAINS_PER_DEVICE)
        require_memory(
            8 * (n_chains * hilbert.size + n_moves * walk.N_UNIFORM),
            f"A sweep of {sweep_size} moves on {n_chains} chains",
            "Lower n_chains or sweep_size.",
        )
        rule = ExcitationRule(Odds.of(system.integrals, system.n_electrons))
        super().__init__(hilbert, rule, sweep_size=sweep_size, **options)

    def _on_host(self, machine: Any, variables: Any, state: Any) -> FactoredTwin | None:
        """The model in compiled code, if the chains can run there."""
        twin = twin_for(self, machine, variables, state, ExcitationRule)
        return twin if isinstance(twin, FactoredTwin) else None

    def _reset(self, machine: Any, parameters: Any, state: Any) -> Any:
        model = None if self.reset_chains else self._on_host(machine, parameters, state)
        if model is None:
            return super()._reset(machine, parameters, state)
        logs = float(self.machine_pow) * model.log_psi(np.asarray(state.σ)).real
        return replaced(state, log_prob=logs, n_steps_proc=0, n_accepted_proc=0)

    def _sample_chain(
        self,
        machine: Any,
        parameters: Any,
        state: Any,
        chain_length: int,
        return_log_probabilities: bool = False,
    ) -> Any:
        model = self._on_host(machine, parameters, state)
        if model is None:
            return super()._sample_chain(
                machine, parameters, state, chain_length, return_log_probabilities
            )
        key, seed = split_key(state.rng)
        start, weights = Packed.of(np.asarray(state.σ)), model.weights
        odds = Odds(*(np.asarray(table).ravel() for table in self.rule.odds))
        words, logs = start.words, np.array(state.log_prob, float)
        n_accepted = np.array(state.n_accepted_proc, np.int64)
        visited = np.empty((len(words), chain_length, 2), np.int64)
        visited_logs = np.empty(visited.shape[:2])
        power, entropy = float(self.machine_pow), np.asarray(seed).tolist()
        kernel, numbers = walk.kernel_of(model), self.hilbert.n_fermions_per_spin
        sizes = tuple(map(int, (model.width, start.n_orbitals, *numbers)))

        def run(part: slice) -> None:
            rng = np.random.default_rng([*entropy, part.start])
            chains = words[part], logs[part], n_accepted[part]
            given = kernel, weights, model.workspace(weights), sizes, odds, power
            for links in chunks(chain_length, LINKS_AT_ONCE):
                count = links.stop - links.start
                shape = count * self.sweep_size, len(chains[0]), walk.N_UNIFORM
                found = walk.sweep(*given, rng.random(shape), *chains, count)
                visited[part, links], visited_logs[part, links] = found

        threaded_map(run, chunks(len(words), model.width))
        flat = Packed(visited.reshape(-1, 2), start.n_orbitals, start.dtype)[:]
        samples = like(state.σ, flat.reshape(*visited.shape[:2], self.hilbert.size))
        state = replaced(
            state.replace(rng=key),
            σ=start[:],
            log_prob=logs,
            n_accepted_proc=n_accepted,
            n_steps_proc=int(state.n_steps_proc) + visited_logs.size * self.sweep_size,
        )
        if return_log_probabilities:
            return (samples, like(state.log_prob, visited_logs)), state
        return samples, state
