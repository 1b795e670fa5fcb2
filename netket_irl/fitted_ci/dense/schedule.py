"""What each step does to a dense network: a rough fit, a thorough one, refinement."""

import numpy as np

from netket_irl import archive
from netket_irl.fitted_ci.attempt import WARM_GAP, Attempt
from netket_irl.fitted_ci.dense.block import Effort
from netket_irl.fitted_ci.dense.sweep import Plan, fit_blocks
from netket_irl.fitted_ci.objective import Objective
from netket_irl.fitted_ci.target import Progress
from netket_irl.limits import require_memory
from netket_irl.models.arnn.layout import DenseLayout

# For a network that is smaller than its sector: a rough fit, which answers early, a
# thorough one, and then refinement.
PLANS = (Plan(Effort(8, 6), awake=0.35), Plan(Effort(12, 6)), Plan(Effort(0, 5)))
# A fit that leaves more than this part of the gap has made no headway.
NO_HEADWAY = 0.9


def require_room(layout: DenseLayout) -> None:
    """Refuse a network whose Gram matrices would not fit in memory."""
    sizes = np.array([sum(fan) + 4 * fan[0] + 4.0 for fan in layout.fan_out if fan])
    rows = 2 * layout.sector.free_conditionals(layout.reading.order)[layout.levels]
    # A fit holds one block's matrices at a time.
    entries = 3 * np.minimum(sizes, rows).max() ** 2
    purpose = f"Fitting {layout.n_parameters()} parameters"
    remedy = "Lower n_parameters, or ask for an accuracy, whose fit needs far less."
    require_memory(8 * entries, purpose, remedy)


def improve(
    idle: Attempt,
    objective: Objective,
    gap: float,
    random: np.random.Generator,
    report: Progress,
) -> Attempt:
    """Fit the network as thoroughly as the schedule says, and save a fit that fails.

    Shaping and restarts choose the conditionals' signs anew, and the outputs of a
    heavy prefix can then pass close to zero. Its direction converges late, so the
    planned iterations may end far above the start, in the middle of a steep descent.
    """
    fits: list[tuple[float, Attempt]] = []

    def fit(start: Attempt, plan: Plan) -> tuple[float, Attempt]:
        fitted = fit_blocks(start, objective.target, plan, random, report)
        fits.append((objective.gap(fitted.network), fitted))
        return fits[-1]

    is_warm = idle.history.n_steps == 0 and gap < WARM_GAP
    plan = PLANS[-1 if is_warm else min(idle.history.n_steps, len(PLANS) - 1)]
    reached, fitted = fit(idle, plan)
    # Refinement that gains little has come to its end, and has not failed.
    goal = NO_HEADWAY * gap if plan.effort.shaping else gap

    def pursued(reached: float, fitted: Attempt, plan: Plan) -> float:
        previous = np.inf
        while archive.agreed(goal <= reached < NO_HEADWAY * previous):
            previous, (reached, fitted) = reached, fit(fitted, plan)
        return reached

    has_new_signs = archive.agreed(bool(plan.effort.shaping or fitted.n_restarts))
    if has_new_signs and archive.agreed(pursued(reached, fitted, PLANS[-1]) >= goal):
        # They lead no lower than the old ones, so refine those.
        plan = PLANS[-1]._replace(may_restart=False)
        pursued(*fit(idle, plan), plan)
    _, best = min(fits, key=lambda found: found[0])
    return best._replace(n_restarts=sum(fitted.n_restarts for _, fitted in fits))
