"""Shows progress: as a bar on a screen, and as plain lines in a file."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import netket as nk
from netket.utils import struct
from tqdm.auto import tqdm

from netket_irl.distributed import is_first_process

# Often enough to show that a job lives, and a day's log stays under a megabyte.
SECONDS_BETWEEN_LINES = 10.0
# A step that ends sooner would only make the phase line flicker.
SECONDS_BEFORE_PHASES = 2.0


def progress_bar(
    items: Iterable | None = None,
    *,
    is_wanted: bool,
    unit: str,
    total: int | None = None,
    initial: int = 0,
) -> Any:
    """A tqdm bar on standard error, or plain lines if that is no screen.

    Only process 0 shows it. Iterate over it, or call its ``update``.
    """
    is_shown = is_wanted and is_first_process()
    if is_shown and not _is_screen():
        return PlainLines(items, unit=unit, total=total, initial=initial)
    return tqdm(
        items,
        unit=unit,
        total=total,
        initial=initial,
        disable=not is_shown,
        dynamic_ncols=True,
    )


def step_bar(done: int, last: int | None, is_wanted: bool) -> Any:
    """One that counts on from `done` steps, to the `last` if that is known."""
    total = None if last is None else max(last, done)
    return progress_bar(is_wanted=is_wanted, unit="step", total=total, initial=done)


def announce(words: str, is_wanted: bool) -> None:
    """Write one line of progress, on process 0."""
    if is_wanted and is_first_process():
        tqdm.write(words, file=sys.stderr)


def _is_screen() -> bool:
    """Whether standard error can redraw a line, as a terminal or a notebook can."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal and os.environ.get("TERM") != "dumb"


class LineWriter:
    """Writes whole lines with the time elapsed, and says when the next is due."""

    def __init__(self) -> None:
        self._start = self._last = time.monotonic()

    @property
    def is_due(self) -> bool:
        """Whether the last line is long enough ago."""
        return time.monotonic() - self._last >= SECONDS_BETWEEN_LINES

    def write(self, words: str) -> None:
        """Write now."""
        self._last = time.monotonic()
        elapsed = tqdm.format_interval(self._last - self._start)
        print(f"{words} [{elapsed}]", file=sys.stderr, flush=True)


class PlainLines:
    """Stands in for a tqdm bar: a line for the first count, the last, and some between.

    Attributes:
        n: The count so far.
        total: The count at the end, if it is known.
    """

    def __init__(self, items: Any, unit: str, total: int | None, initial: int) -> None:
        self.n, self.total = initial, total if items is None else total or len(items)
        self._items, self._unit, self._postfix = items, unit, ""
        self._initial = self._written = initial
        self._writer = LineWriter()

    def __iter__(self) -> Iterator:
        with self:
            for item in self._items:
                yield item
                self.update()

    def __enter__(self) -> "PlainLines":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def set_postfix_str(self, words: str, refresh: bool = False) -> None:
        """Set the words that follow the count."""
        self._postfix = f": {words}"

    def update(self) -> None:
        """Count one more."""
        self.n += 1
        if self._written == self._initial or self._writer.is_due:
            self._write()

    def close(self) -> None:
        """Write the last count, unless it is there already."""
        if self._written != self.n:
            self._write()

    def _write(self) -> None:
        self._written = self.n
        count = self.n if self.total is None else f"{self.n}/{self.total}"
        self._writer.write(f"{self._unit} {count}{self._postfix}")


class StepBar(nk.callbacks.AbstractCallback):
    """Counts a run's steps on a :func:`progress_bar`, with the energy."""

    bar: Any = struct.field(pytree_node=False, serialize=False)

    def __init__(self, bar: Any) -> None:
        self.bar = bar

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        self.bar.set_postfix_str(f"Energy={driver.energy}", refresh=False)
        self.bar.update()

    # Closed here, since NetKet prints its own last words before `run` returns.
    def on_run_end(self, step: int, driver: Any) -> None:
        self.bar.close()

    def on_run_error(self, step: int, error: BaseException, driver: Any) -> None:
        self.bar.close()


class Reporting(Protocol):
    """A step, or anything else that says what it is doing."""

    report_progress: Callable[[str], None]


@contextmanager
def phases_shown(step: Reporting, is_wanted: bool) -> Iterator[None]:
    """Say under the progress bar what a long step is doing."""
    if not (is_wanted and is_first_process()):
        yield
        return
    previous = step.report_progress
    with _redrawn_line() if _is_screen() else _plain_line() as show:
        step.report_progress = show
        try:
            yield
        finally:
            step.report_progress = previous


@contextmanager
def _plain_line() -> Iterator[Any]:
    writer = LineWriter()

    def show(words: str) -> None:
        if writer.is_due:
            writer.write(f"  {words}")

    yield show


@contextmanager
def _redrawn_line() -> Iterator[Any]:
    with tqdm(
        bar_format="  {desc} [{elapsed}]",
        delay=SECONDS_BEFORE_PHASES,
        leave=False,
        position=1,
        miniters=0,
    ) as line:

        def show(words: str) -> None:
            line.set_description_str(words, refresh=False)
            line.update()

        yield show
