"""Turns Ctrl-C and SIGTERM into a stop that leaves every file valid."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import netket as nk
from netket.utils import struct

from netket_irl.distributed import is_distributed

STOCK_HANDLERS = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Terminated(KeyboardInterrupt):
    """SIGTERM, in the form that makes NetKet's loop flush its loggers."""


class Guard:
    """Interrupts a step's computation at once, but lets its bookkeeping finish."""

    def __init__(self) -> None:
        self._received: int | None = None
        self._is_deferring = self._has_raised = False

    def defer(self) -> None:
        """Hold signals back from now on."""
        self._is_deferring = True

    def allow(self) -> None:
        """Let signals through, and act on one that was held back or swallowed."""
        self._is_deferring = self._has_raised = self._received is not None
        if self._received is not None:
            raise Terminated if self._received == signal.SIGTERM else KeyboardInterrupt

    def _handle(self, number: int, frame: Any) -> None:
        is_repeated, self._received = self._received is not None, number
        if is_repeated and number == signal.SIGINT or not self._is_deferring:
            self.allow()

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Take over the signals that the program has not set handlers for itself."""
        taken = {}
        if threading.current_thread() is threading.main_thread():
            taken = {
                n: h for n, h in STOCK_HANDLERS.items() if signal.getsignal(n) == h
            }
        for number in taken:
            signal.signal(number, self._handle)
        try:
            yield
        except Terminated:
            pass
        finally:
            for number, handler in taken.items():
                signal.signal(number, handler)
        if self._received == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM)
        if not self._has_raised:
            self.allow()


class KeepWork(nk.callbacks.AbstractCallback):
    """Drives a `Guard`, and saves every `interval` steps and when the run ends."""

    guard: Guard = struct.field(pytree_node=False, serialize=False)
    save: Callable[[], None] = struct.field(pytree_node=False, serialize=False)
    interval: int = struct.field(pytree_node=False, serialize=False)

    def __init__(self, guard: Guard, save: Callable[[], None], interval: int) -> None:
        self.guard, self.save, self.interval = guard, save, interval

    @property
    def callback_order(self) -> int:
        """After the loggers, so that the log is never behind the checkpoint."""
        return 100

    def on_step_start(self, step: int, log_data: dict, driver: Any) -> None:
        self.guard.allow()

    def before_parameter_update(self, step: int, log_data: dict, driver: Any) -> None:
        self.guard.defer()

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        if (step + 1) % self.interval == 0:
            self.save()

    def on_run_end(self, step: int, driver: Any) -> None:
        self.guard.defer()
        self.save()

    def on_run_error(self, step: int, error: BaseException, driver: Any) -> None:
        # Saving gathers from every process, and the others may not have stopped.
        if isinstance(error, KeyboardInterrupt) and not is_distributed():
            self.save()
