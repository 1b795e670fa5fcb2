"""What an XYZ file states in its comment: extended XYZ's pairs, and plain words."""

import re
from contextlib import suppress
from dataclasses import replace

from netket_irl.chemistry.readers.atoms import count_protons, spin_of
from netket_irl.chemistry.readers.fields import parse_number, parse_unit, quoted
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError, UnsupportedError

_INTEGER = r"[+-]?\d+(?:\.0*)?[+-]?(?![\w/+-]|\.\d)"
_PAIR = re.compile(
    rf"""(?<![\w-])([\w-]+)(?:\s*=\s*|"?:\s*(?={_INTEGER}))"""
    r"""("[^"]*"|'[^']*'|\{[^}]*\}|\[[^=]*\]|\S*)"""
)
# The ways in which people write a pair, each brought to key=value.
_SPELLINGS = (
    (r"\b2S ?\+ ?1\b", "mult"),
    (
        r"\b(?:charge|chg)(?: ?[,/&] ?| and | )(?:spin )?mult\w*\W{1,4}?"
        r"([+-]?\d+)[ ,/]{1,3}(\d+)",
        r"charge=\1 mult=\2",
    ),
    (
        r"\b(partial|point|nuclear|atomic|mulliken|dipole|energy) (?=charge|unit)",
        r"\1_",
    ),
    (rf"\b(charge|chr?g|mult|multiplicity|spin)\s++(?:of |is )?(?={_INTEGER})", r"\1="),
    # "charge=1,mult=2" is two pairs, but "charge=0,5" is one.
    (r"""[,;|/](?=["']?[A-Z]\w{0,30}["']?\s?[=:])""", " "),
)
# Past any charge or spin, and short of overflow.
_MAX_INTEGER = 1e6
# A total charge is often a sum of rounded partial charges.
_ROUNDING = 1e-6
_CHARGE_KEYS = r"(?:(?:total|tot|net|mol|molecular)[_-]?)?(?:charge|chr?g)"
_MULTIPLICITY_KEYS = r"(?:(?:spin|molecular)[_-]?)?mult(?:iplicity)?"
_UNPAIRED_KEYS = "uhf|unpaired|ms2|2s"
_UNIT_KEYS = ("unit", "units", "length_unit", "length_units")
_BARE_PAIR = re.compile(
    r"""[\s#!"]*+([+-]?\d)(?:\.0*)?(?:[\s,;]++(\d\d?)[\s,;"]*+$|\s++(\d\d?)\s++(?!\d+\s|\d+$))"""
)
# Higher ones in a bare pair count frames or steps, unless there is a metal.
_MAX_MULTIPLICITY, _MAX_WITH_METAL = 7, 16
_HINTS = {
    "charge": r"(?i:(?<![a-z])(?:di|tri)?(?:cat|an)ion|(?:charge|chg)_?[+-]?\d)"
    r"|\b(?:[A-Z][a-z]?\d*+)++\]?(?:[ ^(]\d)?[+-]\)?(?![^\s,])"
    r"|(?<![^\s(])(?:[1-9][+-]|\+[1-9])(?![^\s,)])"
    r"|\b[Qq] ?[=:] ?[+-]?[1-9](?:\.0*)?(?![\w.])",
    "spin": r"(?i:(?<![a-z])(?:doublet|triplet|quartet|quintet|sextet|mult_?[2-9]))"
    r"|\b[SMm] ?= ?[1-9](?:/2)?(?![\w.])",
}
_ATOMIC = r"(?:(?i:bohrs?|a\.\s?u|atomic units)|au|AU)\b"
_LENGTH = r"(?i:coord\w*|positions?|geometry|xyz|units?)"
# An energy or the like: its name and then its unit, or its value and then its unit.
_OTHER_QUANTITY = re.compile(
    r"(?:(?i:\b(?:energ|e\b|e_|etot|scf|grad|force|dipole|time|t\b|field))"
    rf"(?:(?!{_LENGTH}\W+(?:in|\())[^,;|]){{0,40}}?|-\d+\.\d+\W{{0,3}}|/|\bper )"
    rf"(?<![A-Za-z]){_ATOMIC}"
)


def parse_keys(comment: str) -> dict[str, str]:
    """Return the pairs, with keys in lower case and values unquoted."""
    for pattern, replacement in _SPELLINGS:
        comment = re.sub(pattern, replacement, comment, flags=re.IGNORECASE)
    return {
        key.lower(): value.strip("\"'{}[](),;| ").rstrip(".)")
        for key, value in _PAIR.findall(comment)
    }


def refuse_crystal(keys: dict[str, str]) -> None:
    """Refuse periodic boundaries, which a lattice implies unless ``pbc`` denies."""
    if re.search("[Tt1]", keys["pbc"]) if "pbc" in keys else "lattice" in keys:
        raise UnsupportedError(
            "The comment line has a periodic Lattice or pbc, so the file holds a "
            'crystal, and only molecules are supported. Set pbc="F F F" to treat the '
            "atoms as a cluster."
        )


