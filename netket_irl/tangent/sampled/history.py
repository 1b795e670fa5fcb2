"""What the sampled step has learnt from earlier steps, as a checkpoint holds it."""

from typing import Any, NamedTuple

import numpy as np

from netket_irl.step import Memory
from netket_irl.tangent.sampled.annealing import Annealing
from netket_irl.tangent.sampled.average import Average
from netket_irl.tangent.sampled.batch_plan import BatchPlan
from netket_irl.tangent.sampled.block import BlockPace
from netket_irl.tangent.sampled.pace import Pace
from netket_irl.tangent.sampled.safeguard import Fallbacks, LastStep


class History(NamedTuple):
    """The state of each controller. No two name a field alike."""

    last: LastStep = LastStep()
    fallbacks: Fallbacks = Fallbacks()
    annealing: Annealing = Annealing()
    pace: Pace = Pace()
    block: BlockPace = BlockPace()
    plan: BatchPlan = BatchPlan(n_pieces=1.0)
    average: Average = Average()

    def to_memory(self) -> Memory:
        """Every controller's fields, as arrays."""
        parts: Any = self
        return {k: np.array(x) for part in parts for k, x in part._asdict().items()}

    @classmethod
    def from_memory(cls, memory: Memory) -> "History":
        """A field that an older checkpoint lacks takes its default."""
        values = {k: np.array(x) if np.ndim(x) else float(x) for k, x in memory.items()}
        kinds: Any = map(type, cls())
        return cls(
            *(
                kind(**{name: values[name] for name in kind._fields if name in values})
                for kind in kinds
            )
        )
