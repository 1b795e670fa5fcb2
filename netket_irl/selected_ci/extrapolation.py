"""An estimate of the FCI energy: Ritz values with their corrections, extrapolated."""

from typing import NamedTuple

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import diagonal
from netket_irl.fock.rows import SetEdge
from netket_irl.fock.sector import Sector
from netket_irl.selected_ci import selection
from netket_irl.selected_ci.eigenstates import Constraints
from netket_irl.selected_ci.selection import SetSolution

# Rows drawn for each of three sets. The largest one's correction is then good to
# 1.5% of itself; the others count for less in the line.
N_ROWS = (8192, 4096, 2048)
# In a hurry, this part of them still gives an error bar that can be believed.
LEAST_EFFORT = 1 / 16
# Neighbours drawn from each row. They vary more than the rows do.
N_NEIGHBOURS = 3
# Each set is this many times smaller than the last, and its correction about 2.5
# times larger, which keeps the line from magnifying the noise.
SHRINKAGE = 4
# The line's own error, as parts of the correction, of the extrapolated distance, and
# of the distance to the line through the two smaller sets.
# Calibrated by examples/benchmarks/fci_estimate.py.
CORRECTION_DOUBT, LINE_DOUBT, BEND_DOUBT = 0.01, 0.25, 0.5
# A line needs each correction to be below this part of the next one.
WIDEST_RATIO = 0.85
# A smaller set's residual, as a part of the root of the correction, and at least.
RESIDUAL, TOLERANCE = 0.005, 1e-9
# A correction that exceeds this part of the Hamiltonian's scale, about 50 mHa for a
# molecule, is no small quantity, and nothing calibrates its extrapolation.
LARGEST_TRUSTED = 0.04
# An accuracy is met with this many error bars to spare.
MARGIN = 2


class Correction(NamedTuple):
    """The energy that the determinants outside a set would gain, and its error."""

    gain: float
    error: float


class FCIEstimate(NamedTuple):
    """Where the FCI energy probably lies. No state has it, and it bounds nothing.

    Attributes:
        value: The estimate.
        error: Covers the sampling and the extrapolation, as one standard error does.
        correction: The second-order gain of the whole set; 0 for a whole sector.
        is_trusted: False if the correction is too large for `error` to mean much.
        is_contested: Whether another state may lie lower than `error` allows.
    """

    value: float
    error: float
    correction: float
    is_trusted: bool
    is_contested: bool = False

    @property
    def lowest(self) -> float:
        """The lowest FCI energy that an accuracy must allow for."""
        return self.value - MARGIN * self.error

    def is_within(self, energy: float, error: float, accuracy: float) -> bool:
        """Whether an energy lies that close, with room for both error bars."""
        distance = abs(energy - self.value) + MARGIN * np.hypot(error, self.error)
        return bool(self.is_trusted and not self.is_contested and distance <= accuracy)


def second_order(
    integrals: Integrals,
    sector: Sector,
    solution: SetSolution,
    random: np.random.Generator,
    n_rows: int,
) -> Correction:
    """The Epstein-Nesbet correction, without screening, in the memory of the set.

    It is a sum of ``gain(a)`` over the determinants ``a`` outside. Give each term
    ``t = H[a, i] c[i]`` the share ``t^2 / sum_i t^2`` of that gain. Then draw a row
    ``i``, and from it ``a`` in proportion to ``t^2``. The row of ``a`` holds both its
    gain and the sum of squares, and their ratio varies little.
    """
    keys, vector = solution.state
    edge = SetEdge(integrals, sector, keys, vector)
    # Between the square, which suits light rows, and a constant, which suits heavy
    # ones, since their large terms lie inside.
    odds = np.abs(vector) / np.abs(vector).sum()
    drawn = random.choice(len(keys), n_rows, p=odds)
    rows = edge.split(keys[drawn], random.random(n_rows), N_NEIGHBOURS, power=2)

    # Rows with nothing outside drew themselves, and count for nothing.
    outside, back = np.unique(rows.drawn.ravel(), return_inverse=True)
    theirs = edge.split(outside, np.zeros(len(outside)), 0, power=2)
    gaps = diagonal(integrals, outside) - solution.ritz_value
    is_new = ~determinants.find(edge.keys, outside)[1] & sector.contains(outside)
    couplings, ratios = theirs.inside[is_new], np.zeros(len(outside))
    gains = -couplings * selection.first_order(couplings, gaps[is_new])
    ratios[is_new] = gains / theirs.squares[is_new]

    weights = vector[drawn] ** 2 / odds[drawn] * rows.total
    terms = weights * ratios[back].reshape(n_rows, -1).mean(axis=1)
    return Correction(float(terms.mean()), float(terms.std(ddof=1) / n_rows**0.5))


