"""The same Hamiltonian in other active orbitals, and its natural orbitals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netket_irl.errors import InputError
from netket_irl.fock.density import one_body_density
from netket_irl.hamiltonian.system import (
    CALLER,
    LINEAR_PIN,
    System,
    symmetrised,
    with_exact_zeros,
)
from netket_irl.selected_ci.eigenstates import Constraints, SparseState
from netket_irl.selected_ci.probe import Candidate
from netket_irl.selected_ci.problem import Problem
from netket_irl.selected_ci.space import Space

# A rough vector is enough: an error in the orbitals costs compactness, not accuracy.
ROUGH_SIZE, ROUGH_TOLERANCE = 8_000, 1e-4
# Occupations that agree to this many decimals differ by rounding alone.
OCCUPATION_DECIMALS = 10
# Overlaps below this are the rounding of an eigensolver.
NEGLIGIBLE_OVERLAP = 1e-9
# Lets the later of two coefficients that symmetry makes equal decide a sign.
SIGN_BIAS = 1e-3


def rotated(
    system: System, rotation: np.ndarray, orbital_irreps: tuple[int, ...]
) -> System:
    """The system in new active orbitals, which are the columns of `rotation`.

    The irreps keep their names if each new orbital mixes only old ones of its own
    label. Empty `orbital_irreps` drop them. ``origin["rotation"]`` leads from the
    input's orbitals to the new ones.
    """
    n = system.integrals.n_orbitals
    labels = tuple(int(label) for label in orbital_irreps) or (0,) * n
    if (np.shape(rotation), len(labels)) != ((n, n), n) or not np.allclose(
        rotation.T @ rotation, np.eye(n), rtol=0, atol=NEGLIGIBLE_OVERLAP
    ):
        raise InputError(
            f"A rotation must be an orthogonal {n} x {n} matrix, with {n} labels."
        )
    system = _relabelled(system, rotation, labels)
    if not len(orbital_irreps):
        require_free_irrep(system)
        system = replace(system, irrep_names=(), group=None)
    two_body = system.integrals.two_body
    for _ in range(4):
        # Each product turns the first index and leaves it last.
        two_body = two_body.reshape(n, -1).T @ rotation
    integrals = symmetrised(
        rotation.T @ system.integrals.one_body @ rotation,
        two_body.reshape((n,) * 4),
        system.integrals.constant,
    )
    origin = {key: value for key, value in system.origin.items() if key != CALLER}
    origin["rotation"] = origin.get("rotation", np.eye(n)) @ rotation
    if "orbitals" in origin:
        active = slice(origin["n_core"], origin["n_core"] + n)
        origin["orbitals"] = np.array(origin["orbitals"])
        origin["orbitals"][:, active] = origin["orbitals"][:, active] @ rotation
    if "dipole_integrals" in origin:
        origin["dipole_integrals"] = rotation.T @ origin["dipole_integrals"] @ rotation
    if pin := origin.get(LINEAR_PIN):
        generator = rotation.T @ pin["generator"] @ rotation
        origin[LINEAR_PIN] = pin | {"generator": generator}
    integrals = with_exact_zeros(integrals, labels)
    return replace(system, integrals=integrals, origin=origin, uncut=None)


def turned_to(system: System, rotation: np.ndarray) -> System:
    """:func:`rotated`, for new orbitals that keep the irreps apart."""
    labels = np.array(system.orbital_irreps)[np.abs(rotation).argmax(axis=0)]
    return rotated(system, rotation, tuple(labels))


def _relabelled(
    system: System, rotation: np.ndarray, labels: tuple[int, ...]
) -> System:
    old, new = np.nonzero(np.abs(rotation) > NEGLIGIBLE_OVERLAP)
    mixed = {(system.orbital_irreps[p], labels[q]) for p, q in zip(old, new)}
    if all(before == after for before, after in mixed):
        return replace(system, orbital_irreps=labels)
    require_free_irrep(system)
    # The labels may be those of a subgroup, which is known from the orbitals' own.
    images = {0: 0}
    for before, after in sorted(mixed):
        if before not in images:
            images |= {x ^ before: y ^ after for x, y in images.items()}
    return replace(
        system,
        orbital_irreps=labels,
        irrep_names=(),
        group=None,
        implied_irrep=images.get(system.implied_irrep, 0),
    )


def require_free_irrep(system: System) -> None:
    """Refuse to lose a pinned irrep along with the orbitals' labels."""
    if system.irrep is not None:
        raise InputError(
            "These orbitals belong to no irrep, so the pinned irrep cannot be kept. "
            "Leave irrep out, or use natural orbitals."
        )


def natural_rotation(
    system: System, n_states: int = 1, states: Sequence[Candidate] = ()
) -> tuple[np.ndarray, tuple[int, ...]]:
    """The natural orbitals of the lowest states, fullest first, and their labels.

    They diagonalise, irrep by irrep, the mean density of rough selected-CI vectors:
    the given `states`, or those of a quick search.
    """
    # A new search, since a remembered one depends on how many states it looked for.
    problem, labels = replace(system.problem), np.array(system.orbital_irreps)
    if len(states := states or problem.quick_states(n_states)) < n_states:
        states = problem.lowest_states(n_states)
    density = _rough_density(problem, states)
    rotation, occupations = np.zeros_like(density), np.zeros(len(labels))
    for label in np.unique(labels):
        own = np.ix_(labels == label, labels == label)
        occupations[labels == label], rotation[own] = _fullest_first(density[own])
    order = np.lexsort((labels, -occupations.round(OCCUPATION_DECIMALS)))
    return with_positive_peaks(rotation[:, order]), tuple(labels[order].tolist())


def _rough_density(problem: Problem, candidates: Sequence[Candidate]) -> np.ndarray:
    n = problem.integrals.n_orbitals
    states: list[SparseState] = []
    density = np.zeros((n, n))
    for candidate in candidates:
        sector, solution = candidate.sector, candidate.solution
        if len(solution.matrix.keys) < min(ROUGH_SIZE, sector.size):
            lower = [x for x, c in zip(states, candidates) if c.sector == sector]
            space = Space(sector, Constraints(problem.total_spin, lower), problem)
            solution = space.grow(solution, ROUGH_SIZE, ROUGH_TOLERANCE)
        states.append(solution.state)
        density += one_body_density(*sector.expand(*solution.state), n).sum(axis=0)
    return density / len(states)


def _fullest_first(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs. Equally full orbitals stay as near the old ones as they can."""
    values, vectors = np.linalg.eigh(-density)
    steps = np.flatnonzero(np.diff(values) > 10.0**-OCCUPATION_DECIMALS) + 1
    for shell in np.split(np.arange(len(values)), steps):
        own = vectors[:, shell]
        position = own.T * np.arange(len(values)) @ own
        vectors[:, shell] = own @ np.linalg.eigh(position)[1]
        values[shell] = values[shell].mean()
    return -values, vectors


def with_positive_peaks(columns: np.ndarray) -> np.ndarray:
    """The same columns, each with its largest entry positive."""
    weights = 1 + SIGN_BIAS * np.arange(len(columns))
    peaks = (np.abs(columns.T) * weights).argmax(axis=1)
    return columns * np.sign(columns[peaks, np.arange(len(peaks))])
