"""Psi4's input: Python with ``molecule { ... }`` blocks, which is never run."""

import math
import re
from dataclasses import replace
from typing import Any

from netket_irl.chemistry.readers import frames
from netket_irl.chemistry.readers.atom_rows import parse_lines
from netket_irl.chemistry.readers.atoms import spin_of
from netket_irl.chemistry.readers.text import Line
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError

_OPENING = re.compile(
    r"^[ \t]*+(?:molecule\b[ \t]*+(\w*+)\s*+\{"
    r"|(?:(\w++)[ \t]*+=[ \t]*+)?(?:psi4\.)?geometry\(\s*+r?(\"{3}|'{3}))",
    re.IGNORECASE | re.MULTILINE,
)
# Resources, imports and the brackets of a group of options.
_NO_EFFECT = re.compile(
    r"\s*(?:(?:memory|import|from)\s.*|psi4\.(?:core\.)?set_(?:memory|output_file|"
    r"num_threads)\(.*|set(?: globals?)? *\{|[})])\s*"
)
_CALCULATION = re.compile(
    r"\b(?:energy|opt|optimize|gradient|hessian|freq\w*|prop\w*|cbs)\s*\("
)
_NUMBER = r"[-+]?\.?\d[\d.]*(?:[eEdD][-+]?\d+)?"
_STATE = re.compile(rf"\s*{_NUMBER}[\s,]+\d+\s*")
_VARIABLE = re.compile(rf"\s*([a-z]\w*)\s*=\s*({_NUMBER}|tda)\s*", re.IGNORECASE)
# A plain name's value, or the first that a loop gives it.
_BINDING = re.compile(
    rf"\s*(?:for\s+(\w+)\s+in\b|(\w+)\s*=)\s*[\[(]?\s*({_NUMBER}|\w+)\s*(?:[,\]):].*)?"
)
# Psi4's name for the tetrahedral angle.
_CONSTANTS = {"tda": str(math.degrees(math.acos(-1 / 3)))}


def is_psi4(start: str) -> bool:
    """Tell whether a molecule opens in the text."""
    return _OPENING.search(start) is not None


def parse_psi4(text: str, frame: int | None) -> Geometry:
    """Read one molecule, as it stands at its first calculation."""
    text = re.sub("#.*", "", text)
    molecules, outside, end = [], "", 0
    while opening := _OPENING.search(text, end):
        closing = opening[3] or "}"
        last = text.find(closing, opening.end())
        if last < 0:
            raise InputError(
                f"The molecule of the Psi4 input is not closed by {closing}. Add it, "
                "or copy the file again if it was cut short."
            )
        molecules.append((opening[1] or opening[2], opening.end(), last))
        # Blank lines keep the numbers of the lines below.
        outside += text[end : opening.start()]
        outside += "\n" * text.count("\n", opening.start(), last)
        end = last + len(closing)
    statements = list(enumerate((outside + text[end:]).split("\n"), 1))

    def read(molecule: tuple[str | None, int, int]) -> Geometry:
        name, first, last = molecule
        start = text.count("\n", 0, first) + 1
        lines: list[Line] = []
        variables, top = {}, 0
        for number, line in enumerate(text[first:last].split("\n"), start):
            if match := _VARIABLE.fullmatch(line):
                variables[match[1].lower()] = number, _CONSTANTS.get(match[2], match[2])
            else:
                # A fragment's charge and multiplicity may stand anywhere in it.
                place = top if _STATE.fullmatch(line) else len(lines)
                lines.insert(place, (number, line))
                top = len(lines) if line.strip() == "--" else top
        state, unused = _run_through(statements, name or "", start, variables)
        lines += [(number, f"{key} = {x}") for key, (number, x) in variables.items()]
        geometry = parse_lines(lines)
        frames.warn_unused("Psi4", unused)
        return replace(geometry, unit=geometry.unit or "angstrom", **state)

    return frames.pick(iter(molecules), frame, read)


def _run_through(
    statements: list[Line], name: str, start: int, variables: dict[str, Line]
) -> tuple[dict[str, Any], list[str]]:
    """Update `variables`. Return any charge and spin set, and what had no effect."""
    setting = re.compile(
        rf"\s*{name}\.(?:(\w+) *=|set_variable\(.(\w+).,|set_(\w+)\()"
        rf" *({_NUMBER}|\w+) *\)?\s*"
    )
    known: dict[str, str] = {}
    state, unused, is_over = {}, [], False
    for number, line in statements:
        is_open = number >= start and not is_over
        is_over |= is_open and bool(_CALCULATION.search(line))
        if match := _BINDING.fullmatch(line):
            known[match[1] or match[2]] = known.get(match[3], match[3])
        match = setting.fullmatch(line) if number >= start else None
        if match and re.fullmatch(_NUMBER, value := known.get(match[4], match[4])):
            key = (match[1] or match[2] or "").lower()
            if key and (is_open or key not in variables):
                variables[key] = number, value
                continue
            if is_open and re.fullmatch(r"[-+]?\d{1,4}", value):
                if match[3] == "molecular_charge":
                    state["charge"] = int(value)
                    continue
                if match[3] == "multiplicity":
                    state["spin"] = spin_of(int(value), f"line {number}")
                    continue
        if not _NO_EFFECT.fullmatch(line):
            unused.append(line)
    return state, unused