def corrected_points(
    integrals: Integrals,
    sector: Sector,
    constraints: Constraints,
    solution: SetSolution,
    most_rows: float = np.inf,
) -> list[tuple[float, Correction]]:
    """The Ritz value and the correction of a set, and of ever smaller parts of it."""
    random = np.random.default_rng(0)
    points: list[tuple[float, Correction]] = []
    effort = np.clip(most_rows / sum(N_ROWS), LEAST_EFFORT, 1)
    for n_rows in (int(effort * count) for count in N_ROWS):
        if points:
            size = len(solution.matrix.keys) // SHRINKAGE + 1
            part = selection.truncated(
                integrals, solution.state, solution.ritz_value, size
            )
            aim = RESIDUAL * (points[-1][1].gain / solution.matrix.scale) ** 0.5
            search = (integrals, sector, constraints, part, max(aim, TOLERANCE))
            solution = selection.solve_on(*search, is_search=False) or solution
        correction = second_order(integrals, sector, solution, random, n_rows)
        points.append((solution.ritz_value, correction))
    return points


def estimate(
    integrals: Integrals,
    sector: Sector,
    constraints: Constraints,
    solution: SetSolution,
    most_rows: float = np.inf,
    gap: float = 0.0,
) -> FCIEstimate:
    """Follow the corrected energy along a line, to where the correction vanishes.

    `gap` is the distance to the sector's next level, if that is known.
    """
    scale = solution.matrix.scale
    unsolved = selection.unsolved(solution.pair.residual, scale, gap)
    unsolved += float(np.spacing(abs(solution.ritz_value)))
    if len(solution.matrix.keys) == sector.size:
        return FCIEstimate(solution.ritz_value, unsolved, 0.0, True)
    return extrapolated(
        corrected_points(integrals, sector, constraints, solution, most_rows),
        scale,
        unsolved,
    )


def extrapolated(
    points: list[tuple[float, Correction]], scale: float, unsolved: float = 0.0
) -> FCIEstimate:
    """The estimate from three sets, the largest first."""
    gains, noise = np.transpose([correction for _, correction in points])
    corrected = np.array([value for value, _ in points]) - gains
    is_trusted = bool(gains[0] <= LARGEST_TRUSTED * scale)
    if not gains[0] < WIDEST_RATIO * gains[1] < WIDEST_RATIO**2 * gains[2]:
        # The correction does not fall with the set, so no line can be drawn.
        error = np.hypot(noise[0], LINE_DOUBT * gains[0]) + unsolved
        return FCIEstimate(
            float(corrected[0]), float(error), float(gains[0]), is_trusted
        )
    levers = gains[:-1] / np.diff(gains)
    near, far = corrected[:-1] - levers * np.diff(corrected)
    errors = [
        (1 + levers[0]) * noise[0],
        levers[0] * noise[1],
        CORRECTION_DOUBT * gains[0],
        LINE_DOUBT * (near - corrected[0]),
        BEND_DOUBT * (near - far) * gains[0] / gains[1],
        unsolved,
    ]
    return FCIEstimate(
        float(near), float(np.linalg.norm(errors)), float(gains[0]), is_trusted
    )
