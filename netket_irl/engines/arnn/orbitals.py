"""The orbitals that an ARNN is fitted in, with the lowest states settled there."""

import time
from dataclasses import replace

import numpy as np

from netket_irl.chemistry.molecule import Molecule, molecule_of, system_of
from netket_irl.chemistry.rotation import ROUGH_SIZE, natural_rotation
from netket_irl.engines.locality import is_rotatable, turned
from netket_irl.fitted_ci.growth import MOST_PARAMETERS, SET_SHARE, SET_TIME, Goal
from netket_irl.fock import ci_array
from netket_irl.fock.matrix import diagonal, is_sparse
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import CALLER, System
from netket_irl.selected_ci import selection
from netket_irl.selected_ci.eigenstates import Constraints, SparseState
from netket_irl.selected_ci.ladder import SMALLEST_SET
from netket_irl.selected_ci.probe import Candidate
from netket_irl.selected_ci.space import Space
from netket_irl.selected_ci.verdict import Verdict


class OrbitalChoice:
    """Tells a system's lowest states from their rivals, in any orbitals.

    Whole sectors are solved once, in the caller's orbitals, where a lattice is sparse.
    """

    def __init__(self, system: System, n_states: int, goal: Goal) -> None:
        # A copy, since the caller's own system must go on giving the same models.
        self._given, self._count, self._goal = replace(system), n_states, goal
        self._deadline = time.monotonic() + SET_TIME * goal.seconds_left
        if self._given.problem.is_cheap(n_states, self._deadline):
            self._settle(self._given)

    def compact(self) -> System:
        """The system in natural orbitals, unless a lattice's sites serve better."""
        given, n = self._given, self._given.integrals.n_orbitals
        if not is_rotatable(given):
            return given
        is_lattice = is_sparse(given.integrals, given.problem.sectors()[0])
        if given.problem.accuracy:
            states = given.problem.lowest_states(self._count)
        elif is_lattice:
            # Orbitals fitted to one of two density waves would hide the other.
            verdicts = given.problem.verdicts(self._count)
            last, rivals, *_ = verdicts[-1]
            states = [x.best for x in verdicts]
            states += [c for c in rivals if c.sector == last.sector]
        else:
            states = given.problem.quick_states(self._count)
        natural = turned(given, *natural_rotation(given, self._count, states))
        if not is_lattice:
            return natural
        if given.problem.accuracy:
            both = states[0].solution.state, _turned(states[0], natural)[1]
            spreads = [np.abs(state.vector).sum() for state in both]
        else:
            spreads = [_rough_level(x) for x in (given, natural)]
        sites = turned(given, np.eye(n), given.orbital_irreps)
        return sites if spreads[0] <= spreads[1] else natural

    def settled(self, system: System) -> Molecule:
        """The same system in a solver's orbitals, once its states are settled."""
        molecule, problem = molecule_of(system), self._given.problem
        system = system_of(molecule)
        if not (problem.accuracy and self._leads_to(system)):
            self._settle(system)
            return molecule
        verdicts, rotation = problem.verdicts(self._count), system.origin[CALLER]
        if not np.array_equal(rotation, np.eye(len(rotation))):
            exact, verdicts = verdicts, []
            for verdict in exact:
                best = self._carried(verdict.best, system, verdicts)
                verdicts.append(verdict._replace(best=best))
        system.problem.adopt(verdicts, problem.accuracy)
        return molecule

    def _leads_to(self, system: System) -> bool:
        """Whether it was turned from the given orbitals, as a saved one may not be."""
        if (rotation := system.origin.get(CALLER)) is None:
            return False
        ours = turned(replace(self._given, irrep=None), rotation, ()).integrals
        return np.allclose(ours.two_body, system.integrals.two_body) and np.allclose(
            ours.one_body, system.integrals.one_body
        )

    def _settle(self, system: System) -> None:
        largest = self._goal.most_parameters or MOST_PARAMETERS
        system.problem.settle(self._count, self._goal.accuracy, self._deadline, largest)

    def _carried(
        self, exact: Candidate, system: System, lower: list[Verdict]
    ) -> Candidate:
        """An exact state on the part of its sector that the accuracy calls for."""
        integrals, (sector, state) = system.integrals, _turned(exact, system)
        gaps = np.abs(diagonal(integrals, state.keys) - exact.estimate)
        lost = np.cumsum(np.sort(state.vector**2 * gaps))
        size = int(np.count_nonzero(lost > SET_SHARE * self._goal.accuracy))
        below = [x.best.solution.state for x in lower if x.best.sector == sector]
        space = Space(sector, Constraints(system.total_spin, below), system.problem)
        size = max(size, SMALLEST_SET)
        part = selection.truncated(integrals, state, exact.estimate, size)
        solution = space.follow(part, selection.GUIDING_TOLERANCE)
        return replace(exact, sector=sector, solution=solution)


def _turned(exact: Candidate, system: System) -> tuple[Sector, SparseState]:
    """A whole sector's state in the system's orbitals."""
    rotation, sector = system.origin[CALLER], exact.sector
    space = len(rotation), system.n_electrons
    array = ci_array.tabulated(
        SparseState(*sector.expand(*exact.solution.state)).on, *space
    )
    array = ci_array.rotated(array, system.n_electrons, rotation.T).ravel()
    labels = np.array(sector.orbital_irreps)[np.abs(rotation).argmax(axis=0)]
    sector = replace(sector, orbital_irreps=tuple(labels.tolist()))
    filled = np.flatnonzero(array)
    keys = ci_array.keys_at(filled, *space)
    order, own = np.argsort(keys), sector.all_keys()
    vector = SparseState(keys[order], array[filled[order]]).on(own)
    return sector, SparseState(own, vector / sector.overlaps(own))


def _rough_level(system: System) -> float:
    """The Ritz value of a small set, which is lower in the better orbitals."""
    found, *_ = system.problem.quick_states(1) or system.problem.lowest_states(1)
    search = system.integrals, found.sector, Constraints(system.total_spin)
    tolerance = selection.GUIDING_TOLERANCE
    return selection.grow(*search, found.solution, ROUGH_SIZE, tolerance).ritz_value
