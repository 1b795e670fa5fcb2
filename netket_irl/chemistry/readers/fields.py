"""The words of a text: its fields, numbers and units."""

import re
import unicodedata
from typing import Any

from netket_irl.errors import InputError

_UNITS = dict.fromkeys(
    ["a", "aa", "ang", "angs", "angstrom", "angstroms", "angstroem"], "angstrom"
) | dict.fromkeys(["b", "bohr", "bohrs", "au", "a0", "atomic", "atomicunits"], "bohr")
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+))?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(?:,\d+)?(?:[eEdD][+-]?\d+)?")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # Full width.
    | dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff")
)
_MAX_QUOTED = 50  # characters, so that a message stays near one line


def parse_unit(unit: str) -> str:
    """Return ``"angstrom"`` or ``"bohr"`` for any usual spelling of either."""
    letters = unicodedata.normalize("NFKD", str(unit)).lower()
    key = "".join(filter(str.isalnum, letters))
    if key not in _UNITS:
        raise InputError(f"The unit {quoted(unit)} is unknown. Use angstrom or bohr.")
    return _UNITS[key]


def split_fields(line: str) -> list[str]:
    """Split one atom's row at blanks, semicolons or commas, less any comment."""
    line = re.split("[#!]", line, maxsplit=1)[0]
    fields = [field.strip("\"'") for field in re.findall(r"[^\s;]+", line)]
    # Three coordinates stand apart already, so a comma inside one is decimal.
    if (
        len(fields) >= 4
        and "," not in fields[0]
        and all(map(_DECIMAL_COMMA.fullmatch, fields[1:4]))
    ):
        return [field.replace(",", ".") for field in fields]
    return [field.strip("\"'") for field in re.findall(r"[^\s;,]+", line)]


def plain_text(text: str) -> str:
    """Undo what word processors do to blanks, minus signs, quotes and line ends."""
    if not text.isascii():
        text = re.sub(r"[^\S\r\n]", " ", text.translate(_TYPOGRAPHY))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def parse_number(text: str) -> float | None:
    """Read a decimal with an exponent marked E, D, Q or ``*^``; else ``None``."""
    match = _NUMBER.fullmatch(text.strip().lower())
    return float(f"{match[1]}e{match[2] or 0}") if match else None


def quoted(value: Any) -> str:
    """Show a value in a message: short, and on one line."""
    text = str(value).strip()
    return repr(text if len(text) <= _MAX_QUOTED else text[: _MAX_QUOTED - 3] + "...")
