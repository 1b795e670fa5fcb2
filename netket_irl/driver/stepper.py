"""Keeps a step true to the present operator, model and settings."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from netket.utils import timing
from netket.vqs import VariationalState

from netket_irl._netket_private import apply_function
from netket_irl.driver.choice import concrete_operator, make_step, require_usable_state
from netket_irl.driver.controls import Controls
from netket_irl.driver.excited import checked_lower, note_training
from netket_irl.driver.sampling import SamplerCheck
from netket_irl.driver.snapshot import OperatorSnapshot
from netket_irl.errors import UnsupportedError, warn
from netket_irl.montecarlo import devices
from netket_irl.operators.phases import warn_if_too_real
from netket_irl.refinement.v_score import VScale
from netket_irl.step import Frozen, Proposal, Step

LESS_MEMORY = (
    "The error's state has the last parameters. Lower chunk_size (--chunk-size) or "
    "the number of samples, and go on."
)


class Stepper:
    """What the driver and the preconditioner share.

    A step holds a matrix or a history of its operator, so a new one is made when
    that is swapped or changed in place.

    Attributes:
        controls: May be replaced at any time, but for its method.
        lower_states: Those to project out.
        step: The step in use.
    """

    step: Step

    def __init__(
        self,
        hamiltonian: Any,
        state: VariationalState,
        controls: Controls,
        lower_states: Sequence[VariationalState] = (),
    ) -> None:
        self.controls, self.lower_states = controls, checked_lower(lower_states, state)
        self._options = controls.at(0)
        self._check_sampler = SamplerCheck()
        self._named_unused: set[str] = set()
        self._has_warned = False
        self._build(hamiltonian, state)

    @property
    def operator(self) -> Any:
        """The concrete operator that the step minimises."""
        return self._concrete.operator

    def renewed(self, state: VariationalState) -> "Stepper":
        """One of the same kind that shares no memory with this."""
        other = Stepper(self.operator, state, self.controls, self.lower_states)
        other._given, other._named_unused = self._given, set(self._named_unused)
        return other

    def is_current(self, operator: Any, state: VariationalState) -> bool:
        """Whether the step was made for this operator, as it now is, and this model."""
        return (
            operator is self.operator
            and self._model == _model_of(state)
            and all(x.is_unchanged for x in {self._given, self._concrete})
        )

    def follow(self, operator: Any, state: VariationalState) -> bool:
        """Make a new step if the old one is out of date, and say whether it was."""
        if self.is_current(operator, state):
            return False
        if operator is self.operator and not self._given.is_unchanged:
            operator = self._given.operator
        show = self.step.report_progress
        self._build(operator, state)
        self.step.report_progress = show
        return True

    def _build(self, given: Any, state: VariationalState) -> None:
        require_usable_state(state, given)
        method = self.controls.method
        operator = concrete_operator(given, state, method)
        self.step = make_step(operator, state, method, self._options, self.lower_states)
        note_training(state, bool(self.lower_states))
        self._has_warned = self._has_warned or warn_if_too_real(operator, state)
        self._concrete = OperatorSnapshot(operator)
        self._given = self._concrete if given is operator else OperatorSnapshot(given)
        self._model = _model_of(state)
        self._v_scale: VScale | None = None
        self._is_saving = False

    def require_freezable(self, state: VariationalState, frozen: Frozen | None) -> None:
        """Refuse frozen parameters if the step would move them."""
        if frozen is not None and "frozen" not in self.step.options_used(state):
            raise UnsupportedError(
                f"The optimizer freezes parameters, but the {self.step.name} step fits "
                "them all. Drop the mask, or use method='sampled' or 'full_sum'."
            )

    def warn_of_unused(
        self, state: VariationalState, others: Sequence[str] = (), stacklevel: int = 2
    ) -> None:
        """Name, once each, the settings that the step has no use for, and `others`."""
        used = self.step.options_used(state)
        idle = [name for name in self.controls.optional_names if name not in used]
        if self.step.is_whole_fit and self.controls.diag_shift is not None:
            idle.append("diag_shift")
        if names := [x for x in (*others, *idle) if x not in self._named_unused]:
            self._named_unused.update(names)
            hint = " To run the optimizer first, set warmup_steps."
            warn(
                "VMC_IRL sizes its own steps, so these go unused here and can be "
                f"dropped: {', '.join(names)}.{hint if 'optimizer' in names else ''}",
                stacklevel=stacklevel + 1,
            )

    def propose(
        self, state: VariationalState, step_count: int, frozen: Frozen | None
    ) -> tuple[Proposal, dict[str, float]]:
        """The next step, and what to log of it."""
        self.require_freezable(state, frozen)
        self.warn_of_unused(state)
        present = self.controls.at(step_count)
        for entry in fields(present):
            setattr(self._options, entry.name, getattr(present, entry.name))
        self._options.frozen = frozen
        uses_all = self.step.uses_samples and not self._is_saving
        with devices.within_memory(LESS_MEMORY, state):
            self._check_sampler(state, is_sampled=uses_all)
            with timing.timed_scope(f"{self.step.name} step"):
                proposal = self.step.propose(state)
        used = proposal.report.details.get("n_samples", 0)
        self._is_saving = self.step.uses_samples and used < state.n_samples
        with timing.timed_scope("V-score"):
            self._v_scale = self._v_scale or VScale(self.operator)
            score = self._v_scale.log(proposal.energy)
        return proposal, proposal.log(self.step.name) | score


def _model_of(state: VariationalState) -> tuple:
    return type(state), apply_function(state)
