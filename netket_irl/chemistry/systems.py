"""How each kind of input leads to a `System`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements

from netket_irl.arguments import whole_number
from netket_irl.chemistry import active_space as windows
from netket_irl.chemistry import linear, mean_field, point_group
from netket_irl.chemistry.basis import require_core
from netket_irl.chemistry.basis_functions import functions_of
from netket_irl.chemistry.cutting import first_cut
from netket_irl.chemistry.records import IntegralRecord
from netket_irl.chemistry.rounding import with_whole_sets
from netket_irl.chemistry.stability import stabilised
from netket_irl.chemistry.state_virtuals import Uncut
from netket_irl.errors import InputError, TooLargeError
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.system import LINEAR_PIN, System, labelled
from netket_irl.limits import MAX_ORBITALS


@dataclass(frozen=True)
class Request:
    """The user's options that apply to every kind of input."""

    frozen_core: bool | int = False
    active_space: tuple[int, int] | None = None
    irrep: str | int | None = None
    total_spin: float | None = None
    natural_orbitals: int | None = None


def from_mole(mol: gto.Mole, spin: int, request: Request) -> System:
    """Run Hartree-Fock, and transform."""
    n_electrons = mean_field.split_electrons(mol.nelectron, spin, mol.nao)
    # Checked before Hartree-Fock too, so that a refusal comes at once.
    window_of(mol, mol.nao, n_electrons, request)
    require_core(mol)
    orbitals = mean_field.hartree_fock(mol)
    window = window_of(mol, len(orbitals.energies), n_electrons, request)
    # Natural orbitals are made of all that lie above the core.
    above = window._replace(n_active=len(orbitals.energies) - window.n_core)
    edges = window if request.natural_orbitals is None else above
    orbitals = stabilised(orbitals, window, edges)
    return from_mean_field(orbitals, window, n_electrons, request)


def from_mean_field(
    orbitals: mean_field.Orbitals,
    window: windows.Window,
    n_electrons: tuple[int, int],
    request: Request,
    potential: Any = 0.0,
    offset: float = 0.0,
) -> System:
    """Cut out the active space. An environment may add a potential and an energy."""
    build = partial(_cut_out, n_electrons, request, potential, offset)
    if request.natural_orbitals is None:
        return build(with_whole_sets(orbitals, window, n_electrons, potential), window)
    irrep, axial = _read_irrep(request.irrep, point_group.irrep_names(orbitals.group))
    pins = irrep, request.total_spin, axial
    return first_cut(
        Uncut(orbitals, max(n_electrons), window, n_electrons, potential, pins, build)
    )


def _cut_out(
    n_electrons: tuple[int, int],
    request: Request,
    potential: Any,
    offset: float,
    orbitals: mean_field.Orbitals,
    window: windows.Window,
) -> System:
    integrals = windows.from_orbitals(orbitals, window, potential, offset)
    return from_orbitals(orbitals, window, integrals, n_electrons, request)


def window_of(
    mol: gto.Mole, n_orbitals: int, n_electrons: tuple[int, int], request: Request
) -> windows.Window:
    """The active space that the user asked for."""
    frozen = request.frozen_core
    frozen = elements.chemcore(mol) if frozen is True else frozen
    if request.natural_orbitals is None:
        space = request.active_space
        return windows.choose_window(n_orbitals, n_electrons, frozen, space)
    if request.active_space is not None:
        raise InputError(
            "natural_orbitals and active_space both choose the active orbitals. Give "
            "one, and with natural_orbitals leave electrons out by frozen_core."
        )
    count = whole_number("natural_orbitals", request.natural_orbitals)
    n_core = whole_number("frozen_core", frozen)
    if count < (least := max(n_electrons) - n_core):
        raise InputError(
            f"natural_orbitals counts the {least} occupied active orbitals too, got "
            f"{count}. Raise it, or freeze more of the core."
        )
    if count > MAX_ORBITALS < n_orbitals - n_core:
        raise TooLargeError(
            f"The limit is {MAX_ORBITALS} active orbitals, but natural_orbitals is "
            f"{count}. Keep fewer."
        )
    size = min(n_orbitals, n_core + count)
    return windows.choose_window(size, n_electrons, frozen, None)


def origin_of(
    mol: gto.Mole, coefficients: np.ndarray, window: windows.Window
) -> dict[str, Any]:
    """What properties and files need to know of the orbitals and the atoms."""
    n_core = int(window.n_core)
    origin = {"orbitals": coefficients, "n_core": n_core}
    # A periodic cell has no dipole, and its orbitals are not those of its atoms alone.
    if mol.natm and isinstance(mol, gto.Mole):
        # The nuclei are measured from zero, whatever origin the user has set.
        with mol.with_common_origin((0, 0, 0)):
            positions = mol.intor("int1e_r")
        positions = coefficients.T @ positions @ coefficients
        core = np.einsum("xii->x", positions[:, :n_core, :n_core])
        symbols = [mol.atom_pure_symbol(index) for index in range(mol.natm)]
        origin |= {
            "atoms": list(zip(symbols, mol.atom_coords("Angstrom").tolist())),
            "basis": mol.basis if isinstance(mol.basis, str) else None,
            "functions": functions_of(mol),
            "dipole_integrals": positions[:, window.active, window.active],
            "core_dipole": mol.atom_charges() @ mol.atom_coords() - 2 * core,
        }
    return origin


