"""A user's PySCF molecule, mean field or CAS object, with nothing dropped unsaid."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto, scf, symm

from netket_irl.chemistry import active_space as windows
from netket_irl.chemistry import mean_field, point_group, systems
from netket_irl.chemistry.basis import require_core
from netket_irl.chemistry.mean_field import Orbitals
from netket_irl.chemistry.systems import Request
from netket_irl.errors import InputError, UnsupportedError, warn
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.system import System, symmetrised
from netket_irl.limits import require_orbitals

# The orbital gradient that a run with conv_tol=1e-7 may leave behind.
RESTORED_GRADIENT = 3e-4
# In hartree. Screened integrals and a default convergence leave less than this.
SAME_ENERGY = 1e-7
# In hartree. Two solvers that found the same state agree within this.
SAME_LEVEL = 1e-6
# Orbitals of this molecule and basis are orthonormal within this, even if read as text.
OVERLAP_ERROR = 1e-6
# In a linear molecule or an atom, an irrep's number modulo this is that in D2h or C2v.
ABELIAN_PERIOD = 10


def is_pyscf_source(source: Any) -> bool:
    """Whether this is a molecule or crystal, a mean field, or a CAS object."""
    return isinstance(source, gto.MoleBase | scf.hf.SCF) or _is_cas(source)


def _is_cas(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("ncas", "nelecas", "get_h1eff"))


def from_pyscf(source: Any, request: Request) -> System:
    """The system of a molecule, a mean field, or a CASCI or CASSCF object."""
    is_cas = _is_cas(source)
    mol = source.mol if is_cas or isinstance(source, scf.hf.SCF) else source
    if hasattr(mol, "lattice_vectors"):
        _require_gamma_point(source)
        system = _from_cas(source, request)
        # The mean field's own energy has a Madelung term that the integrals lack.
        energy = _first_energy(system.integrals, system.n_electrons)
        return replace(system, origin=system.origin | {"hf_energy": energy})
    if not isinstance(mol, gto.Mole):
        raise InputError(
            "from_pyscf takes a Mole, a mean field, or a CASCI or CASSCF object, got "
            f"{type(source)}."
        )
    if source is mol:
        mol = _rebuilt(mol)
        spin, mol.spin = mol.spin, abs(mol.spin)
        return systems.from_mole(mol, spin, request)
    solved = source._scf if is_cas else source
    require_core(mol, bool(getattr(solved, "with_x2c", None)))
    return (_from_cas if is_cas else _from_mean_field)(source, request)


def _require_gamma_point(source: Any) -> None:
    solved: Any = source._scf if _is_cas(source) else None
    if np.any(getattr(solved, "kpt", True)) or np.ndim(source.mo_coeff) > 2:
        raise UnsupportedError(
            "A crystal is supported only as a restricted CASCI or CASSCF object at the "
            "Gamma point. Build one on pyscf.pbc.scf.RHF(cell).density_fit()."
        )
    # PySCF would otherwise take the integrals of a lone cell, as of a molecule.
    if getattr(source, "with_df", None) is None and solved._eri is None:
        raise UnsupportedError(
            "This CAS object has no periodic two-electron integrals. Build it on a "
            "mean field with density_fit()."
        )


def _rebuilt(mol: gto.Mole) -> gto.Mole:
    try:
        mol = mol.copy().build(False, False, verbose=0)
    except (RuntimeError, AssertionError) as error:
        reason = str(error).partition("\n")[0] or "too few electrons"
        raise InputError(
            f"PySCF cannot build this molecule ({reason}). Check its basis, charge and "
            "spin."
        ) from error
    if not mol.natm:
        raise InputError(
            "This Mole has no atoms. For a model Hamiltonian, pass its mean field."
        )
    return mol


def _from_mean_field(solved: Any, request: Request) -> System:
    solved = solved.copy()
    if solved.mo_coeff is None:
        mean_field.require_converged(solved.run())
    mol, orbitals = solved.mol, _filled_first(solved)
    if not solved.converged and not _is_restored(solved):
        mean_field.require_converged(solved)
    # Orbitals that were set by hand come without their energy.
    solved.e_tot = solved.e_tot or solved.energy_tot()
    n_alpha, n_beta = getattr(solved, "nelec", None) or mol.nelec
    size = len(orbitals.energies)
    numbers = mean_field.split_electrons(n_alpha + n_beta, n_alpha - n_beta, size)
    window = systems.window_of(mol, size, numbers, request)
    field = _reaction_field(solved)
    if not isinstance(solved, scf.hf.KohnShamDFT):
        _check_what_is_left_out(orbitals, window.n_core, numbers, field)
    return systems.from_mean_field(orbitals, window, numbers, request, *field)


def _is_restored(solved: Any) -> bool:
    """Whether the orbitals are self-consistent but were never iterated here.

    A checkpoint file does not record convergence.
    """
    if getattr(solved, "cycles", 0):
        return False
    gradient = solved.get_grad(solved.mo_coeff, solved.mo_occ)
    return bool(np.linalg.norm(gradient) < RESTORED_GRADIENT)


def _filled_first(solved: Any) -> Orbitals:
    """The orbitals of a mean field; of an unrestricted one, the alpha set."""
    if solved.mo_occ is None:
        raise InputError("This mean field has orbitals but no mo_occ. Run it first.")
    columns, filling = np.asarray(solved.mo_coeff), np.asarray(solved.mo_occ)
    energies = np.full(filling.shape, np.nan)
    if solved.mo_energy is not None:
        energies = np.asarray(solved.mo_energy)
    if columns.ndim == 3:
        columns, energies, filling = columns[0], energies[0], filling[0]
    order = np.argsort(-filling, kind="stable")
    return _checked(solved, columns[:, order], energies[order])


def _checked(solved: Any, columns: np.ndarray, energies: np.ndarray) -> Orbitals:
    mol, overlap = solved.mol, solved.get_ovlp()
    has_spinors = isinstance(solved, scf.ghf.GHF) or np.iscomplexobj(overlap)
    if has_spinors or np.abs(columns.imag).max() > 0:
        raise UnsupportedError(
            "Only real spatial orbitals are supported, but this mean field has complex "
            "or spin-mixed ones. Pass an RHF, ROHF or UHF object."
        )
    columns = columns.real
    if len(overlap) != len(columns) or not np.allclose(
        columns.T @ overlap @ columns, np.eye(len(energies)), 0, OVERLAP_ERROR
    ):
        raise InputError(
            "These orbitals are not orthonormal, so they belong to another geometry or "
            "basis. Run the calculation on this molecule first."
        )
    labels, group = np.zeros(len(energies), int), "C1"
    if mol.symmetry and mol.groupname != "C1":
        with suppress(ValueError):  # The orbitals break the symmetry.
            labels = scf.hf_symm.get_orbsym(mol, columns, check=True) % ABELIAN_PERIOD
            group = point_group.ABELIAN.get(mol.groupname, mol.groupname)
    return Orbitals(solved, columns, energies, labels, group)


def _reaction_field(solved: Any) -> tuple[Any, float]:
    """A solvent's potential, and the constant that completes its energy."""
    if getattr(solved, "with_solvent", None) is None:
        return 0.0, 0.0
    solvent, density = copy.copy(solved.with_solvent), solved.make_rdm1()
    if not solvent.frozen:
        solvent.e, solvent.v = solvent.kernel(density)
    constant = _frozen_solvent_constant(solvent, density)
    if getattr(solvent, "method", "").upper() == "SMD":
        constant += float(np.ravel(solvent.get_cds())[0])
    return solvent.v, constant


