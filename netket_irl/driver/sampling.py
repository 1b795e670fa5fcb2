"""Notices a sampler that draws configurations which the state does not have."""

import copy
from typing import Any

import netket as nk
import numpy as np

from netket_irl.errors import InputError, warn
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.checks import is_allowed, require_squared_sampling

# A check costs one model pass over the samples, and a chain that has left stays out.
CHECK_EVERY = 20


class SamplerCheck:
    """Refuses a sampler that would mislead the step, and else warns once of each."""

    def __init__(self) -> None:
        self._sampler: Any = None
        self._n_calls, self._has_warned = 0, False

    def __call__(self, state: nk.vqs.VariationalState, is_sampled: bool) -> None:
        """Call this before each step, and say whether the step uses the samples."""
        if not isinstance(state, nk.vqs.MCState):
            return
        require_squared_sampling(state)
        if state.sampler is not self._sampler:
            self._sampler, self._n_calls, self._has_warned = state.sampler, 0, False
        if is_sampled and self._n_calls % CHECK_EVERY == 0:
            self._check(state, is_sampled)
        elif self._n_calls == 0 and not state.sampler.is_exact:
            # Observables still rely on it. A copy leaves the chains where they are.
            self._check(copy.copy(state), is_sampled)
        self._n_calls += 1

    def _check(self, state: nk.vqs.MCState, is_sampled: bool) -> None:
        samples = devices.to_host(state.samples).reshape(-1, state.hilbert.size)
        if (fault := _strays(state, samples)) and is_sampled:
            raise InputError(fault)
        if not self._has_warned and (fault := fault or _zeros(state, samples)):
            self._has_warned = True
            warn(fault)


def _strays(state: nk.vqs.MCState, samples: np.ndarray) -> str | None:
    if n_outside := np.count_nonzero(~is_allowed(state.hilbert, samples)):
        return (
            f"The sampler leaves the sector of {state.hilbert}: {n_outside} of "
            f"{len(samples)} samples break its constraint, so sampled values are "
            "wrong. Use a rule that keeps to it, such as MetropolisExchange."
        )
    return None


def _zeros(state: nk.vqs.MCState, samples: np.ndarray) -> str | None:
    log_psi = amplitudes_of(state).log_psi(samples)
    if n_zeros := np.count_nonzero(log_psi.real == -np.inf):
        return (
            f"The sampler leaves the model's sector: {n_zeros} of {len(samples)} "
            "samples have zero amplitude, so sampled values are wrong. Use an exact "
            "or direct sampler, or a rule and a start that keep to the sector."
        )
    return None
