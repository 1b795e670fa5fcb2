"""The orbitals behind the integrals that PySCF hands to its solver.

PySCF passes the integrals alone and offers no hook, so the orbitals are read from the
call of its CASCI routine, through which each full solve of a CASSCF passes too.
"""

import inspect
from typing import Any

import numpy as np
from pyscf import gto

from netket_irl.chemistry import systems
from netket_irl.chemistry.active_space import Window

CALL = "pyscf.mcscf.casci", "kernel"


def origin_of(one_body: np.ndarray) -> dict[str, Any]:
    """A system's origin, if these are the integrals of a molecule's active space."""
    frame = inspect.currentframe()
    while frame and (frame.f_globals.get("__name__"), frame.f_code.co_qualname) != CALL:
        frame = frame.f_back
    names = frame.f_locals if frame else {}
    if not np.array_equal(names.get("h1eff", ()), one_body):
        return {}
    cas, columns = names["casci"], np.array(names["mo_coeff"])
    if not (isinstance(cas.mol, gto.Mole) and cas.mol.nao == len(columns)):
        return {}
    return systems.origin_of(cas.mol, columns, Window(cas.ncore, cas.ncas))
