"""Telling the user how an input was taken."""

import warnings

from netket_irl.errors import IRLWarning


def warn(message: str) -> None:
    """Say that the input is used, but perhaps not as it was meant."""
    warnings.warn(message, IRLWarning, stacklevel=3)
