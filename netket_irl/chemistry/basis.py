"""Basis sets by name, with the core potentials that they presume."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.scf.addons import canonical_orth_

from netket_irl.chemistry.readers.atoms import symbol_of
from netket_irl.chemistry.records import GHOST
from netket_irl.errors import InputError, UnsupportedError

Basis = str | Mapping[str, str]
# PySCF would read a path or a text in place of a name, and may evaluate what it finds.
SPELLING = re.compile(
    r"(unc[-_ ]?)?([a-z0-9][a-z0-9+*(),_ .-]{0,60})(@(?:\d{1,2}[spdfghi])+)?", re.I
)
# Valence bases that PySCF keeps apart from their potentials: the names, the first
# atomic number that needs one, and where it is. None if PySCF lacks it or has several.
VALENCE_FAMILIES = (
    (r"(aug)?ccp(wc)?v.zpp", 1, "cc-pvdz-pp"),
    (r"(ma)?def2.*", 37, "def2-svp"),
    (r"minao", 39, "cc-pvdz-pp"),
    (r"qavgvszps", 3, "ecp-q-vszp"),
    (r"pob.*", 37, None),
    (r".*ppnr|.*gth.*|ccecp.*|bfd.*", 1, None),
)
# The share of a bare nucleus's 1s energy that a basis must reach. All-electron bases
# reach 0.97 or more, unless contracted for relativity, which leaves as little as 0.39.
LEAST_CORE_SHARE, LEAST_RELATIVISTIC_SHARE = 0.95, 0.35
# How PySCF reports that it has no such name, element or contraction.
NOT_FOUND = (RuntimeError, KeyError, AssertionError, FileNotFoundError)


def names_by_atom(
    basis: Basis, symbols: Sequence[str], labels: Sequence[str]
) -> list[str]:
    """Each atom's basis: that of its label, or else its element, or the default."""
    given = basis if isinstance(basis, Mapping) else {"default": basis}
    table = {_key(key): name for key, name in given.items()}
    typed = [_key(label) for label in labels or symbols]
    for key in table:
        if key not in ("default", symbol_of(key), *typed):
            raise InputError(
                f"`basis` has an entry for {key!r}, but no atom has that label. "
                "Correct or remove it."
            )
    names = []
    for symbol, label in zip(symbols, typed):
        keys = (label, symbol, symbol.removeprefix(GHOST), "default")
        name = next((table[key] for key in keys if key in table), None)
        if not isinstance(name, str) or not SPELLING.fullmatch(name):
            raise InputError(
                f"The basis for {symbol} must be a name such as 'sto-3g', got "
                f"{name!r}. For any other basis, use Molecule.from_pyscf."
            )
        names.append(name)
    return names


def _key(label: Any) -> str:
    """One spelling for a label: its symbol if it says no more, or else lower case."""
    text = str(label).strip().lower()
    if text.isdigit() or not re.search(r"\d|^[a-z]{1,2}_", text):
        return symbol_of(text) or text
    return text


def load_shells(name: str, element: str) -> list:
    """The basis functions of an element, in PySCF's format."""
    is_uncontracted, stem, contraction = _parts(name)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Basis may be available")
            shells = gto.basis.load(stem + contraction, element)
    except NOT_FOUND:
        shells = []
    if not shells:
        raise InputError(
            f"PySCF knows no basis {name!r} for {element}. Check the spelling, or try "
            "'sto-3g', '6-31g' or 'def2-svp'."
        )
    return gto.uncontract(shells) if is_uncontracted else shells


def load_potential(name: str, element: str) -> list:
    """The core potential that a basis presumes for an element; empty if none."""
    stem = _parts(name)[1]
    potential, family = _potential_named(stem, element), re.sub("[-_ ]", "", stem)
    for pattern, first, source in VALENCE_FAMILIES:
        if re.fullmatch(pattern, family, re.I) and gto.charge(element) >= first:
            potential = source and (potential or _potential_named(source, element))
            if not potential:
                raise UnsupportedError(
                    f"The basis {name!r} needs a pseudopotential of your choice for "
                    f"{element}. Set it in PySCF, and use Molecule.from_pyscf."
                )
    return potential


def _potential_named(name: str, element: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "ECP may be available")
            return gto.basis.load_ecp(_no_file(name), element)
    # A basis that is made of several files gives a TypeError.
    except (*NOT_FOUND, TypeError):
        return []


def _parts(name: str) -> tuple[bool, str, str]:
    match = SPELLING.fullmatch(name)
    assert match
    return bool(match[1]), _no_file(match[2]), match[3] or ""


def _no_file(name: str) -> str:
    # PySCF ignores a trailing hyphen, which keeps it from a file of the same name.
    while os.path.exists(name):
        name += "-"
    return name


def require_core(mol: gto.Mole, is_relativistic: bool = False) -> None:
    """Refuse core electrons that have neither a potential nor functions to hold them.

    This looks at the functions and not their name, so it covers a user's own.
    """
    least = LEAST_RELATIVISTIC_SHARE if is_relativistic else LEAST_CORE_SHARE
    kinds = {mol.atom_symbol(atom): atom for atom in range(mol.natm)}
    for atom in kinds.values():
        has_core = mol.atom_charge(atom) > 2 and not mol.atom_nelec_core(atom)
        if has_core and core_share(mol, atom) < least:
            raise UnsupportedError(
                f"The basis of {mol.atom_pure_symbol(atom)} cannot hold its 1s "
                "electrons: it is made for a core potential or a relativistic "
                "Hamiltonian, and has neither. Choose another `basis` (--basis), or "
                "set ecp or x2c in PySCF and use Molecule.from_pyscf."
            )


def core_share(mol: gto.Mole, atom: int) -> float:
    """The energy of one electron on a bare nucleus, over its exact value."""
    own = [x for x in mol.atom_shell_ids(atom) if mol.bas_angular(x) == 0]
    if not own:
        return 0.0
    block, charge = (own[0], own[-1] + 1) * 2, mol.atom_charge(atom)
    with lib.with_omp_threads(1), mol.with_rinv_origin(mol.atom_coord(atom)):
        overlap, kinetic, attraction = (
            mol.intor(f"int1e_{kind}", shls_slice=block)
            for kind in ("ovlp", "kin", "rinv")
        )
    frame = canonical_orth_(overlap)
    energies = np.linalg.eigvalsh(frame.T @ (kinetic - charge * attraction) @ frame)
    return float(-2 * energies[0] / charge**2)
