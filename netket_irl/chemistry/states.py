"""The irrep and spin of a state on a set, and whether they are the expected ones."""

import numpy as np

from netket_irl.errors import warn
from netket_irl.fock import angular_momentum
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import LINEAR_PIN, System
from netket_irl.selected_ci.eigenstates import SparseState
from netket_irl.selected_ci.probe import Candidate
from netket_irl.selected_ci.problem import Problem

MULTIPLETS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")
# A cut set leaves <S^2> within this of a multiplet's, and a whole sector within that.
SPIN_IMPURITY, SPIN_ROUNDING = 0.5, 0.01
# So many determinants tell an angular momentum from the next.
LEADING = 10_000
TOO_CLOSE = (
    "Another state lies too close to tell which is lower. Pin each irrep and spin with "
    "irrep and total_spin and compare their energies, or give an accuracy more time."
)


def irrep_of(system: System, state: SparseState) -> int:
    """The label that carries most of the state's weight."""
    sector = Sector(
        len(system.orbital_irreps), system.n_electrons, True, system.orbital_irreps
    )
    return int(np.bincount(sector.irreps_of(state.keys), state.vector**2).argmax())


def spin_squared(sector: Sector, state: SparseState) -> float:
    """``<S^2>`` of a vector on a set."""
    matrix = SetMatrix.spin_squared(sector, state.keys)
    return matrix.offset + matrix.quotient(state.vector)


def axial_momentum(generator: np.ndarray, sector: Sector, state: SparseState) -> float:
    """The root of ``<Lz^2>``, from a vector's leading determinants."""
    kept = np.sort(np.argsort(-np.abs(state.vector))[:LEADING])
    operator = angular_momentum.squared([generator])
    matrix = SetMatrix.from_integrals(operator, sector, state.keys[kept])
    return abs(matrix.offset + matrix.quotient(state.vector[kept])) ** 0.5


def has_pinned_momentum(system: System, found: Candidate) -> bool:
    """Whether a rough state has the ``|M|`` of any linear label that is pinned."""
    if not (pin := system.origin.get(LINEAR_PIN)):
        return True
    own = axial_momentum(pin["generator"], found.sector, found.solution.state)
    # Those of one irrep are 2 apart.
    return abs(own - pin["axial"]) < 1


def nearest_spin(squared: float, n_electrons: tuple[int, int]) -> int:
    """The ``2 S`` that these electrons can have, whose ``S (S + 1)`` is nearest."""
    odd = sum(n_electrons) % 2
    return odd + 2 * round(((1 + 4 * abs(squared)) ** 0.5 - 1 - odd) / 2)


def describe_spin(twice: int) -> str:
    """The name of the multiplet with ``2 S = twice``."""
    return MULTIPLETS[twice] if twice < len(MULTIPLETS) else f"{twice + 1}-plet"


def announced_problem(system: System, state: int) -> Problem:
    """The problem, once its sectors are probed and any surprise is announced."""
    for message in surprises(system, state):
        warn(message, stacklevel=3)
    return system.problem


def surprises(system: System, state: int) -> list[str]:
    """What the user should hear about the state that the search has found."""
    found, rivals, _, _, is_contested, is_exact = system.problem.verdicts(state + 1)[-1]
    if is_contested or state:
        return [TOO_CLOSE] * is_contested
    messages = []
    if system.irrep_names and system.irrep is None:
        irreps = [irrep_of(system, c.solution.state) for c in (found, *rivals)]
        if system.implied_irrep not in irreps:
            names = system.irrep_names
            messages.append(
                f"The lowest state is in irrep {names[irreps[0]]}, not the irrep "
                f"{names[system.implied_irrep]} that the input implies. To get "
                "that one, pin it with irrep (--irrep)."
            )
    if system.total_spin is None:
        implied = abs(system.n_electrons[0] - system.n_electrons[1])
        squares = [spin_squared(c.sector, c.solution.state) for c in (found, *rivals)]
        twice = nearest_spin(squares[0], system.n_electrons)
        impurity = np.abs(np.array(squares) - twice * (twice + 2) / 4)
        if twice != implied and impurity.max() < SPIN_IMPURITY:
            messages.append(
                f"The lowest state is a {describe_spin(twice)} (<S^2> = "
                f"{squares[0]:.2f}), not the {describe_spin(implied)} that the input "
                f"implies. To get that one, pin total_spin={implied / 2:g} "
                "(--total-spin)."
            )
        elif is_exact and impurity[0] > SPIN_ROUNDING:
            messages.append(
                "Several spins share the lowest level, and the state mixes them. For a "
                "pure one, pin total_spin (--total-spin)."
            )
    return messages
