"""Turns Ctrl-C and SIGTERM into a stop that leaves every file valid."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import netket as nk
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from netket.utils import struct

from netket_irl.distributed import is_distributed
from netket_irl.errors import TooLargeError

STOCK_HANDLERS = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
# A shell reports a death by signal as this plus the signal's number.
SIGNAL_STATUS = 128
# NetKet's loggers have the order 10, and the log must never be behind the checkpoint.
AFTER_THE_LOGGERS = 100


class Terminated(KeyboardInterrupt):
    """SIGTERM, in the form that makes NetKet's loop flush its loggers."""


class Guard:
    """Interrupts a step's computation at once, but lets its bookkeeping finish.

    Args:
        is_collective: Whether several processes must stop together, so that they
            can save. They then finish the step, and stop if any has had a signal.
    """

    def __init__(self, is_collective: bool = False) -> None:
        self._is_collective = is_collective
        self._received = 0
        self._is_deferring = self._is_agreed = self._has_stopped_the_run = False

    def defer(self) -> None:
        """Hold signals back from now on."""
        self._is_deferring = True

    def allow(self) -> None:
        """Let signals through, and act on one that was held back or swallowed."""
        if not self._is_collective:
            self._is_deferring = False
            if self._received:
                self._interrupt()
        elif self.agree():
            self._interrupt()

    def agree(self) -> bool:
        """Whether a collective guard of any process has had a signal. All must ask."""
        if self._is_collective:
            number = int(process_allgather(np.int32(self._received)).max())
            self._is_agreed = bool(number)
            self._received = number or self._received
        return self._is_agreed

    def can_save_after(self, error: BaseException) -> bool:
        """Note that `error` ends the run, and say whether the driver is still whole."""
        self._has_stopped_the_run = isinstance(error, KeyboardInterrupt)
        if is_distributed():
            # Saving gathers from every process, so all must have stopped here.
            return self._is_agreed
        is_full = isinstance(error, TooLargeError)
        return self._has_stopped_the_run or bool(self._received) or is_full

    def _interrupt(self) -> None:
        self._is_deferring = True
        raise Terminated if self._received == signal.SIGTERM else KeyboardInterrupt

    def _handle(self, number: int, frame: Any) -> None:
        is_insistent = number == signal.SIGINT and bool(self._received)
        must_wait = self._is_deferring or self._is_collective
        self._received = number
        if is_insistent or not must_wait:
            self._interrupt()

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
        except SystemError:
            # Compiled code that is interrupted can report it as a fault of its own.
            if not self._received:
                raise
        finally:
            for number, handler in taken.items():
                signal.signal(number, handler)
        if self._received == signal.SIGTERM:
            raise SystemExit(SIGNAL_STATUS + signal.SIGTERM)
        if self._received and not self._has_stopped_the_run:
            raise KeyboardInterrupt


class KeepWork(nk.callbacks.AbstractCallback):
    """Drives a `Guard`, and saves every `interval` steps and when the run ends."""

    guard: Guard = struct.field(pytree_node=False, serialize=False)
    save: Callable[[], None] = struct.field(pytree_node=False, serialize=False)
    interval: int = struct.field(pytree_node=False, serialize=False)

    def __init__(self, guard: Guard, save: Callable[[], None], interval: int) -> None:
        self.guard, self.save, self.interval = guard, save, interval

    @property
    def callback_order(self) -> int:
        """Where NetKet calls this among the callbacks."""
        return AFTER_THE_LOGGERS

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
        self.guard.agree()

    def on_run_error(self, step: int, error: BaseException, driver: Any) -> None:
        if self.guard.can_save_after(error):
            self.save()
