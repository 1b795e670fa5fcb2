"""A thorough search for the lowest states.

Second order sees only a set's neighbours. So each sector is entered from several
distant starts, and each start is followed along a *track* of growing sets for as long
as it may end lowest. Where that is cheap, sectors are solved whole instead.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import SetMatrix, row_length
from netket_irl.fock.sector import Sector
from netket_irl.selected_ci import extrapolation, probe, seeds, selection
from netket_irl.selected_ci.eigenstates import Constraints, SparseState
from netket_irl.selected_ci.probe import ROUNDS, Candidate
from netket_irl.selected_ci.verdict import Verdict, verdicts

# The states that were solved together on one set, the lowest first.
Track = list[Candidate]
# From a random start, the lowest level lies within this many residuals of the value.
LUCK = 10
# A state that overlaps its last form by less is on its way, and is selected again.
STEADY, MOST_SELECTIONS = 0.95, 4
# States that overlap by more than this were found twice.
SAME = 0.7
# The work on the vectors in one product, as so many elements in each row.
ROW_OVERHEAD = 50
# In the last round, a sector of up to this much work is solved whole: a few seconds.
CHEAP_WORK = 3e7
# The part of an accuracy by which a rival may lie lower unseen.
SLACK = 0.3
# A contested set grows by this factor at a time, and is judged from this many rows.
GROWTH, ROWS = 3, 2_400


def work_of(integrals: Integrals, sector: Sector, total_spin: int | None) -> float:
    """About how many elements one product meets on a whole sector."""
    projection = 0 if total_spin is None else sector.n_orbitals**2
    return sector.size * (row_length(integrals, sector) + projection + ROW_OVERHEAD)


class StateSearch:
    """The search for the `count` lowest states of `sectors`; ties go to the earlier.

    With `is_whole`, no sector is cut.
    """

    def __init__(
        self,
        integrals: Integrals,
        sectors: Sequence[Sector],
        count: int,
        total_spin: int | None,
        is_whole: bool = False,
    ) -> None:
        self._integrals, self._count, self._spin = integrals, count, total_spin
        self._tracks: dict[Sector, list[Track]] = {sector: [] for sector in sectors}
        self._slack: float | None = None
        large = [x for x in sectors if x.size > probe.SMALL_SECTOR and not is_whole]
        groups = seeds.groups(integrals, large[0], total_spin) if large else []
        for stage, (size, tolerance, margin) in enumerate(ROUNDS):
            for sector in sectors:
                if stage and sector not in self._open():
                    continue
                is_cheap = sector.size <= probe.WORTH_CUTTING * size or (
                    size == ROUNDS[-1][0]
                    and work_of(integrals, sector, total_spin) <= CHEAP_WORK
                )
                if is_cheap or sector not in large:
                    self._solve_whole(sector, tolerance)
                    continue
                tracks = self._open()[sector] if stage else self._seeded(sector, groups)
                for track in tracks:
                    grown = self._grown(track, size, tolerance, margin)
                    self._keep(sector, track, grown)
            if len(self._alive()) <= count and (count == 1 or stage):
                break
        self._polish(ROUNDS[-1][1], n_spare=1)

    def verdicts(self) -> list[Verdict]:
        """One for each state, the lowest first. Fewer if there are no more."""
        return verdicts(self._found(), self._count, self._slack)

    def settle(self, accuracy: float, deadline: float, largest: float) -> None:
        """Go on until no rival can lie lower by much of `accuracy`.

        It ends sooner at the `deadline`, or at a set of the `largest` size.
        """
        self._slack, scale = SLACK * accuracy, self._alive()[0].solution.matrix.scale
        self._polish(selection.residual_for(accuracy / LUCK, scale, 0.0))
        tolerance = selection.residual_for(accuracy, scale, 0.0)
        seconds, extrapolated = 0.0, set[Candidate]()
        while track := self._most_in_doubt():
            sector, began = track[0].sector, time.monotonic()
            size, grown = max(len(c.solution.matrix.keys) for c in track), track
            is_joint, is_small = _is_joint(track), GROWTH * size < ROUNDS[-1][0]
            if is_small or not is_joint or extrapolated.issuperset(track):
                # The roots' sets overlap in part, so each gets half of the whole.
                each = GROWTH * size // min(len(track), 2) if is_joint else size
                if each > largest or began + GROWTH * seconds > deadline:
                    break
                if probe.WORTH_CUTTING * each >= sector.size:
                    self._solve_whole(sector, tolerance / LUCK)
                    continue
                grown = self._grown(track, each, tolerance, 0.0)
                is_closed = is_joint and len(grown[0].solution.matrix.keys) <= size
                if is_closed and extrapolated.issuperset(track):
                    break
            self._keep(sector, track, new := self._extrapolated(grown))
            seconds, extrapolated = time.monotonic() - began, extrapolated | set(new)

    def _most_in_doubt(self) -> Track:
        """Level states that have not yet met on one set, or else the least known."""
        tracks = [x for own in self._open().values() for x in own if x[0].is_cut]
        asked = [
            c for x in self.verdicts() if x.is_contested for c in (x.best, *x.rivals)
        ]
        doubts = [
            max((c.doubt for c in x if c in asked), default=0)
            if _is_joint(x)
            else np.inf
            for x in tracks
        ]
        return tracks[np.argmax(doubts)] if any(doubts) else []

    def _found(self) -> list[Candidate]:
        return [c for tracks in self._tracks.values() for x in tracks for c in x]

    def _alive(self) -> list[Candidate]:
        """The states that may be among the lowest."""
        found = self._found()
        highest = sorted(c.most for c in found)[: self._count]
        return [c for c in found if c.least <= highest[-1] + (self._slack or 0)]

    def _open(self) -> dict[Sector, list[Track]]:
        """The living part of each track. Level ones join, so that they can mix."""
        alive, open_ = self._alive(), {}
        for sector, tracks in self._tracks.items():
            joined: list[Track] = []
            for track in filter(None, ([c for c in x if c in alive] for x in tracks)):
                if level := [x for x in joined if self._are_level(x[0], track[0])]:
                    level[0][:] = sorted(level[0] + track, key=_ritz_value)
                else:
                    joined.append(track)
            if joined:
                open_[sector] = joined
        return open_

    def _are_level(self, first: Candidate, second: Candidate) -> bool:
        distance = abs(first.solution.ritz_value - second.solution.ritz_value)
        return distance <= min(first.doubt, second.doubt) + (self._slack or 0)

    def _keep(self, sector: Sector, old: Track, new: Track) -> None:
        """Replace a track, and keep the lower of any state that was found twice."""
        tracks = [[c for c in x if c not in old] for x in self._tracks[sector]] + [new]
        found = sorted(sum(tracks, []), key=_ritz_value)
        twice = [
            c
            for k, c in enumerate(found)
            if any(c.overlap(x) > SAME for x in found[:k])
        ]
        tracks = [[c for c in x if c not in twice] for x in tracks]
        self._tracks[sector] = list(filter(None, tracks))

    def _seeded(self, sector: Sector, groups: list[np.ndarray]) -> list[Track]:
        # A spare root, since a cut set can put two levels in the wrong order.
        counts = [self._count + 1] + [1] * len(groups)
        solve = partial(probe.roots, self._integrals, sector)
        tracks = [
            solve(own, [], count, self._spin, probe.SEED_TOLERANCE, 0.0)
            for keys, count in zip(groups, counts)
            if len(own := probe.inside(sector, keys))
        ]
        return list(filter(None, tracks))

    def _grown(self, track: Track, size: int, tolerance: float, margin: float) -> Track:
        """The track on a set of `size` states for each root, once they are steady."""
        integrals, sector, first = self._integrals, track[0].sector, track
        for _ in range(MOST_SELECTIONS):
            last, parts = track, []
            for c in last:
                state, level = c.solution.state, c.solution.ritz_value
                guess = selection.reselect(integrals, sector, state, level, size)
                parts.append(
                    guess.keys
                    if self._spin is None
                    else selection.spin_complete(sector, guess, 2 * size)
                )
            keys = np.unique(np.concatenate(parts))
            matrix = SetMatrix.from_residues(integrals, sector, keys)
            aim = self._spin, tolerance, margin
            track = probe.roots(integrals, sector, keys, last, len(last), *aim, matrix)
            kept = [np.linalg.norm([c.overlap(x) for x in last]) for c in track]
            if not track or min(kept) > STEADY:
                break
        # How far an estimate has just moved tells how far it may yet go.
        return [
            replace(new, doubt=new.doubt + abs(new.estimate - old.estimate))
            for new, old in zip(track, first)
        ]

    def _extrapolated(self, track: Track) -> Track:
        """The same states, judged as the final estimate of FCI will be."""
        judged: Track = []
        for c in track:
            lower = Constraints(self._spin, [x.solution.state for x in judged])
            found = extrapolation.estimate(
                self._integrals, c.sector, lower, c.solution, most_rows=ROWS
            )
            doubt = extrapolation.MARGIN * found.error
            if len(track) > 1 or not found.is_trusted:
                # Level states may tunnel through the determinants that are left out.
                doubt += probe.DOUBT * found.correction
            judged.append(replace(c, estimate=found.value, doubt=doubt))
        return judged

    def _polish(self, tolerance: float, n_spare: int = 0) -> None:
        """Solve whole sectors closely. A spare root measures the gap."""
        for sector, (track, *_) in self._open().items():
            if not track[0].is_cut:
                self._solve_whole(sector, tolerance, n_spare)

    def _solve_whole(self, sector: Sector, tolerance: float, n_spare: int = 0) -> None:
        """Start at random, not from a set's solution, which may miss the lowest."""
        earlier = [c for x in self._tracks[sector] for c in x if not c.is_cut]
        alive = self._alive()
        count = sum(c in alive for c in earlier) or self._count
        matrix = earlier[0].solution.matrix if earlier else None
        if matrix is None or not matrix.n_bytes:
            matrix = SetMatrix.from_integrals(
                self._integrals, sector, sector.all_keys()
            )
        track: Track = []
        for root in range(count + n_spare):
            is_new = root >= len(earlier)
            blank = SparseState(matrix.keys, np.zeros(sector.size))
            solution = selection.solve_on(
                self._integrals,
                sector,
                Constraints(self._spin, [c.solution.state for c in track]),
                blank if is_new else earlier[root].solution.state,
                tolerance if root < count else probe.ROUNDS[1][1],
                matrix,
                is_search=is_new,
                is_sure=True,
            )
            if solution is None:
                break
            doubt = LUCK * solution.pair.residual
            track.append(Candidate(sector, solution, solution.ritz_value, doubt))
        track += earlier[len(track) :]
        for root, (c, above) in enumerate(pairwise(track)):
            # Below a measured gap, the error is of second order in the residual.
            if (gap := above.least - c.most) > 0:
                error = selection.unsolved(c.solution.pair.residual, matrix.scale, gap)
                rounding = np.spacing(abs(c.estimate))
                track[root] = replace(c, doubt=LUCK * error + rounding)
        self._tracks[sector] = list(filter(None, [track]))
        self._forget_matrices()

    def _forget_matrices(self) -> None:
        """Free the elements of whole sectors that have lost."""
        open_ = self._open()
        for sector, tracks in self._tracks.items():
            if sector not in open_ and tracks and not tracks[0][0].is_cut:
                bare = replace(tracks[0][0].solution.matrix, lower=())
                tracks[0] = [
                    replace(c, solution=c.solution._replace(matrix=bare))
                    for c in tracks[0]
                ]


def _ritz_value(candidate: Candidate) -> float:
    return candidate.solution.ritz_value


def _is_joint(track: Track) -> bool:
    """Whether its states were solved on one set."""
    return all(c.solution.matrix.keys is track[0].solution.matrix.keys for c in track)
