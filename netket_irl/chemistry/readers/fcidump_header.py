"""The Fortran namelist at the top of an FCIDUMP."""

import re
from dataclasses import dataclass

from netket_irl import limits
from netket_irl.chemistry.readers.fields import quoted
from netket_irl.errors import InputError, UnsupportedError

# Room for any namelist and its comments; a longer search only delays a refusal.
_MAX_HEADER_CHARACTERS = 2**18
_START = re.compile(
    r"""^[ \t"]*+(?:[&$][ \t]*FCI(?:DUMP)?\b|[&$]\w*(?=\s+NORB\s*=))""",
    re.IGNORECASE | re.MULTILINE,
)
_TOKEN = re.compile(
    r"""(?P<comment>[!#].*)
    |(?P<end>/|[&$][ \t]*END\b|[&$]|\bEND[ \t]*$)
    |(?P<key>[A-Z]\w*)(?P<subscript>\s*\([\d\s:,]*\))?\s*=
    |(?P<value>'[^'\n]*'|"[^"\n]*"|[^\s,;/&$!#=]+)""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_INTEGER = re.compile(r"(?:(\d{1,4})\*)?([+-]?\d{1,18})(?:\.0*)?")


@dataclass(frozen=True)
class Header:
    """What the namelist states, and where in the text it ends."""

    n_orbitals: int
    n_electrons: int | None
    spin: int | None
    orbsym: list[int] | None
    isym: int | None
    lz: list[int] | None
    unrestricted: bool
    # UHF=.FALSE. is stated, rather than left out.
    restricted: bool
    # block2's mark of a file that lists every nonzero integral.
    general: bool
    # Laid out as PySCF does when it has labels, in either numbering.
    is_like_pyscfs: bool
    end: int


def has_header(text: str) -> bool:
    """Tell whether an FCIDUMP's namelist opens near the start of the text."""
    return _START.search(text, 0, _MAX_HEADER_CHARACTERS) is not None


def parse_header(text: str) -> Header:
    """Read the namelist, and refuse too many orbitals."""
    keys, end = _parse_namelist(text)
    if _is_true(keys, "TREL"):
        raise UnsupportedError(
            "TREL marks relativistic spinor integrals, and only spin-free ones are "
            "supported. Write the file from a scalar calculation."
        )
    n_orbitals = _integer(keys, "NORB")
    if n_orbitals is None or n_orbitals < 1:
        raise InputError(
            f"The header's NORB is {'absent' if n_orbitals is None else n_orbitals}. "
            "Set it to the number of orbitals."
        )
    # With UHF, but not with Molpro's IUHF, NORB may count spin orbitals.
    in_blocks = _is_true(keys, "IUHF")
    in_spin_orbitals = _is_true(keys, "UHF") and not in_blocks
    limits.require_file_orbitals(
        (n_orbitals + 1) // 2 if in_spin_orbitals else n_orbitals
    )
    n_electrons = _integer(keys, "NELEC")
    if n_electrons is not None and n_electrons < 0:
        raise InputError(
            f"The header has NELEC={n_electrons}. Set it to the number of electrons."
        )
    isym = _labels(keys, "ISYM")
    return Header(
        n_orbitals=n_orbitals,
        n_electrons=n_electrons or None,
        spin=_integer(keys, "MS2"),
        orbsym=_labels(keys, "ORBSYM"),
        isym=isym[0] if isym else None,
        lz=_labels(keys, "SYMLZ"),
        unrestricted=in_blocks or in_spin_orbitals,
        restricted="UHF" in keys and not (in_blocks or in_spin_orbitals),
        general=_is_true(keys, "IGENERAL"),
        is_like_pyscfs=bool(re.search(r"\d\n\s*ISYM=1,\s+&END", text[:end])),
        end=end,
    )


def _parse_namelist(text: str) -> tuple[dict[str, list[str]], int]:
    start = _START.search(text, 0, _MAX_HEADER_CHARACTERS)
    if start is None:
        raise InputError(
            "The file has no &FCI header, so it is not an FCIDUMP. Start it with "
            "'&FCI NORB=..., NELEC=..., MS2=... /'."
        )
    keys: dict[str, list[str]] = {}
    values: list[str] = []
    for token in _TOKEN.finditer(text, start.end(), _MAX_HEADER_CHARACTERS):
        if token["end"]:
            return keys, token.end()
        if token["key"]:
            key = token["key"].upper()
            values = keys[key] = keys.get(key, []) if token["subscript"] else []
        elif token["value"]:
            values.append(token["value"].strip("'\""))
    raise InputError(
        "The &FCI header never ends. Close it with '/' or '&END', or copy the file "
        "again if it was cut short."
    )


def _integer(keys: dict[str, list[str]], key: str) -> int | None:
    if not keys.get(key):
        return None
    values = _labels(keys, key)
    if values is None or len(values) != 1:
        raise InputError(
            f"The header has {key}={quoted(','.join(keys[key]))}. Give it one integer."
        )
    return values[0]


def _labels(keys: dict[str, list[str]], key: str) -> list[int] | None:
    """Expand ``3*1`` to ``1,1,1``; ``None`` unless all are integers."""
    values: list[int] = []
    for word in keys.get(key, ()):
        match = _INTEGER.fullmatch(word)
        if match is None or len(values) > 2 * limits.MAX_FILE_ORBITALS:
            return None
        values += [int(match[2])] * int(match[1] or 1)
    return values or None


def _is_true(keys: dict[str, list[str]], key: str) -> bool:
    return any(re.match(r"\.?[TtYy]|0*[1-9]", word) for word in keys.get(key, [])[:1])