def _frozen_solvent_constant(solvent: Any, density: np.ndarray) -> float:
    if not solvent.frozen:
        warn(
            f"The solvent ({type(solvent).__name__}) is included as the fixed reaction "
            "field of PySCF's density. Its response to a different density is left out."
        )
    return float(solvent.e - np.sum(np.asarray(density) * solvent.v))


def _check_what_is_left_out(
    orbitals: Orbitals, n_core: int, numbers: tuple[int, int], field: tuple[Any, float]
) -> None:
    """Our first determinant must have the energy of a Hartree-Fock source."""
    solved, filled = orbitals.mean_field, windows.Window(n_core, max(numbers) - n_core)
    integrals = windows.from_orbitals(orbitals, filled, *field)
    energy = _first_energy(integrals, (numbers[0] - n_core, numbers[1] - n_core))
    if abs(gap := energy - solved.e_tot) <= SAME_ENERGY:
        return
    filling = np.asarray(solved.mo_occ)
    suspects = {
        "density fitting (the integrals here are exact)": getattr(
            solved, "with_df", None
        ),
        "the dispersion correction": getattr(solved, "disp", None),
        "the beta orbitals (both spins use the alpha ones)": filling.ndim == 2,
        "fractional occupations": not np.allclose(filling, filling.round()),
    }
    causes = " and ".join(name for name, applies in suspects.items() if applies)
    finding = (
        f"The Hartree-Fock determinant differs by {gap:+.1e} Ha from the energy of "
        f"this {type(solved).__name__}."
    )
    if causes:
        warn(f"{finding} Left out: {causes}.")
    # Orbitals that were changed by hand leave the Hamiltonian as it is.
    elif abs(energy - solved.energy_tot()) > SAME_ENERGY:
        raise UnsupportedError(
            f"{finding} It has a term that is not in get_hcore, _eri or energy_nuc. "
            "Put it there or, to leave it out, pass a CASCI object on this mean field."
        )


