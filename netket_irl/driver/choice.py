"""Picks the kind of step for a Hamiltonian and a state."""

from collections.abc import Sequence
from typing import Any

import netket as nk

from netket_irl.driver import molecular
from netket_irl.errors import InputError, TooLargeError, UnsupportedError
from netket_irl.hamiltonian import owner
from netket_irl.step import Step, StepOptions


class SpaceMismatchError(InputError, TypeError):
    """The state and the operator differ in space. NetKet's drivers raise TypeError."""


def make_step(
    hamiltonian: nk.operator.AbstractOperator,
    state: nk.vqs.VariationalState,
    method: str,
    options: StepOptions,
    orthogonal_to: Sequence[nk.vqs.VariationalState] = (),
) -> Step:
    """The step that `method` names, or for ``"auto"`` the best one that applies.

    Each step is imported here, so that a script loads only the one that it uses.
    """
    prefers_tree = method == "auto" and molecular.is_fermionic_arnn(state.model)
    if method == "tree" or prefers_tree:
        from netket_irl.fitted_ci.step import TreeStep

        try:
            return TreeStep(hamiltonian, state, options, orthogonal_to)
        except UnsupportedError as error:
            if method == "tree" or _is_too_large_a_molecule(hamiltonian, error):
                raise
    if orthogonal_to and options.equations == "printed":
        raise UnsupportedError(
            "The printed equations have no excited states. Leave equations out."
        )
    if method != "full_sum" and molecular.is_steered(hamiltonian):
        from netket_irl.tangent.sampled.steered import SteeredStep

        return SteeredStep(hamiltonian, state, options, orthogonal_to)
    molecular.require_pins_kept(hamiltonian, state.model)
    if method == "auto":
        method = "sampled" if isinstance(state, nk.vqs.MCState) else "full_sum"
    if method == "full_sum":
        from netket_irl.tangent.full_sum import FullSumStep

        return FullSumStep(hamiltonian, state, options, orthogonal_to)
    from netket_irl.tangent.sampled import SampledStep

    return SampledStep(hamiltonian, state, options, orthogonal_to)


def _is_too_large_a_molecule(hamiltonian: Any, error: UnsupportedError) -> bool:
    """Sampling is no way out for a molecule that is too large for the tree."""
    is_molecular = owner.system_of(hamiltonian) is not None
    return is_molecular and isinstance(error, TooLargeError)


def concrete_operator(hamiltonian: Any, state: Any, method: str) -> Any:
    """``hamiltonian.collect()``, unless the tree step can do without that slow call."""
    model = state.model
    is_signed = molecular.is_fermionic_arnn(model) and model.head == "signed"
    is_tree = is_signed and method in ("auto", "tree")
    if is_tree and isinstance(hamiltonian, nk.operator.FermionOperator2nd):
        return hamiltonian
    return hamiltonian.collect()


def require_usable_state(state: nk.vqs.VariationalState, hamiltonian: Any) -> None:
    """Refuse any state but an ``MCState`` or a ``FullSumState`` on the right space."""
    kind = type(state).__name__
    if isinstance(state, nk.vqs.VariationalMixedState):
        raise UnsupportedError(
            f"The linear method needs a pure state, but a {kind} is mixed. Use "
            "nk.driver.SteadyState."
        )
    if not isinstance(state, nk.vqs.MCState | nk.vqs.FullSumState):
        is_state = isinstance(state, nk.vqs.VariationalState)
        raise UnsupportedError(
            f"variational_state must be an MCState or a FullSumState, not a {kind}. "
            + ("Use nk.driver.VMC for it." if is_state else "Put the model into one.")
        )
    if state.hilbert != hamiltonian.hilbert:
        raise SpaceMismatchError(
            f"The state's space must be the Hamiltonian's, {hamiltonian.hilbert}, but "
            f"is {state.hilbert}."
        )
