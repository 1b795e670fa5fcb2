"""The irrep and spin of a state on a set, and whether they are the expected ones."""

import warnings
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from netket_irl.errors import InputError, IRLWarning
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import System
from netket_irl.selected_ci.eigenstates import SparseState
from netket_irl.selected_ci.probe import Candidate
from netket_irl.selected_ci.problem import Problem

MULTIPLETS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")
# Relative to the Hamiltonian's scale. Levels this close are one, as at dissociation.
DEGENERATE = 1e-7
# A cut set leaves <S^2> within this of a multiplet's. A mixture lies further off.
SPIN_IMPURITY = 0.5
TOO_CLOSE = (
    "Another irrep or spin lies too close to tell which is lower. Pin each with irrep "
    "and total_spin, and compare their energies."
)
_SURPRISES: WeakKeyDictionary[System, dict[int, list[str]]] = WeakKeyDictionary()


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


def describe_spin(twice: int) -> str:
    """The name of the multiplet with ``2 S = twice``."""
    return MULTIPLETS[twice] if twice < len(MULTIPLETS) else f"{twice + 1}-plet"


def announced_problem(system: System, state: int) -> Problem:
    """The problem, once its sectors are probed and any surprise is announced."""
    known = _SURPRISES.setdefault(system, {})
    if state not in known:
        known[state] = surprises(system, state)
    for message in known[state]:
        warnings.warn(message, IRLWarning, stacklevel=3)
    return system.problem


def surprises(system: System, state: int) -> list[str]:
    """What the user should hear about the state that the search has found."""
    found = system.problem.lowest_states(state + 1)[-1]
    messages, is_close = [], found.contested
    if not state and system.irrep_names and system.irrep is None:
        irrep, names = irrep_of(system, found.solution.state), system.irrep_names
        if irrep != system.implied_irrep:
            if _lies_below(found, replace(system.problem, irrep=system.implied_irrep)):
                messages.append(
                    f"The lowest state is in irrep {names[irrep]}, not the irrep "
                    f"{names[system.implied_irrep]} that the input implies. To get "
                    "that one, pin it with irrep (--irrep)."
                )
            else:
                is_close = True
    if not state and system.total_spin is None:
        implied = abs(system.n_electrons[0] - system.n_electrons[1])
        squared = spin_squared(found.sector, found.solution.state)
        twice = implied + 2 * round(((1 + 4 * squared) ** 0.5 - 1 - implied) / 2)
        if twice != implied:
            # A rough vector mixes spins that are nearly degenerate.
            is_pure = abs(squared - twice * (twice + 2) / 4) < SPIN_IMPURITY
            pinned = replace(system.problem, total_spin=implied)
            if is_pure and _lies_below(found, pinned):
                messages.append(
                    f"The lowest state is a {describe_spin(twice)} (<S^2> = "
                    f"{squared:.2f}), not the {describe_spin(implied)} that the input "
                    f"implies. To get that one, pin total_spin={implied / 2:g} "
                    "(--total-spin)."
                )
            else:
                is_close = True
    return [TOO_CLOSE] * is_close + messages


def _lies_below(found: Candidate, pinned: Problem) -> bool:
    """Whether a state is measurably lower than any that obeys a pin."""
    try:
        rival = pinned.lowest_states(1)[0]
    except InputError:  # No state obeys it.
        return True
    noise = DEGENERATE * found.solution.matrix.scale + rival.solution.pair.residual
    return bool(rival.estimate - found.estimate > noise)
