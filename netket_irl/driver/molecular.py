"""What the driver must know of molecules, without loading their machinery."""

import sys
from typing import Any

from netket_irl.errors import UnsupportedError
from netket_irl.hamiltonian.owner import system_of

USE_THE_TREE = (
    "Use a FermionicARNN with head='signed', a real Hamiltonian and method='tree'"
)


def own_models() -> dict[str, Any]:
    """This package's models, by the key under which a checkpoint describes each."""
    # No such model exists before its package is loaded, and loading it is slow.
    models = sys.modules.get("netket_irl.models")
    names = getattr(models, "__all__", ())
    return {x.removeprefix("Fermionic").lower(): getattr(models, x) for x in names}


def is_fermionic_arnn(model: Any) -> bool:
    """Whether the model is a ``FermionicARNN``."""
    return isinstance(model, own_models().get("arnn", ()))


def is_steered(hamiltonian: Any) -> bool:
    """Whether ``solve`` has left its pinned total spin to a penalty."""
    if (system := system_of(hamiltonian)) is None:
        return False
    from netket_irl.hamiltonian import spin_penalty

    return spin_penalty.is_steered(system)


def require_pins_kept(hamiltonian: Any, model: Any) -> None:
    """Refuse a pinned spin or irrep that the model alone would not keep to."""
    system = system_of(hamiltonian)
    layout = model.layout if is_fermionic_arnn(model) else None
    if layout is not None and layout.total_spin is not None:
        raise UnsupportedError(
            f"Only the tree step can enforce the model's total spin. {USE_THE_TREE}, "
            "or leave total_spin out."
        )
    if system is not None and not (layout and _lies_in_irrep(layout.sector, system)):
        name = "irrep" if system.total_spin is None else "total_spin"
        system.refuse_pin(
            "This model and step",
            "Build the model with FermionicARNN.for_molecule(molecule) and take the "
            f"tree step, or leave {name} out.",
        )


def _lies_in_irrep(sector: Any, system: Any) -> bool:
    """Whether the system pins no more than the irrep of the sector's determinants."""
    same_labels = tuple(sector.orbital_irreps) == tuple(system.orbital_irreps)
    return same_labels and sector.irrep == system.irrep and system.total_spin is None