def _first_energy(integrals: Integrals, n_electrons: tuple[int, int]) -> float:
    h, g = np.diag(integrals.one_body), integrals.two_body
    spins = np.array([np.arange(len(h)) < count for count in n_electrons], float)
    both = spins.sum(axis=0)
    coulomb = both @ np.einsum("ppqq->pq", g) @ both
    exchange = np.einsum("sp,pqqp,sq", spins, g, spins)
    return float(integrals.constant + h @ both + (coulomb - exchange) / 2)


def _from_cas(cas: Any, request: Request) -> System:
    if request != Request(irrep=request.irrep, total_spin=request.total_spin):
        raise InputError(
            "A CASCI or CASSCF object brings its own active space. Leave out "
            "frozen_core, active_space and natural_orbitals, or pass its mean field."
        )
    if cas.mo_coeff is None:
        raise InputError("This CAS object has no orbitals yet. Run it first.")
    if np.ndim(cas.mo_coeff) != 2:
        raise UnsupportedError(
            "This CAS object has separate alpha and beta orbitals. Pass a restricted "
            "CASCI or CASSCF."
        )
    require_orbitals(cas.ncas)
    if hasattr(cas, "mc1step") and not cas.converged:
        raise InputError(
            "This CASSCF has not converged here. Run it or, to take its orbitals as "
            "they are, pass a CASCI object with its mo_coeff."
        )
    columns, window = np.array(cas.mo_coeff), windows.Window(cas.ncore, cas.ncas)
    orbitals = _checked(cas._scf, columns, np.full(columns.shape[1], np.nan))
    spin = getattr(cas.fcisolver, "spin", None)
    spin = cas.nelecas[0] - cas.nelecas[1] if spin is None else spin
    active = mean_field.split_electrons(int(sum(cas.nelecas)), int(spin), cas.ncas)
    with mean_field.repeatable_threads(cas.mol):
        one_body, constant = cas.get_h1eff(columns)
        two_body = cas.get_h2eff(columns)
    integrals = symmetrised(
        np.asarray(one_body), two_body, constant + _cas_solvent_constant(cas)
    )
    numbers = (active[0] + int(cas.ncore), active[1] + int(cas.ncore))
    pinned = _with_pins_of(cas, abs(spin), request)
    system = systems.from_orbitals(orbitals, window, integrals, numbers, pinned)
    is_abelian = cas.mol.groupname not in point_group.ABELIAN
    if pinned.irrep == request.irrep or is_abelian or _is_lowest(cas, system):
        return system
    if cas.mol.groupname == "SO3":
        raise UnsupportedError(
            f"An atom's wfnsym can be pinned only as {pinned.irrep} of D2h, whose "
            "lowest state may have another angular momentum. Give "
            f"irrep={pinned.irrep!r} for that state, or make PySCFSolver the fcisolver."
        )
    name = symm.irrep_id2name(cas.mol.groupname, _irrep_number(cas))
    pinned = replace(pinned, irrep={"A1": "Sigma+", "A2": "Sigma-"}.get(name, name))
    return systems.from_orbitals(orbitals, window, integrals, numbers, pinned)


