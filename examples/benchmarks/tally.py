"""Runs one seeded check, and counts the claims that it holds against exact answers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from netket_irl.errors import IRLWarning


@dataclass
class Tally:
    """What became of one problem.

    Attributes:
        n_claims: How many printed claims were judged.
        false: Those that did not hold, in words.
        is_withheld: Whether a call was refused, or said that it had fallen short.
    """

    n_claims: int = 0
    false: list[str] = field(default_factory=list)
    is_withheld: bool = False

    def claim(self, words: str, holds: object, *evidence: object) -> None:
        self.n_claims += 1
        if not holds:
            self.false.append(" ".join(map(str, [words, *evidence])))

    def close(self, words: str, found: object, exact: object, allowed: object) -> None:
        """Claim that all of `found` lies within `allowed` of `exact`."""
        excess = np.abs(np.subtract(found, exact)) - allowed
        self.claim(words, np.all(excess <= 0), "is off by", np.max(excess), "too much")


Check = Callable[[np.random.Generator, Tally], None]


def tallied(check: Check, seed: int) -> Tally:
    """A warning excuses no claim, so none is heard."""
    tally = Tally()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IRLWarning)
        check(np.random.default_rng([seed, *check.__name__.encode()]), tally)
    return tally