def from_orbitals(
    orbitals: mean_field.Orbitals,
    window: windows.Window,
    integrals: Integrals,
    n_electrons: tuple[int, int],
    request: Request,
) -> System:
    """Join an active space's integrals to their origin. `n_electrons` has the core."""
    mol, n_core = orbitals.mean_field.mol, int(window.n_core)
    origin = origin_of(mol, orbitals.coefficients, window)
    origin["hf_energy"] = float(orbitals.mean_field.e_tot)
    labels = tuple(orbitals.irreps[window.active].tolist())
    names = point_group.irrep_names(orbitals.group)
    numbers = n_electrons[0] - n_core, n_electrons[1] - n_core
    system = labelled(integrals, numbers, labels, names, orbitals.group)
    if request.irrep is not None and not any(labels):
        # A pin needs the group's names, which a symmetry that was searched for lacks.
        system = System(integrals, numbers, labels, names, orbitals.group, 0)
    if label := linear.read_label(request.irrep):
        active = orbitals.coefficients[:, window.active]
        generator = linear.axial_generator(
            mol, active, system.orbital_irreps, request.irrep
        )
        pin = {"label": request.irrep, "axial": label[0], "generator": generator}
        origin[LINEAR_PIN] = pin
    return pinned(replace(system, origin=origin), request)


def from_record(
    record: IntegralRecord, n_electrons: int | None, spin: int | None, request: Request
) -> System:
    """Use a file's integrals, with the user's electron numbers before the file's."""
    count = record.n_electrons if n_electrons is None else n_electrons
    if count is None:
        raise InputError(
            "The input does not say how many electrons there are. Give n_electrons "
            "(--electrons)."
        )
    count = whole_number("n_electrons", count)
    is_as_stated = count == record.n_electrons and spin in (None, record.spin)
    spin = whole_number("spin", (record.spin or 0) if spin is None else spin)
    if request.natural_orbitals is not None:
        raise InputError(
            "natural_orbitals needs a geometry or a PySCF mean field. For integrals, "
            "give active_space."
        )
    if request.frozen_core is True:
        raise InputError(
            "Integrals alone do not say which orbitals are core. Give frozen_core as "
            "a number of orbitals."
        )
    size = len(record.one_body)
    numbers = mean_field.split_electrons(count, spin, size)
    window = windows.choose_window(
        size, numbers, request.frozen_core, request.active_space
    )
    full = Integrals(record.one_body, record.two_body, record.constant)
    labels = np.array(record.orbital_irreps or (0,) * size)
    by_energy, energies = windows.aufbau_order(full, numbers)
    windows.require_whole_sets(energies, window, numbers)
    # The file's order is kept, except that the active orbitals are chosen by energy.
    order = by_energy.copy()
    order[window.active] = np.sort(order[window.active])
    n_irreps = 1 << int(labels.max()).bit_length()
    system = labelled(
        windows.from_integrals(full, order, window),
        (numbers[0] - window.n_core, numbers[1] - window.n_core),
        tuple(labels[order[window.active]].tolist()),
        tuple(str(label + record.first_irrep) for label in range(n_irreps)),
        None,
    )
    if labels.any() and system.irrep_names:
        implied = np.bitwise_xor.reduce(labels[by_energy[min(numbers) : max(numbers)]])
        if is_as_stated and record.irrep is not None and record.irrep < n_irreps:
            implied = record.irrep
        system = replace(system, implied_irrep=int(implied))
    return pinned(system, request)


def _read_irrep(irrep: Any, names: tuple[str, ...]) -> tuple[int | None, int | None]:
    """Its number among the `names`, and the ``|M|`` of a linear molecule's label."""
    if irrep is None:
        return None, None
    axial, abelian = linear.read_label(irrep) or (None, irrep)
    known, wanted = (
        [str(x).lower().replace('"', "''") for x in y] for y in (names, [abelian])
    )
    if wanted[0] in known:
        return known.index(wanted[0]), axial
    listed = ", ".join(names) or "none, as it has no symmetry labels"
    hint = " A linear molecule's label has g or u just if it has a centre."
    raise InputError(
        f"There is no irrep {irrep!r}. This input's are: {listed}."
        + hint * (axial is not None)
    )


def pinned(system: System, request: Request) -> System:
    """With the request's irrep, and its total spin if it has one."""
    system = replace(system, irrep=_read_irrep(request.irrep, system.irrep_names)[0])
    if request.total_spin is not None:
        count = sum(system.n_electrons)
        lowest = abs(system.n_electrons[0] - system.n_electrons[1])
        possible = range(
            lowest, min(count, 2 * system.integrals.n_orbitals - count) + 1, 2
        )
        if request.total_spin not in [twice / 2 for twice in possible]:
            listed = ", ".join(f"{twice / 2:g}" for twice in possible)
            raise InputError(
                f"total_spin is S, which can be {listed} with {system.n_electrons} "
                f"electrons, got {request.total_spin!r}."
            )
        system = replace(system, total_spin=round(2 * request.total_spin))
    return system
