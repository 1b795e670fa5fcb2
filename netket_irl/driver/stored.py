"""What a driver keeps beside its state, and how that is saved and restored."""

import json
from typing import Any

import netket as nk
import numpy as np
import optax
from flax import serialization
from netket.utils import struct

from netket_irl import _netket_private as private
from netket_irl import archive
from netket_irl.driver import checkpoint as checkpoints
from netket_irl.driver.freezing import Freezer
from netket_irl.driver.outcome import Outcome
from netket_irl.driver.pending import PendingStep
from netket_irl.driver.replacing import Reserved, set_aside, stamp_of
from netket_irl.driver.snapshot import Snapshot
from netket_irl.driver.stepper import Stepper
from netket_irl.errors import CheckpointError, warn
from netket_irl.files import PathLike, require_writable
from netket_irl.step import Frozen, Step

# Stands in when no optimizer is given: an update is subtracted as it is.
WHOLE_STEPS = optax.scale(-1.0)


class StoredDriver(private.VMCHooks):
    """The part of :class:`VMC_IRL` that a checkpoint, or Flax, carries over."""

    _stepper: Stepper = struct.field(pytree_node=False, serialize=False)
    _freezer: Freezer | None = struct.field(pytree_node=False, serialize=False)
    _warmup_steps: int = struct.field(pytree_node=False, serialize=False)
    _steps_stored: int = struct.field(pytree_node=False, serialize=False)
    _is_resumed: bool = struct.field(pytree_node=False, serialize=False)
    _pending: PendingStep | None = struct.field(pytree_node=False, serialize=False)
    _report: dict[str, Any] = struct.field(pytree_node=False, serialize=False)
    _reported: Snapshot | None = struct.field(pytree_node=False, serialize=False)
    _outcome: Outcome = struct.field(pytree_node=False, serialize=False)
    # Those of the checkpoints that it has loaded or saved, and so may replace.
    _stamps: frozenset = struct.field(
        pytree_node=False, serialize=False, default=frozenset()
    )

    @property
    def stepper(self) -> Stepper:
        """The operator as it now is, with its step and lower states.

        :meta private:
        """
        self._follow_changes()
        return self._stepper

    @property
    def outcome(self) -> Outcome:
        """:meta private:"""
        self._follow_changes()
        return self._outcome

    @outcome.setter
    def outcome(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @property
    def _step(self) -> Step:
        return self.stepper.step

    def _follow_changes(self) -> None:
        if self._stepper.follow(self._hamiltonian, self.state):
            self._hamiltonian, self._reported = self._stepper.operator, None
            self._outcome = Outcome()

    def _holds_what_was_reported(self) -> bool:
        return (
            self._reported is not None
            and self._reported.matches(self.state.variables)
            and self._stepper.is_current(self._hamiltonian, self.state)
        )

    def _store_report(self, report: dict[str, Any]) -> None:
        self._report, self._reported = report, Snapshot(self.state.variables)

    def _frozen_at(self, step_count: int) -> Frozen | None:
        known = self._freezer.optimizer if self._freezer else WHOLE_STEPS
        if self.optimizer is not known:
            parameters = self.state.parameters
            self._freezer = Freezer(self.optimizer, parameters, self.step_count)
        return self._freezer.frozen_at(step_count) if self._freezer else None

    def _current_report(self) -> dict[str, Any]:
        report = dict(self._report)
        if report.get("converged") and not self._holds_what_was_reported():
            report["converged"] = 0
        return report

    def contents(self) -> checkpoints.Contents:
        """:meta private:"""
        lower = self.stepper.lower_states
        return self._history() | {
            "step_count": max(self.step_count, self._steps_stored),
            "method": self._stepper.step.name,
            "settings": self._settings(),
            "unsaved": self._unsaved(self.step_count),
            "state": checkpoints.describe_state(self.state),
            "orthogonal_to": [checkpoints.describe_state(x) for x in lower],
            "optimizer": serialization.to_state_dict(private.optimizer_state(self)),
        }

    def _history(self) -> checkpoints.Contents:
        """What NetKet's own fields do not hold."""
        operator = self.stepper.operator
        return {
            "hamiltonian": checkpoints.describe_hamiltonian(operator, self.state),
            "memory": self._step.memory(),
            "report": self._current_report(),
            "notes": self._outcome.to_dict(),
        }

    def _settings(self) -> dict[str, Any]:
        """Keywords that build this driver again, with schedules held where they are."""
        controls, used = self._stepper.controls, self._step.options_used(self.state)
        optional = used.intersection(controls.optional_names)
        present = controls.at(self.step_count)
        names = ("diag_shift", "eigensolver", "equations", *sorted(optional))
        names += () if controls.adaptive_samples else ("adaptive_samples",)
        # NumPy's scalars would come back from the file as arrays.
        values = {name: np.array(getattr(present, name)).item() for name in names}
        return values | {"warmup_steps": self._warmup_steps}

    def _unsaved(self, step_count: int) -> list[str]:
        """What shapes the steps, but is code, which no file holds."""
        names = [f"{x} schedule" for x in self._stepper.controls.scheduled_names]
        is_masked = self._frozen_at(step_count) is not None
        return [*names, "optimizer's mask"] if is_masked else names

    def _save(self, path: PathLike) -> None:
        require_writable(path)
        if not isinstance(path, Reserved):
            set_aside(path, self._stamps)
        replaced = stamp_of(path)
        checkpoints.write(path, self.contents())
        self._stamps = self._stamps - {replaced} | {stamp_of(path)}

    def restore(self, contents: checkpoints.Contents, path: PathLike) -> None:
        """:meta private:"""
        self._follow_changes()
        with checkpoints.blaming(path):
            checkpoints.require_network(contents, path)
            checkpoints.require_same_hamiltonian(
                contents["hamiltonian"], self._hamiltonian, self.state
            )
            restored = checkpoints.restored_state(contents["state"], self.state)
            theirs = contents["method"], len(contents["orthogonal_to"])
            if theirs != (self._stepper.step.name, len(self._stepper.lower_states)):
                raise CheckpointError(
                    f"The checkpoint is for method={theirs[0]!r} with {theirs[1]} "
                    "states in orthogonal_to. Build the driver in the same way."
                )
            count, report = int(contents["step_count"]), dict(contents["report"])
            outcome = Outcome.of(contents)
            optimizer = private.optimizer_state(self)
            if count < self._warmup_steps:
                optimizer = serialization.from_state_dict(
                    optimizer, contents["optimizer"]
                )
            self._step.restore(contents["memory"])
        self.state.variables = restored.variables
        if isinstance(restored, nk.vqs.MCState):
            self.state.sampler_state = restored.sampler_state
        private.set_optimizer_state(self, optimizer)
        self.continue_from(count)
        self._pending, self._outcome = None, outcome
        self._stamps |= {stamp_of(path)}
        self._store_report(report)
        own = self._unsaved(count)
        if lost := [name for name in contents.get("unsaved", ()) if name not in own]:
            warn(
                f"The saved run's {' and '.join(lost)} cannot be read from {path}. To "
                "go on as before, give this driver the same, and call load_checkpoint.",
                stacklevel=3,
            )

    def continue_from(self, count: int) -> None:
        """Count steps from here, and add to the log of the earlier ones.

        :meta private:
        """
        private.set_step_count(self, count)
        self._steps_stored, self._is_resumed = count, True

    def _kind(self) -> str:
        """What, beside the Hamiltonian, a step's memory belongs to."""
        model = checkpoints.describe_state(self.state)["model"]
        return json.dumps(
            [self._stepper.step.name, len(self._stepper.lower_states), model],
            default=str,
        )

    def _pack_extras(self) -> np.ndarray:
        extras = self._history() | {"kind": self._kind()}
        return np.frombuffer(archive.pack(extras), np.uint8)

    def _unpack_extras(self, extras: np.ndarray | None) -> None:
        self._follow_changes()
        self._stepper = self._stepper.renewed(self.state)
        self._hamiltonian = self._stepper.operator
        self._steps_stored, self._pending = self.step_count, None
        self._outcome = Outcome()
        self._store_report({})
        stored = {} if extras is None else archive.unpack(np.asarray(extras).tobytes())
        # NetKet lets a driver start from that of another problem. Its history is void.
        if stored.get("kind") != self._kind():
            return
        try:
            checkpoints.require_same_hamiltonian(
                stored["hamiltonian"], self._hamiltonian, self.state
            )
        except CheckpointError:
            return
        self._step.restore(stored["memory"])
        self._store_report(stored["report"])
        self._outcome = Outcome.of(stored)
