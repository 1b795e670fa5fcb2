"""The rules of the sampled step, each with a way to turn it off."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from netket_irl.tangent.metric import LeastSquares


class Rule(NamedTuple):
    """`patches` replace names in ``tangent.sampled``.

    `acts` says from a step's memory and report whether the rule has had a say. A run in
    which it never has would be the same without it.
    """

    patches: dict[str, Any]
    acts: Callable[[dict], Any]


class ScaledFit(LeastSquares):
    """Shifts the metric by its own diagonal, so that each parameter has its scale."""

    def __init__(self, jacobian, n_parameters):
        matrix, scaled = jacobian.matrix, object.__new__(type(jacobian))
        squares = (abs(matrix) ** 2).sum(axis=0)
        scales = (squares + 0.01 * squares.mean()) ** -0.5
        vars(scaled).update(vars(jacobian), matrix=matrix * scales)
        self.scales = np.repeat(scales, n_parameters // len(scales))
        super().__init__(scaled, n_parameters)

    def __call__(self, values):
        return self.scales * super().__call__(values)


def unchanged(own, *_):
    return own


def both_unchanged(plan, annealing, _):
    return plan, annealing


def descends(step):
    return len(step["direction"])


def has_block(step):
    return step["n_products"] > 3


def is_averaged(step):
    return step["n_averaged"]


RULES = {
    "momentum": Rule({"annealing.MOMENTUM": 0.0}, descends),
    "its slow start": Rule({"annealing.YOUNG": 1e-9}, descends),
    "shorter steps for noise": Rule({"annealing.NOISE_WEIGHT": 0.0}, descends),
    "shorter steps with age": Rule(
        {"annealing.PATIENCE": np.inf, "average.PATIENCE": np.inf}, descends
    ),
    "youth from a falling variance": Rule({"annealing.youth": lambda _: 1}, descends),
    "steered shift": Rule({"pace.Pace.steered": unchanged}, descends),
    "mean curvature": Rule(
        {"pace.Pace.with_curvature": lambda pace, x: pace._replace(curvature=x)},
        descends,
    ),
    "corrected landing": Rule({"descent.corrected": next}, descends),
    "reach": Rule({"pace.Pace.stretched": unchanged}, lambda x: x["reach"] > 1),
    "cooling": Rule({"pace.MAX_COOLING": 1.0}, lambda x: x["cooling"] > 1),
    "undoing": Rule({"step.did_harm": lambda *_: False}, lambda x: x["undone"]),
    "retreat": Rule({"safeguard.LOST_STEPS": np.inf}, lambda x: x["n_lost"] >= 2),
    "growth of samples": Rule(
        {"step.can_save": lambda *_: False}, lambda x: x["n_pieces"] < np.inf
    ),
    "summed core": Rule({"batch.MIN_CORE_SHARE": np.inf}, lambda x: x["summed"]),
    "H block": Rule({"batch.PEAKED_SHARE": np.inf}, has_block),
    "growth of its rows": Rule(
        {"step.grown_block": both_unchanged}, lambda x: x["block_growth"] > 1
    ),
    "no block if all complex": Rule(
        {"step.suits_a_block": lambda network: network.rounding == network.epsilon},
        lambda x: x["summed"] > 0.9 and not has_block(x),
    ),
    "average": Rule({"average.AVERAGE_POWER": 1e9}, is_averaged),
    "clipping": Rule({"average.CLIP": np.inf}, is_averaged),
    "short steps of a wide fit": Rule({"average.WIDE_SHARE": np.inf}, is_averaged),
    "least shift": Rule({"average.AVERAGED_SHIFT": 0.0}, is_averaged),
    # These add a rule that the step does not have.
    "+ a scale for each parameter": Rule({"descent.LeastSquares": ScaledFit}, descends),
}
