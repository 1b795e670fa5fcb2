"""Which state of which Hamiltonian is wanted, and where to look for it."""

import time
from dataclasses import dataclass, field

from netket_irl.errors import InputError
from netket_irl.fock import symmetry
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import is_sparse
from netket_irl.fock.sector import N_IRREPS, Sector
from netket_irl.fock.threads import n_threads
from netket_irl.limits import available_memory
from netket_irl.selected_ci import probe
from netket_irl.selected_ci.probe import Candidate
from netket_irl.selected_ci.search import CHEAP_WORK, StateSearch, work_of
from netket_irl.selected_ci.verdict import Verdict

# For an accuracy, all sectors are solved whole up to this much work: half a minute.
# A state that one determinant leads is found surely without, so it gets far less.
WHOLE_WORK, PLAIN_WORK = 2.5e8, CHEAP_WORK / 3
LEADING_WEIGHT = 0.7
# What a unit of that work takes in all, on one processor.
SECONDS_PER_WORK, BYTES_PER_WORK = 1.5e-7, 12


@dataclass
class _Searches:
    """What has been found of a problem so far."""

    quick: list[Candidate] = field(default_factory=list)
    verdicts: list[Verdict] = field(default_factory=list)
    accuracy: float | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Integrals and electron numbers, with whatever is known or asked of the state.

    Attributes:
        integrals: The Hamiltonian.
        n_electrons: ``(n_alpha, n_beta)``.
        orbital_irreps: Labels that the integrals obey exactly, or nearly.
        likely_irrep: The irrep that wins a tie.
        irrep: The pinned irrep, if any.
        total_spin: The pinned ``2 S``, if any.
    """

    integrals: Integrals
    n_electrons: tuple[int, int]
    orbital_irreps: tuple[int, ...]
    likely_irrep: int = 0
    irrep: int | None = None
    total_spin: int | None = None
    _known: _Searches = field(default_factory=_Searches, init=False, repr=False)

    @property
    def accuracy(self) -> float | None:
        """That to which the lowest states have been settled, if any."""
        return self._known.accuracy

    def lowest_states(self, count: int) -> list[Candidate]:
        """Rough solutions for the `count` lowest states, in any allowed sector."""
        found = [verdict.best for verdict in self.verdicts(count)]
        if self.accuracy:
            return found
        # The quick search's vectors shape the models, so they stay unless beaten.
        quick = self.quick_states(count)
        is_beaten = len(quick) < count or any(
            sure.most < ours.least
            or all(c.sector != ours.sector for c in (sure, *rivals))
            for ours, (sure, rivals, *_) in zip(quick, self.verdicts(count))
        )
        return found if is_beaten else quick

    def exact_states(self, count: int) -> list[Candidate]:
        """Up to `count` of the lowest states, from whole sectors of any size."""
        return [verdict.best for verdict in self._search(count, True).verdicts()]

    def quick_states(self, count: int) -> list[Candidate]:
        """The same from a search that may miss a state, or give too few."""
        if len(self._known.quick) < count:
            search = (self.integrals, self.sectors(), count, self.total_spin)
            self._known.quick = probe.lowest_states(*search)
        return self._known.quick[:count]

    def verdicts(self, count: int) -> list[Verdict]:
        """How the `count` lowest states stand among their rivals."""
        if len(self._known.verdicts) < count:
            self.adopt(self._search(count).verdicts(), None)
        return _at_least(count, self._known.verdicts)

    def settle(
        self, count: int, accuracy: float, deadline: float, largest: float
    ) -> None:
        """Tell the lowest states from their rivals, as far as an accuracy requires.

        The `deadline` is one of ``time.monotonic``, and `largest` bounds a set.
        """
        if len(self._known.verdicts) < count or accuracy != self.accuracy:
            search = self._search(count, self.is_cheap(count, deadline))
            _at_least(count, search.verdicts())
            search.settle(accuracy, deadline, largest)
            self.adopt(search.verdicts(), accuracy)

    def adopt(self, verdicts: list[Verdict], accuracy: float | None) -> None:
        """Remember verdicts, which may have been reached in other orbitals."""
        self._known.verdicts, self._known.accuracy = verdicts, accuracy

    def is_cheap(self, count: int, deadline: float) -> bool:
        """Whether it is worth solving every sector whole."""
        work = sum(work_of(self.integrals, x, self.total_spin) for x in self.sectors())
        if work <= PLAIN_WORK:
            return True
        in_time = (deadline - time.monotonic()) * n_threads() / SECONDS_PER_WORK
        if work > min(WHOLE_WORK, in_time, available_memory() / BYTES_PER_WORK):
            return False
        if is_sparse(self.integrals, self.sectors()[0]):
            return True
        quick = self.quick_states(count)[:1]
        return not any(max(c.solution.state.vector**2) > LEADING_WEIGHT for c in quick)

    def sectors(self) -> list[Sector]:
        """Those that the pins allow, the likeliest first."""
        if self.irrep is None:
            labels = symmetry.obeyed(
                self.integrals, self.orbital_irreps, symmetry.EXACT
            )
            irreps = sorted(range(N_IRREPS), key=lambda x: x != self.likely_irrep)
        else:
            labels, irreps = self.orbital_irreps, [self.irrep]
        if self.n_electrons[0] != self.n_electrons[1]:
            parities = [0]
        elif self.total_spin is None:
            parities = [1, -1]
        else:
            parities = [-1 if self.total_spin % 4 else 1]
        space = (self.integrals.n_orbitals, self.n_electrons, True, labels)
        every = [Sector(*space, x, parity) for parity in parities for x in irreps]
        return [sector for sector in every if sector.size]

    def _search(self, count: int, is_whole: bool = False) -> StateSearch:
        return StateSearch(
            self.integrals, self.sectors(), count, self.total_spin, is_whole
        )


def _at_least(count: int, found: list[Verdict]) -> list[Verdict]:
    if len(found) < count:
        raise InputError(
            f"Only {len(found)} states have these electron numbers, irrep and total "
            f"spin, but {count} were asked for. Ask for fewer, or remove a pin."
        )
    return found[:count]