def atom_columns(keys: dict[str, str], place: str) -> list[int]:
    """Return the columns of the element and of x, y and z."""
    properties = keys.get("properties", "")
    if ":" not in properties:
        return [0, 1, 2, 3]
    starts, column = {}, 0
    if re.fullmatch(r"(?:[^:]+:[a-z]:\d{1,4}:)+", properties.lower() + ":"):
        parts = properties.lower().split(":")
        for name, width in zip(parts[::3], map(int, parts[2::3])):
            starts[name, width] = column
            column += width
    elements = [
        starts[name, 1]
        for name in ("species", "element", "symbols", "z", "numbers")
        if (name, 1) in starts
    ]
    x = starts.get(("pos", 3), starts.get(("positions", 3)))
    if x is None or not elements:
        raise InputError(
            f"In {place}, Properties={quoted(properties)} does not locate elements "
            "and positions. Write Properties=species:S:1:pos:R:3."
        )
    return [elements[0], x, x + 1, x + 2]


def describe(
    geometry: Geometry, heading: str, comment: str, keys: dict[str, str], place: str
) -> Geometry:
    """Join the atoms with what the comment, and the `heading` after the count, say."""
    protons = count_protons(geometry.atoms)
    charge = _integer(keys, _CHARGE_KEYS, place)
    spin = _integer(keys, _UNPAIRED_KEYS, place)
    multiplicity = _integer(keys, _MULTIPLICITY_KEYS, place)
    doubted = set()
    if spin is None and multiplicity is None:
        # Some programs mean 2S by "spin" and others 2S + 1; only one can fit.
        spin = _integer(keys, "spin", place)
        if spin and (protons - (charge or 0) - spin) % 2:
            multiplicity = spin
        elif spin and spin % 2 == 0:  # It may be S.
            spin, doubted = None, {"spin"}
    if (charge, spin, multiplicity) == (None,) * 3 and (x := _BARE_PAIR.match(comment)):
        # These may be a charge and a multiplicity, or count frames.
        first, second = int(x[1]), int(x[2] or x[3])
        has_metal = any(count_protons([atom]) > 20 for atom in geometry.atoms)
        if (first, second) == (0, 1 + protons % 2):
            charge, multiplicity = first, second
        elif 1 <= second <= (_MAX_WITH_METAL if has_metal else _MAX_MULTIPLICITY):
            doubted |= {"charge"} if first else set()
            doubted |= {"spin"} if second > 2 else set()
    if multiplicity is not None:
        spin = spin_of(multiplicity, place)
    for name, value in ("charge", charge), ("spin", spin):
        if value is None and re.search(_HINTS[name], comment):
            doubted.add(name)
    if all(symbol != "Au" for symbol, _ in geometry.atoms):
        heading = heading.replace("Au", "au")
    text = _OTHER_QUANTITY.sub(" ", f"{heading}; {comment}")
    unit = _unit(heading, text, keys, place)
    if unit is None and re.search(rf"(?<![A-Za-z.]){_ATOMIC}", text):
        doubted.add("unit")
    names = sorted(doubted)
    cause = f"The comment in {place}, {quoted(comment)}, leaves the"
    doubts = dict.fromkeys(names, f"{cause} {' and the '.join(names)} in doubt.")
    geometry = replace(geometry, unit=unit, charge=charge, spin=spin)
    return replace(geometry, doubts=doubts, is_from_comment=True)


def _integer(keys: dict[str, str], names: str, place: str) -> int | None:
    name = next((name for name in keys if re.fullmatch(names, name)), None)
    if name is None:
        return None
    # Chemists write the sign last.
    value = parse_number(re.sub(r"^(\d+)([+-])$", r"\2\1", keys[name]))
    if (
        value is None
        or not abs(value) < _MAX_INTEGER
        or abs(value - round(value)) > _ROUNDING
    ):
        raise InputError(
            f"In {place}, {name}={quoted(keys[name])} is not an integer. Correct it "
            "or remove it."
        )
    return round(value)


def _unit(heading: str, text: str, keys: dict[str, str], place: str) -> str | None:
    """The unit that is stated for the positions themselves."""
    words = [keys[name] for name in _UNIT_KEYS if name in keys]
    unit = rf"({_ATOMIC}|(?i:[aå]ng(?:s\w*)?|(?:nano|pico)met\w+)\b|[np]m\b|Å)"
    words += re.findall(rf"^[\s,;#!(\[]*+{unit}", heading)
    has_rival = re.search(r"(?i)\b[aå]ngs|Å", text)
    if not (has_rival and re.search(rf"\b{_ATOMIC}", text)):
        words += re.findall(
            rf"\b{_LENGTH}\W++(?:(?:are|given|in|units|of)\W++)*+{unit}", text
        )
    for word in words:
        if re.fullmatch(r"[np]m|(?:nano|pico)met\w+", word.lower()):
            raise InputError(
                f"In {place}, the unit is {word}. Convert the positions to angstrom "
                "or bohr."
            )
        with suppress(InputError):  # It may be the unit of an energy.
            return parse_unit(word)
    return None
