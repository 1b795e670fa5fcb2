"""Recognise the format of a geometry by its content."""

import re
from pathlib import Path

from netket_irl.chemistry.readers import (
    frames,
    gaussian,
    molfile,
    orca,
    pdb,
    psi4,
    turbomole,
    xyz,
)
from netket_irl.chemistry.readers.atom_rows import (
    parse_atom_rows,
    parse_lines,
    text_rows,
)
from netket_irl.chemistry.readers.atoms import symbol_of
from netket_irl.chemistry.readers.fields import split_fields
from netket_irl.chemistry.readers.text import Text
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError

# Atoms up to the limit on basis functions fit, with a basis typed out below them.
MAX_INPUT_CHARACTERS = 2**18
_FORMATS = "XYZ, Gaussian, ORCA, Psi4, Turbomole, MOL, PDB"
# An atomic number opens it, which would pass for XYZ's count of atoms.
_NUMBERED_Z_MATRIX = re.compile(
    r"\s*+\d+ *\n *\d+ +1 +\S+(?:\s*$| *\n *\d+ +[12] +\S+ +[12] +\S+ *(?:\n|$))"
)
_OUTPUT = re.compile(
    r"==> Input File <==|Entering Gaussian System|\* O   R   C   A \*|^ *\| +\d+> ",
    re.MULTILINE,
)


def parse_geometry_file(text: Text, frame: int | None, folder: Path) -> Geometry:
    """Read one molecule from a file in `folder`."""
    if geometry := _parse_marked(text, frame, folder):
        return geometry
    is_z_matrix = _NUMBERED_Z_MATRIX.match(text.start)
    if not is_z_matrix and (geometry := xyz.parse_xyz(text, frame)):
        return geometry
    lines = _short(text, "a list of atoms with no count above it").split("\n")
    try:
        return frames.only(parse_lines(enumerate(lines, 1)), frame)
    except InputError as error:
        labels = [row[0] for row in map(split_fields, lines) if row]
        if len(lines) < 3 or any(symbol_of(x) for x in labels[:2] if not x.isdigit()):
            raise
        raise InputError(
            f"The file is neither {_FORMATS} nor FCIDUMP, and is no list of atoms. "
            f"{error}"
        ) from None


def parse_geometry_string(string: str) -> Geometry:
    """Read rows of atoms, or the pasted text of a file."""
    if "\n" not in string:
        return parse_atom_rows(text_rows([(None, string)]))
    text = Text.of(string)
    geometry = _parse_marked(text, None, None)
    if xyz.starts_like_xyz(string) and not _NUMBERED_Z_MATRIX.match(string):
        geometry = xyz.parse_xyz(text, None)
    return geometry or parse_lines(text.lines())


def _parse_marked(
    text: Text, frame: int | None, folder: Path | None
) -> Geometry | None:
    """Read the formats that have a mark of their own; ``None`` for any other."""
    start = text.start
    # XYZ's comment may hold any other format's mark.
    if xyz.starts_like_xyz(start):
        return None
    if _OUTPUT.search(start):
        raise InputError(
            "This is a program's output, which may hold several geometries. Give its "
            "input, or the geometry you want as XYZ."
        )
    if molfile.is_molfile(start):
        return molfile.parse_molfile(text, frame)
    if pdb.is_pdb(start):
        return pdb.parse_pdb(text, frame)
    if turbomole.is_turbomole(start):
        geometry = turbomole.parse_turbomole(_short(text, "a coord file"))
    elif orca.is_orca(start):
        geometry = orca.parse_orca(_short(text, "an ORCA input"), folder)
    elif psi4.is_psi4(start):
        return psi4.parse_psi4(_short(text, "a Psi4 input"), frame)
    elif gaussian.is_gaussian(start):
        geometry = gaussian.parse_gaussian(_short(text, "a Gaussian input"))
    else:
        return None
    return frames.only(geometry, frame)


def _short(text: Text, kind: str) -> str:
    if not text.is_whole or len(text.start) > MAX_INPUT_CHARACTERS:
        raise InputError(
            f"The file starts like {kind}, but has more than {MAX_INPUT_CHARACTERS:,} "
            "characters, which is too long for one. Check that it is the right file."
        )
    return text.start
