"""The errors and warnings that this package raises on purpose."""

import warnings
from collections.abc import Sequence
from typing import Any

__all__ = [
    "CheckpointError",
    "IRLError",
    "IRLWarning",
    "InputError",
    "SCFError",
    "TooLargeError",
    "UnfinishedError",
    "UnsupportedError",
]


class IRLError(Exception):
    """Base class. Every message is one line that names the cause and the fix."""


class InputError(IRLError, ValueError):
    """A geometry, file or argument is malformed, ambiguous or impossible."""


class UnsupportedError(IRLError, ValueError):
    """The input is valid, but outside what the method can treat."""


class TooLargeError(UnsupportedError):
    """The problem is past a stated limit, or past the free memory.

    Attributes:
        state: The variational state, if memory ran out in a step.
    """

    state: Any = None


class SCFError(IRLError, RuntimeError):
    """Hartree-Fock did not converge."""


class CheckpointError(IRLError, ValueError):
    """A saved file is damaged, too new, or belongs to another problem."""


class UnfinishedError(IRLError, RuntimeError):
    """Training has ended on another state than the one that was asked for.

    Attributes:
        results: The states so far, with that one last.
    """

    def __init__(self, message: str, trained: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.trained = list(trained)
        self.results: list[Any] = []


class IRLWarning(UserWarning):
    """The run goes on, but not as the input implied."""


def warn(message: str, stacklevel: int = 2) -> None:
    """Give an :class:`IRLWarning`. The `stacklevel` counts from the caller."""
    warnings.warn(message, IRLWarning, stacklevel=stacklevel + 1)
