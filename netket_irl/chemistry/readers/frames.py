"""What the geometry formats share: the choice of a frame, and limits on its size."""

import itertools
import numbers
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from netket_irl.chemistry.readers.fields import quoted
from netket_irl.chemistry.readers.text import Text
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError, TooLargeError, UnsupportedError, warn

Frame = TypeVar("Frame")

# Ten times what the limit on basis functions admits, and parsed in a moment.
MAX_ATOMS = 10_000
# That many atoms, with their bonds or extra columns.
MAX_FRAME_CHARACTERS = 2**21
# Far more than any title or notes; a log is told from a geometry by passing it.
_MAX_NOTE_CHARACTERS = 2**20
# Even an empty line takes as long to look at as this many characters.
LINE_COST = 40
# Double spacing stays below this many empty lines for each filled one.
_BLANKS_PER_LINE = 3
# A message lists this many characters of what a file states in vain.
_MAX_LISTED = 400
_CELL_VECTOR = re.compile(r"\s*+(?:vec[123]|tv)\b", re.IGNORECASE)


class Notes:
    """Counts lines that belong to no geometry, and refuses a file made of them."""

    def __init__(self) -> None:
        self._size = 0

    def add(self, number: int, line: str) -> None:
        """Count one more."""
        self._size += len(line) + LINE_COST
        if self._size > _MAX_NOTE_CHARACTERS:
            raise InputError(
                f"Up to line {number}, {quoted(line)}, a long run of text holds no "
                "geometry and no FCIDUMP header. Check that this is the right file."
            )

    def forgive(self) -> None:
        """Allow for the spacing that goes with one useful line."""
        self._size = max(0, self._size - _BLANKS_PER_LINE * LINE_COST)


def pick(
    frames: Iterator[Frame],
    wanted: int | None,
    read: Callable[[Frame], Geometry],
    text: Text | None = None,
) -> Geometry:
    """Read one of at least one frame, going no further into a long `text` than needed.

    Args:
        frames: Each frame, as `read` takes it.
        wanted: Its index, which may count from the end. ``None`` takes the first, and
            warns if there are more.
        read: Parses a frame.
        text: Where the frames come from, if that may be long.
    """
    is_long = text is not None and not text.is_whole
    if wanted is None:
        geometry = read(next(frames))
        others = sum(1 for _ in itertools.islice(frames, 1 if is_long else None))
        if others:
            warn(
                f"The file has {'many' if is_long else others + 1} frames, and the "
                "first is used. Pick another with `frame` (--frame), counting from 0."
            )
        return geometry
    if not isinstance(wanted, numbers.Integral):
        raise InputError(f"`frame` must be an integer, got {wanted!r}. Count from 0.")
    last: deque[Frame] = deque()
    for index, frame in enumerate(frames):
        if index == wanted:
            return read(frame)
        if index == 0 and is_long:
            read(frame)  # A wrong file shows at its start.
        last.append(frame)
        if len(last) > -wanted:
            last.popleft()
    if len(last) == -wanted:
        return read(last[0])
    raise InputError(
        f"The file has {index + 1} frame(s), but frame {wanted!r} was asked for. "
        f"Give an integer from 0 to {index}, or -1 for the last."
    )


def only(geometry: Geometry, wanted: int | None) -> Geometry:
    """Return a file's single geometry, if that is the frame asked for."""
    return pick(iter([geometry]), wanted, lambda frame: frame)


def require_size(n_characters: int, number: int) -> None:
    """Refuse a frame that has grown past the limit by the line `number`."""
    if n_characters > MAX_FRAME_CHARACTERS:
        raise TooLargeError(
            f"The limit is {MAX_FRAME_CHARACTERS / 1e6:.0f} MB for one geometry, and "
            f"this one goes on past line {number}. Check that this is the right file."
        )


def refuse_cell_vectors(lines: Iterable[str]) -> None:
    """Refuse the rows by which a list of atoms becomes periodic."""
    if any(map(_CELL_VECTOR.match, lines)):
        raise UnsupportedError(
            "The file lists cell vectors, so it holds a crystal, and only molecules "
            "are supported. Remove the vectors to treat the atoms as a cluster."
        )


def warn_unused(program: str, statements: Iterable[str]) -> None:
    """Name what another program's input states besides its geometry."""
    kept = [" ".join(words) for words in map(str.split, statements) if words]
    if not kept:
        return
    # The basis matters most, so it is never what a long list loses.
    listed = "; ".join(sorted(kept, key=lambda text: "basis" not in text.lower()))
    if len(listed) > _MAX_LISTED:
        listed = listed[:_MAX_LISTED] + "..."
    warn(
        f"Only the atoms, charge, multiplicity and unit of the {program} input are "
        f"read, not {listed!r}. The basis comes from `basis` (--basis) alone."
    )
