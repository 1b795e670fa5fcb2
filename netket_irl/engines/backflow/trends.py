"""What a backflow's energies so far say of the steps to come."""

from collections.abc import Sequence

import numpy as np

from netket_irl.driver.stopping import fall_between

# `has_settled` reads a trend from no fewer steps, and only this often.
MIN_TREND_STEPS, TREND_EVERY = 100, 25
# The fall over the last doubling of the steps is about what is left to gain. With this
# many standard errors added, it must be within this share of the accuracy.
TREND_ERRORS, TREND_SHARE = 2.0, 0.5
# A spinor backflow's samples double when its energy has not fallen by its noise over
# the last third of the steps. That is looked at each time that the steps have doubled.
FIRST_GROWTH = 100


def has_settled(energies: Sequence[float], accuracy: float) -> bool:
    """Whether the last quarter of all steps lies near those at half its age.

    Windows that grow with the run tell what is left to gain, which a fixed one cannot.
    """
    count = len(energies)
    if count % TREND_EVERY or (span := count * 5 // 8) < MIN_TREND_STEPS:
        return False
    recent = np.array(energies[-span:])
    older, newer = recent[: count // 8], recent[-(count // 4) :]
    fall, noise = fall_between(older, newer, older.var(), newer.var())
    return fall + TREND_ERRORS * noise < TREND_SHARE * accuracy


def has_stalled(energies: list[float]) -> bool:
    known = np.array(energies)[np.isfinite(energies)]
    periods, rest = divmod(len(known), FIRST_GROWTH)
    if rest or periods.bit_count() != 1:
        return False
    older, newer = np.array_split(known[len(known) // 3 :], 2)
    fall, noise = fall_between(older, newer, 0.0, newer.var())
    return fall < noise
