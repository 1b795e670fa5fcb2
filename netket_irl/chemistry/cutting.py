"""What `natural_orbitals` keeps for the states that are asked for, and their cuts."""

from dataclasses import replace
from typing import Any

import numpy as np

from netket_irl.chemistry import rounding
from netket_irl.chemistry.active_space import Window, require_whole_sets
from netket_irl.chemistry.mean_field import Remembered
from netket_irl.chemistry.natural_virtuals import natural_cut
from netket_irl.chemistry.sectors import first_determinant
from netket_irl.chemistry.state_virtuals import Uncut, cut_for_states, marked_cut
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian.system import LINEAR_PIN, System

# In a system's origin: the lowest state's cut, and that of each state with its marks.
CUT, STATE_CUTS = "truncation_correction", "state_cuts"
# A state with a smaller amplitude on the first determinant has another spin or irrep.
ABSENT = 1e-3


def first_cut(uncut: Uncut) -> System:
    """For the lowest state that the pins allow. MP2 serves for the mean field's."""
    orbitals, numbers, window = uncut.orbitals, uncut.n_electrons, uncut.window
    size, is_mean_field = len(orbitals.energies), not uncut.excludes_first_determinant
    if window.active.stop == size:
        orbitals = rounding.with_whole_sets(orbitals, window, numbers, uncut.potential)
        return _noted(uncut.build(orbitals, window), None, {CUT: 0.0})
    group = rounding.group_of(orbitals, uncut.potential)
    if rounding.is_broken(orbitals, group, numbers):
        orbitals, group, filling = rounding.rounded(
            orbitals, group, numbers, uncut.potential
        )
        n_held = int(np.sum(filling > rounding.CLOSED))
        if n_held > window.active.stop:
            raise InputError(
                f"natural_orbitals={window.n_active} would split an open shell. Raise "
                f"it to {n_held - window.n_core} or more."
            )
        uncut, is_mean_field = uncut._replace(orbitals=orbitals, n_held=n_held), False
    core = Window(window.n_core, size - window.n_core)
    require_whole_sets(orbitals.energies, core, numbers, group)
    if not is_mean_field:
        return _for_states(uncut, 1)
    orbitals, window, cut = natural_cut(
        orbitals, window, numbers, group, uncut.potential
    )
    return _noted(uncut.build(orbitals, window), uncut, {CUT: cut})


def for_states(system: System, count: int, is_surveyed: bool = False) -> System:
    """The system, cut anew if its orbitals were not chosen for so many states.

    If `is_surveyed`, MP2 does not serve even for the mean field's own state.
    """
    if not system.origin.get(CUT) and system.uncut is None:
        return system
    if STATE_CUTS in system.origin:
        if count <= len(system.origin[STATE_CUTS]):
            return system
    elif count == 1 and not is_surveyed and (system.uncut is None or _is_led(system)):
        return system
    if system.uncut is None:
        raise UnsupportedError(
            f"natural_orbitals chose these orbitals for fewer than {count} states, and "
            "a turned or reloaded molecule cannot choose again. Pass it as it is built."
        )
    return _for_states(system.uncut, count)


def cut_of(
    system: System, density: np.ndarray, spin_squared: float, energy: float
) -> float | None:
    """The cut of a state with this density in the system's orbitals, if it is known."""
    if STATE_CUTS not in system.origin:
        return system.origin.get(CUT)
    turn = system.origin.get("rotation", np.eye(len(density)))
    own = turn @ density @ turn.T
    return marked_cut(system.origin[STATE_CUTS], own, spin_squared, energy)


def _is_led(system: System) -> bool:
    """Whether the lowest state has the first determinant's spin and irrep."""
    if LINEAR_PIN in system.origin or not (found := system.problem.quick_states(1)):
        return True
    first = first_determinant(system.n_electrons, system.integrals.n_orbitals)
    return abs(found[0].solution.state.on(first)[0]) > ABSENT


def _for_states(uncut: Uncut, count: int) -> System:
    system, states = cut_for_states(uncut, count)
    return _noted(system, uncut, {CUT: states[0]["cut"], STATE_CUTS: states})


def _noted(system: System, uncut: Uncut | None, notes: dict[str, Any]) -> System:
    if uncut is not None:
        solver = Remembered(uncut.orbitals.mean_field, uncut.orbitals.symmetric is None)
        uncut = uncut._replace(orbitals=uncut.orbitals._replace(mean_field=solver))
    return replace(system, origin=system.origin | notes, uncut=uncut)
