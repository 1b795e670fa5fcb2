"""What the driver asks of a step, and what it gets back."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, get_args

import jax
import numpy as np
from netket.stats import Stats
from netket.utils import timing
from netket.vqs import VariationalState

from netket_irl.arguments import require_choice, require_size
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.lanczos import LanczosResult, plain_lanczos, restarted_lanczos
from netket_irl.lanczos.factorization import Matvec, Vector

if TYPE_CHECKING:
    from netket_irl.properties.readout import Readout

PyTree = Any
Eigensolver = Literal["restarted", "plain"]
Equations = Literal["bordered", "printed"]
Mode = Literal["real", "complex", "holomorphic"]
Memory = dict[str, np.ndarray]
# For each leaf of the parameters, which of its entries must not move.
Frozen = tuple[np.ndarray, ...]

# Lanczos vectors before a restart: more save few products, and each takes memory.
KRYLOV_SIZE = 20
# Unless a step asks for less: a residual near rounding, and a bound on a stuck solve.
SOLVER_TOLERANCE, SOLVER_MAX_PRODUCTS = 1e-12, 10_000
# A method is logged as its position here, since NetKet's loggers take only numbers.
METHODS = ("tree", "full_sum", "sampled")


@dataclass
class StepOptions:
    """The user's choices; see :class:`netket_irl.driver.VMC_IRL`.

    The driver updates them in place before each step, so read them when needed.
    """

    diag_shift: float | None = None
    eigensolver: Eigensolver = "restarted"
    equations: Equations = "bordered"
    momentum: float | None = None
    mode: str | None = None
    chunk_size_bwd: int | None = None
    adaptive_samples: bool = True
    frozen: Frozen | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_choice("eigensolver", self.eigensolver, get_args(Eigensolver))
        require_choice("equations", self.equations, get_args(Equations))
        if self.diag_shift is not None and not 0 <= self.diag_shift < np.inf:
            raise InputError(
                f"diag_shift must be None or a number >= 0, got {self.diag_shift}."
            )
        if self.momentum is not None and not 0 <= self.momentum <= 1:
            raise InputError(f"momentum must lie from 0 to 1, got {self.momentum}.")
        if self.mode is not None:
            require_choice("mode", self.mode, get_args(Mode))
        if not isinstance(self.adaptive_samples, bool | np.bool_):
            raise InputError(
                f"adaptive_samples must be a bool, got {self.adaptive_samples!r}."
            )
        if self.chunk_size_bwd is not None:
            require_size("chunk_size_bwd", self.chunk_size_bwd)

    @timing.timed(name="eigensolver")
    def solve(
        self,
        matvec: Matvec,
        start: Vector,
        *,
        tolerance: float = SOLVER_TOLERANCE,
        max_products: int = SOLVER_MAX_PRODUCTS,
    ) -> LanczosResult:
        """The lowest Ritz pair, from the chosen eigensolver."""
        if self.eigensolver == "plain":
            m = min(KRYLOV_SIZE, max_products)
            return plain_lanczos(matvec, start, m=m, tolerance=tolerance)
        return restarted_lanczos(
            matvec, start, m=KRYLOV_SIZE, tolerance=tolerance, max_products=max_products
        )


@dataclass(frozen=True)
class StepReport:
    """What one step logs under ``IRL``.

    Attributes:
        energy: The energy of the network after the step.
        energy_error: Its standard error; 0 for an exact sum.
        ritz_value: The energy of the linearised state, which no network need reach.
        damping: The shift of the H block, in the Hamiltonian's units.
        residual: The eigensolver's residual norm.
        n_products: The products that the eigensolver took.
        accepted: Whether the step moved the parameters to a better point.
        converged: Whether the network is known to be an eigenstate.
        details: Further numbers, under the same keys at every step.
    """

    energy: float
    energy_error: float
    ritz_value: float
    damping: float
    residual: float
    n_products: int
    accepted: bool
    converged: bool
    details: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Proposal:
    """The outcome of a step, before the driver stores it.

    Attributes:
        energy: The energy before the step, as NetKet logs it.
        parameters: The new parameters, with the old ones' structure and types.
        report: What to log.
    """

    energy: Stats
    parameters: PyTree
    report: StepReport

    def update(self, old: PyTree) -> PyTree:
        """The old parameters less the new ones, which is NetKet's sign."""
        return _subtract(old, self.parameters)

    def log(self, method: str) -> dict[str, float]:
        """The report as one flat dictionary of numbers."""
        entries = dict(vars(self.report))
        entries.update(entries.pop("details"), method=METHODS.index(method))
        # The first value fixes the type of a log column, so none may be 0 for 0.0.
        whole = ("method", "set_size", "accepted", "converged")
        return {
            key: int(value) if key in whole or key.startswith("n_") else float(value)
            for key, value in entries.items()
        }


@jax.jit
def _subtract(old: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a - b, old, new)


class Step(abc.ABC):
    """One way to take a linear-method step for a fixed Hamiltonian.

    A callback may drop a proposal, and a user may set the parameters between two
    calls, so a step must not assume that its last proposal was stored.

    Attributes:
        is_whole_fit: Whether each step is a long fit, with no gradient and no shift.
        uses_samples: Whether it draws the state's samples.
        report_progress: The step may call it with a few words during long phases.
    """

    name: ClassVar[str]
    is_whole_fit: ClassVar[bool] = False
    uses_samples: ClassVar[bool] = False
    report_progress: Callable[[str], None] = staticmethod(lambda words: None)

    @property
    def is_finished(self) -> bool:
        """Whether further steps would leave the parameters as they are."""
        return False

    def options_used(self, state: VariationalState) -> set[str]:
        """Which of `momentum`, `mode`, `chunk_size_bwd` and `frozen` the step obeys."""
        return set()

    def readout(self, state: VariationalState) -> "Readout":
        """The molecular properties of the state's present parameters."""
        raise UnsupportedError(
            "These properties need a model and a state such as solve makes. For "
            "others, use result.state.expect(operator)."
        )

    def start_again(self) -> None:  # noqa: B027
        """Forget the last steps, which have led astray, and take the next with care."""

    @abc.abstractmethod
    def propose(self, state: VariationalState) -> Proposal:
        """Find better parameters, and leave those of `state` as they are."""

    @abc.abstractmethod
    def memory(self) -> Memory:
        """All that the next step depends on, apart from the state, as host arrays."""

    @abc.abstractmethod
    def restore(self, memory: Memory) -> None:
        """Continue from what :meth:`memory` returned, perhaps in another process."""
