"""A Hamiltonian in one sector: sets of any size there, and the lowest state on them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.fock import symmetry
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.selected_ci import extrapolation, probe, selection
from netket_irl.selected_ci.eigenstates import (
    VANISHING,
    Constraints,
    Projector,
    RitzPair,
    Solver,
    SparseState,
    lowest_state,
)
from netket_irl.selected_ci.extrapolation import FCIEstimate
from netket_irl.selected_ci.problem import Problem
from netket_irl.selected_ci.search import SLACK
from netket_irl.selected_ci.selection import SetSolution
from netket_irl.selected_ci.verdict import Verdict

# A whole sector up to this size has its elements listed, which is then the faster way.
LARGEST_LISTED = 30_000
# A rough state that keeps this much of its length under the constraints is the one.
SURVIVING = 0.7


@dataclass(frozen=True, eq=False)
class Space:
    """The search for one state. It is told how large a set may be, but not why.

    Attributes:
        sector: Where the state lies.
        constraints: What else it obeys.
        problem: A molecule's, whose sector can be cut to a working set.
        given: For any other operator, its matrix on the whole sector, and whether it
            keeps the sector to itself.
    """

    sector: Sector
    constraints: Constraints
    problem: Problem | None = None
    given: tuple[SetMatrix, bool] | None = None

    @cached_property
    def is_closed(self) -> bool:
        """Whether the Hamiltonian keeps the sector, and any pinned irrep, to itself."""
        if self.given:
            return self.given[1]
        kept = self.constraints.within or self.sector
        return symmetry.holds(self.integrals, kept.orbital_irreps)

    @property
    def _problem(self) -> Problem:
        assert self.problem is not None
        return self.problem

    @property
    def integrals(self) -> Integrals:
        """The molecule's."""
        return self._problem.integrals

    @cached_property
    def whole(self) -> SetMatrix:
        """The Hamiltonian on the whole sector."""
        if self.given:
            return self.given[0]
        is_small = self.sector.size <= LARGEST_LISTED
        build = SetMatrix.from_integrals if is_small else SetMatrix.from_residues
        return build(self.integrals, self.sector, self.sector.all_keys())

    @property
    def _verdict(self) -> Verdict | None:
        """How the problem's level of this number stands among its rivals."""
        if self.problem:
            with suppress(InputError):  # the lower states may break the molecule's pins
                return self.problem.verdicts(len(self.constraints.lower_states) + 1)[-1]
        return None

    @property
    def gap(self) -> float:
        """The measured distance to the sector's next level, or 0."""
        verdict = self._verdict
        return verdict.gap if verdict and verdict.best.sector == self.sector else 0.0

    def is_whole(self, solution: SetSolution) -> bool:
        """Whether a solution's set is the whole sector."""
        return len(solution.matrix.keys) == self.sector.size

    def solve(
        self, matrix: SetMatrix, start: np.ndarray, solver: Solver
    ) -> SetSolution:
        """Run an eigensolver from a given vector."""
        project = Projector(self.constraints, self.sector, matrix.keys)
        if np.linalg.norm(project(start)) < VANISHING:
            raise no_state_left()
        return SetSolution(
            matrix, project, lowest_state(matrix, start, project, solver)
        )

    def follow(
        self, guess: SparseState, tolerance: float, matrix: SetMatrix | None = None
    ) -> SetSolution:
        """The state that a guess is near, on its own set or on that of `matrix`."""
        found = selection.solve_on(
            self.integrals,
            self.sector,
            self.constraints,
            guess,
            tolerance,
            matrix,
            is_search=False,
        )
        if found is None:
            raise no_state_left()
        return found

    def rough(self) -> SetSolution:
        """The probe's state, which was told from its rivals with their corrections.

        A set grown from one determinant can end on a mixture of close states.
        """
        problem, count = self._problem, len(self.constraints.lower_states) + 1
        tolerance = selection.GUIDING_TOLERANCE
        with suppress(InputError):  # the lower states may break the molecule's pins
            found, sure = problem.lowest_states(count)[-1], problem.verdicts(count)[-1]
            if (
                found.sector == sure.best.sector
                and found.overlap(sure.best) < SURVIVING
            ):
                found = sure.best
            guess = self._rewritten(found)
            if len(guess.keys) and self._surviving(guess) > SURVIVING:
                is_whole = found.sector == self.sector and not found.is_cut
                matrix = (
                    found.solution.matrix if is_whole and problem.accuracy else None
                )
                return self.follow(guess, tolerance, matrix)
        # The model is for another sector, or the lower states are not the lowest.
        searched = replace(
            self.constraints.within or self.sector, spin_parity=self.sector.spin_parity
        )
        for found in probe.lowest_states(
            problem.integrals,
            [searched],
            count,
            self.constraints.total_spin,
            is_sure=True,
        ):
            guess = self._rewritten(found)
            if len(guess.keys) and self._surviving(guess) > SURVIVING / count**0.5:
                return self.follow(guess, tolerance)
        raise no_state_left()

    def _rewritten(self, found: probe.Candidate) -> SparseState:
        """The part of another sector's state that lies in this one."""
        if found.sector == self.sector:
            return found.solution.state
        keys, vector = found.sector.expand(*found.solution.state)
        inside = self.sector.contains(keys)
        names, back = np.unique(
            self.sector.canonical(keys[inside]), return_inverse=True
        )
        terms = vector[inside] * self.sector.overlaps(keys[inside])
        return SparseState(names, np.bincount(back, terms, len(names)))

    def _surviving(self, guess: SparseState) -> float:
        # The spin is left out, since this set need not hold all its arrangements.
        others = replace(self.constraints, total_spin=None)
        return float(
            np.linalg.norm(Projector(others, self.sector, guess.keys)(guess.vector))
        )

    def grow(
        self,
        solution: SetSolution,
        size: int,
        tolerance: float,
        report: Callable[[str], None] = lambda words: None,
    ) -> SetSolution:
        """The same state on a set of about `size` basis states."""
        return selection.grow(
            self.integrals,
            self.sector,
            self.constraints,
            solution,
            size,
            tolerance,
            lambda count: report(f"choosing {count} determinants"),
        )

    def rebuilt(self, keys: np.ndarray, pair: RitzPair) -> SetSolution:
        """A solution that was found earlier."""
        if len(keys) == self.sector.size:
            matrix = self.whole
        else:
            matrix = SetMatrix.from_residues(self.integrals, self.sector, keys)
        return SetSolution(
            matrix, Projector(self.constraints, self.sector, matrix.keys), pair
        )

    def fci_estimate(
        self, solution: SetSolution, most_rows: float = np.inf
    ) -> FCIEstimate:
        """Where the exact level of a solution's state lies."""
        if not solution.pair.converged:
            solution = self.follow(
                solution.state, extrapolation.TOLERANCE, solution.matrix
            )
        sector, verdict = self.sector, self._verdict
        if verdict and verdict.is_exact and self._problem.accuracy:
            level, error = verdict.best.estimate, verdict.best.doubt
            missing = 0.0 if self.is_whole(solution) else solution.ritz_value - level
            if verdict.best.sector == sector:
                return self.among_rivals(FCIEstimate(level, error, missing, True))
        if not self.is_closed and self._problem.irrep is None:
            # The model's symmetry holds only nearly, and the true state leaves it.
            sector = replace(sector, orbital_irreps=(), irrep=0)
        search = (self.integrals, sector, self.constraints, solution)
        own = extrapolation.estimate(*search, most_rows, self.gap)
        return self.among_rivals(own._replace(error=own.error + solution.repulsion))

    def among_rivals(self, own: FCIEstimate) -> FCIEstimate:
        """An estimate for one state, widened and marked if another may lie lower."""
        if (verdict := self._verdict) is None:
            return own
        if (accuracy := self._problem.accuracy) is None:
            return own._replace(is_contested=verdict.is_contested)
        best = verdict.best
        lowest = best.most if best.sector == self.sector else best.least
        lowest = min(lowest, verdict.floor)
        is_undercut = own.is_trusted and lowest < own.lowest - SLACK * accuracy
        return own._replace(
            error=max(own.error, (own.value - lowest) / extrapolation.MARGIN),
            is_contested=bool(verdict.is_contested or is_undercut),
        )


def no_state_left() -> UnsupportedError:
    """The error for constraints that nothing in the model's sector obeys."""
    return UnsupportedError(
        "The model's sector holds no state of the pinned spin and irrep that is "
        "orthogonal to the given ones. Build the model with for_molecule(molecule, "
        "state=k)."
    )
