"""The parameters to go back to, and the signs that a run must."""

from typing import NamedTuple

import numpy as np

from netket_irl.tangent.sampled.batch import ROUNDING

# A rise by this many standard errors contradicts a step, and is very rarely chance.
CONTRADICTION = 4.0
# A scaled or clipped update lands within this many steps of the goal.
OWN_STEPS = 2
# Further off than this share of a step, the parameters hold an edit of the user's.
UNEDITED = 0.05
# Samples can take many steps to find a false peak, so a fallback is this old at least.
FALLBACK_STEPS = 20
# A run is lost if its variance stays at this many times its lowest, for so many steps.
LOST_VARIANCE, LOST_STEPS = 10.0, 3


class LastStep(NamedTuple):
    """Where a step began and ended.

    Attributes:
        origin: The flat parameters that it left; empty before the first.
        target: Those that it proposed.
        energy: The energy at `origin`.
        error: How far that may rise by chance, or for the sake of a smaller overlap.
    """

    origin: np.ndarray = np.zeros(0)
    target: np.ndarray = np.zeros(0)
    energy: float = np.inf
    error: float = 0.0

    def is_foreign(self, theta: np.ndarray, epsilon: float) -> bool:
        """Whether `theta` lies away from the step, so that a user has set it."""
        return self._is_off_target(theta, epsilon, OWN_STEPS)

    def is_edited(self, theta: np.ndarray, epsilon: float) -> bool:
        """Whether `theta` holds an edit, which going back would wipe out."""
        return self._is_off_target(theta, epsilon, UNEDITED)

    def _is_off_target(self, theta: np.ndarray, epsilon: float, steps: float) -> bool:
        if self.target.shape != theta.shape:
            return bool(len(self.target))
        # A driver rounds the update, and then the sum.
        rounding = 2 * epsilon * np.linalg.norm([theta, self.origin])
        reach = steps * np.linalg.norm(self.target - self.origin) + rounding
        return bool(np.linalg.norm(theta - self.target) > reach)

    def is_contradicted(self, theta: np.ndarray, energy: float, error: float) -> bool:
        """Whether fresh samples at `theta` show that the step did harm."""
        was_proposed = not np.array_equal(self.origin, self.target)
        was_taken = not np.array_equal(self.origin, theta)
        if not (len(self.origin) and was_proposed and was_taken):
            return False
        # A ruined state has a wide error bar, which must not excuse it.
        noise = np.hypot(self.error, min(error, CONTRADICTION * self.error))
        rounding = ROUNDING * abs(self.energy)
        return not energy - self.energy <= CONTRADICTION * noise + rounding


class Fallbacks(NamedTuple):
    """A network may grow a peak where no sample goes.

    Once the chains fall into it, the last step is not to blame, and further ones
    seldom mend it. The fields keep the names that checkpoints store.

    Attributes:
        havens: Up to two sets of earlier, sound parameters, oldest first.
        haven_energy: For each, its energy and the standard error.
        n_sound: The steps since the last was set aside.
        n_lost: The steps in a row that were far worse than the older one.
    """

    havens: np.ndarray = np.zeros(0)
    haven_energy: np.ndarray = np.zeros(0)
    n_sound: float = 0.0
    n_lost: float = 0.0

    @property
    def is_lost(self) -> bool:
        """Whether only a fallback can save the run."""
        return self.n_lost >= LOST_STEPS

    @property
    def retreat(self) -> LastStep:
        """A step that begins and ends at the older fallback."""
        return LastStep(self.havens[0], self.havens[0], *self.haven_energy[0].tolist())

    def seeing(self, energy: float, error: float, variance_rise: float) -> "Fallbacks":
        """After a batch whose variance is so many times the run's lowest."""
        if not len(self.havens):
            return self
        known, known_error = self.haven_energy[0]
        is_higher = energy - known > CONTRADICTION * np.hypot(error, known_error)
        is_worse = is_higher and variance_rise > LOST_VARIANCE
        return self._replace(n_lost=self.n_lost + 1 if is_worse else 0.0)

    def passing(self, step: LastStep) -> "Fallbacks":
        """Now and then, with the origin of a step as a fallback."""
        if (n_sound := self.n_sound + (not self.n_lost)) < FALLBACK_STEPS:
            return self._replace(n_sound=n_sound)
        return Fallbacks(
            np.array([*self.havens[-1:], step.origin]),
            np.array([*self.haven_energy[-1:], (step.energy, step.error)]),
        )
