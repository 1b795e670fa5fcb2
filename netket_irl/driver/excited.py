"""Which states were trained above others, and whether they stayed there."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakSet

import netket as nk

from netket_irl.errors import InputError

# A larger squared overlap moves a level by more than this share of its gap.
COLLAPSED = 0.05

_excited: WeakSet = WeakSet()


def checked_lower(given: Any, state: Any) -> tuple[nk.vqs.VariationalState, ...]:
    """The states of ``orthogonal_to``."""
    states = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(x, nk.vqs.MCState | nk.vqs.FullSumState) for x in states):
        raise InputError(
            "orthogonal_to must be a list of MCState or FullSumState. For a Result, "
            "give result.state."
        )
    if any(other is state for other in states):
        raise InputError("A state cannot be orthogonal to itself. Train a new one.")
    if any(other.hilbert != state.hilbert for other in states):
        raise InputError("The states in orthogonal_to must share the Hilbert space.")
    return states


def note_training(state: Any, is_above_others: bool) -> None:
    """The last step that was made for a state decides."""
    (_excited.add if is_above_others else _excited.discard)(state)


def is_excited(state: Any) -> bool:
    """Whether it was last trained with ``orthogonal_to``."""
    return state in _excited


def collapse_in(report: dict[str, Any], n_lower: int) -> str | None:
    """In words, if a step's report shows an overlap that is clearly large."""
    for k in range(n_lower):
        overlap = report.get(f"overlap_{k}", 0.0)
        if overlap - 2 * report.get(f"overlap_{k}_error", 0.0) > COLLAPSED:
            return (
                f"has collapsed onto lower state {k}, or has yet to leave it: their "
                f"squared overlap is {overlap:.1f}, so its energy is not the next level"
            )
    return None
