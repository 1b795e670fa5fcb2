"""XYZ and extended XYZ files."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from netket_irl.chemistry.readers import frames, xyz_comment
from netket_irl.chemistry.readers.atoms import Site, geometry_of, parse_site
from netket_irl.chemistry.readers.fields import parse_number, quoted, split_fields
from netket_irl.chemistry.readers.frames import MAX_ATOMS
from netket_irl.chemistry.readers.text import Line, Text
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError, IRLError, TooLargeError

_COUNT = re.compile(
    r"""[\s"']*+\+?([0-9]++)(?:\.0*)?([\s"',;]*+(?:[#!].*)?|[\s"',;]*\s[(\[]?[A-Za-zÅ].*"""
    r"""|,?(?i:au|bohr|ang)[\s,;]*)"""
)
_NO_FIELDS = re.compile(r"""[\s,;"']*+(?:[#!].*)?""")
_EMPTY_CELL = re.compile(r"[^,;\t]+(?:[,;\t][^,;\t]+){0,2}([,;\t]) *\1")


class _Filled(NamedTuple):
    """A line with fields, and the first of any lines without them just above it."""

    number: int
    text: str
    skipped: str


@dataclass(frozen=True)
class _Frame:
    """A frame's lines, with up to one row past its stated atoms."""

    start: int
    count: int
    after_count: str
    comment: Line
    rows: list[_Filled]


def starts_like_xyz(start: str) -> bool:
    """Tell whether a count, a comment and an atom open the text."""
    lines = start.lstrip().split("\n", 3)
    return len(lines) > 2 and bool(_COUNT.fullmatch(lines[0])) and _is_atom(lines[2])


def parse_xyz(text: Text, frame: int | None) -> Geometry | None:
    """Read one molecule, or return ``None`` if no line gives a count of atoms."""
    found = _find_frames(_filled(text.lines()))
    first = next(found, None)
    if first is None:
        return None
    return frames.pick(itertools.chain([first], found), frame, _read_frame, text)


def _filled(lines: Iterable[Line]) -> Iterator[_Filled]:
    skipped: str | None = None
    blanks = frames.Notes()
    for number, line in lines:
        if _NO_FIELDS.fullmatch(line):
            skipped = line if skipped is None else skipped
            blanks.add(number, line)
        else:
            yield _Filled(number, line, skipped or "")
            skipped = None
            blanks.forgive()


def _find_frames(filled: Iterator[_Filled]) -> Iterator[_Frame]:
    ahead: deque[_Filled] = deque()

    def peek(count: int) -> list[_Filled]:
        size = 0
        for line in itertools.islice(filled, max(0, count - len(ahead))):
            ahead.append(line)
            size += len(line.text)
            frames.require_size(size, line.number)
        return list(itertools.islice(ahead, count))

    is_first_line, has_frames, notes = True, False, frames.Notes()
    while peek(1):
        start = ahead.popleft()
        match = _COUNT.fullmatch(start.text)
        if not match and not has_frames and _resembles_atom(start.text):
            return
        is_count = is_first_line or (
            match and any(_resembles_atom(line.text) for line in peek(2))
        )
        is_first_line = False
        if not (match and is_count):
            notes.add(start.number, start.text)  # A title, or notes below a frame.
            continue
        count = int(match[1][:18])
        following = peek(min(count, MAX_ATOMS) + 2)
        comment = (start.number + 1, following[0].skipped if following else "")
        if following and _is_comment(start.number, count, following):
            comment = following.pop(0)[:2]
            ahead.popleft()
        yield _Frame(start.number, count, match[2], comment, following[: count + 1])
        has_frames, notes = True, frames.Notes()
        # A count that is too high must not swallow the next frame.
        for row in following[:count]:
            if _COUNT.fullmatch(row.text):
                break
            ahead.popleft()


def _is_comment(start: int, count: int, following: list[_Filled]) -> bool:
    """Tell the comment from the first atom, where blank lines came or went."""
    first, rest = following[0], following[1 : count + 1]
    in_place = first.number == start + 1
    if in_place and not _is_atom(first.text):
        return True
    if not in_place and _resembles_atom(first.text):
        return False
    return len(rest) == count and _resembles_atom((rest[-1] if rest else first).text)


def _resembles_atom(line: str) -> bool:
    fields = split_fields(line)
    return len(fields) >= 4 and all(parse_number(x) is not None for x in fields[1:3])


def _is_atom(line: str) -> bool:
    try:
        parse_site(split_fields(line)[:4], "")
    except IRLError:
        return False
    return True


def _read_frame(frame: _Frame) -> Geometry:
    promise = f"Line {frame.start} gives the count of atoms as {frame.count}"
    if frame.count == 0:
        raise InputError(f"{promise}. Give at least one atom.")
    place, comment = f"line {frame.comment[0]}", frame.comment[1]
    keys = xyz_comment.parse_keys(f"{frame.after_count}; {comment}")
    xyz_comment.refuse_crystal(keys)
    frames.refuse_cell_vectors(row.text for row in frame.rows)
    if min(frame.count, len(frame.rows)) > MAX_ATOMS:
        raise TooLargeError(f"{promise}, but the limit is {MAX_ATOMS}. Use fewer.")
    columns = xyz_comment.atom_columns(keys, place)

    rows = frame.rows[: frame.count]
    _refuse_empty_cells(rows)
    sites: list[Site] = []
    for row in rows:
        if _COUNT.fullmatch(row.text) and len(split_fields(row.text)) == 1:
            break
        sites.append(_read_atom(row.text, columns, f"line {row.number}"))
    if len(sites) < frame.count:
        raise InputError(
            f"{promise}, but {len(sites)} follow. Correct the count, or copy the "
            "file again if it was cut short."
        )
    for row in frame.rows[frame.count :]:
        if _is_surplus_atom(row.text, columns):
            raise InputError(
                f"{promise}, but line {row.number} holds one more, {quoted(row.text)}. "
                "Correct the count."
            )
    return xyz_comment.describe(
        geometry_of(sites), frame.after_count, comment, keys, place
    )


def _refuse_empty_cells(rows: list[_Filled]) -> None:
    """In a row shorter than all others, an extra column would pass for a position."""
    lengths = [len(split_fields(row.text)) for row in rows]
    if len(rows) > 1 and lengths.count(min(lengths)) == 1:
        row = rows[lengths.index(min(lengths))]
        if _EMPTY_CELL.match(row.text):
            raise InputError(
                f"In line {row.number}, {quoted(row.text)} has an empty cell where a "
                "coordinate belongs. Fill it in."
            )


def _read_atom(line: str, columns: list[int], place: str) -> Site:
    fields = split_fields(line)
    if len(fields) > 4 and "." not in line and line.count(",") >= len(fields) - 1:
        raise InputError(
            f"In {place}, the commas in {quoted(line)} may be separators or decimal "
            "marks. Write the numbers with decimal points."
        )
    if len(fields) > max(columns):
        fields = [fields[column] for column in columns]
    elif max(columns) > 3:
        raise InputError(
            f"In {place}, {quoted(line)} has fewer columns than the comment's "
            "Properties lists. Correct one or the other."
        )
    return parse_site(fields, place)


def _is_surplus_atom(line: str, columns: list[int]) -> bool:
    fields = split_fields(line)
    if len(fields) <= max(columns):
        return False
    label, *position = (fields[column] for column in columns)
    # QM9 puts a row of frequencies here, which has a decimal for a label.
    is_label = re.fullmatch(r"[A-Za-z]{1,2}_?\d*|\d{1,3}", label) is not None
    return is_label and all(parse_number(x) is not None for x in position)
