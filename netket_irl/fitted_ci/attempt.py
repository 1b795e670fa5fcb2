"""What passes between the tree step and the schedule of a fit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netket_irl.models.arnn.network import TreeNetwork

# A start this close, in units of the Hamiltonian's scale, needs refining only.
WARM_GAP = 1e-3


@dataclass(frozen=True)
class FitHistory:
    """What the steps so far leave for the next one.

    Attributes:
        parameters: Those that the last step proposed, as one vector.
        n_steps: The steps since the parameters last came from elsewhere.
        n_stalls: How many steps in a row have stalled.
        dampings: For each level, where a dense block's damping ended.
    """

    parameters: np.ndarray
    n_steps: int
    n_stalls: int
    dampings: np.ndarray


class Attempt(NamedTuple):
    """A network to judge, and how it was found."""

    network: TreeNetwork
    history: FitHistory
    n_restarts: int = 0
