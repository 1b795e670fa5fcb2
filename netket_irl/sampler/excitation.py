"""The Metropolis sampler for molecules."""

from typing import Any

import jax
import netket as nk
import numpy as np

from netket_irl.errors import InputError
from netket_irl.fock.packed import Packed
from netket_irl.fock.threads import chunks, threaded_map
from netket_irl.models.backflow.host import HostBackflow
from netket_irl.models.backflow.lanes import WIDTH
from netket_irl.montecarlo.amplitudes import compiled_twin
from netket_irl.sampler import walk
from netket_irl.sampler.moves import ExcitationRule, Odds

# Enough for a model call to pay its overhead; each more chain discards more samples.
CHAINS_PER_DEVICE = 64
# Moves between two samples, for each electron; local energies then barely correlate.
MOVES_PER_ELECTRON, MIN_SWEEP = 3, 16


class MetropolisExcitation(nk.sampler.MetropolisSampler):
    """NetKet's Metropolis sampler, with moves of one or two electrons.

    A move's odds follow the size of its integrals, so the chains mix in local and in
    canonical orbitals. Every determinant can be reached. It samples any model.

    Args:
        molecule: A :class:`netket_irl.Molecule`.
        sweep_size: The moves between two samples; by default three for each electron.
        options: Those of :class:`netket.sampler.MetropolisSampler`. By default there
            are 64 chains on each device.
    """

    def __init__(
        self, molecule: Any, *, sweep_size: int | None = None, **options: Any
    ) -> None:
        system = getattr(molecule, "_system", None)
        if system is None:
            raise InputError(
                "MetropolisExcitation takes a Molecule, whose integrals weight its "
                f"moves, got a {type(molecule).__name__}. On a lattice, use "
                "nk.sampler.MetropolisFermionHop."
            )
        if sweep_size is None:
            sweep_size = max(MOVES_PER_ELECTRON * sum(system.n_electrons), MIN_SWEEP)
        if options.get("n_chains") is None and not options.get("n_chains_per_rank"):
            options["n_chains_per_rank"] = CHAINS_PER_DEVICE
        rule = ExcitationRule(Odds.of(system.integrals, system.n_electrons))
        super().__init__(molecule.hilbert, rule, sweep_size=sweep_size, **options)

    def _on_host(self, machine: Any, variables: Any, state: Any) -> HostBackflow | None:
        """The model in compiled code, if the chains can run there."""
        is_traced = any(
            isinstance(leaf, jax.core.Tracer)
            for leaf in jax.tree.leaves((self, variables, state))
        )
        if is_traced or type(self.rule) is not ExcitationRule:
            return None
        if getattr(machine, "hilbert", None) != self.hilbert:
            return None
        return compiled_twin(machine, variables["params"])

    def _reset(self, machine: Any, parameters: Any, state: Any) -> Any:
        model = None if self.reset_chains else self._on_host(machine, parameters, state)
        if model is None:
            return super()._reset(machine, parameters, state)
        logs = float(self.machine_pow) * model.log_psi(np.asarray(state.σ)).real
        return _replaced(state, log_prob=logs, n_steps_proc=0, n_accepted_proc=0)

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
        key, seed = _split(state.rng)
        start, weights = Packed.of(np.asarray(state.σ)), model.weights
        odds = Odds(*(np.asarray(table).ravel() for table in self.rule.odds))
        words, logs = start.words, np.array(state.log_prob, float)
        n_accepted = np.array(state.n_accepted_proc, np.int64)
        visited = np.empty((len(words), chain_length, 2), np.int64)
        visited_logs = np.empty(visited.shape[:2])
        power, entropy = float(self.machine_pow), np.asarray(seed).tolist()

        def run(part: slice) -> None:
            rng = np.random.default_rng([*entropy, part.start])
            chains = words[part], logs[part], n_accepted[part]
            for link in range(chain_length):
                uniform = rng.random((self.sweep_size, len(chains[0]), walk.N_UNIFORM))
                walk.sweep(weights, odds, power, uniform, *chains)
                visited[part, link], visited_logs[part, link] = chains[:2]

        threaded_map(run, chunks(len(words), WIDTH))
        flat = Packed(visited.reshape(-1, 2), start.n_orbitals, start.dtype)[:]
        samples = _like(state.σ, flat.reshape(*visited.shape[:2], self.hilbert.size))
        state = _replaced(
            state.replace(rng=key),
            σ=start[:],
            log_prob=logs,
            n_accepted_proc=n_accepted,
            n_steps_proc=int(state.n_steps_proc) + visited_logs.size * self.sweep_size,
        )
        if return_log_probabilities:
            return (samples, _like(state.log_prob, visited_logs)), state
        return samples, state


@jax.jit
def _split(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next key, and a seed for NumPy."""
    key, other = jax.random.split(key)
    return key, jax.random.key_data(other)


def _like(model: jax.Array, values: np.ndarray) -> jax.Array:
    return jax.device_put(np.asarray(values, model.dtype))


def _replaced(state: Any, **values: Any) -> Any:
    """A sampler's state with new values, in the old shapes and types."""
    for name, value in values.items():
        old = getattr(state, name)
        values[name] = _like(old, np.broadcast_to(value, old.shape))
    return state.replace(**values)
