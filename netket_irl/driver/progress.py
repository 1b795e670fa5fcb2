"""Shows progress: as a bar on a screen, and as plain lines in a file."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import netket as nk
from netket.utils import struct
from tqdm import tqdm as text_tqdm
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
    counts = {"unit": unit, "total": total, "initial": initial}
    is_shown = is_wanted and is_first_process()
    if is_shown and not _is_screen():
        count = "{n}" if items is None and total is None else "{n}/{total}"
        return PlainLines(items, f"{{unit}} {count}{{desc}}", 0, **counts)
    return tqdm(items, disable=not is_shown, dynamic_ncols=True, **counts)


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


class PlainLines(text_tqdm):
    """A bar for a file. It writes whole lines: a first, a last, and a few between."""

    def __init__(self, items: Any, words: str, wait: float, **counts: Any) -> None:
        self._written = counts.get("initial", 0)
        line = {"bar_format": words + " [{elapsed}]", "leave": False}
        super().__init__(items, mininterval=wait, miniters=0, **line, **counts)

    def set_postfix_str(self, words: str = "", refresh: bool = False) -> None:
        self.desc = f": {words}"

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if self.n > self._written:
            self._written, self.mininterval = self.n, SECONDS_BETWEEN_LINES
            print(self, file=self.fp, flush=True)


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
    if _is_screen():
        form = {"bar_format": "  {desc} [{elapsed}]", "leave": False, "miniters": 0}
        line = tqdm(delay=SECONDS_BEFORE_PHASES, position=1, **form)
    else:
        line = PlainLines(None, "  {desc}", SECONDS_BETWEEN_LINES)

    def show(words: str) -> None:
        line.set_description_str(words, refresh=False)
        line.update()

    previous, step.report_progress = step.report_progress, show
    try:
        yield
    finally:
        step.report_progress = previous
        # The last phase is over, so it needs no line.
        line.n = 0
        line.close()
