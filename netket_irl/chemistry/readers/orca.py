"""ORCA's input: keywords after ``!``, blocks after ``%``, and atoms between stars."""

import re
from dataclasses import replace
from pathlib import Path

from netket_irl.chemistry.readers import files
from netket_irl.chemistry.readers.atom_rows import parse_lines
from netket_irl.chemistry.readers.atoms import spin_of
from netket_irl.chemistry.readers.fields import quoted, split_fields
from netket_irl.chemistry.readers.frames import warn_unused
from netket_irl.chemistry.readers.xyz import parse_xyz
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError, UnsupportedError

_FLAGS = re.IGNORECASE | re.MULTILINE
_STAR = re.compile(
    r"^[ \t]*+\*[ \t]*+(xyzfile|gzmtfile|pdbfile|xyz|internal|int|gzmt)\b(.*)", _FLAGS
)
# The stars of a basis such as 6-31G** close nothing.
_CLOSING_STAR = re.compile(r"(?<![A-Za-z*])\*")
_COORDS_BLOCK = re.compile(
    r"^[ \t]*+%[ \t]*+coords\b(.*?)\bcoords\b(.*?)\bend\b(.*?)\bend\b",
    _FLAGS | re.DOTALL,
)
_COORDS_START = re.compile(r"^[ \t]*+%[ \t]*+coords\b", _FLAGS)
_STATE = re.compile(r"\s*([+-]?\d+)\s+(\d+)(?:\s+(\S.*?))?[\s*]*")
_BOHR = re.compile(r"^[ \t]*+!.*\bbohrs?\b|\bunits[\s=]+bohrs?\b", _FLAGS)
# What changes no number: resources, and the unit, which is read.
_NO_EFFECT = re.compile(
    r"%\s*pal\s+nprocs[\s=]+\d+\s+end|%\s*maxcore\s+\d+|\bpal\d+\b|\bbohrs?\b|\bangs\b|!",
    _FLAGS,
)
_OWN_BASIS = re.compile(r"\b(?:new|add)\w*(?:gto|ecp)\b.*?\bend\b", _FLAGS | re.DOTALL)
_MASS = re.compile(r"\sM\s*=\s*[\d.]+", _FLAGS)
_NUCLEAR_CHARGE = re.compile(r"\sZ\s*=", _FLAGS)


def is_orca(start: str) -> bool:
    """Tell whether a block of coordinates opens in the text."""
    return bool(_STAR.search(start) or _COORDS_START.search(start))


def parse_orca(text: str, folder: Path | None) -> Geometry:
    """Read the molecule of the first job; an XYZ file that it names is in `folder`."""
    text = re.sub("#.*", "", text)
    job = re.split(r"(?i)\$new_job", text)[0]
    star = _STAR.search(job)
    if star:
        kind, state, begin = star[1].lower(), star[2], star.start()
        first = last = end = star.end()
        if not kind.endswith("file"):
            closing = _CLOSING_STAR.search(job, first)
            if not closing:
                raise InputError(
                    "The atoms of the ORCA input are not closed by '*'. Add it, or "
                    "copy the file again if it was cut short."
                )
            last, end = closing.span()
    elif block := _COORDS_BLOCK.search(job):
        (begin, end), (first, last) = block.span(), block.span(2)
        keys = dict(
            re.findall(r"(\w+)[\s=]+([^\s;]+)", f"{block[1]} {block[3]}".lower())
        )
        kind = keys.get("ctyp", "xyz")
        state = f"{keys.get('charge', 0)} {keys.get('mult', 1)}"
    else:
        raise InputError(
            "The ORCA input has no whole block of atoms. Put them between "
            "'* xyz 0 1' and '*'."
        )
    number = job.count("\n", 0, first) + 1
    stated = _STATE.fullmatch(state)
    if not stated or bool(stated[3]) != kind.endswith("file"):
        raise InputError(
            f"In line {number}, {quoted(state)} is not a charge and a multiplicity. "
            "Write '* xyz 0 1', or '* xyzfile 0 1 name.xyz'."
        )
    unit = "bohr" if _BOHR.search(job) else "angstrom"
    if kind.endswith("file"):
        geometry = _named_file(stated[3].strip('"'), kind, unit, folder)
    else:
        geometry = _atoms(job[first:last], kind, number)
    spin = spin_of(int(stated[2]), f"line {number}")
    rest = _NO_EFFECT.sub("", text[:begin] + text[end:])
    warn_unused("ORCA", rest.split("\n") + _OWN_BASIS.findall(job[first:last]))
    return replace(
        geometry, unit=geometry.unit or unit, charge=int(stated[1]), spin=spin
    )


def _atoms(block: str, kind: str, first_line: int) -> Geometry:
    if _NUCLEAR_CHARGE.search(block):
        raise UnsupportedError(
            "An atom of the ORCA input has its own nuclear charge (Z =). Remove it, or "
            "set the charge in PySCF and use Molecule.from_pyscf."
        )
    block = _OWN_BASIS.sub(lambda match: "\n" * match[0].count("\n"), block)
    # A dollar sign freezes a coordinate.
    block = re.sub(r"[ \t]+:", ":", _MASS.sub("", block).replace("$", ""))
    lines = [x for x in enumerate(block.split("\n"), first_line) if x[1].strip()]
    if kind.startswith("int"):
        lines = [
            (number, _z_matrix_row(line, index, number))
            for index, (number, line) in enumerate(lines)
        ]
    return parse_lines(lines)


def _z_matrix_row(line: str, n_earlier: int, number: int) -> str:
    """ORCA lists three partners, and then three measures, padded with zeros."""
    fields = split_fields(line)
    if len(fields) != 7:
        raise InputError(
            f"In line {number}, {quoted(line)} is no row of internal coordinates. Give "
            "an element, three atoms, a length and two angles."
        )
    pairs = list(zip(fields[1:4], fields[4:]))[:n_earlier]
    return " ".join([fields[0], *map(" ".join, pairs)])


def _named_file(name: str, kind: str, unit: str, folder: Path | None) -> Geometry:
    if folder is not None and kind == "xyzfile" and unit == "angstrom":
        with files.open_text(folder / name) as text:
            if geometry := parse_xyz(text, None):
                # The input's own charge and multiplicity are the ones that count.
                doubts = {k: v for k, v in geometry.doubts.items() if k == "unit"}
                return replace(geometry, doubts=doubts, named_files=(folder / name,))
    raise InputError(
        f"The atoms of the ORCA input are in {quoted(name)}, and only an XYZ file in "
        "angstrom is followed. Give that file itself, with the charge and spin."
    )
