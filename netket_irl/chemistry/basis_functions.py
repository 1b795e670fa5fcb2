"""A molecule's atoms and basis functions as plain numbers, and back."""

from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements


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


def mole_of(functions: dict[str, Any]) -> tuple[gto.Mole, np.ndarray]:
    """The molecule, and where each of its functions stood before PySCF sorted them.

    PySCF is given numbers alone, since it would evaluate text.
    """
    atoms, basis, cores, places = [], {}, {}, []
    is_cartesian = bool(functions["is_cartesian"])
    for index, atom in enumerate(functions["atoms"]):
        label = f"{elements.ELEMENTS[int(atom['number'])]}{index}"
        atoms.append((label, np.array(atom["bohr"], float)))
        if atom["shells"]:
            basis[label] = [
                [int(first), *np.array(rows, float).tolist()]
                for first, *rows in sorted(atom["shells"], key=lambda x: x[0])
            ]
        for momentum, row, *_ in atom["shells"]:
            size = gto.len_cart(momentum) if is_cartesian else 2 * momentum + 1
            places += [(momentum, index)] * int(size * (len(row) - 1))
        if atom["core"]:
            cores[label] = [int(atom["core"]), [[-1, [[], [], [[1.0, 0.0]]]]]]
    options = {"cart": is_cartesian, "spin": None, "verbose": 0, "unit": "bohr"}
    order = np.lexsort(np.transpose(places))
    return gto.M(atom=atoms, basis=basis, ecp=cores, **options), order
