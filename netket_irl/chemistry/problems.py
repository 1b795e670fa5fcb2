"""Whatever a user may ask to have solved, as a `Molecule`."""

import os
from dataclasses import replace
from typing import Any

from netket_irl.chemistry import systems
from netket_irl.chemistry.builtin import builtin_geometries, builtin_name
from netket_irl.chemistry.cutting import CUT
from netket_irl.chemistry.molecule import Molecule, molecule_of, system_of
from netket_irl.chemistry.pyscf_objects import is_pyscf_source
from netket_irl.errors import InputError


def as_molecule(
    problem: Any, graph: Any = None, total_spin: float | None = None
) -> Molecule:
    """A `Molecule`, a built-in name, a PySCF object or a NetKet fermion operator.

    The nodes of a `graph` are its orbitals.
    """
    molecule = _as_given(problem)
    if total_spin is not None:
        molecule = _with_spin(molecule, total_spin)
    if graph is None:
        return molecule
    from netket_irl.hamiltonian.graphs import require_fitting

    if molecule.orbitals is not None and "rotation" not in system_of(molecule).origin:
        raise InputError(
            "A graph's nodes are sites, but this molecule is in the orbitals of its "
            "mean field. Leave graph out."
        )
    require_fitting(graph, molecule.one_body)
    return molecule._with(replace(system_of(molecule), graph=graph))


def _with_spin(molecule: Molecule, total_spin: float) -> Molecule:
    system = system_of(molecule)
    if len(system.n_electrons) == 1:
        raise InputError("Spinless fermions have no total_spin. Leave it out.")
    pinned = systems.pinned(system, systems.Request(total_spin=total_spin))
    if system.total_spin == pinned.total_spin:
        return molecule
    if system.origin.get(CUT):
        raise InputError(
            "natural_orbitals are chosen for the pinned state, so give total_spin to "
            "the Molecule."
        )
    if system.total_spin is not None:
        raise InputError(
            f"total_spin={total_spin} contradicts the molecule's own. Leave one out."
        )
    # The request names no irrep, and the molecule's own stays.
    return molecule._with(replace(pinned, irrep=system.irrep))


def _as_given(problem: Any) -> Molecule:
    if isinstance(problem, Molecule):
        return problem
    if isinstance(problem, str) and builtin_name(problem):
        return Molecule.builtin(problem)
    if isinstance(problem, str | os.PathLike):
        raise InputError(
            f"No built-in molecule is named {str(problem)[:80]!r}. Give "
            "Molecule(geometry), Molecule.from_file(path), or one of "
            f"{', '.join(builtin_geometries())}."
        )
    if is_pyscf_source(problem):
        return Molecule.from_pyscf(problem)
    import netket as nk

    from netket_irl.hamiltonian.from_netket import as_system

    if isinstance(problem, nk.operator.AbstractOperator):
        return molecule_of(as_system(problem))
    raise InputError(
        f"A {type(problem).__name__} is no problem to solve. Give a Molecule, a "
        "built-in name, a PySCF Mole, mean field or CAS object, or a NetKet fermion "
        "operator. Molecule.from_integrals and from_openfermion take other forms."
    )
