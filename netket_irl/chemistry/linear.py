"""The labels of a linear molecule's states, and the rotation about its axis."""

import re
from typing import Any

import numpy as np
from pyscf import gto

from netket_irl.chemistry import point_group
from netket_irl.chemistry.basis_functions import mole_of
from netket_irl.chemistry.states import axial_momentum, irrep_of
from netket_irl.errors import InputError
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import System
from netket_irl.selected_ci.eigenstates import SparseState

# PySCF's names in Dooh and Coov. A1 and A2 are left to C2v, whose irreps they name too.
PYSCF_NAME = re.compile(r"a([12])([gu])|e([1-9]\d?)([gu]?)([xy]?)")
GREEK_NAME = re.compile(r"(sigma|pi|delta|phi|σ|π|δ|φ)_?([gu]?)_?([-+xy]?)")
MOMENTA = {"sigma": 0, "pi": 1, "delta": 2, "phi": 3, "σ": 0, "π": 1, "δ": 2, "φ": 3}
# The abelian irreps of the cosine and the sine component, for even and for odd M.
SUBDUCED = {
    "": (("A1", "A2"), ("B1", "B2")),
    "g": (("Ag", "B1g"), ("B2g", "B3g")),
    "u": (("B1u", "Au"), ("B3u", "B2u")),
}
# The rotation may take this much of an active orbital out of the active space. An open
# shell's core is that far from round.
LEAK = 1e-2
TERMS = ("Sigma", "Pi", "Delta", "Phi")
# A state's squared momentum may lie this far from a level's, which are 4 apart or more.
PURE = 0.5


def read_label(irrep: Any) -> tuple[int, str] | None:
    """``|M|`` and the abelian irrep, if this is a linear molecule's label."""
    name = str(irrep).lower().replace("−", "-")
    if found := PYSCF_NAME.fullmatch(name):
        axial, parity = int(found[3] or 0), found[2] or found[4]
        is_sine = found[1] == "2" or found[5] == "y"
    elif found := GREEK_NAME.fullmatch(name):
        axial, parity, is_sine = MOMENTA[found[1]], found[2], found[3] in ("-", "y")
        if (found[3] in ("+", "-")) != (axial == 0):
            return None
    else:
        return None
    return axial, SUBDUCED[parity][axial % 2][is_sine]


def label_of(axial: int, abelian: str) -> str:
    """PySCF's name for this ``|M|`` within an abelian irrep."""
    parity = abelian[-1] if abelian[-1] in SUBDUCED else ""
    is_sine = abelian == SUBDUCED[parity][axial % 2][1]
    return f"E{axial}{parity}{'xy'[is_sine]}" if axial else f"A{1 + is_sine}{parity}"


def axial_of(
    generator: np.ndarray, state: SparseState, system: System, odd: int
) -> tuple[int, float]:
    """The nearest ``|M|`` of this parity, and the root of ``<Lz^2>`` itself."""
    root = axial_momentum(generator, Sector(len(generator), system.n_electrons), state)
    return odd + 2 * round((root - odd) / 2), root


def term_of(system: System, state: SparseState) -> str | None:
    """The state's label, if the molecule is linear and the state has a definite one."""
    origin, n = system.origin, system.integrals.n_orbitals
    if system.group not in ("C2v", "D2h") or "functions" not in origin:
        return None
    mol, order = mole_of(origin["functions"])
    active = np.array(origin["orbitals"])[order, origin["n_core"] :][:, :n]
    try:
        generator = axial_generator(mol, active, system.orbital_irreps, None)
    except InputError:
        return None
    abelian = system.irrep_names[irrep_of(system, state)]
    parity = abelian[-1] if abelian[-1] in SUBDUCED else ""
    axial, root = axial_of(generator, state, system, abelian in SUBDUCED[parity][1])
    if abs(root**2 - axial**2) > PURE:
        return None
    if axial >= len(TERMS):
        return label_of(axial, abelian)
    sign = "" if axial else "+-"[SUBDUCED[parity][0].index(abelian)]
    return f"{TERMS[axial]}{parity and '_'}{parity}{sign}"


def axial_generator(
    mol: gto.Mole, active: np.ndarray, labels: tuple[int, ...], irrep: Any
) -> np.ndarray:
    """The real matrix ``i L`` about the axis, in the active orbitals."""
    centre = mol.atom_coords().mean(axis=0) if mol.natm else np.zeros(3)
    _, widths, axes = np.linalg.svd(np.vstack([mol.atom_coords() - centre, 0 * centre]))
    if mol.natm < 2 or widths[1] > point_group.LOOSE:
        raise InputError(
            f"irrep={irrep!r} is a linear molecule's label, but this is none. Name an "
            "irrep of its abelian group."
        )
    with mol.with_common_origin(centre):
        image = np.tensordot(axes[0], mol.intor("int1e_cg_irxp"), 1) @ active
    generator, overlap = active.T @ image, mol.intor("int1e_ovlp")
    outside = image - overlap @ active @ generator
    leak = np.sum(outside * np.linalg.lstsq(overlap, outside)[0], axis=0).max() ** 0.5
    # In PySCF's axes the rotation belongs to irrep 1, which is B1g or A2.
    stray = generator[np.bitwise_xor.outer(labels, labels) != 1]
    if max(leak, np.abs(stray).max()) > LEAK:
        raise InputError(
            f"irrep={irrep!r} needs both of each pair of degenerate orbitals to be "
            "active, and the axis as the group's z. Complete the pairs, or name an "
            "abelian irrep."
        )
    return generator
