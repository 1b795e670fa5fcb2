"""A large basis cut to the natural orbitals of excited or degenerate states.

MP2 knows one determinant. Here rough selected-CI states are surveyed in a few orbitals
for each, and second-order theory tells which others they need, and what the rest adds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from netket_irl.chemistry import mean_field
from netket_irl.chemistry.active_space import Window
from netket_irl.chemistry.mean_field import Orbitals
from netket_irl.chemistry.natural_virtuals import announced, without_splitting
from netket_irl.chemistry.rounding import group_of
from netket_irl.chemistry.second_order import Partition, Perturbed
from netket_irl.chemistry.sectors import (
    EmptySectorError,
    first_determinant,
    rough_states,
)
from netket_irl.chemistry.states import spin_squared
from netket_irl.chemistry.whole_group import WholeGroup
from netket_irl.errors import InputError
from netket_irl.fock.density import one_body_density
from netket_irl.fock.symmetry import eigh_by_irrep
from netket_irl.hamiltonian.system import System
from netket_irl.limits import MAX_ORBITALS

# A survey's states beyond those asked for, since the basis may yet reorder them.
SPARE_STATES = 2
# A survey's orbitals beyond those that the states fill.
SPARE_ORBITALS = 8
# The first survey relaxes the guessed orbitals, and the second ranks the states.
N_SURVEYS = 2
# In electrons. An orbital that holds more is no small correction.
STRONG = 0.05
# In electrons. Ranks orbitals that no state uses by their energy, so sets stay whole.
TIE_BREAK = 1e-9
# Moving one electron changes a density by 1.4, and relaxing orbitals by less than this.
SAME_STATE = 1.0
# Per hartree. Only energy tells apart the terms of one configuration and spin.
LEVEL_WEIGHT = 3.0
# In hartree, 0.2 eV. Closer levels may come in either order.
SAME_LEVEL = 0.007
# Electrons are excited from so many of the highest filled orbitals.
FRONTIER = 8


class Uncut(NamedTuple):
    """What it takes to cut a basis again, for other states.

    Attributes:
        orbitals: Symmetric ones, of which the first `n_held` are always kept.
        n_held: The filled orbitals, and all of any open shell.
        window: The core, and the most active orbitals.
        n_electrons: With the core.
        potential: The environment's.
        pins: The irrep, the total spin and a linear molecule's ``|M|``, where pinned.
        build: Gives the pinned system of a window of any orbitals.
    """

    orbitals: Orbitals
    n_held: int
    window: Window
    n_electrons: tuple[int, int]
    potential: Any
    pins: tuple[int | None, float | None, int | None]
    build: Callable[[Orbitals, Window], System]

    @property
    def implied_irrep(self) -> int:
        """That of the first determinant."""
        unpaired = self.orbitals.irreps[min(self.n_electrons) : max(self.n_electrons)]
        return int(np.bitwise_xor.reduce(unpaired))

    @property
    def excludes_first_determinant(self) -> bool:
        """Whether the pins ask for another state than the mean field's."""
        own = self.implied_irrep, np.ptp(self.n_electrons) / 2, 0
        return any(pin not in (None, x) for pin, x in zip(self.pins, own))


class _RoughState(NamedTuple):
    """A rough state. Its matrices are over all of `Uncut.orbitals`."""

    energy: float
    cut: float
    spin_squared: float
    density: np.ndarray
    needs: np.ndarray

    @property
    def level(self) -> float:
        return self.energy + self.cut


class _Ranking(NamedTuple):
    """Orbitals as columns over `Uncut.orbitals`, and how full the empty ones get."""

    orbitals: Orbitals
    turn: np.ndarray
    occupations: np.ndarray
    group: WholeGroup

    def whole(self, count: int) -> int:
        """The most empty orbitals, up to `count`, that split no set."""
        empty = np.eye(len(self.turn))[:, -len(self.occupations) :]
        return without_splitting(self.occupations, count, self.group.within(empty))


def cut_for_states(uncut: Uncut, count: int) -> tuple[System, list[dict[str, Any]]]:
    """The system for the `count` lowest states, and each one's cut with its marks."""
    with mean_field.repeatable_threads(uncut.orbitals.mean_field.mol):
        return _RoughSearch(uncut).cut(count)


