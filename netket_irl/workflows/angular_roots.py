"""The lowest states of one angular momentum, in a linear molecule or an atom.

A network is kept to an irrep of D2h or a subgroup. That irrep holds several angular
momenta, Sigma with Delta for one, so its roots are climbed until enough of them have
the one asked for.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from netket_irl.chemistry.molecule import Molecule, molecule_of, system_of
from netket_irl.chemistry.states import has_pinned_momentum
from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import digest_of
from netket_irl.engines.locality import turned
from netket_irl.errors import InputError, IRLWarning, UnsupportedError
from netket_irl.fock import angular_momentum
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.system import LINEAR_PIN, System
from netket_irl.workflows.result import Result, trained_of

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


class Momentum(NamedTuple):
    """A squared angular momentum, with the eigenvalues that it has and should have."""

    operator: Integrals
    levels: np.ndarray
    wanted: int

    def of(self, result: Result) -> float:
        """Its expectation value."""
        one, two = self.operator.one_body, self.operator.two_body
        return float(np.vdot(one, result.rdm1()) + np.vdot(two, result.rdm2()) / 2)


def highest_momentum(
    of_orbitals: np.ndarray, n_electrons: tuple[int, int], wanted: int, name: str
) -> int:
    """That of any state in orbitals with these ``m``, if it reaches the `wanted`."""
    most = int(sum(np.sort(of_orbitals)[::-1][:count].sum() for count in n_electrons))
    if wanted > most:
        raise InputError(
            f"No state has {name}: the active electrons reach an angular momentum of "
            f"{most} at most. Enlarge the active space."
        )
    return most


def pinned_roots(
    system: System, count: int, solve: Solve, initial: Sequence[Result]
) -> list[Result]:
    """The lowest states with the label that a linear molecule is pinned to."""
    pin = system.origin[LINEAR_PIN] | {"is_handled": True}
    system = replace(system, origin=system.origin | {LINEAR_PIN: pin})
    name, axial = f"irrep={pin['label']!r}", pin["axial"]
    own = np.linalg.eigvalsh(1j * pin["generator"]).round()
    most = highest_momentum(own, system.n_electrons, axial, name)
    levels = np.arange(axial % 2, most + 1, 2) ** 2
    momentum = Momentum(angular_momentum.squared([pin["generator"]]), levels, axial**2)
    least = _likely_roots(replace(system), count)
    search = molecule_of(system), name, [momentum], count, solve, initial[:least], least
    return lowest_roots(*search)[0]


def _likely_roots(system: System, count: int) -> int:
    """From rough states, so that the roots can share a time limit from the start."""
    for size in range(count, count + MAX_OTHER_ROOTS):
        if len(states := system.problem.quick_states(size)) < size:
            return max(size - 1, count)
        if sum(has_pinned_momentum(system, x) for x in states) >= count:
            break
    return size


def lowest_roots(
    molecule: Molecule,
    name: str,
    momenta: list[Momentum],
    count: int,
    solve: Solve,
    initial: Sequence[Result],
    least: int = 0,
) -> tuple[list[Result], list[Result]]:
    """The `count` lowest states of the symmetry, and all roots up to the last one.

    The molecule is pinned to the symmetry's irrep already. `initial` holds the roots
    of a similar problem, and tells how many to solve for at first, as does `least`.
    `name` is the pin as the user wrote it.
    """
    if not momenta:
        roots = solve(molecule, count, initial)
        return roots, roots
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IRLWarning)

        def afresh(*problem: Any) -> list[Result]:
            # The doubts of an earlier solve are about roots that are not returned.
            caught.clear()
            return solve(*problem)

        found, roots = _climb(molecule, name, momenta, count, afresh, initial, least)
    for warning in caught:
        if found[0].state is roots[0].state or SPIN_SURPRISE not in str(
            warning.message
        ):
            warnings.warn(warning.message, stacklevel=3)
    return found, roots


def _climb(
    molecule: Molecule,
    name: str,
    momenta: list[Momentum],
    count: int,
    solve: Solve,
    initial: Sequence[Result],
    least: int,
) -> tuple[list[Result], list[Result]]:
    posed, size, roots = molecule, max(count, len(initial), least), list(initial)
    while size <= count + MAX_OTHER_ROOTS:
        try:
            roots = solve(posed, size, roots)
        except InputError as error:
            if size <= max(count, len(initial)):
                raise
            raise InputError(
                f"The active space has fewer than {count} states with {name} "
                "and this spin. Enlarge it, or ask for others."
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
                    "The roots have no definite angular momentum, so "
                    f"{name} cannot be picked out. Raise n_parameters, keep "
                    "degenerate orbitals together, or pin an irrep of D2h or C2v."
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
        f"{name}. Pin total_spin to leave fewer."
    )


def _classified(root: Result, momenta: list[Momentum]) -> tuple[bool, float]:
    """Whether the nearest eigenvalues are the wanted ones, and how far they lie."""
    distances = [np.abs(momentum.levels - momentum.of(root)) for momentum in momenta]
    nearest = [x.levels[distance.argmin()] for x, distance in zip(momenta, distances)]
    return nearest == [x.wanted for x in momenta], max(map(min, distances))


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
    lower, trained = root.driver.stepper.lower_states, trained_of(root)
    if trained.rotation is not None:
        labels = trained.system.orbital_irreps
        molecule = molecule_of(turned(system_of(molecule), trained.rotation, labels))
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
