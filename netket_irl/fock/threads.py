"""Spreads compiled kernels, which release the interpreter lock, over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")


def n_threads() -> int:
    """The usable cores, or fewer if ``OMP_NUM_THREADS`` or Numba's setting says so."""
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(asked))) if asked.isdigit() else cores


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(n_threads())


def threaded_map(
    function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """``[function(item) for item in items]``. The function must not call this."""
    if len(items) < 2 or n_threads() == 1:
        return [function(item) for item in items]
    return list(_pool(os.getpid()).map(function, items))


def chunks(total: int, size: int) -> list[slice]:
    """Consecutive slices. They ignore the core count, so rounding does too."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
