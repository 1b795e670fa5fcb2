"""How a system's pins stand to its determinants."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netket_irl.chemistry.states import has_pinned_momentum
from netket_irl.errors import InputError
from netket_irl.fock import determinants
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import System
from netket_irl.selected_ci.probe import Candidate

# Roots of other angular momenta lie between the wanted ones, but seldom so many.
MOST_ROOTS = 20


class EmptySectorError(InputError):
    """No state has the pinned irrep and total spin."""


def is_empty(system: System) -> bool:
    """Whether no state has both the pinned irrep and the pinned total spin."""
    if system.irrep is None or not any(system.orbital_irreps):
        return bool(system.irrep)
    n, count = system.integrals.n_orbitals, sum(system.n_electrons)

    def size(n_alpha: int) -> int:
        if n_alpha > min(n, count):
            return 0
        numbers = n_alpha, count - n_alpha
        return Sector(n, numbers, True, system.orbital_irreps, system.irrep or 0).size

    if system.total_spin is None:
        return not size(system.n_electrons[0])
    # Each multiplet has one state with S_z = S, and those of higher spin one more.
    n_alpha = (count + system.total_spin) // 2
    return size(n_alpha) == size(n_alpha + 1)


def first_determinant(n_electrons: Sequence[int], n_orbitals: int) -> np.ndarray:
    """The key of the one that fills the first orbitals, alone in an array."""
    filled = np.arange(n_orbitals) < np.array(n_electrons)[:, None]
    return determinants.from_occupations(filled.reshape(1, -1), n_orbitals)


def rough_states(system: System, count: int) -> list[Candidate]:
    """Up to `count` of the lowest states that keep all pins, by a quick search."""
    problem = replace(system, origin={}).problem
    size = count
    while True:
        states = problem.quick_states(size)
        found = [x for x in states if has_pinned_momentum(system, x)][:count]
        if len(found) == count or len(states) < size or size > MOST_ROOTS:
            return found
        size *= 2
