"""Finds the system behind one of our operators, without loading their machinery."""

import sys
from typing import Any


def system_of(hamiltonian: Any) -> Any:
    """The molecule's ``System``, or ``None`` for any other operator."""
    operators = sys.modules.get("netket_irl.hamiltonian.operator")
    if operators and isinstance(
        hamiltonian, operators.MolecularHamiltonian | operators.LatticeHamiltonian
    ):
        return getattr(hamiltonian, "system", None)
    return None
