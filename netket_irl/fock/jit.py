"""How every kernel is compiled."""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

# What a full disk gives, and what reading a file that is cut or garbled does.
_FAULTS = (
    *(OSError, EOFError, pickle.UnpicklingError, ValueError, TypeError, LookupError),
    *(AttributeError, ImportError, OverflowError, MemoryError, RuntimeError),
)


@cache
def _digest(folder: Path) -> str:
    sources = map(Path.read_bytes, sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


class _OptionalCache(FunctionCache):
    """A cache whose faults cost a compilation, and no more."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        return self._attempt(super().load_overload, sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._attempt(super().save_overload, sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> tuple:
        # Numba would keep a kernel after an upgrade of what it takes from other files.
        folders = (Path(x).parent for x in (inspect.getfile(self._py_func), __file__))
        return *super()._index_key(sig, codegen), *map(_digest, folders)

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
