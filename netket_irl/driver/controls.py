"""The user's settings for the steps, some of which may follow a schedule."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from netket_irl.arguments import require_choice
from netket_irl.errors import InputError
from netket_irl.step import METHODS, StepOptions

Scheduled = float | Callable[[int], Any] | None
# Those of VMC_SR's keywords that only some kinds of step have a use for.
OPTIONAL = ("momentum", "mode", "chunk_size_bwd")


@dataclass
class Controls(StepOptions):
    """The options as they were given, schedules and all, with the kind of step."""

    diag_shift: Scheduled = None  # type: ignore[assignment]
    momentum: Scheduled = None  # type: ignore[assignment]
    mode: Any = None
    method: str = "auto"

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("auto", *METHODS))
        self.at(0)

    def at(self, step_count: int) -> StepOptions:
        """The options of one step, checked."""
        given = {entry.name: getattr(self, entry.name) for entry in fields(StepOptions)}
        for name in ("diag_shift", "momentum"):
            given[name] = _number(name, given[name], step_count)
        # NetKet's own mode objects print as their names.
        given["mode"] = None if self.mode is None else str(self.mode)
        return StepOptions(**given)

    @property
    def optional_names(self) -> list[str]:
        """Which of the `OPTIONAL` settings are given."""
        return [name for name in OPTIONAL if getattr(self, name) is not None]

    @property
    def scheduled_names(self) -> list[str]:
        """Which settings follow a schedule."""
        return [name for name, value in vars(self).items() if callable(value)]


def _number(name: str, setting: Scheduled, step_count: int) -> float | None:
    if setting is None:
        return None
    value = setting(step_count) if callable(setting) else setting
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be a real number, or a function from the step count to one, "
            f"but got {value!r}."
        )
    return float(np.asarray(value).item())
