"""Rows of atoms, with the charge, unit and variables that stand among them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from netket_irl.chemistry.readers.atoms import (
    Site,
    count_protons,
    geometry_of,
    parse_coordinate,
    parse_site,
    spin_of,
)
from netket_irl.chemistry.readers.fields import parse_unit, quoted, split_fields
from netket_irl.chemistry.readers.frames import refuse_cell_vectors
from netket_irl.chemistry.readers.text import Line
from netket_irl.chemistry.readers.z_matrix import place_site
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError, UnsupportedError

EXAMPLE = "as in 'N 0 0 0; N 0 0 1.1'"

# Where a row stands, for messages ("line 3"), and its fields.
Row = tuple[str, Sequence[Any]]

# One atom, as a spreadsheet saves it where commas are decimal marks.
_SEMICOLON_CELLS = re.compile(r"\s*\w+(?:\s*;\s*[-+.\d][-+.,\deEdD]*){3}[\s;]*")
_CHARGE_AND_MULTIPLICITY = re.compile(r"([+-]?\d{1,4})(?:\.0*)? \+?(\d{1,4})")
_UNIT = re.compile(
    r"(?:(?:units?|zmat)(?: ?[=:] ?| )|(?=bohr|angs))(\S+)", re.IGNORECASE
)
# Headings, and Psi4's choices of frame, which change no energy.
_NO_EFFECT = re.compile(
    r"(?:variables|constants):?|zmat|end|no_?com|no_?reorient|symmetry(?: ?= ?| )\w+",
    re.IGNORECASE,
)
_DEFINITION = re.compile(r"([A-Za-z]\w*)(?: ?= ?| )([-+.\d][^\s=]*)(?: |$)")
_VARIABLE = re.compile(r"([+-]?)([A-Za-z]\w*)")


@dataclass
class _Fragment:
    """A run of rows, and the charge and spin stated for it."""

    start: int
    charge: int | None = None
    spin: int | None = None


@dataclass
class _Variables:
    """Named numbers, in any case."""

    values: dict[str, tuple[float, str]] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    def define(self, name: str, text: str, place: str) -> None:
        value = parse_coordinate(text, place)
        if self.values.setdefault(name.lower(), (value, place))[0] != value:
            raise InputError(
                f"In {place}, the variable {quoted(name)} has two values. Keep one."
            )

    def resolve(self, word: Any) -> Any:
        match = _VARIABLE.fullmatch(word) if isinstance(word, str) else None
        if not match or match[2].lower() not in self.values:
            return word
        self.used.add(match[2].lower())
        return self.values[match[2].lower()][0] * (-1 if match[1] == "-" else 1)


def text_rows(lines: Iterable[tuple[int | None, str]]) -> Iterator[Row]:
    """Split numbered lines into rows. The number is ``None`` for a lone line."""
    for number, line in lines:
        line = re.split("[#!]", line, maxsplit=1)[0]
        parts = [line] if _SEMICOLON_CELLS.fullmatch(line) else line.split(";")
        for count, fields in enumerate(filter(None, map(split_fields, parts)), 1):
            if fields[1:2] == [":"]:  # ORCA's ghost, with a blank.
                fields[:2] = [fields[0] + ":"]
            yield f"line {number}" if number else f"atom {count}", fields


def parse_lines(lines: Iterable[Line]) -> Geometry:
    """Read numbered lines of atoms, and the statements among them."""
    lines = list(lines)
    refuse_cell_vectors(line for _, line in lines)
    return parse_atom_rows(text_rows(lines))


def parse_atom_rows(rows: Iterable[Row]) -> Geometry:
    """Read Cartesian or Z-matrix rows, and the statements among them."""
    atom_rows: list[Row] = []
    fragments, variables, unit = [_Fragment(0)], _Variables(), None
    maybe_atoms: dict[str, Row] = {}
    for place, fields in rows:
        is_text = all(isinstance(word, str) for word in fields)
        line = " ".join(fields) if is_text else ""
        if line == "--":
            fragments.append(_Fragment(len(atom_rows)))
        elif match := _CHARGE_AND_MULTIPLICITY.fullmatch(line):
            _state(fragments[-1], match, len(atom_rows), place)
        elif match := _UNIT.fullmatch(line):
            if unit not in (None, parse_unit(match[1])):
                raise InputError(f"In {place}, a second unit is stated. Keep one.")
            unit = parse_unit(match[1])
        elif line.lower().startswith(("efp ", "pubchem:")):
            raise UnsupportedError(
                f"In {place}, {quoted(line)} stands for atoms that the text does not "
                "hold. List them with their coordinates."
            )
        elif _NO_EFFECT.fullmatch(line):
            continue
        elif (
            line and not _DEFINITION.sub("", line) and ("=" in line or len(fields) == 2)
        ):
            for name, value in _DEFINITION.findall(line):
                variables.define(name, value, place)
                if "=" not in line:
                    maybe_atoms[name.lower()] = place, fields
        else:
            atom_rows.append((place, fields))

    sites = _sites(atom_rows, variables)
    unused = [name for name in variables.values if name not in variables.used]
    for name in unused:
        if name in maybe_atoms:  # Such as "H 0.7", which lacks two coordinates.
            parse_site(maybe_atoms[name][1], maybe_atoms[name][0])
    if not sites:
        raise InputError(f"The geometry has no atoms. Give some, {EXAMPLE}.")
    if unused:
        raise InputError(
            f"No atom uses the variable(s) {quoted(', '.join(unused))}. Use or remove "
            "them; a charge and multiplicity go above the atoms, as in '-1 1'."
        )
    charge, spin = _totals(fragments, sites)
    return replace(geometry_of(sites), unit=unit, charge=charge, spin=spin)


def _state(fragment: _Fragment, match: re.Match, n_atoms: int, place: str) -> None:
    if fragment.charge is not None or n_atoms > fragment.start:
        raise InputError(
            f"In {place}, {quoted(match[0])} is neither an atom nor the one charge and "
            "multiplicity above the atoms. Move or remove it."
        )
    fragment.charge, fragment.spin = int(match[1]), spin_of(int(match[2]), place)


def _sites(rows: list[Row], variables: _Variables) -> list[Site]:
    sites: list[Site] = []
    for place, fields in rows:
        fields = list(fields)
        # Once three atoms fix the frame, a Z-matrix may go on from coordinates.
        if len(rows[0][1]) == 1 or (len(sites) >= 3 and len(fields) in (7, 8)):
            fields[2::2] = map(variables.resolve, fields[2::2])
            sites.append(place_site(fields, sites, place))
        else:
            fields[1:] = map(variables.resolve, fields[1:])
            sites.append(parse_site(fields, place))
    return sites


def _totals(
    fragments: list[_Fragment], sites: list[Site]
) -> tuple[int | None, int | None]:
    """As in Psi4: unless a total stands first, charges and unpaired spins add up."""
    ends = [fragment.start for fragment in fragments[1:]] + [len(sites)]
    if all(fragment.charge is None for fragment in fragments):
        return None, None
    if ends[0] == 0 and fragments[0].charge is not None:
        return fragments[0].charge, fragments[0].spin
    spin = 0
    for fragment, end in zip(fragments, ends):
        atoms = [(site.symbol, site.position) for site in sites[fragment.start : end]]
        spin += count_protons(atoms) % 2 if fragment.spin is None else fragment.spin
    return sum(fragment.charge or 0 for fragment in fragments), spin
