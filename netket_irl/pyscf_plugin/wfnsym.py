"""PySCF's ``wfnsym``, and the search for the roots that have it.

A network is kept to an irrep of D2h or a subgroup. For a linear molecule or an atom
that irrep holds several angular momenta, Sigma with Delta for one, so its roots are
climbed until enough of them have the one asked for.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyscf import symm
from pyscf.lib.exceptions import PointGroupSymmetryError

from netket_irl.chemistry.molecule import Molecule, molecule_of, system_of
from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import digest_of
from netket_irl.errors import InputError, IRLWarning, UnsupportedError
from netket_irl.fock import angular_momentum
from netket_irl.fock.integrals import Integrals
from netket_irl.workflows.result import Result

# How far a squared momentum may lie from its eigenvalue, in an exact state and in an
# inexact one. The eigenvalues within one irrep are at least 2 apart.
PURE, NEARLY_PURE = 1e-7, 0.5
# In hartree for each unit of Lz^2 and L^2: large beside the eigensolver's tolerance,
# small enough to reorder few levels, and in no simple ratio.
SPLITTINGS = (1e-3, 0.37e-3)
# Each root below the wanted ones costs a network.
MAX_OTHER_ROOTS = 30
# This warning is about the irrep's first root, which may not be the one returned.
SPIN_SURPRISE = "The lowest state is a "

Solve = Callable[[Molecule, int, Sequence[Result]], list[Result]]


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


class Momentum(NamedTuple):
    """A squared angular momentum, with the eigenvalues that it has and should have."""

    operator: Integrals
    levels: np.ndarray
    wanted: int

    def of(self, result: Result) -> float:
        """Its expectation value."""
        one, two = self.operator.one_body, self.operator.two_body
        return float(np.vdot(one, result.rdm1()) + np.vdot(two, result.rdm2()) / 2)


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


def lowest_roots(
    molecule: Molecule,
    symmetry: Symmetry | None,
    orbsym: Any,
    count: int,
    solve: Solve,
    initial: Sequence[Result],
) -> tuple[list[Result], list[Result]]:
    """The `count` lowest states of the symmetry, and all roots up to the last one.

    The molecule is pinned to the symmetry's irrep already. `initial` holds the roots
    of a similar problem, and tells how many to solve for at first.
    """
    momenta = _momenta(molecule, symmetry, orbsym) if symmetry else []
    if symmetry is None or not momenta:
        roots = solve(molecule, count, initial)
        return roots, roots
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IRLWarning)

        def afresh(*problem: Any) -> list[Result]:
            # The doubts of an earlier solve are about roots that are not returned.
            caught.clear()
            return solve(*problem)

        found, roots = _climb(molecule, symmetry, momenta, count, afresh, initial)
    for warning in caught:
        if found[0].state is roots[0].state or SPIN_SURPRISE not in str(
            warning.message
        ):
            warnings.warn(warning.message, stacklevel=3)
    return found, roots


def _climb(
    molecule: Molecule,
    symmetry: Symmetry,
    momenta: list[Momentum],
    count: int,
    solve: Solve,
    initial: Sequence[Result],
) -> tuple[list[Result], list[Result]]:
    posed, size, roots = molecule, max(count, len(initial)), list(initial)
    while size <= count + MAX_OTHER_ROOTS:
        try:
            roots = solve(posed, size, roots)
        except InputError as error:
            if size <= max(count, len(initial)):
                raise
            raise InputError(
                f"The active space has fewer than {count} states with wfnsym="
                f"{symmetry.name!r} and this spin. Enlarge it, or ask for others."
            ) from error
        is_wanted, impurity = map(
            np.array, zip(*(_classified(x, momenta) for x in roots))
        )
        chosen = np.flatnonzero(is_wanted)[:count]
        needed = roots[: chosen[-1] + 1] if len(chosen) == count else roots
        # An exact root that is impure at all lies in a degenerate level.
        is_strict = [posed is molecule and root.converged for root in needed]
        if (impurity[: len(needed)] > np.where(is_strict, PURE, NEARLY_PURE)).any():
            if posed is not molecule:
                raise UnsupportedError(
                    "The roots have no definite angular momentum, so wfnsym="
                    f"{symmetry.name!r} cannot be picked out. Raise n_parameters, keep "
                    "degenerate orbitals together, or use symmetry='D2h' or 'C2v'."
                )
            posed = _split(molecule, momenta)
        elif len(chosen) < count:
            size += count - len(chosen)
        elif posed is molecule:
            return [roots[i] for i in chosen], needed
        else:
            return [_on(molecule, roots[i], impurity[i]) for i in chosen], needed
    raise UnsupportedError(
        f"More than {MAX_OTHER_ROOTS} states of other angular momenta lie below "
        f"wfnsym={symmetry.name!r}. Pin total_spin to leave fewer."
    )


def _classified(root: Result, momenta: list[Momentum]) -> tuple[bool, float]:
    """Whether the nearest eigenvalues are the wanted ones, and how far they lie."""
    distances = [np.abs(momentum.levels - momentum.of(root)) for momentum in momenta]
    nearest = [x.levels[distance.argmin()] for x, distance in zip(momenta, distances)]
    return nearest == [x.wanted for x in momenta], max(map(min, distances))


def _momenta(molecule: Molecule, symmetry: Symmetry, orbsym: Any) -> list[Momentum]:
    """What tells the wanted states from the others of their irrep."""
    if symmetry.axial is None:
        return []
    labels, integrals = np.asarray(orbsym, int), system_of(molecule).integrals
    axial = np.array([symm.basis.linearmole_irrep2momentum(x % 100) for x in labels])
    if sorted(axial) != sorted(-axial):
        raise InputError(
            f"wfnsym={symmetry.name!r} needs both of each pair of degenerate orbitals "
            "to be active. Complete the pairs, or use symmetry='D2h' or 'C2v'."
        )
    most = sum(np.sort(axial)[::-1][:count].sum() for count in molecule.n_electrons)
    if max(symmetry.axial, symmetry.total or 0) > most:
        raise InputError(
            f"No state has wfnsym={symmetry.name!r}: the active electrons reach an "
            f"angular momentum of {most} at most. Enlarge the active space."
        )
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


def _split(molecule: Molecule, momenta: list[Momentum]) -> Molecule:
    """The Hamiltonian plus a little of each momentum.

    The roots of a degenerate level are arbitrary mixtures. The momenta commute with
    the Hamiltonian, so this one has the same eigenstates, with their levels apart.
    """
    one, two = molecule.one_body, molecule.two_body
    for weight, momentum in zip(SPLITTINGS, momenta):
        one = one + weight * momentum.operator.one_body
        two = two + weight * momentum.operator.two_body
    integrals = Integrals(one, two, molecule.constant)
    return molecule_of(replace(system_of(molecule), integrals=integrals))


def _on(molecule: Molecule, root: Result, impurity: float) -> Result:
    """A root of the split Hamiltonian, with its energy taken on the true one."""
    lower = root.driver.stepper.lower_states
    driver = VMC_IRL(
        molecule.hamiltonian, variational_state=root.state, orthogonal_to=lower
    )
    driver.outcome = replace(
        root.driver.outcome,
        # A claim that was withheld must not come back with a new estimate.
        is_contested=root.accuracy_met is False,
        eigenstate=digest_of(root.state)
        if root.converged and impurity <= PURE
        else None,
        larger_set=None,
    )
    return Result(driver)
