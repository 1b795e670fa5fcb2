"""Which of several rough states are the lowest, and what is still in doubt."""

from typing import NamedTuple

import numpy as np

from netket_irl.selected_ci.probe import SPLIT, Candidate, winners


class Verdict(NamedTuple):
    """Where one level lies, among the others that a search has met.

    Attributes:
        best: The state that is taken for it.
        rivals: The other states that may lie as low, the lower levels aside.
        floor: The lowest that any of those others may lie.
        gap: The distance to the sector's next level; 0 if they were not told apart.
        is_contested: Whether a rival may lie lower by enough to matter.
        is_exact: Whether ``best.estimate`` is the level itself, from a whole sector.
    """

    best: Candidate
    rivals: list[Candidate]
    floor: float
    gap: float
    is_contested: bool
    is_exact: bool


def verdicts(found: list[Candidate], count: int, slack: float | None) -> list[Verdict]:
    """One for each of the `count` lowest, if a rival may lie lower by `slack`.

    Without a slack, a state is contested by a rival that is not its equal.
    """
    if slack is not None:
        # What need not be told apart is a tie, and goes to the earlier sector.
        tied = _judged(found, winners(found, count, split=1.0), slack)
        if not any(verdict.is_contested for verdict in tied):
            return tied
    return _judged(found, winners(found, count), slack)


def _judged(
    found: list[Candidate], chosen: list[Candidate], slack: float | None
) -> list[Verdict]:
    judged = []
    for index, best in enumerate(chosen):
        others = [c for c in found if c not in chosen[: index + 1]]
        rivals = [c for c in others if c.least <= best.most]
        floor = min((c.least for c in others), default=np.inf)
        own = [c for c in others if c.sector == best.sector]
        gap = min((c.estimate - best.estimate for c in own), default=np.inf)
        if any(c in rivals for c in own):
            gap = 0.0
        if slack is None:
            is_contested = any(
                abs(c.estimate - best.estimate) > SPLIT * best.doubt
                for c in rivals
                if c not in chosen and (c.is_cut or best.is_cut)
            )
        else:
            is_contested = bool(floor < best.most - slack)
        judged.append(Verdict(best, rivals, floor, gap, is_contested, not best.is_cut))
    return judged
