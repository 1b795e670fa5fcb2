"""How every kernel is compiled."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.caching import FunctionCache

# What a full disk gives, and what reading a file that is cut or garbled does.
_FAULTS = (
    *(OSError, EOFError, pickle.UnpicklingError, ValueError, TypeError, LookupError),
    *(AttributeError, ImportError, OverflowError, MemoryError, RuntimeError),
)


class _OptionalCache(FunctionCache):
    """A cache whose faults cost a compilation, and no more."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        return self._attempt(super().load_overload, sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._attempt(super().save_overload, sig, data)

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except _FAULTS:
            # The index may be garbled, or name a file that still holds older code.
            with suppress(OSError):
                self.flush()
            return None


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that is kept on disk, if any folder takes it."""
    kernel: Any = numba.njit(function, nogil=True, **options)
    try:
        kernel._cache = _OptionalCache(function)
    except RuntimeError as error:
        if "cannot cache function" not in str(error):
            raise
    return kernel


# Sums may be reordered, which lets them use vector instructions.
vectorised = partial(compiled, fastmath={"reassoc", "contract"})
