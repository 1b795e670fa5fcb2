"""PySCF's ``wfnsym``, and the angular momenta that it asks for."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import symm
from pyscf.lib.exceptions import PointGroupSymmetryError

from netket_irl.chemistry.molecule import Molecule, system_of
from netket_irl.errors import InputError
from netket_irl.fock import angular_momentum
from netket_irl.workflows.angular_roots import Momentum, highest_momentum


class Symmetry(NamedTuple):
    """The symmetry asked of a state.

    Attributes:
        name: As the user gave it.
        irrep: Its label in D2h or a subgroup.
        axial: ``|M|`` about the axis, for a linear molecule or an atom.
        total: ``L``, for an atom.
    """

    name: Any
    irrep: int
    axial: int | None = None
    total: int | None = None


def read(wfnsym: Any, orbsym: Any, mol: Any) -> Symmetry | None:
    """What a name or a number means. The labels tell the group if `mol` is None."""
    if wfnsym is None:
        return None
    group = getattr(mol, "groupname", None)
    number = _number(wfnsym, group)
    if orbsym is None:
        if number or group not in (None, "C1"):
            raise InputError(
                f"wfnsym={wfnsym!r} needs the orbitals' irreps. Build the molecule "
                "with symmetry=True, or set the solver's orbsym."
            )
        return None
    # PySCF numbers an irrep 100 L + 10 (|M| // 2) + its label in D2h.
    axial = abs(int(symm.basis.linearmole_irrep2momentum(number % 100)))
    if group == "SO3" or max(*orbsym, number) >= 100:
        # For an atom, PySCF itself sets a number below 8 and means D2h by it.
        if number >= 100 or str(wfnsym).lower().startswith("s"):
            return Symmetry(wfnsym, number % 10, axial, number // 100)
        return Symmetry(wfnsym, number % 10, axial if number >= 10 else None)
    is_linear = group in ("Dooh", "Coov") or hasattr(orbsym, "degen_mapping")
    if is_linear or max(*orbsym, number) >= 10:
        return Symmetry(wfnsym, number % 10, axial)
    return Symmetry(wfnsym, number)


def _number(wfnsym: Any, group: str | None) -> int:
    if isinstance(wfnsym, int | np.integer) and wfnsym >= 0:
        return int(wfnsym)
    if not isinstance(wfnsym, str):
        raise InputError(f"wfnsym is an irrep's name or number, got {wfnsym!r}.")
    if group is None:
        raise InputError(
            f"To read wfnsym={wfnsym!r} the solver needs the point group. Build it as "
            "PySCFSolver(mol)."
        )
    is_of_d2h = group == "SO3" and wfnsym[:1].upper() in ("A", "B")
    try:
        return int(symm.irrep_name2id("D2h" if is_of_d2h else group, wfnsym))
    except (LookupError, ValueError, PointGroupSymmetryError) as error:
        raise InputError(
            f"The group {group} has no irrep {wfnsym!r}. Use one of PySCF's names for "
            "it, and build the molecule with symmetry=True."
        ) from error


def momenta_of(
    molecule: Molecule, symmetry: Symmetry | None, orbsym: Any
) -> list[Momentum]:
    """What tells the wanted states from the others of their irrep."""
    if symmetry is None or symmetry.axial is None:
        return []
    labels, integrals = np.asarray(orbsym, int), system_of(molecule).integrals
    axial = np.array([symm.basis.linearmole_irrep2momentum(x % 100) for x in labels])
    if sorted(axial) != sorted(-axial):
        raise InputError(
            f"wfnsym={symmetry.name!r} needs both of each pair of degenerate orbitals "
            "to be active. Complete the pairs, or use symmetry='D2h' or 'C2v'."
        )
    wanted, name = max(symmetry.axial, symmetry.total or 0), f"wfnsym={symmetry.name!r}"
    most = highest_momentum(axial, molecule.n_electrons, wanted, name)
    if not most:
        return []
    steps = np.arange(most + 1)
    if symmetry.total is None:
        generators = [angular_momentum.about_axis(integrals, axial)]
    else:
        generators = angular_momentum.about_centre(
            integrals, labels // 100, labels % 10
        )
    levels = steps[symmetry.axial % 2 :: 2] ** 2
    found = [
        Momentum(angular_momentum.squared(generators[:1]), levels, symmetry.axial**2)
    ]
    if (total := symmetry.total) is not None:
        operator = angular_momentum.squared(generators)
        found.append(Momentum(operator, steps * (steps + 1), total * (total + 1)))
    return found
