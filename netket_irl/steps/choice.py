"""Picks the kind of step for a Hamiltonian and a state."""

import netket as nk

from netket_irl.errors import UnsupportedError
from netket_irl.steps.base import Step, StepOptions, require_choice

# A method is logged as its position here, since NetKet's loggers take only numbers.
METHODS = ("tree", "full_sum", "sampled")


def make_step(
    hamiltonian: nk.operator.AbstractOperator,
    state: nk.vqs.VariationalState,
    method: str,
    options: StepOptions,
) -> Step:
    """The step that `method` names, or for ``"auto"`` the best one that applies."""
    require_choice("method", method, ("auto", *METHODS))
    require_pure_state(state)
    if method == "auto":
        method = "sampled" if isinstance(state, nk.vqs.MCState) else "full_sum"
    if method == "full_sum":
        from netket_irl.steps.full_sum import FullSumStep

        return FullSumStep(hamiltonian, state, options)
    from netket_irl.steps.sampled import SampledStep

    return SampledStep(hamiltonian, state, options)


def require_pure_state(state: nk.vqs.VariationalState) -> None:
    """Refuse any state but an ``MCState`` or a ``FullSumState``."""
    if isinstance(state, nk.vqs.VariationalMixedState) or not isinstance(
        state, nk.vqs.MCState | nk.vqs.FullSumState
    ):
        raise UnsupportedError(
            "The linear method needs a pure state, an MCState or a FullSumState, "
            f"but got a {type(state).__name__}. Use nk.driver.SteadyState for mixed "
            "states."
        )
