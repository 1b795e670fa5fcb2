"""MOL and SDF files, in the V2000 and V3000 layouts."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from netket_irl.chemistry.readers import frames, hydrogens
from netket_irl.chemistry.readers.atoms import Site, geometry_of, parse_site
from netket_irl.chemistry.readers.fields import quoted
from netket_irl.chemistry.readers.text import Line, Text
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError

_COUNTS = re.compile(r"(?m)^[ \t]*+\d[ \t\d]*+[Vv][23]000[ \t]*$")
_END = re.compile(r"(?m)^[ \t]*+M[ \t]+END\b")
_NUMBER = r"\s*(-?\d*\.\d+|-?\d+(?=\s))"
_V2000_ATOM = re.compile(rf"{_NUMBER * 3}\s*([^\s\d.]\S*)((?:\s+-?\d+)*)\s*")
# V2000's column of charges also marks a doublet, by 4.
_CHARGE_CODES = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}
_DOUBLET_CODE = 4
# A radical is a singlet (1), a doublet (2) or a triplet (3).
_DOUBLET = 2
_BONDS_GIVEN_UP = {1: 2, 2: 1, 3: 2}
# Aromatic bonds are type 4; dative and hydrogen bonds, 9 and 10, use no valence.
_BOND_ORDERS = {2: 2.0, 3: 3.0, 4: 1.5, 9: 0.0, 10: 0.0}
_ZERO_VALENCE_CODES = (15, -1)
# Editors draw every bond with one length, to the four decimals that the file keeps.
_SAME_LENGTH = 1e-3


@dataclass
class _TableAtom:
    """An atom of the connection table. A valence of 0 means the usual one."""

    site: Site
    charge: int = 0
    radical: int = 0
    valence: int = 0


# Two atoms, counted from 0, and the type of the bond.
_Bond = tuple[int, int, int]


def is_molfile(start: str) -> bool:
    """Tell whether the text has the counts or the end of a connection table."""
    return bool(_COUNTS.search(start) or _END.search(start))


def parse_molfile(text: Text, frame: int | None) -> Geometry:
    """Read one record, with the sum of its formal charges and radicals."""
    return frames.pick(_records(text), frame, _read_record, text)


def _records(text: Text) -> Iterator[list[Line]]:
    record: list[Line] = []
    size = 0
    for number, line in text.lines():
        record.append((number, line))
        size += len(line) + frames.LINE_COST
        frames.require_size(size, number)
        if line.strip() == "$$$$":
            yield record
            record, size = [], 0
    if any(line.strip() for _, line in record):
        yield record


def _read_record(lines: list[Line]) -> Geometry:
    # The three lines above the counts may be blank, and are lost in pasting.
    first = next((i for i, (_, x) in enumerate(lines) if _COUNTS.match(x)), 3)
    last = next((i for i, (_, x) in enumerate(lines) if _END.match(x)), 0)
    if last <= first:
        raise InputError(
            f"The record from line {lines[0][0]} has no counts line above 'M  END'. "
            "Copy the file again if it was cut short."
        )
    counts, *table = (line for line in lines[first : last + 1] if line[1].strip())
    if "V3000" in counts[1].upper():
        atoms, bonds = _v3000(table)
    else:
        atoms, bonds = _v2000(counts, table)
    geometry = geometry_of(atom.site for atom in atoms)
    header = "\n".join(line for _, line in lines[max(0, first - 2) : first])
    mark = re.search(r"(?m)(?:^.{20}|\d{10}|\s)([23])D(?![A-Za-z])", header)
    doubts = {}
    if _is_flat([atom.site for atom in atoms], bonds, mark and mark[1]) and not mark:
        doubts["unit"] = (
            "The MOL file is flat and not marked 3D, so it may be a 2D drawing. Check "
            "that its lengths are real."
        )
    _require_hydrogens(atoms, bonds)
    unpaired = [atom.radical - 1 for atom in atoms if atom.radical]
    if sum(map(bool, unpaired)) > 1:
        unpaired = []
        doubts["spin"] = "The file marks several radicals, but not how they couple."
    return replace(
        geometry,
        unit="angstrom",
        charge=sum(atom.charge for atom in atoms),
        spin=sum(unpaired) if unpaired else None,
        doubts=doubts,
    )


def _v2000(counts: Line, table: list[Line]) -> tuple[list[_TableAtom], list[_Bond]]:
    n_atoms, n_bonds = _columns(counts, 2)
    if len(table) <= n_atoms + n_bonds:
        raise InputError(
            f"Line {counts[0]} counts {n_atoms} atoms and {n_bonds} bonds, but only "
            f"{len(table) - 1} lines follow. Correct the counts."
        )
    atoms = [_v2000_atom(line) for line in table[:n_atoms]]
    bonds = []
    for line in table[n_atoms : n_atoms + n_bonds]:
        one, other, kind = _columns(line, 3)
        bonds.append((_index(one, n_atoms, line), _index(other, n_atoms, line), kind))
    rest = table[n_atoms + n_bonds :]
    if _V2000_ATOM.fullmatch(rest[0][1]):
        raise _malformed(rest[0], "counted in the counts line")
    properties = [line for line in rest if re.match(r"\s*M\s+(CHG|RAD)\b", line[1])]
    if properties:  # They replace the whole column of charges.
        atoms = [replace(atom, charge=0, radical=0) for atom in atoms]
    for line in properties:
        _, name, *fields = line[1].split()
        count, *pairs = [_integer(field, line) for field in fields or [""]]
        if len(pairs) != 2 * count:
            raise _malformed(line, "a count and as many pairs")
        for number, value in zip(pairs[::2], pairs[1::2]):
            atom = atoms[_index(number, n_atoms, line)]
            if name == "CHG":
                atom.charge = value
            else:
                atom.radical = _radical(value, line)
    return atoms, bonds


def _v2000_atom(line: Line) -> _TableAtom:
    match = _V2000_ATOM.fullmatch(line[1])
    if not match:
        raise _malformed(line, "three coordinates and an element")
    columns = dict(enumerate(_integer(field, line) for field in match[5].split()))
    code = columns.get(1, 0)
    return _TableAtom(
        parse_site(match.group(4, 1, 2, 3), f"line {line[0]}"),
        charge=_CHARGE_CODES.get(code, 0),
        radical=_DOUBLET if code == _DOUBLET_CODE else 0,
        valence=columns.get(5, 0),
    )


def _v3000(table: list[Line]) -> tuple[list[_TableAtom], list[_Bond]]:
    atoms: list[_TableAtom] = []
    bonds: list[_Bond] = []
    indices: dict[str, int] = {}
    block, pending, count = "", "", None
    for line in table:
        pending += re.sub(r"^\s*M\s+V30\s?", "", line[1]).rstrip()
        if pending.endswith("-"):  # The line goes on in the next.
            pending = pending[:-1]
            continue
        fields, pending = pending.split() or [""], ""
        if fields[0] in ("BEGIN", "END"):
            block = fields[-1] if fields[0] == "BEGIN" else ""
        elif fields[0] == "COUNTS":
            count = _integer("".join(fields[1:2]), line)
        elif block == "ATOM":
            keys = dict(re.findall(r"(\w+)=(\S+)", " ".join(fields)))
            charge, radical, valence = (
                _integer(keys.get(key, "0"), line) for key in ("CHG", "RAD", "VAL")
            )
            site = parse_site(fields[1:5], f"line {line[0]}")
            indices[fields[0]] = len(atoms)
            atoms.append(_TableAtom(site, charge, _radical(radical, line), valence))
        elif block == "BOND":
            if len(fields) < 4 or not indices.keys() >= set(fields[2:4]):
                raise _malformed(line, "a bond between two listed atoms")
            kind = _integer(fields[1], line)
            bonds.append((indices[fields[2]], indices[fields[3]], kind))
    if count != len(atoms):
        raise InputError(
            f"The COUNTS line gives {count} atoms, but {len(atoms)} are listed. "
            "Correct one or the other."
        )
    return atoms, bonds


def _columns(line: Line, count: int) -> list[int]:
    """Read integers three columns wide, which run together from 100 on."""
    fields = line[1].split()
    if len(fields[0]) > 3:
        fields[:1] = fields[0][:-3], fields[0][-3:]
    if len(fields) < count or not all(field.isdecimal() for field in fields[:count]):
        raise _malformed(line, f"{count} whole numbers")
    return [_integer(field, line) for field in fields[:count]]


def _integer(field: str, line: Line) -> int:
    if not re.fullmatch(r"[+-]?\d{1,9}", field):
        raise _malformed(line, "made of whole numbers")
    return int(field)


def _index(number: int, n_atoms: int, line: Line) -> int:
    if not 1 <= number <= n_atoms:
        raise _malformed(line, f"about atoms 1 to {n_atoms}")
    return number - 1


def _radical(code: int, line: Line) -> int:
    if code and code not in _BONDS_GIVEN_UP:
        raise _malformed(line, "a radical of type 1, 2 or 3")
    return code


def _malformed(line: Line, expected: str) -> InputError:
    return InputError(
        f"Line {line[0]} of the MOL file, {quoted(line[1])}, is not {expected}. "
        "Correct it, or save the file again."
    )


def _is_flat(sites: list[Site], bonds: list[_Bond], mark: str | None) -> bool:
    """Whether every z is zero, as in a real plane. A certain drawing is refused."""
    if len(sites) == 1 or any(site.position[2] for site in sites):
        return False
    pairs = [(sites[one], sites[other]) for one, other, _ in bonds]
    lengths = [math.dist(one.position, other.position) for one, other in pairs]
    kinds = {frozenset((one.symbol, other.symbol)) for one, other in pairs}
    is_uniform = len(kinds) > 1 and max(lengths) - min(lengths) < _SAME_LENGTH
    if mark == "2" or is_uniform or len({site.position for site in sites}) == 1:
        raise InputError(
            "The MOL file is a flat 2D drawing, not a geometry. Generate 3D "
            "coordinates with hydrogens, or download the 3D record."
        )
    return True


def _require_hydrogens(atoms: list[_TableAtom], bonds: list[_Bond]) -> None:
    """In this format, a valence that bonds leave open stands for a hydrogen."""
    sites = [atom.site for atom in atoms]
    if not bonds and len(atoms) > 1:  # Some converters write no bonds at all.
        hydrogens.require_saturated(sites, [x.charge or x.radical for x in atoms])
        return
    used = [0.0] * len(atoms)
    for one, other, kind in bonds:
        for index in (one, other):
            used[index] += _BOND_ORDERS.get(kind, 1.0)
    for index, atom in enumerate(atoms):
        usual = hydrogens.usual_valence(atom.site.symbol, atom.charge)
        needed = atom.valence or usual - _BONDS_GIVEN_UP.get(atom.radical, 0)
        if atom.valence not in _ZERO_VALENCE_CODES and needed - used[index] >= 1:
            raise hydrogens.missing_hydrogens(index, atom.site)
