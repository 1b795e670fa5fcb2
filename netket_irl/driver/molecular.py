"""What the driver must know of molecules, without loading their machinery."""

import sys
from typing import Any

from netket_irl.errors import UnsupportedError

USE_THE_TREE = (
    "Use a FermionicARNN with head='signed', a real Hamiltonian and method='tree'"
)


def is_fermionic_arnn(model: Any) -> bool:
    """Whether the model is a ``FermionicARNN``."""
    # No such model exists before its package is loaded, and loading it is slow.
    models = sys.modules.get("netket_irl.models")
    return models is not None and isinstance(model, models.FermionicARNN)


def is_fermionic_backflow(model: Any) -> bool:
    """Whether the model is a ``FermionicBackflow``, and no subclass of it."""
    models = sys.modules.get("netket_irl.models")
    return models is not None and type(model) is models.FermionicBackflow


def system_of(hamiltonian: Any) -> Any:
    """The molecule's ``System``, or ``None`` for any other operator."""
    operators = sys.modules.get("netket_irl.hamiltonian.operator")
    if operators and isinstance(hamiltonian, operators.MolecularHamiltonian):
        return hamiltonian.system
    return None


def require_pins_kept(hamiltonian: Any, model: Any) -> None:
    """Refuse a pinned spin or irrep that the model alone would not keep to."""
    system = system_of(hamiltonian)
    layout = model.layout if is_fermionic_arnn(model) else None
    if any(x is not None and x.total_spin is not None for x in (system, layout)):
        raise UnsupportedError(
            f"Only the tree step can enforce a pinned total spin. {USE_THE_TREE}, or "
            "leave total_spin out."
        )
    if system is None or system.irrep is None or not any(system.orbital_irreps):
        return
    if layout is None or not _lies_in_irrep(layout.sector, system):
        raise UnsupportedError(
            "The molecule has a pinned irrep, which this model does not keep to. Build "
            "it with FermionicARNN.for_molecule(molecule), or leave irrep out."
        )


def _lies_in_irrep(sector: Any, system: Any) -> bool:
    """Whether every determinant of the sector has the system's pinned irrep."""
    same_labels = tuple(sector.orbital_irreps) == tuple(system.orbital_irreps)
    return same_labels and sector.irrep == system.irrep
