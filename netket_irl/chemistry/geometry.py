"""Atoms from a string or a list, and their positions in angstrom."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from netket_irl.arguments import whole_number
from netket_irl.chemistry.readers.atom_rows import EXAMPLE, Row, parse_atom_rows
from netket_irl.chemistry.readers.atoms import count_protons
from netket_irl.chemistry.readers.fields import (
    parse_unit,
    plain_text,
    split_fields,
)
from netket_irl.chemistry.readers.geometry_formats import parse_geometry_string
from netket_irl.chemistry.records import Atom, Geometry
from netket_irl.errors import InputError

# In angstrom. Closer atoms are one atom typed twice, and their basis is singular.
MIN_DISTANCE = 0.01
MEANINGS = {
    "charge": "0 if neutral",
    "spin": "2S",
    "unit": "angstrom or bohr",
}


def parse_geometry(geometry: str | Iterable[Any] | Geometry) -> Geometry:
    """Read atoms from text or from a list, without evaluating anything.

    Args:
        geometry: Rows ``symbol x y z`` or a Z-matrix, with newlines or semicolons
            between them, which may state their charge, multiplicity and unit; the
            text of a geometry file; or a sequence of ``(symbol, (x, y, z))`` or
            ``(symbol, x, y, z)``. An atomic number, a label such as ``H1`` or a ghost
            may stand for a symbol.

    Raises:
        InputError: If a row is malformed, or there is no real atom.
    """
    if isinstance(geometry, Geometry):
        return geometry
    if not isinstance(geometry, str):
        return parse_atom_rows(_listed_rows(geometry))
    return parse_geometry_string(plain_text(geometry))


def still_stated(geometry: Geometry, **arguments: Any) -> dict[str, Any]:
    """The `charge`, `spin` and `unit` that a geometry has and the arguments leave."""
    stated = {"charge": geometry.charge, "spin": geometry.spin, "unit": geometry.unit}
    charge = arguments.get("charge")
    if charge is not None and (charge - (geometry.charge or 0)) % 2:
        stated["spin"] = None  # It belongs to another number of electrons.
    return {
        k: v for k, v in stated.items() if v is not None and arguments.get(k) is None
    }


def settled(
    geometry: Geometry, charge: Any, spin: Any, unit: str | None
) -> tuple[tuple[Atom, ...], int, int]:
    """Atoms in angstrom, the charge and the spin. Arguments come before the text."""
    given = {"charge": charge, "spin": spin}
    given = {k: whole_number(k, v) for k, v in given.items() if v is not None}
    stated = given | {"unit": unit}
    if names := [name for name in geometry.doubts if stated.get(name) is None]:
        causes = " ".join(dict.fromkeys(geometry.doubts[name] for name in names))
        fixes = " and ".join(f"`{name}` (--{name}; {MEANINGS[name]})" for name in names)
        raise InputError(f"{causes} Give {fixes}.")
    values = still_stated(geometry, **given) | given
    charge = values.get("charge", 0)
    # Where nothing says that this is an ion or a radical, an odd count is an error.
    is_ion = geometry.is_from_comment and geometry.charge or "charge" in geometry.doubts
    is_meant = is_ion or geometry.spin is not None
    lowest = (count_protons(geometry.atoms) - charge) % 2 if is_meant else 0
    return in_angstrom(geometry, unit), charge, values.get("spin", lowest)


def in_angstrom(geometry: Geometry, unit: str | None) -> tuple[Atom, ...]:
    """Convert the positions to angstrom.

    Args:
        geometry: The atoms, with their file's unit if it states one.
        unit: The user's unit. ``None`` takes the file's, or else angstrom.

    Raises:
        InputError: If the unit is unknown or contradicts the format's, or if two
            atoms coincide.
    """
    chosen = geometry.unit if unit is None else parse_unit(unit)
    if not geometry.is_from_comment and geometry.unit not in (None, chosen):
        raise InputError(
            f"The file gives its positions in {geometry.unit}, but the unit asked "
            f"for is {chosen}. Leave the unit out, or correct the file."
        )
    from pyscf.data.nist import BOHR

    scale = BOHR if chosen == "bohr" else 1.0
    atoms = tuple(
        (symbol, (scale * x, scale * y, scale * z))
        for symbol, (x, y, z) in geometry.atoms
    )
    _require_apart(atoms)
    return atoms


def _listed_rows(geometry: Any) -> list[Row]:
    if not _is_sequence(geometry):
        raise InputError(
            f"A geometry is a string or a list of atoms, not {type(geometry).__name__}"
            f". Write it {EXAMPLE}."
        )
    rows: list[Row] = []
    for number, row in enumerate(geometry, 1):
        fields: list[Any]
        if isinstance(row, str):
            fields = split_fields(plain_text(row))
        else:
            fields = list(row) if _is_sequence(row) else [row]
            if len(fields) == 2 and _is_sequence(fields[1]):
                fields = [fields[0], *fields[1]]
        rows.append((f"atom {number}", fields))
    return rows


def _is_sequence(value: Any) -> bool:
    if isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0:
        return False
    return isinstance(value, Iterable)


def _require_apart(atoms: Sequence[Atom]) -> None:
    # Only atoms in neighbouring cells can clash, so the cost is linear.
    cells: dict[tuple[int, ...], list[int]] = {}
    for index, (symbol, position) in enumerate(atoms):
        cell = tuple(math.floor(x / MIN_DISTANCE) for x in position)
        for neighbour in itertools.product(*((c - 1, c, c + 1) for c in cell)):
            for other in cells.get(neighbour, ()):
                distance = math.dist(position, atoms[other][1])
                if distance < MIN_DISTANCE:
                    raise InputError(
                        f"Atoms {other + 1} ({atoms[other][0]}) and {index + 1} "
                        f"({symbol}) coincide: they are {distance:.2g} angstrom "
                        "apart. Move or remove one."
                    )
        cells.setdefault(cell, []).append(index)