def _cas_solvent_constant(cas: Any) -> float:
    """What completes the solvent's potential, which the object's integrals hold."""
    solvent = getattr(cas, "with_solvent", None)
    if solvent is None or solvent.v is None:
        if solvent or getattr(cas._scf, "with_solvent", None):
            raise InputError(
                "This CAS object holds no reaction field of its solvent. Attach the "
                "solvent to it and run it, or pass its mean field with active_space."
            )
        return 0.0
    if cas.ci is None:
        return _frozen_solvent_constant(solvent, cas._scf.make_rdm1())
    vector = cas.ci[solvent.state_id] if np.ndim(cas.e_tot) else cas.ci
    return _frozen_solvent_constant(solvent, cas.make_rdm1(ci=vector))


def _with_pins_of(cas: Any, spin: int, request: Request) -> Request:
    """The object's irrep and total spin, where the user gave none."""
    solver = cas.fcisolver
    if hasattr(solver, "fcisolvers"):
        if request.irrep is None and request.total_spin is None:
            raise InputError(
                "This CAS object mixes solvers, each with its own pins. Choose a state "
                "with Molecule.from_pyscf(mc, total_spin=..., irrep=...)."
            )
        return request
    if hasattr(solver, "undo_state_specific") and (state := solver.state):
        raise InputError(
            f"This CAS object is for state {state}, but solve finds the lowest. Set "
            "mc.fcisolver = mc.fcisolver.undo_state_specific(), and take the last of "
            f"solve_states(mc, {state + 1})."
        )
    if request.total_spin is None:
        if getattr(solver, "total_spin", None) is not None:
            request = replace(request, total_spin=solver.total_spin)
        elif (squared := getattr(solver, "ss_value", None)) is not None:
            request = replace(
                request, total_spin=round((squared + 0.25) ** 0.5 - 0.5, 6)
            )
        elif hasattr(solver, "ss_penalty") or any(
            ".direct_spin0" in kind.__module__ for kind in type(solver).__mro__
        ):
            request = replace(request, total_spin=spin / 2)
    if request.irrep is None and getattr(solver, "wfnsym", None) is not None:
        names = point_group.irrep_names(cas.mol.groupname)
        request = replace(request, irrep=names[_irrep_number(cas) % ABELIAN_PERIOD])
    return request


def _irrep_number(cas: Any) -> int:
    group, wfnsym = cas.mol.groupname, cas.fcisolver.wfnsym
    with suppress(LookupError, RuntimeError):
        number = (
            symm.irrep_name2id(group, wfnsym) if isinstance(wfnsym, str) else wfnsym
        )
        if number % ABELIAN_PERIOD < len(point_group.irrep_names(group)):
            return int(number)
    raise InputError(
        f"wfnsym={wfnsym!r} is no irrep of {group}. Correct it, or build the molecule "
        "with symmetry."
    )


def _is_lowest(cas: Any, system: System) -> bool:
    """Whether the object's one state is the lowest of any momentum in its irrep."""
    if cas.ci is None or np.ndim(getattr(cas, "e_states", cas.e_tot)):
        return False
    lowest = system.problem.lowest_states(1)[0]
    return bool(cas.e_tot <= lowest.estimate + lowest.doubt + SAME_LEVEL)
