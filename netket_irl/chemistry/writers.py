"""Integrals and orbitals as the text that other programs read."""

import io
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements
from pyscf.tools import fcidump, molden

from netket_irl.chemistry.notices import warn
from netket_irl.errors import UnsupportedError
from netket_irl.fock import symmetry
from netket_irl.hamiltonian.system import LINEAR_PIN, System

# Enough digits to give back every double.
NUMBER = " %.17g"
# Molden's format ends with g functions.
HIGHEST_SHELL = 4


def fcidump_text(system: System) -> str:
    """With the irreps in Molpro's numbering."""
    system.require_integrals("An FCIDUMP", "Keep the NetKet operator.")
    integrals, (alpha, beta) = system.integrals, system.n_electrons
    if not np.array_equal(integrals.two_body, integrals.two_body.swapaxes(0, 1)):
        raise UnsupportedError(
            "An FCIDUMP cannot hold unequal exchange and pair hopping. Use "
            "to_openfermion."
        )
    labels, n = system.orbital_irreps, integrals.n_orbitals
    irrep = system.implied_irrep if system.irrep is None else system.irrep
    # Other programs drop whatever the labels forbid.
    is_obeyed = symmetry.breaking(integrals, labels).max() <= symmetry.EXACT
    if not is_obeyed:
        labels, irrep = (0,) * n, 0
    lost = {
        "total spin": system.total_spin not in (None, abs(alpha - beta)),
        "irrep": system.irrep is not None and not is_obeyed,
        "angular momentum": LINEAR_PIN in system.origin,
    }
    if names := [name for name, is_lost in lost.items() if is_lost]:
        warn(f"This FCIDUMP cannot hold the pinned {' and '.join(names)}.")
    numbers = fcidump.ORBSYM_MAP.get(system.group, range(1, max(*labels, irrep) + 2))
    text = io.StringIO()
    text.write(
        f" &FCI NORB={n},NELEC={alpha + beta},MS2={abs(alpha - beta)},\n"
        f"  ORBSYM={','.join(str(numbers[x]) for x in labels)},\n"
        f"  ISYM={numbers[irrep]},\n &END\n"
    )
    fcidump.write_eri(text, np.array(integrals.two_body), n, float_format=NUMBER)
    fcidump.write_hcore(text, integrals.one_body, n, float_format=NUMBER)
    return text.getvalue() + NUMBER % integrals.constant + "  0  0  0  0\n"


def functions_of(mol: gto.Mole) -> dict[str, Any]:
    """The basis as plain numbers, which a checkpoint can hold."""
    atoms = [
        {
            "number": elements.charge(mol.atom_pure_symbol(index)),
            "core": int(mol.atom_nelec_core(index)),
            "bohr": mol.atom_coord(index).tolist(),
            "shells": [
                [int(mol.bas_angular(k))]
                + np.c_[mol.bas_exp(k), mol.bas_ctr_coeff(k)].tolist()
                for k in mol.atom_shell_ids(index)
            ],
        }
        for index in range(mol.natm)
    ]
    return {"atoms": atoms, "is_cartesian": bool(mol.cart)}


def _mole_of(functions: dict[str, Any]) -> gto.Mole:
    """PySCF is given numbers alone, since it would evaluate text."""
    atoms, basis, cores = [], {}, {}
    for index, atom in enumerate(functions["atoms"]):
        label = f"{elements.ELEMENTS[int(atom['number'])]}{index}"
        atoms.append((label, np.array(atom["bohr"], float)))
        if atom["shells"]:
            basis[label] = [
                [int(first), *np.array(rows, float).tolist()]
                for first, *rows in atom["shells"]
            ]
        if atom["core"]:
            cores[label] = [int(atom["core"]), [[-1, [[], [], [[1.0, 0.0]]]]]]
    options = {"cart": bool(functions["is_cartesian"]), "spin": None, "verbose": 0}
    return gto.M(atom=atoms, basis=basis, ecp=cores, unit="bohr", **options)


def molden_text(system: System, density: np.ndarray) -> str:
    """The core, the natural orbitals of the active `density`, and then the rest."""
    if "functions" not in system.origin:
        raise UnsupportedError(
            "A Molden file needs a molecule's basis functions, which integrals, cells "
            "and older checkpoints lack. Solve the molecule from its geometry, or "
            "diagonalise rdm1() and write the orbitals with PySCF."
        )
    mol = _mole_of(system.origin["functions"])
    if max(map(mol.bas_angular, range(mol.nbas))) > HIGHEST_SHELL:
        raise UnsupportedError(
            "A Molden file holds no functions beyond g. Use a basis without them."
        )
    orbitals, n_core = np.array(system.origin["orbitals"]), system.origin["n_core"]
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