def marked_cut(
    marks: list[dict[str, Any]], density: np.ndarray, squared: float, energy: float
) -> float | None:
    """The cut of the state that has this density, ``<S^2>`` and energy, if any has."""

    def distance(mark: dict[str, Any]) -> float:
        # Each component of a level lies equally far from the level's mean density.
        excess = np.sum(abs(density - mark["density"]) ** 2) - mark["spread"]
        return max(excess, 0) ** 0.5 + abs(squared - mark["spin_squared"])

    best = min(
        marks, key=lambda x: distance(x) + LEVEL_WEIGHT * abs(energy - x["energy"])
    )
    return best["cut"] if distance(best) < SAME_STATE else None


class _RoughSearch:
    def __init__(self, uncut: Uncut) -> None:
        self._uncut, self._held = uncut, uncut.n_held
        self._group = group_of(uncut.orbitals, uncut.potential)
        self._size, self._n_core = len(uncut.orbitals.energies), uncut.window.n_core

    def cut(self, count: int) -> tuple[System, list[dict[str, Any]]]:
        """See :func:`cut_for_states`."""
        ranking = self._ranked(self._guess(count + SPARE_STATES))
        for _ in range(N_SURVEYS):
            wanted = self._filled(ranking) + SPARE_ORBITALS
            wide = self._system(ranking, min(wanted, self._n_core + MAX_ORBITALS))
            found = self._states(wide, ranking, count + SPARE_STATES)
            if len(found) < count:
                raise (InputError if found else EmptySectorError)(
                    f"Only {len(found)} states with this irrep and spin were found for "
                    f"natural_orbitals, but {count} were asked for. Ask for fewer, or "
                    "use a larger basis."
                )
            ranking = self._ranked(sum(state.needs for state in found))
        found.sort(key=lambda state: state.level)
        ranking = self._ranked(sum(state.needs for state in found[:count]))
        system = self._system(ranking, self._uncut.window.active.stop)
        kept = self._states(system, ranking, count)
        twins = list(filter(None, (self._twin(state, found) for state in kept)))
        if len(twins) < count or any(
            abs(twin.level - state.level) > SAME_LEVEL
            for twin, state in zip(twins, found)
        ):
            allowed = self._uncut.window.n_active
            more = max(self._filled(ranking) - self._n_core, allowed + 2)
            raise InputError(
                f"natural_orbitals={allowed} cannot hold the {count} lowest states in "
                f"their order. Raise it to {more} or more, or ask for fewer states."
            )
        n = system.integrals.n_orbitals
        announced(self._uncut.window, n)
        active = ranking.turn[:, self._n_core : self._n_core + n]
        # The larger of the two spaces leaves less to second-order theory.
        best = kept if n >= wide.integrals.n_orbitals else twins
        marks = []
        for state, other in zip(kept, best):
            mean = self._group.averaged(state.density)
            marks.append(
                {
                    "cut": float(other.level - state.energy),
                    "energy": state.energy,
                    "spin_squared": state.spin_squared,
                    "density": active.T @ mean @ active,
                    "spread": float(np.sum((state.density - mean) ** 2)),
                }
            )
        return system, marks

    def _guess(self, count: int) -> np.ndarray:
        """The first determinant's needs, and the orbitals of its lowest excitations."""
        orbitals, held = self._uncut.orbitals, self._held
        inner = slice(self._n_core, held)
        parts = Partition(orbitals, inner, self._group, self._uncut.potential)
        irrep, total_spin, axial = self._uncut.pins
        numbers = [n - self._n_core for n in self._uncut.n_electrons]
        keys = first_determinant(numbers, parts.size)
        density = np.zeros((self._size,) * 2)
        first = Perturbed(parts, keys, np.ones(1))
        density[held:, held:] = first.within(np.eye(self._size - held))[1]
        # An excited electron moves in the field of the others, with its hole missing.
        holes = np.arange(max(self._n_core, held - FRONTIER), held)
        own = orbitals.coefficients[:, holes].T
        coulomb, exchange = mean_field.coulomb_and_exchange(
            orbitals.mean_field, own[:, :, None] * own[:, None]
        )
        empty = orbitals.coefficients[:, held:]
        moves: list[tuple[float, int, np.ndarray]] = []
        fock = first.fock[parts.size :, parts.size :]
        for hole, field in zip(holes, coulomb - 2 * exchange * (total_spin == 0)):
            levels, columns, labels = eigh_by_irrep(
                fock - empty.T @ field @ empty, orbitals.irreps[held:]
            )
            level = first.fock[hole - self._n_core, hole - self._n_core]
            labels ^= orbitals.irreps[hole] ^ self._uncut.implied_irrep
            moves += zip(levels - level, labels, columns.T)
        moves.sort(key=lambda move: move[0])
        chosen = moves[:count]
        if irrep is not None:
            # A Delta's sine component shares its irrep with no low Sigma.
            for label in {irrep, irrep ^ bool(axial)}:
                chosen += [x for x in moves if x[1] == label][:count]
        for _, _, column in chosen:
            density[held:, held:] += np.outer(column, column)
        return density

    def _ranked(self, density: Any) -> _Ranking:
        given, held = self._uncut.orbitals, self._held
        fock = self._group.averaged(np.diag(given.energies))
        density = self._group.averaged(density)[held:, held:]
        energies = np.nan_to_num(np.diag(fock)[held:])
        density = density + np.diag(TIE_BREAK / (1 + energies - energies.min()))
        values, columns, labels = eigh_by_irrep(-density, given.irreps[held:])
        turn = np.eye(self._size)
        turn[held:, held:] = columns
        turned = given.coefficients @ turn
        coefficients = mean_field.with_fixed_signs(turned)
        turn *= np.sign(np.sum(turned * coefficients, axis=0))
        orbitals = given._replace(
            coefficients=coefficients,
            energies=np.diag(turn.T @ fock @ turn),
            irreps=np.r_[given.irreps[:held], labels],
        )
        return _Ranking(orbitals, turn, -values, self._group.within(turn))

    def _filled(self, ranking: _Ranking) -> int:
        return self._held + int(np.sum(ranking.occupations > STRONG))

    def _system(self, ranking: _Ranking, stop: int) -> System:
        stop = self._held + ranking.whole(stop - self._held)
        window = Window(self._n_core, stop - self._n_core)
        return self._uncut.build(ranking.orbitals, window)

    def _states(
        self, system: System, ranking: _Ranking, count: int
    ) -> list[_RoughState]:
        if not (states := rough_states(system, count)):
            return []
        n, held, turn = system.integrals.n_orbitals, self._held, ranking.turn
        active = slice(self._n_core, self._n_core + n)
        vectors = [x.sector.expand(*x.solution.state) for x in states]
        densities = np.zeros((len(states), self._size, self._size))
        densities[:, active, active] = [one_body_density(*x, n).sum(0) for x in vectors]
        fullest = np.diagonal(densities, axis1=1, axis2=2).max(axis=0)[held:]
        stop = np.flatnonzero(np.r_[True, fullest > STRONG])[-1]
        while ranking.whole(stop) < stop:
            stop += 1
        inner, outer = slice(self._n_core, held + stop), slice(held + stop, None)
        parts = Partition(ranking.orbitals, inner, ranking.group, self._uncut.potential)
        every, found = np.eye(self._size - inner.stop), []
        for state, vector, density in zip(states, vectors, densities):
            theory, needs = Perturbed(parts, *vector), density.copy()
            whole, needs[outer, outer] = theory.within(every)
            cut = whole - theory.within(every[:, : active.stop - inner.stop])[0]
            squared = spin_squared(state.sector, state.solution.state)
            matrices = (turn @ x @ turn.T for x in (density, needs))
            found.append(_RoughState(state.estimate, cut, squared, *matrices))
        return found

    def _twin(
        self, state: _RoughState, others: list[_RoughState]
    ) -> _RoughState | None:
        """The same state in other orbitals, or another component of its level."""
        distances = [
            np.linalg.norm(self._group.averaged(state.density - x.density))
            + abs(state.spin_squared - x.spin_squared)
            + abs(state.level - x.level) * LEVEL_WEIGHT
            for x in others
        ]
        return others[np.argmin(distances)] if min(distances) < SAME_STATE else None
