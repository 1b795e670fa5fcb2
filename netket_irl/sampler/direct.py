"""The direct sampler."""

from functools import partial
from typing import Any

import jax
import netket as nk

from netket_irl.errors import UnsupportedError
from netket_irl.models import FermionicARNN


class ARDirectSampler(nk.sampler.ARDirectSampler):
    """Draws independent samples from a :class:`~netket_irl.models.FermionicARNN`.

    NetKet's sampler of the same name refuses constrained spaces, because its models
    do not mask their outcomes. This model does, so no sample is ever rejected. On an
    unconstrained space this class samples NetKet's autoregressive models too.

    Args:
        hilbert: The space to sample.
        dtype: The type of the samples.
    """

    def __init__(self, hilbert: nk.hilbert.DiscreteHilbert, *, dtype: Any = None):
        nk.sampler.Sampler.__init__(self, hilbert, machine_pow=2, dtype=dtype)
        self.machine_pow = 2.0

    def _init_state(self, model: Any, variables: Any, key: jax.Array) -> Any:
        if not isinstance(self.machine_pow, jax.core.Tracer) and self.machine_pow != 2:
            raise UnsupportedError(
                f"Direct samples cannot follow machine_pow={self.machine_pow}. Use a "
                "Metropolis sampler."
            )
        if isinstance(model, FermionicARNN):
            if model.hilbert != self.hilbert:
                raise UnsupportedError(
                    f"The model is for {model.hilbert}, but the sampler for "
                    f"{self.hilbert}. Build both from the same space."
                )
        elif self.hilbert.constrained:
            raise UnsupportedError(
                "Direct sampling of a constrained space needs a FermionicARNN, but got "
                f"a {type(model).__name__}. Use a Metropolis sampler for that model."
            )
        return super()._init_state(model, variables, key)

    def _sample_chain(
        self,
        model: Any,
        variables: Any,
        state: Any,
        chain_length: int,
        return_log_probabilities: bool = False,
    ) -> Any:
        if not isinstance(model, FermionicARNN):
            return super()._sample_chain(
                model, variables, state, chain_length, return_log_probabilities
            )
        return _draw(
            self, model, variables, state, chain_length, return_log_probabilities
        )


@partial(jax.jit, static_argnums=(1, 4, 5))
def _draw(
    sampler: ARDirectSampler,
    model: FermionicARNN,
    variables: Any,
    state: Any,
    chain_length: int,
    with_probabilities: bool,
) -> Any:
    key, next_key = jax.random.split(state.key)
    drawn: Any = model.apply(
        variables, key, sampler.n_batches * chain_length, method="sample"
    )
    samples = drawn.astype(sampler.dtype).reshape(sampler.n_batches, chain_length, -1)
    samples = nk.jax.sharding.shard_along_axis(samples, axis=0)
    state = state.replace(key=next_key)
    if with_probabilities:
        log_psi: Any = model.apply(variables, samples)
        return (samples, 2 * log_psi.real), state
    return samples, state
