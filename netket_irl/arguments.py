"""Checks of the plain values that a caller gives."""

import operator
from numbers import Real
from typing import Any

import numpy as np

from netket_irl.errors import InputError

# Seeds and counts must fit JAX's 32-bit integers.
LARGEST_COUNT = 2**31


def whole_number(name: str, value: Any) -> int:
    """An integer argument, or an error that names it."""
    try:
        return operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be an integer, got {value!r}.") from None


def require_size(name: str, value: Any, least: int = 1) -> None:
    """Refuse too small a size. One that is too large is left to the check of memory."""
    if whole_number(name, value) < least:
        raise InputError(f"{name} must be an integer >= {least}, got {value!r}.")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {choices}, got {value!r}.")


def checked_count(name: str, value: Any, least: int) -> int:
    """The value, if it is a whole number in range."""
    if not least <= (count := whole_number(name, value)) < LARGEST_COUNT:
        raise InputError(f"{name} must lie between {least} and 2**31, got {value}.")
    return count


def checked_positive(name: str, value: Any, kind: str) -> float:
    """The value, if it is finite and above 0."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 < float(value) < np.inf
    ):
        raise InputError(f"{name} must be {kind} above 0, got {value!r}.")
    return float(value)
