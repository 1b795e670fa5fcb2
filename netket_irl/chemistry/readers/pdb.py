"""PDB files: the ATOM and HETATM records of one model."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from netket_irl.chemistry.readers import frames, hydrogens
from netket_irl.chemistry.readers.atoms import Site, geometry_of, parse_site, symbol_of
from netket_irl.chemistry.readers.fields import parse_number, quoted
from netket_irl.chemistry.readers.text import Line, Text
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError, TooLargeError, UnsupportedError

# Twice the 80 columns of a record, so that a wrong line is not searched for long.
_MAX_RECORD = 160
_ATOM = re.compile(r"(?m)^[ \t]*+(?:ATOM|HETATM)[ \t]*+\d")
_IN_COLUMNS = re.compile(r".{30}(?:[ \d-]{4}\.\d{3}){3}")
# Pasting loses the columns, but leaves the order.
_OUT_OF_COLUMNS = re.compile(
    r"[A-Z]+\s*\d+\s+(\S+)\s.*?" + r"(-?\d+\.\d+)\s*" * 3 + r"[-\s\d.]*(.*)"
)
_ELEMENT_AND_CHARGE = re.compile(r"\s*([A-Za-z]{1,2})?\s*(\d[+-]|[+-]\d?|0)?\s*")


class _PdbAtom(NamedTuple):
    site: Site
    charge: int | None
    # The letter of an alternative location, and the chain and residue that have it.
    location: str
    residue: str


def is_pdb(start: str) -> bool:
    """Tell whether the text has a record of an atom."""
    return _ATOM.search(start) is not None


def parse_pdb(text: Text, frame: int | None) -> Geometry:
    """Read one model, with the sum of its formal charges if it states any."""
    return frames.pick(_models(text), frame, _read_model, text)


def _models(text: Text) -> Iterator[list[Line]]:
    model: list[Line] = []
    notes, size = frames.Notes(), 0
    for number, line in text.lines():
        line = line.lstrip()
        if _ATOM.match(line):
            model.append((number, line))
            size += len(line)
            frames.require_size(size, number)
            if len(model) > frames.MAX_ATOMS:
                raise TooLargeError(
                    f"The limit is {frames.MAX_ATOMS} atoms, and line {number} holds "
                    "one more. Cut out the part that you need."
                )
        elif line.startswith(("END", "MODEL")) and model:
            yield model
            model, notes, size = [], frames.Notes(), 0
        elif line.startswith(("ATOM", "HETATM")):
            raise _malformed((number, line))
        else:
            notes.add(number, line)
            # Edges of 1 or 0 are the format's way to say that there is no cell.
            edges = line.split()[1:4] if line.startswith("CRYST1") else []
            if any(parse_number(edge) not in (0, 1) for edge in edges):
                raise UnsupportedError(
                    f"Line {number} states a periodic cell, and only molecules are "
                    "supported. Remove CRYST1 to treat the atoms as a cluster."
                )
    if model:
        yield model


def _read_model(lines: list[Line]) -> Geometry:
    atoms = [_read_atom(line) for line in lines]
    first: dict[str, str] = {}
    for (number, _), (_, _, location, residue) in zip(lines, atoms):
        if location and first.setdefault(residue, location) != location:
            raise InputError(
                f"Line {number} gives its residue the alternative location {location}, "
                f"after {first[residue]}. Delete the rows of all but one."
            )
    sites = [atom.site for atom in atoms]
    geometry = geometry_of(sites)
    hydrogens.require_saturated(sites, [atom.charge or 0 for atom in atoms])
    charges = [atom.charge for atom in atoms if atom.charge is not None]
    return replace(geometry, unit="angstrom", charge=sum(charges) if charges else None)


def _read_atom(line: Line) -> _PdbAtom:
    number, text = line
    if _IN_COLUMNS.match(text):
        name, position = text[12:16], [text[i : i + 8] for i in (30, 38, 46)]
        location, residue = text[16].strip(), text[21:27]
        # Old files number their lines where the element now stands.
        tail = _ELEMENT_AND_CHARGE.fullmatch(text[76:80])
        if not text[76:].strip():
            tail = _ELEMENT_AND_CHARGE.fullmatch(text[66:]) if len(text) < 72 else None
    elif match := _OUT_OF_COLUMNS.match(text[:_MAX_RECORD]):
        name, position, location, residue = match[1], list(match.group(2, 3, 4)), "", ""
        tail = _ELEMENT_AND_CHARGE.fullmatch(match[5])
    else:
        raise _malformed(line)
    element, charge = tail.groups() if tail else (None, None)
    site = parse_site([element or _element_of(name, line), *position], f"line {number}")
    if symbol_of(name.strip()) == site.symbol:
        site = site._replace(label=name.strip())
    if charge is None:
        return _PdbAtom(site, None, location, residue)
    size = int(charge.strip("+-") or 1)
    return _PdbAtom(site, -size if "-" in charge else size, location, residue)


def _element_of(name: str, line: Line) -> str:
    """Guess from an atom's name, in which CA is a carbon or a calcium."""
    letters = re.sub("[^A-Za-z]", "", name)[:2]
    if len(letters) < 2 or symbol_of(letters) is None:
        return letters[:1]
    if letters[1].islower():
        return letters
    # In its columns, a name starts at the left only for a symbol of two letters.
    is_in_columns = _IN_COLUMNS.match(line[1]) is not None
    is_left = name[0].isalpha()
    if is_in_columns and is_left and len(name.strip()) < 4:
        return letters
    if is_in_columns and line[1].startswith("ATOM") and letters not in ("CL", "BR"):
        return letters[0]
    raise InputError(
        f"In line {line[0]}, the name {quoted(name)} may be {letters[0]} or "
        f"{letters.capitalize()}. Give the element in columns 77 and 78."
    )


def _malformed(line: Line) -> InputError:
    return InputError(
        f"Line {line[0]} of the PDB file, {quoted(line[1])}, has no three coordinates. "
        "Correct it, or copy the file again if it was cut short."
    )
