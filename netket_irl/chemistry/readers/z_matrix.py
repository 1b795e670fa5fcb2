"""Positions from distances, angles and dihedrals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from netket_irl.chemistry.readers.atoms import (
    Site,
    parse_coordinate,
    parse_symbol,
    typed_label,
)
from netket_irl.chemistry.readers.fields import parse_number, quoted
from netket_irl.errors import InputError

# A shorter vector is rounding error, and gives no direction.
_NO_LENGTH = 1e-8
# An axis closer than this cosine to z takes x as its perpendicular instead.
_NEARLY_PARALLEL = 0.9


def place_site(fields: Sequence[Any], earlier: Sequence[Site], place: str) -> Site:
    """Read one row of a Z-matrix, whose variables are already replaced."""
    expected = 1 + 2 * min(len(earlier), 3)
    # Gaussian closes a row with 0 to say that its last angle is a dihedral.
    if len(fields) == 8 and str(fields[-1]) == "0":
        fields = fields[:-1]
    if len(fields) != expected:
        raise InputError(
            f"The first atom has no coordinates, which starts a Z-matrix, but "
            f"{place} has {len(fields)} field(s), not {expected}. Write 'O; H 1 0.96; "
            "H 1 0.96 2 104.5', or coordinates as in 'N 0 0 0; N 0 0 1.1'."
        )
    label = typed_label(fields[0])
    symbol = parse_symbol(label, place)
    partners = [_partner(field, earlier, place) for field in fields[1::2]]
    measures = [parse_coordinate(field, place) for field in fields[2::2]]
    if len(set(partners)) < len(partners):
        raise InputError(
            f"In {place}, a Z-matrix row must refer to different earlier atoms. "
            f"Use numbers from 1 to {len(earlier)}."
        )
    anchors = [np.array(earlier[partner].position) for partner in partners]
    x, y, z = map(float, _position(anchors, measures, earlier, place))
    return Site(label, symbol, (x, y, z))


def _partner(field: Any, earlier: Sequence[Site], place: str) -> int:
    """Find the atom that a row refers to, by its number or its label."""
    name = typed_label(field).lower()
    number = parse_number(name)
    if number is not None and number.is_integer() and 1 <= number <= len(earlier):
        return int(number) - 1
    named = [i for i, site in enumerate(earlier) if site.label.lower() == name]
    if number is not None or len(named) != 1:
        raise InputError(
            f"In {place}, {quoted(field)} does not single out one of the earlier "
            f"atoms. Use a number from 1 to {len(earlier)}, or a label that only one "
            "of them has."
        )
    return named[0]


def _position(
    anchors: list[np.ndarray],
    measures: list[float],
    earlier: Sequence[Site],
    place: str,
) -> np.ndarray:
    """Place an atom; as in PySCF, the second lies along x and the third in xz."""
    if not anchors:
        return np.zeros(3)
    length, angle, dihedral = [*measures, 0.0, 0.0][:3]
    if length <= 0 or not 0 <= angle <= 180:
        raise InputError(
            f"In {place}, the Z-matrix has the length {length:g} and the angle "
            f"{angle:g}. Give a positive length, and an angle of 0 to 180 degrees."
        )
    if len(anchors) == 1:
        return np.array([length, 0.0, 0.0])
    axis = anchors[1] - anchors[0]
    if np.linalg.norm(axis) < _NO_LENGTH:
        raise InputError(f"In {place}, two reference atoms coincide. Move one.")
    axis /= np.linalg.norm(axis)
    side = anchors[2] - anchors[1] if len(anchors) == 3 else np.zeros(3)
    side -= (side @ axis) * axis
    if np.linalg.norm(side) < _NO_LENGTH:
        # Collinear anchors define no dihedral, which is harmless in a linear chain.
        offsets = np.array([site.position for site in earlier]) - anchors[0]
        if 0 < angle < 180 and np.abs(np.cross(offsets, axis)).max() > _NO_LENGTH:
            raise InputError(
                f"In {place}, the three reference atoms lie on a line, so the "
                "dihedral is arbitrary. Refer to a dummy atom X off that line."
            )
        side = np.eye(3)[2 if abs(axis[2]) < _NEARLY_PARALLEL else 0]
        side -= (side @ axis) * axis
    side /= np.linalg.norm(side)
    angle, dihedral = math.radians(angle), math.radians(dihedral)
    across = math.cos(dihedral) * side + math.sin(dihedral) * np.cross(side, axis)
    return anchors[0] + length * (math.cos(angle) * axis + math.sin(angle) * across)
