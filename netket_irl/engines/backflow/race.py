"""The race among starts, or among symmetry sectors."""

import time

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.driver import VMC_IRL
from netket_irl.engines.backflow.training import training_deadline
from netket_irl.engines.options import SolveOptions
from netket_irl.files import PathLike

# The steps of each round. After each, the worse half drops out.
ROUNDS = (16, 24, 40)
# Sectors begin level, and part only as each learns what its projection allows.
SECTOR_ROUNDS = (50, 50)
# An entrant must be lower by this many standard errors to pass one listed before it.
LEAD = 1.0
# The most of max_time that a race takes.
RACE_SHARE = 0.2


def race_deadline(options: SolveOptions) -> float:
    """For one that begins now."""
    return min(
        time.monotonic() + RACE_SHARE * options.seconds, training_deadline(options)
    )


def winner(
    drivers: dict[str, VMC_IRL],
    deadline: float,
    most_steps: int,
    rounds: tuple[int, ...] = ROUNDS,
    pace: float = 0.0,
    checkpoint: PathLike | None = None,
) -> str:
    """Train all in rounds of equal steps. A round that would end late is not begun.

    `pace` is the seconds that a step is expected to take. The `checkpoint` follows the
    leader, whose turn is the first of each round.
    """
    running = list(drivers)
    for n_steps in (min(count, most_steps) for count in rounds):
        began = time.monotonic()
        scores: dict[str, float] = {}
        is_late = began + pace * n_steps * len(running) / 2 > deadline
        if len(running) == 1 or archive.agreed(is_late):
            break
        for name in running:
            if not scores or archive.agreed(time.monotonic() < deadline):
                energy, error = _scored(
                    drivers[name], n_steps, None if scores else checkpoint
                )
                scores[name] = energy + LEAD * error * (name != running[0])
        pace = (time.monotonic() - began) / (n_steps * len(scores))
        kept = sorted(scores, key=scores.__getitem__)[: (len(scores) + 1) // 2]
        running = archive.agreed(kept)
    return running[0]


def _scored(
    driver: VMC_IRL, n_steps: int, checkpoint: PathLike | None
) -> tuple[float, float]:
    """The energy over the last half of so many more steps, and its error.

    It includes the penalty on lower states.
    """
    log = nk.logging.RuntimeLog()
    driver.run(
        n_steps,
        out=log,
        checkpoint=checkpoint,
        show_progress=False,
        raise_interrupt=True,
        audit=False,
    )
    if not driver.report["energy_error"]:
        return driver.report["energy"] + driver.report.get("penalty", 0.0), 0.0
    energies = np.real(log.data["Energy"]["Mean"])
    if "penalty" in driver.report:
        energies = energies + log.data["IRL"]["penalty"].values
    energies = energies[-n_steps // 2 :]
    return float(energies.mean()), float(energies.std() / len(energies) ** 0.5)
