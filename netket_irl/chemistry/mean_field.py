"""PySCF's molecule and its Hartree-Fock orbitals."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, lib, scf

from netket_irl.chemistry import axes, point_group
from netket_irl.chemistry.basis import Basis, load_potential, load_shells, names_by_atom
from netket_irl.chemistry.records import GHOST, Atom
from netket_irl.errors import InputError, SCFError, TooLargeError
from netket_irl.limits import MAX_BASIS_FUNCTIONS

# Up to this size one thread is as fast, and gives the same orbitals on every run.
SERIAL_FUNCTIONS = 60
# In hartree. An active space's energy is of first order in the orbitals' error, so
# the aim is near rounding. Slower methods, for harder cases, settle for less.
TOLERANCE, RESCUE_TOLERANCE, LAST_TOLERANCE = 1e-12, 1e-10, 1e-9
# Iterations that have not converged by now are oscillating.
MAX_CYCLES = 100
# In hartree. Wider than the gaps across which orbitals swap back and forth.
LEVEL_SHIFT = 0.3
# Orbital energies that agree to this many decimals belong to one degenerate shell.
SHELL_DECIMALS = 7


class Orbitals(NamedTuple):
    """Real orthonormal orbitals, the occupied ones first, and where they came from.

    Attributes:
        mean_field: Supplies the core Hamiltonian and the integrals.
        coefficients: One orbital a column.
        energies: Their energies.
        irreps: Their labels in `group`, which the integrals have yet to confirm.
        group: The point group's name.
        symmetric: The molecule with that group, if Hartree-Fock was run here.
    """

    mean_field: Any
    coefficients: np.ndarray
    energies: np.ndarray
    irreps: np.ndarray
    group: str
    symmetric: gto.Mole | None = None


class Remembered:
    """A mean field's Hamiltonian, in a form that pickles and holds little memory.

    A large molecule's two-electron integrals are let go, unless they may be custom.
    """

    def __init__(self, solver: Any, may_be_custom: bool) -> None:
        self.mol, self.e_tot = solver.mol.copy(), solver.e_tot
        self._core, self._nuclear = np.asarray(solver.get_hcore()), solver.energy_nuc()
        is_kept = may_be_custom or len(self._core) <= SERIAL_FUNCTIONS
        self._eri = getattr(solver, "_eri", None) if is_kept else None

    def get_hcore(self) -> np.ndarray:
        """As in PySCF."""
        return self._core

    def energy_nuc(self) -> float:
        """As in PySCF."""
        return self._nuclear


def split_electrons(n_electrons: int, spin: int, n_orbitals: int) -> tuple[int, int]:
    """``(n_alpha, n_beta)``, if such a state exists."""
    if n_electrons < 1:
        raise InputError(f"That leaves {n_electrons} electrons. Check the charge.")
    if n_electrons > 2 * n_orbitals:
        raise InputError(
            f"{n_electrons} electrons do not fit in {n_orbitals} orbitals. Check the "
            "charge and the basis."
        )
    highest = min(n_electrons, 2 * n_orbitals - n_electrons)
    if (n_electrons - spin) % 2 or abs(spin) > highest:
        raise InputError(
            f"spin={spin} is impossible for {n_electrons} electrons in {n_orbitals} "
            f"orbitals. It is n_alpha - n_beta, so it must be "
            f"{'odd' if n_electrons % 2 else 'even'} and at most {highest}."
        )
    return (n_electrons + spin) // 2, (n_electrons - spin) // 2


def filling_of(n_electrons: tuple[int, int], n_orbitals: int) -> np.ndarray:
    """The electrons in each orbital of the first determinant."""
    return np.sum([np.arange(n_orbitals) < n for n in n_electrons], 0, dtype=float)


def build_mole(
    atoms: Sequence[Atom], labels: Sequence[str], basis: Basis, charge: int, spin: int
) -> gto.Mole:
    """A quiet PySCF molecule, with the core potentials that its basis presumes."""
    if len(atoms) > MAX_BASIS_FUNCTIONS:
        raise TooLargeError(
            f"The limit is {MAX_BASIS_FUNCTIONS} basis functions, but there are "
            f"{len(atoms)} atoms. Use a smaller molecule."
        )
    symbols = [symbol for symbol, _ in atoms]
    kinds = list(zip(symbols, names_by_atom(basis, symbols, labels)))
    tags: dict[tuple[str, str], str] = {}
    shells, potentials = {}, {}
    for symbol, name in dict.fromkeys(kinds):
        # PySCF tells atoms of one element apart by a number after their symbol.
        is_mixed = any(x == symbol and y != name for x, y in kinds)
        tag = tags[symbol, name] = f"{symbol}{len(tags) + 1}" if is_mixed else symbol
        shells[tag] = load_shells(name, symbol.removeprefix(GHOST))
        if not symbol.startswith(GHOST) and (potential := load_potential(name, symbol)):
            potentials[tag] = potential
    tagged = [(tags[kind], position) for kind, (_, position) in zip(kinds, atoms)]
    mol = gto.M(atom=tagged, basis=shells, ecp=potentials, spin=None, verbose=0)
    if mol.nao > MAX_BASIS_FUNCTIONS:
        raise TooLargeError(
            f"The limit is {MAX_BASIS_FUNCTIONS} basis functions, but there are "
            f"{mol.nao}. Use a smaller basis."
        )
    split_electrons(mol.nelectron - charge, spin, mol.nao)
    # As arguments of build, zeros would mean "leave as it is".
    mol.charge, mol.spin = charge, abs(spin)
    return mol.build(False, False)


def repeatable_threads(mol: gto.Mole) -> AbstractContextManager[Any]:
    """A context in which a small molecule gets the same numbers on every run."""
    return lib.with_omp_threads(1 if mol.nao <= SERIAL_FUNCTIONS else None)


def coulomb_and_exchange(mean_field: Any, densities: np.ndarray) -> tuple[Any, Any]:
    """The fields of symmetric densities, from the integrals that it stores, if any."""
    if (stored := getattr(mean_field, "_eri", None)) is None:
        return scf.hf.get_jk(mean_field.mol, densities)
    return scf.hf.dot_eri_dm(stored, densities, hermi=1)


def hartree_fock(mol: gto.Mole) -> Orbitals:
    """Restricted Hartree-Fock, in orbitals adapted to the geometry's symmetry."""
    plain = mol.copy().build(False, False, symmetry=False, verbose=0)
    with repeatable_threads(mol):
        symmetric = point_group.as_built(mol) or axes.with_group(plain)
        solved = _solve(symmetric or plain)
        if symmetric and not (
            solved.converged and point_group.is_exact(symmetric, solved.get_hcore())
        ):
            solved = _solve(plain, solved.make_rdm1())
    require_converged(solved)
    return ordered_orbitals(solved, symmetric)


