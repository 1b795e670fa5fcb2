"""Integrals and orbitals as the text that other programs read."""

import io
from dataclasses import replace

import numpy as np
from pyscf.tools import fcidump, molden

from netket_irl.chemistry.basis_functions import mole_of
from netket_irl.chemistry.states import (
    has_pinned_momentum,
    irrep_of,
    nearest_spin,
    spin_squared,
)
from netket_irl.errors import UnsupportedError
from netket_irl.fock import symmetry
from netket_irl.fock.sector import N_IRREPS
from netket_irl.hamiltonian.system import LINEAR_PIN, System
from netket_irl.selected_ci.problem import Problem

# Enough digits to give back every double.
NUMBER = " %.17g"
# Molden's format ends with g functions.
HIGHEST_SHELL = 4
# For a state that need not lie in one irrep, as a sampled one.
NO_IRREP = -1
NO_PINS = "write the integrals with to_fcidump(path, pins=False)."


def fcidump_text(system: System, pins: bool = True, irrep: int | None = None) -> str:
    """With the irreps in Molpro's numbering.

    With `pins`, the lowest state of the file's sector is the pinned one. An `irrep`
    is that of a result, whose electron numbers must be written as they are.
    """
    system.require_integrals("An FCIDUMP", "Keep the NetKet operator.")
    integrals, n = system.integrals, system.integrals.n_orbitals
    if not np.array_equal(integrals.two_body, integrals.two_body.swapaxes(0, 1)):
        raise UnsupportedError(
            "An FCIDUMP cannot hold unequal exchange and pair hopping. Use "
            "to_openfermion."
        )
    sector = _sector(system, pins, irrep)
    (alpha, beta), labels = sector.n_electrons, sector.orbital_irreps
    group = system.group if system.irrep_names else None
    numbers = fcidump.ORBSYM_MAP.get(group, range(1, N_IRREPS + 1))
    text = io.StringIO()
    text.write(
        f" &FCI NORB={n},NELEC={alpha + beta},MS2={alpha - beta},\n"
        f"  ORBSYM={','.join(str(numbers[x]) for x in labels)},\n"
        f"  ISYM={numbers[sector.irrep]},\n &END\n"
    )
    fcidump.write_eri(text, np.array(integrals.two_body), n, float_format=NUMBER)
    fcidump.write_hcore(text, integrals.one_body, n, float_format=NUMBER)
    return text.getvalue() + NUMBER % integrals.constant + "  0  0  0  0\n"


def _sector(system: System, pins: bool, own: int | None) -> Problem:
    """The electron numbers, labels and irrep to write."""
    (alpha, beta), twice = system.n_electrons, system.total_spin if pins else None
    if twice is not None and twice != abs(alpha - beta):
        if own is not None:
            raise UnsupportedError(
                f"An FCIDUMP for total_spin={twice / 2:g} needs MS2={twice}, but this "
                f"result has {alpha - beta}. Solve with spin={twice}, or {NO_PINS}"
            )
        alpha, beta = (alpha + beta + twice) // 2, (alpha + beta - twice) // 2
    free = Problem(system.integrals, (alpha, beta), system.orbital_irreps)
    irrep = system.irrep if own is None else own
    if irrep is None and twice is not None:
        (lowest,) = replace(free, total_spin=twice).lowest_states(1)
        irrep = irrep_of(
            replace(system, n_electrons=(alpha, beta)), lowest.solution.state
        )
    irrep = system.implied_irrep if irrep is None else irrep
    # Other programs drop whatever the labels forbid.
    breaking = symmetry.breaking(system.integrals, system.orbital_irreps).max()
    is_lost = irrep == NO_IRREP or breaking > symmetry.EXACT
    if is_lost:
        free, irrep = replace(free, orbital_irreps=(0,) * len(free.orbital_irreps)), 0
    sector = replace(free, irrep=irrep)
    is_irrep_lost = is_lost and system.irrep is not None
    if pins and (twice is not None or is_irrep_lost or LINEAR_PIN in system.origin):
        _require_lowest(replace(system, n_electrons=(alpha, beta)), sector)
    return sector


def _require_lowest(system: System, sector: Problem) -> None:
    """Refuse a sector whose lowest state breaks a pin that the format cannot state."""
    (lowest,) = sector.lowest_states(1)
    state = lowest.solution.state
    twice = nearest_spin(spin_squared(lowest.sector, state), system.n_electrons)
    broken = {
        "total spin": system.total_spin not in (None, twice),
        "irrep": system.irrep not in (None, irrep_of(system, state)),
        "angular momentum": not has_pinned_momentum(system, lowest),
    }
    if names := " and ".join(filter(broken.__getitem__, broken)):
        raise UnsupportedError(
            f"An FCIDUMP cannot hold the pinned {names}, and another state is the "
            f"lowest of its sector. Pin it in the other program, and {NO_PINS}"
        )


def molden_text(system: System, density: np.ndarray) -> str:
    """The core, the natural orbitals of the active `density`, and then the rest."""
    if "functions" not in system.origin:
        raise UnsupportedError(
            "A Molden file needs a molecule's basis functions, which integrals, cells "
            "and older checkpoints lack. Solve the molecule from its geometry, or "
            "diagonalise rdm1() and write the orbitals with PySCF."
        )
    mol, order = mole_of(system.origin["functions"])
    if max(map(mol.bas_angular, range(mol.nbas))) > HIGHEST_SHELL:
        raise UnsupportedError(
            "A Molden file holds no functions beyond g. Use a basis without them."
        )
    orbitals, n_core = (
        np.array(system.origin["orbitals"])[order],
        system.origin["n_core"],
    )
    active, size = slice(n_core, n_core + len(density)), orbitals.shape[1]
    # Equally full orbitals of two irreps must not mix, so each irrep is taken apart.
    labels, names = np.array(system.orbital_irreps), system.irrep_names
    if np.abs(density[labels[:, None] != labels]).max(initial=0) > symmetry.NEARLY:
        labels, names = 0 * labels, ()
    values, turn, labels = symmetry.eigh_by_irrep(-density, labels)
    orbitals[:, active] = orbitals[:, active] @ turn
    occupations, irreps = 2.0 * (np.arange(size) < n_core), ["?"] * size
    occupations[active] = -values
    irreps[active] = [names[x] if names else "?" for x in labels]
    text = io.StringIO()
    molden.header(mol, text)
    molden.orbital_coeff(mol, text, orbitals, symm=irreps, occ=occupations)
    return text.getvalue()
