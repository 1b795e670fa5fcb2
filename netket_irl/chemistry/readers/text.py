"""From bytes to plain text, a piece at a time, so that a wrong file costs little."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import chardet

from netket_irl.chemistry.readers.fields import plain_text
from netket_irl.errors import InputError

# A line's number, counted from 1, and its text.
Line = tuple[int, str]

# No format has longer lines, and a line must be held whole.
MAX_LINE_CHARACTERS = 2**20
# Only comments hold letters beyond ASCII, so any code page will do for the others.
_ENCODINGS = [
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "cp1252",
]
_ARCHIVES = (b"PK\x03\x04", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x1f\x8b")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Text:
    """A text that can be read through once.

    Attributes:
        start: Its beginning, by which a format is recognised.
        is_whole: Whether that is all of it.
        pieces: All of it, beginning included, in runs of whole lines.
    """

    start: str
    is_whole: bool
    pieces: Iterable[str]

    @classmethod
    def of(cls, string: str) -> "Text":
        """A text that is already in memory."""
        return cls(string, True, [string])

    def lines(self) -> Iterator[Line]:
        """Number the lines."""
        runs = (piece.removesuffix("\n").split("\n") for piece in self.pieces)
        return enumerate(itertools.chain.from_iterable(runs), 1)


def decode(chunks: Iterator[bytes]) -> Text:
    """Turn a file's bytes into text with plain blanks, signs and newlines."""
    first = next(chunks, b"")
    if first.startswith(_ARCHIVES):
        raise InputError("This is an archive. Unpack it, and give the file inside.")
    encoding = (
        chardet.detect(first, include_encodings=_ENCODINGS)["encoding"] or "ascii"
    )
    decoded = codecs.iterdecode(itertools.chain([first], chunks), encoding, "replace")
    if _CONTROL.search(head := next(decoded, "")):
        raise InputError(
            "The file is binary or damaged. Give a geometry or an FCIDUMP as text, or "
            "OpenFermion's HDF5 file."
        )
    start, second = _cleaned(head), next(decoded, None)
    if second is not None:
        return Text(
            start, False, _whole_lines(itertools.chain([head, second], decoded))
        )
    if not start or start.isspace():
        raise InputError("The file is empty. Check that it was written completely.")
    return Text.of(start)


def _whole_lines(pieces: Iterable[str]) -> Iterator[str]:
    pending = ""
    for piece in pieces:
        pending += piece
        # A last carriage return may be half of a line end.
        end = max(pending.rfind("\n"), pending.rstrip("\r").rfind("\r")) + 1
        if end:
            yield _cleaned(pending[:end])
            pending = pending[end:]
        if len(pending) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"The file has a line of more than {MAX_LINE_CHARACTERS:,} characters, "
                "which no geometry or FCIDUMP has. Check that it is the right file."
            )
    if pending:
        yield _cleaned(pending)


def _cleaned(text: str) -> str:
    text = plain_text(text).rstrip("\x1a")  # DOS marks the end of a file.
    if "```" in text:  # Pasted with its Markdown fence.
        text = re.sub(r"(?m)^```\w* *$", "", text)
    return text