def ordered_orbitals(solved: Any, symmetric: gto.Mole | None) -> Orbitals:
    """A solution's orbitals by filling and energy, adapted to the molecule's group."""
    parts = []
    for filling in np.unique(solved.mo_occ)[::-1]:
        own = solved.mo_occ == filling
        part = (np.asarray(solved.mo_coeff)[:, own], np.asarray(solved.mo_energy)[own])
        columns, energies, labels = (
            point_group.adapt(symmetric, *part)
            if symmetric
            else (*part, np.zeros(own.sum(), int))
        )
        # Rounded, so that a degenerate shell is always ordered by its labels.
        order = np.lexsort((labels, energies.round(SHELL_DECIMALS)))
        parts.append((columns[:, order], energies[order], labels[order]))
    columns, energies, labels = (np.hstack(arrays) for arrays in zip(*parts))
    group = symmetric.groupname if symmetric else "C1"
    return Orbitals(
        solved, with_fixed_signs(columns), energies, labels, group, symmetric
    )


def with_fixed_signs(columns: np.ndarray) -> np.ndarray:
    """The same orbitals, whichever signs an eigensolver gave them."""
    # Weights without a pattern, so that no symmetry makes the sum vanish.
    weights = np.random.default_rng(0).random(len(columns))
    return columns * np.where(weights @ columns < 0, -1, 1)


def _solve(mol: gto.Mole, density: np.ndarray | None = None) -> Any:
    """Plain iterations, then damped ones, then second order, until one converges."""
    solver = scf.RHF(mol).set(conv_tol=TOLERANCE, chkfile=None, max_cycle=MAX_CYCLES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            solver.kernel(density)
            if not solver.converged:
                solver.set(level_shift=LEVEL_SHIFT, conv_tol=RESCUE_TOLERANCE)
                solver.kernel(solver.make_rdm1())
            if not solver.converged:
                solver.set(level_shift=0, conv_tol=LAST_TOLERANCE)
                solver = solver.newton().run()
        except (np.linalg.LinAlgError, RuntimeError) as error:
            reason = str(error).partition("\n")[0]
            raise SCFError(
                f"Hartree-Fock failed ({reason}). Check the geometry and its unit."
            ) from error
    return solver


def require_converged(mean_field: Any) -> None:
    """Refuse orbitals that are not self-consistent."""
    if not mean_field.converged:
        raise SCFError(
            "Hartree-Fock did not converge. Check the geometry, charge and spin, or "
            "converge it in PySCF and pass that to Molecule.from_pyscf."
        )
