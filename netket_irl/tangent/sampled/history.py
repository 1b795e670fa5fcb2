"""What the sampled step has learnt from earlier steps."""

from dataclasses import dataclass, field, fields

import numpy as np

from netket_irl.montecarlo.drawing import Drawing
from netket_irl.step import Memory
from netket_irl.tangent.shifts import FIRST_SHIFT

# The linear method's step is divided by 1 + NOISE_WEIGHT * noise + age / PATIENCE,
# since a whole step would fit all of the samples' noise.
NOISE_WEIGHT, PATIENCE = 1.5, 30.0
# If the parameters are averaged, the step's share is at most this factor times the root
# of rows over parameters: a wide fit spoils the many directions that it cannot see.
WIDE_SHARE = 1.7
# An interpolating fit's longest step is cut by up to this factor. That is steered, at
# this rate, to where fresh samples still slope a little along the last direction.
MAX_COOLING, COOLING_RATE, USUAL_ALIGNMENT = 8.0, 2.0, 0.05
# A direction is remembered for some 20 steps, over which the state changes little.
MOMENTUM = 0.95
# The age at which half of it is kept; young steps are long, and soon outdate it.
HALF_MOMENTUM_AGE = 2
# The age falls with this power of the variance, as the noise of a step does.
REJUVENATION = 0.5
# A rise by this many standard errors contradicts a step, and is very rarely chance.
CONTRADICTION = 4.0
# A ruined state has a wide error bar, which must not excuse it: the most it may widen.
MAX_ERROR_GROWTH = 3
# The relative rounding error of an energy summed over a batch.
ENERGY_ROUNDING = 1e-13
# Running means span about five steps, which evens out a batch and still keeps up.
SMOOTHING = 0.2
# One wild batch may pull no further: on the variance's logarithm, and as a factor.
MAX_LEVEL_JUMP, MAX_CURVATURE_JUMP = 3, 4
# Caution rises quickly and fades over six good steps, so that failures stay rare.
CAUTION_RISE, CAUTION_FADE = 3, 1.2
# Past this, steps would be too short to recover with.
MAX_CAUTION = 1e3
# A failure means that weak directions were trusted, so the shift rises by a decade.
SHIFT_RISE = 10.0
# A scaled or clipped update lands within this many steps, and roundings, of the goal.
OWN_STEPS, OWN_ROUNDINGS = 2, 8
# Further off than this share of a step, the parameters hold an edit of the user's.
UNEDITED = 0.05
# The metric's shift over its trace: less would fit noise, more is gradient descent.
MIN_SHIFT, MAX_SHIFT = 1e-6, 1e-2
# The H block's rows double at this age, if those that are not summed hold this share of
# the variance: the step then mends its rows, and spoils others as fast.
GROWTH_AGE, GROWTH_SHARE = 2.0, 0.5
# A step with this many times the rows costs some ten times as much.
MAX_GROWTH = 4
# The samples double once the fit takes in this share of their noise, or at this age.
# Twice the samples then stand in for half of the annealing.
BATCH_NOISE, BATCH_AGE = 0.5, 30.0
# A step may be this many times as long as the last one.
REACH_RISE = 3.0
# Samples can take many steps to find a false peak, so a haven is this old at least.
HAVEN_STEPS = 20
# A run is lost if its variance stays at this many times its lowest, for so many steps.
LOST_VARIANCE, LOST_STEPS = 10.0, 3
# A step weighs in the average by this power of its number: the last fifth counts.
AVERAGE_POWER = 8
# The first checkpoints lack these, which then take their defaults.
ADDED_FIELDS = (
    *("cutoff", "n_batches", "block_shift", "block_growth", "n_pieces", "reach"),
    *("least_shift", "havens", "haven_energy", "n_sound", "n_lost", "cooling"),
    *("average", "n_averaged"),
)


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass
class History:
    """The state of the sampled step between two calls.

    Attributes:
        origin: The flat parameters that the last step left; empty if none did.
        target: Those that it proposed.
        energy: The energy at `origin`.
        error: Its standard error.
        direction: The last estimate of the natural gradient.
        core: The heaviest configurations seen.
        curvature: A running mean of the excitation energy along the steps.
        level: A running mean of the logarithm of the variance.
        record: The lowest `level` so far.
        age: The steps taken since the variance last fell quickly.
        caution: 1 normally, and larger after failures. It shortens the step.
        shift: The shift of the metric, in units of its trace.
        block_shift: The same, where the H block is solved.
        block_growth: The rows of that block, over those of any other step.
        cutoff: Below it the operator draws its elements; see :class:`.Drawing`.
        n_batches: The batches that it has drawn.
        n_pieces: The samples of a step, over the fewest; infinite for all.
        reach: The longest step, over that of a small system.
        least_shift: The lower bound of `shift`.
        havens: Up to two sets of earlier, sound parameters, oldest first.
        haven_energy: For each, its energy and the standard error.
        n_sound: The steps since the last haven was set aside.
        n_lost: The steps in a row that were far worse than the older haven.
        cooling: It divides the longest step of an interpolating fit.
        average: A running mean of the proposed parameters, if the step keeps one.
        n_averaged: How many it has taken in.
    """

    origin: np.ndarray = field(default_factory=_empty)
    target: np.ndarray = field(default_factory=_empty)
    energy: float = np.inf
    error: float = 0.0
    direction: np.ndarray = field(default_factory=_empty)
    core: np.ndarray = field(default_factory=_empty)
    curvature: float = 0.0
    level: float = np.inf
    record: float = np.inf
    age: float = 0.0
    caution: float = 1.0
    shift: float = FIRST_SHIFT
    block_shift: float = FIRST_SHIFT
    block_growth: float = 1.0
    cutoff: float = np.nan
    n_batches: float = 0.0
    n_pieces: float = np.inf
    reach: float = 1.0
    least_shift: float = MIN_SHIFT
    havens: np.ndarray = field(default_factory=_empty)
    haven_energy: np.ndarray = field(default_factory=_empty)
    n_sound: float = 0.0
    n_lost: float = 0.0
    cooling: float = 1.0
    average: np.ndarray = field(default_factory=_empty)
    n_averaged: float = 0.0

    def to_memory(self) -> Memory:
        """Every field, as an array."""
        return {f.name: np.array(getattr(self, f.name)) for f in fields(self)}

    @classmethod
    def from_memory(cls, memory: Memory) -> "History":
        """The inverse of :meth:`to_memory`."""
        defaults = cls().to_memory()
        memory = {name: defaults[name] for name in ADDED_FIELDS} | memory
        arrays = {f.name: np.array(memory[f.name]) for f in fields(cls)}
        values: dict = {k: a if a.ndim else float(a) for k, a in arrays.items()}
        return cls(**values)

    @property
    def drawing(self) -> Drawing:
        """How the next batch draws its elements."""
        return Drawing(self.cutoff, int(self.n_batches))

    @drawing.setter
    def drawing(self, drawing: Drawing) -> None:
        self.cutoff, self.n_batches = drawing.cutoff, float(drawing.n_batches)

    def relaxation(self, noise: float) -> float:
        """The share of the step to take, if the fit takes in `noise` of the noise."""
        return 1 / (1 + NOISE_WEIGHT * noise + self.age / PATIENCE) / self.caution

    def relaxation_if_averaged(self, noise: float, rows_per_parameter: float) -> float:
        """The average removes noise, so the share falls only as the root of the age."""
        share = min(
            1 / (1 + NOISE_WEIGHT * noise), WIDE_SHARE * rows_per_parameter**0.5
        )
        return share / (1 + self.age / PATIENCE) ** 0.5 / self.caution

    def cool(self, alignment: float) -> None:
        """Steer by the cosine between the last direction and fresh residuals."""
        factor = np.exp(COOLING_RATE * (USUAL_ALIGNMENT - alignment))
        self.cooling = float(np.clip(self.cooling * factor, 1, MAX_COOLING))

    def momentum(self, most: float | None) -> float:
        """How much of the last direction to keep where the samples say nothing."""
        grown = self.age / (self.age + HALF_MOMENTUM_AGE)
        return min(MOMENTUM if most is None else most, grown)

    def is_foreign(self, theta: np.ndarray, epsilon: float) -> bool:
        """Whether `theta` lies away from the last step, so that a user has set it."""
        if not len(self.target):
            return False
        if self.target.shape != theta.shape:
            return True
        return self._is_off_target(theta, epsilon, OWN_STEPS)

    def is_edited(self, theta: np.ndarray, epsilon: float) -> bool:
        """Whether `theta` holds an edit, which going back would wipe out."""
        return self._is_off_target(theta, epsilon, UNEDITED)

    def _is_off_target(self, theta: np.ndarray, epsilon: float, steps: float) -> bool:
        reach = steps * np.linalg.norm(self.target - self.origin)
        reach += OWN_ROUNDINGS * epsilon * np.linalg.norm(theta)
        return bool(np.linalg.norm(theta - self.target) > reach)

    def is_contradicted(self, theta: np.ndarray, energy: float, error: float) -> bool:
        """Whether fresh samples at `theta` show that the last step did harm."""
        was_proposed = not np.array_equal(self.origin, self.target)
        was_taken = not np.array_equal(self.origin, theta)
        if not (len(self.origin) and was_proposed and was_taken):
            return False
        noise = np.hypot(self.error, min(error, MAX_ERROR_GROWTH * self.error))
        rounding = ENERGY_ROUNDING * abs(self.energy)
        return not energy - self.energy <= CONTRADICTION * noise + rounding

    def is_lost(self, energy: float, error: float, variance: float) -> bool:
        """Take note of a batch, and say whether only a haven can save the run.

        A network may grow a peak where no sample goes. Once the chains fall into it,
        the last step is not to blame, and further ones seldom mend it.
        """
        is_worse = False
        if len(self.havens):
            known, known_error = self.haven_energy[0]
            is_wild = variance > LOST_VARIANCE * np.exp(self.record)
            noise = CONTRADICTION * np.hypot(error, known_error)
            is_worse = bool(is_wild and energy - known > noise)
        self.n_lost = self.n_lost + 1 if is_worse else 0.0
        return self.n_lost >= LOST_STEPS

    def set_aside(self) -> None:
        """Now and then, keep `origin` as a haven."""
        self.n_sound += not self.n_lost
        if self.n_sound >= HAVEN_STEPS:
            self.havens = np.array([*self.havens[-1:], self.origin])
            last = self.energy, self.error
            self.haven_energy = np.array([*self.haven_energy[-1:], last])
            self.n_sound = 0.0

    def retreat(self) -> None:
        """Make the older haven the origin, and trust weak directions less for good."""
        self.origin = self.havens[0]
        self.energy, self.error = map(float, self.haven_energy[0])
        self.core, self.curvature, self.level = _empty(), 0.0, self.record
        self.n_averaged = 0.0
        self.least_shift = min(SHIFT_RISE * self.least_shift, MAX_SHIFT)
        self.forget_havens()

    def more_careful(self) -> "History":
        """A new one, which trusts weak directions less for good."""
        shift = min(SHIFT_RISE * self.least_shift, MAX_SHIFT)
        return History(least_shift=shift, shift=max(shift, FIRST_SHIFT), age=self.age)

    def forget_havens(self) -> None:
        """So that no later step goes back to one."""
        self.havens, self.haven_energy = _empty(), _empty()
        self.n_sound = self.n_lost = 0.0

    def observe(self, variance: float, noisy_share: float) -> None:
        """Age by one step, and grow younger as the variance falls.

        The noise in a step is proportional to the variance. While that falls
        quickly, the noise dies out unaided and the steps may stay long.
        """
        logarithm = np.log(variance)
        if not np.isfinite(self.level):
            self.level = self.record = logarithm
        jump = np.clip(logarithm - self.level, -MAX_LEVEL_JUMP, MAX_LEVEL_JUMP)
        self.level += SMOOTHING * jump
        self.age += noisy_share
        self.age *= np.exp(REJUVENATION * min(self.level - self.record, 0))
        self.record = min(self.record, self.level)

    def grow_batch(self, noise: float) -> None:
        """Double the samples, if the fit takes in their `noise` or the run stalls."""
        if self.n_pieces == np.inf:
            return
        if noise > BATCH_NOISE:
            self.n_pieces *= 2
        elif self.age > BATCH_AGE:
            self.n_pieces, self.age = 2 * self.n_pieces, self.age / 2

    def stretch(self, used: float, most: float) -> None:
        """Set the reach after a step that `used` so much of it."""
        self.reach = float(max(1.0, min(REACH_RISE * used, most)))

    def grow_block(self, noisy_share: float) -> None:
        """Give the H block more rows, if the variance stalls for want of them."""
        if self.age > GROWTH_AGE and noisy_share > GROWTH_SHARE:
            self.block_growth, self.age = min(2 * self.block_growth, MAX_GROWTH), 0.0

    def smooth_curvature(self, measured: float) -> float:
        """The curvature to use: too low a value is the dangerous error."""
        measured = abs(measured)
        known = self.curvature or measured
        # Long steps soon outdate the mean.
        credible = min(measured, MAX_CURVATURE_JUMP * known)
        self.curvature = known + min(SMOOTHING * self.reach, 1) * (credible - known)
        return max(measured, self.curvature)

    def add_to_average(self, theta: np.ndarray) -> None:
        """Take in one step's parameters."""
        share = (AVERAGE_POWER + 1) / (AVERAGE_POWER + 1 + self.n_averaged)
        old = self.average if self.n_averaged else theta
        self.average, self.n_averaged = old + share * (theta - old), self.n_averaged + 1

    def scale_shift(self, factor: float) -> None:
        """Change the shift, within its bounds."""
        self.shift = float(np.clip(self.shift * factor, self.least_shift, MAX_SHIFT))

    def fail(self) -> None:
        """Damp the next steps, and forget the direction that failed."""
        self.caution = min(CAUTION_RISE * self.caution, MAX_CAUTION)
        self.scale_shift(SHIFT_RISE)
        self.direction, self.reach = _empty(), 1.0

    def recover(self) -> None:
        """Take back some of the caution."""
        self.caution = max(1.0, self.caution / CAUTION_FADE)
