"""Holds a state's own chains against new ones on a flatter distribution."""

from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl.montecarlo.chains import Figures, ReweightedChains
from netket_irl.montecarlo.moments import UNDERSTATED, Moments
from netket_irl.refinement.v_score import VScale

# An audit counts once it has so many batches.
FEWEST_BATCHES = 3
# Energies contradict each other at this many standard errors.
CONTRADICTION = 5.0
# New chains that stay lower than the state's own by this many have not reached them.
UNREACHED = 3.0
# A variance is understated with so many errors to spare, or by this factor whatever
# they are: flat chains may have met a peak only once.
SPARE, FAR_UNDERSTATED = 2.0, 10.0
# Chains are stuck if their means spread by this share of what single samples do, and
# the new ones have an error bar so many times smaller.
STUCK_SHARE, STUCK_ERRORS = 0.6, 2.0
# A variance up to this many times the samples' can hide under two error bars. It often
# lies on exact zeros, where it hides nothing.
WIDENING = 4.0
# Chains have not mixed if their memory is above so many links, and this share of all.
LONG_MEMORY, MEMORY_SHARE = 24, 0.05
# Weights whose logarithms have this spread keep about a tenth of the samples' worth.
WEIGHT_SPREAD = 1.5
# Flatter chains would spend all their time where the state has nothing.
LEAST_POWER = 0.5
# Below this V-score, an understated variance misleads nobody about the energy.
HARMLESS_SCORE = 1e-3


class Finding(NamedTuple):
    """What the state's own chains show, what the new ones do, and what differs."""

    shown: Figures
    found: Figures
    error: float
    has_wrong_energy: bool
    has_wrong_variance: bool
    is_stuck: bool


def flattest_power(own: ReweightedChains) -> float:
    """The lowest whose samples can still be weighed back, which rises with the size."""
    spread = own.figures()[0].height_spread
    return max(2 - WEIGHT_SPREAD / max(spread, 1.0), LEAST_POWER)


def unseen_error(moments: Moments) -> float:
    """What the energy's error has beyond the chains' own bar, in quadrature.

    Samples may miss rare large local energies. And the shares of chains that are stuck
    in different places say nothing of those places' weights.
    """
    chains, variance, least = moments.chains, moments.variance()[0], 0.0
    (shown, bars), (n_chains, length) = chains.figures(), chains.samples.shape[:2]
    if variance > WIDENING * shown.variance:
        least = variance / chains.n_effective
    between = min(bars.energy**2 * n_chains, shown.variance)
    share = max(LONG_MEMORY / (len(chains.sums) * length), MEMORY_SHARE)
    if between > share * shown.variance:
        least = max(least, between)
    return max(least - bars.energy**2, 0.0) ** 0.5


def compared(
    own: Moments, flat: ReweightedChains, variance: float | None = None
) -> Finding:
    """`variance` replaces what the own chains show, if more samples have shown it.

    Flat chains find a peak that lies far away. The paths of the own ones find the
    variance at the state's near zeros, which no power of it would reach.
    """
    (shown, bars), (found, errors) = own.chains.figures(), flat.figures()
    count, (near, near_error) = flat.n_effective, own.variance()

    def joint(spread: float, own_error: float, flat_error: float) -> float:
        """If the own chains are right, one sample errs by no more than the `spread`."""
        return np.hypot(own_error, np.clip(flat_error, spread / count**0.5, spread))

    shortfall = shown.height - found.height
    has_reached = shortfall <= UNREACHED * joint(
        shown.height_spread, bars.height, errors.height
    )
    noise = joint(max(shown.variance, near) ** 0.5, bars.energy, errors.energy)
    is_wrong = has_reached and abs(found.energy - shown.energy) > CONTRADICTION * noise
    between = STUCK_SHARE * (shown.variance / len(own.chains.samples)) ** 0.5
    is_stuck = has_reached and bars.energy > max(between, STUCK_ERRORS * errors.energy)
    shown = shown._replace(variance=variance or shown.variance)
    is_near = near - SPARE * near_error > UNDERSTATED * shown.variance
    surely = found.variance - SPARE * errors.variance
    far = max(surely / UNDERSTATED, found.variance / FAR_UNDERSTATED)
    return Finding(
        shown,
        found._replace(variance=near) if is_near else found,
        errors.energy,
        bool(is_wrong),
        bool(is_near or has_reached and far > shown.variance),
        bool(is_stuck),
    )


def fault_of(finding: Finding, operator: Any) -> str | None:
    """What the audit has shown to be wrong, in the user's words."""
    shown, found = finding.shown, finding.found
    if finding.has_wrong_energy:
        return (
            f"The state's chains give the energy {shown.energy:.6g}, but new ones on a "
            f"flatter distribution give {found.energy:.6g} +- {finding.error:.1g}. The "
            "network has weight where its chains do not go."
        )
    if finding.is_stuck:
        return (
            "Some of the state's chains are stuck, where it has little weight. They "
            f"give the energy {shown.energy:.6g}, and new ones {found.energy:.6g} +- "
            f"{finding.error:.1g}."
        )
    if not finding.has_wrong_variance:
        return None
    stats = nk.stats.Stats(found.energy, finding.error, found.variance)
    if (score := VScale(operator).log(stats).get("v_score", 0.0)) < HARMLESS_SCORE:
        return None
    return (
        f"The state's chains give the variance {shown.variance:.2g}, but with the "
        f"configurations that they miss it is {found.variance:.2g}, a V-score of "
        f"{score:.1e}. Their error bars and V-scores are too low."
    )
