"""What sampling refuses."""

from typing import Any

import netket as nk
import numpy as np

from netket_irl.errors import UnsupportedError
from netket_irl.montecarlo import devices


def require_squared_sampling(state: nk.vqs.MCState) -> None:
    """Refuse a state that has no samples of ``|psi|^2``."""
    if not isinstance(state, nk.vqs.MCState):
        raise UnsupportedError(
            f"Sampling needs an MCState, but got a {type(state).__name__}."
        )
    powers = {"sampler": state.sampler.machine_pow}
    # A direct sampler follows the model's conditionals, whatever its own power says.
    if isinstance(state.sampler, nk.sampler.ARDirectSampler):
        powers["model"] = getattr(state.model, "machine_pow", 2)
    for owner, power in powers.items():
        if np.asarray(power) != 2:
            raise UnsupportedError(
                f"The {owner} has machine_pow={power}, so the samples do not follow "
                "|psi|^2 and their energy would be biased. Use machine_pow=2."
            )


def is_allowed(hilbert: Any, samples: np.ndarray) -> np.ndarray:
    """For each, whether it keeps the space's constraint."""
    if hasattr(hilbert, "subspaces"):
        ends = np.cumsum([part.size for part in hilbert.subspaces])
        parts = np.split(samples, ends[:-1], axis=1)
        return np.all(list(map(is_allowed, hilbert.subspaces, parts)), axis=0)
    if getattr(hilbert, "constraint", None) is None:
        return np.ones(len(samples), bool)
    return devices.to_host(hilbert.constraint(samples))
