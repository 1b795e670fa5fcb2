"""The linear-method driver."""

import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import netket as nk
import numpy as np
import optax
from netket.utils import struct, timing

from netket_irl import _netket_private as private
from netket_irl.arguments import require_size
from netket_irl.distributed import is_distributed
from netket_irl.driver import checkpoint as checkpoints
from netket_irl.driver.auditing import AuditAtTheEnd, Auditor
from netket_irl.driver.controls import Controls, Scheduled
from netket_irl.driver.excited import collapse_in
from netket_irl.driver.freezing import Freezer, is_everything
from netket_irl.driver.interruption import Guard, KeepWork
from netket_irl.driver.log import SafeJsonLog
from netket_irl.driver.outcome import Outcome
from netket_irl.driver.pending import PendingStep
from netket_irl.driver.progress import StepBar, phases_shown, progress_bar
from netket_irl.driver.stepper import Stepper
from netket_irl.driver.stored import WHOLE_STEPS, StoredDriver
from netket_irl.errors import InputError, IRLError
from netket_irl.files import PathLike
from netket_irl.montecarlo.checks import require_squared_sampling
from netket_irl.step import Eigensolver, Equations, PyTree


def _control(name: str) -> property:
    """A setting that can be read and set between steps, as on ``VMC_SR``."""

    def write(driver: "VMC_IRL", value: Any) -> None:
        stepper = driver._stepper
        stepper.controls = replace(stepper.controls, **{name: value})

    return property(lambda driver: getattr(driver._stepper.controls, name), write)


class VMC_IRL(StoredDriver):
    r"""Energy minimisation by the linear method, with no learning rate.

    Each step finds the lowest state in the span of :math:`\psi` and its parameter
    derivatives, by implicitly restarted Lanczos, and moves the network towards it.
    It takes the arguments of :class:`netket.driver.VMC` and of
    :class:`netket.driver.VMC_SR`, and runs in the same way. One warning names those
    that it has no use for.

    Args:
        hamiltonian: A Hermitian operator. It may be changed in place between steps.
        optimizer: Takes the `warmup_steps`. It never scales an IRL step, but the
            parameters that it freezes stay frozen.
        variational_state: An ``MCState`` or a ``FullSumState``.
        preconditioner: Used for the `warmup_steps` only.
        warmup_steps: How many stock VMC steps to take first.
        method: ``"tree"``, ``"full_sum"`` or ``"sampled"``. The default takes the
            tree step for a signed :class:`~netket_irl.models.FermionicARNN` and a
            real operator, and otherwise the step that suits the state.
        diag_shift: The regularisation of the metric, or a function from the step
            count to it. By default it sets itself.
        eigensolver: ``"plain"`` swaps in unrestarted Lanczos, for comparison.
        equations: ``"printed"`` swaps in the equations as Liu and Dou print them,
            for comparison. They do not converge.
        orthogonal_to: Trained states to stay orthogonal to, for an excited state. They
            may be of other models, except in the tree step.
        momentum: The most of its last direction that the sampled step keeps, from 0
            to 1, or a schedule. By default 0.95.
        mode: The Jacobian's form: ``"real"``, ``"complex"`` or ``"holomorphic"``. By
            default, and if this one would be wrong, it is found by a test.
        chunk_size_bwd: The most configurations whose derivatives are taken at once.
        adaptive_samples: Whether early steps may use part of the state's samples,
            while their noise allows it. Observables always get all.
        proj_reg: Unused.
        linear_solver: Unused, as is its older name `linear_solver_fn`.
        use_ntk: Unused. The smaller Gram matrix is taken, with the same result.
        on_the_fly: Unused. The Jacobian is stored only if it is small enough.

    Example:
        >>> import netket as nk, netket_irl as irl
        >>> mol = irl.Molecule("H 0 0 0; H 0 0 0.74")
        >>> model = irl.models.FermionicARNN.for_molecule(mol)
        >>> state = nk.vqs.MCState(irl.sampler.ARDirectSampler(mol.hilbert), model)
        >>> driver = irl.driver.VMC_IRL(mol.hamiltonian, variational_state=state)
        >>> _ = driver.run(2, show_progress=False)
        >>> round(driver.report["energy"], 8), driver.converged
        (-1.13728383, True)
    """

    _auditor: Auditor = struct.field(pytree_node=False, serialize=False)

    diag_shift = _control("diag_shift")
    momentum = _control("momentum")
    mode = _control("mode")
    chunk_size_bwd = _control("chunk_size_bwd")

    def __init__(
        self,
        hamiltonian: nk.operator.AbstractOperator,
        optimizer: optax.GradientTransformation | None = None,
        *,
        variational_state: nk.vqs.VariationalState,
        preconditioner: Any = nk.optimizer.identity_preconditioner,
        warmup_steps: int = 0,
        method: str = "auto",
        diag_shift: Scheduled = None,
        eigensolver: Eigensolver = "restarted",
        equations: Equations = "bordered",
        orthogonal_to: Sequence[nk.vqs.VariationalState] = (),
        momentum: Scheduled = None,
        mode: Any = None,
        chunk_size_bwd: int | None = None,
        adaptive_samples: bool = True,
        proj_reg: Any = None,
        linear_solver: Any = None,
        linear_solver_fn: Any = None,
        use_ntk: bool | None = None,
        on_the_fly: bool | None = None,
    ) -> None:
        controls = Controls(
            diag_shift,
            eigensolver,
            equations,
            momentum,
            mode,
            chunk_size_bwd,
            adaptive_samples,
            method=method,
        )
        _check_warmup(warmup_steps, optimizer)
        state = variational_state
        self._stepper = Stepper(hamiltonian, state, controls, orthogonal_to)
        super().__init__(
            self._stepper.operator, optimizer or WHOLE_STEPS, state, preconditioner
        )
        self._freezer = optimizer and Freezer(optimizer, state.parameters)
        self._warmup_steps = int(warmup_steps)
        self._steps_stored, self._is_resumed = 0, False
        self._pending, self._report, self._reported = None, {}, None
        self._outcome, self._auditor = Outcome(), Auditor()
        self._stepper.require_freezable(state, self._frozen_at(self._warmup_steps))
        for_sr = {
            "proj_reg": proj_reg,
            "linear_solver": linear_solver,
            "linear_solver_fn": linear_solver_fn,
            "use_ntk": use_ntk,
            "on_the_fly": on_the_fly,
        }
        given = [name for name, value in for_sr.items() if value is not None]
        self._stepper.warn_of_unused(state, self._idle_parts() + given, stacklevel=3)

    @property
    def method(self) -> str:
        """The kind of step in use: ``"tree"``, ``"full_sum"`` or ``"sampled"``."""
        return self._stepper.step.name

    @property
    def report(self) -> dict[str, Any]:
        """What the last stored step logged under ``IRL``; empty before the first.

        Its ``converged`` is 0 once the parameters or the operator have changed.
        """
        return self._current_report()

    @property
    def converged(self) -> bool:
        """Whether the last step left the network in an eigenstate, and it still is."""
        return bool(self.report.get("converged", False))

    def _idle_parts(self) -> list[str]:
        """The optimizer and the preconditioner, as far as they are given in vain."""
        if self._warmup_steps:
            return []
        names = []
        if self._freezer and not self._freezer.is_only_a_mask:
            is_masked = self._freezer.frozen_at(self.step_count) is not None
            rates = "the optimizer's rates (its mask is obeyed)"
            names.append(rates if is_masked else "optimizer")
        if self.preconditioner is not nk.optimizer.identity_preconditioner:
            names.append("preconditioner")
        return names

    def run(
        self,
        n_iter: int,
        out: Any = (),
        obs: dict[str, Any] | None = None,
        step_size: int = 1,
        show_progress: bool = True,
        save_params_every: int = 50,
        write_every: int = 50,
        callback: Any = None,
        timeit: bool = False,
        *,
        checkpoint: PathLike | None = None,
        raise_interrupt: bool = False,
        audit: bool = True,
        **options: Any,
    ) -> Any:
        """Take `n_iter` more steps, with the arguments of NetKet's own ``run``.

        A path given as `out` is checked first and written atomically. After
        :meth:`load_checkpoint`, the log there is continued. Ctrl-C and SIGTERM leave
        the log and the checkpoint valid.

        Args:
            checkpoint: A file to save to: at the start and the end, on an
                interruption, after each tree step, and every `save_params_every`
                steps of another kind.
            raise_interrupt: Whether Ctrl-C raises ``KeyboardInterrupt`` in a notebook
                or REPL too. By default the run just returns there, as NetKet's does.
            audit: Whether new chains check a sampled run's end, in at most 5% of its
                time. If they find a false peak, it goes back to an earlier network.
                With it, a level that ends on a lower one raises ``IRLError``.
        """
        if isinstance(out, str | os.PathLike):
            first_step = self.step_count if self._is_resumed else 0
            out = SafeJsonLog(out, first_step, save_params_every, write_every)

        def save() -> None:
            if checkpoint is not None:
                if isinstance(out, SafeJsonLog):
                    out.flush(self.state)
                self.save_checkpoint(checkpoint)

        if checkpoint is not None:
            self.save_checkpoint(checkpoint)
        guard = Guard(is_collective=checkpoint is not None and is_distributed())
        keep = KeepWork(
            guard, save, 1 if self._step.is_whole_fit else save_params_every
        )
        if not isinstance(callback, Iterable):
            callback = [] if callback is None else [callback]
        if audit and self._step.uses_samples:
            callback = [*callback, AuditAtTheEnd(self._auditor)]
        if raise_interrupt:
            options |= private.raising_interrupts()
        is_guarded = bool(out) or checkpoint is not None or raise_interrupt
        with (
            guard.installed() if is_guarded else nullcontext(),
            progress_bar(is_wanted=show_progress, unit="step", total=n_iter) as bar,
            phases_shown(self._step, show_progress),
        ):
            loggers = super().run(
                n_iter,
                out,
                obs,
                step_size,
                False,
                save_params_every,
                write_every,
                [*callback, *([StepBar(bar)] if show_progress else []), keep],
                timeit,
                **options,
            )
        # A step that a callback stopped is dropped.
        self._pending = None
        if audit and (
            fault := collapse_in(self._report, len(self._stepper.lower_states))
        ):
            raise IRLError(
                f"The state {fault}. Its training and its files are kept. Run it on, "
                "with audit=False for a part of a run, or take another seed or a model "
                "whose amplitudes can change sign."
            )
        return loggers

    @property
    def auditor(self) -> Auditor:
        """:meta private:"""
        return self._auditor

    def go_back(self, parameters: PyTree, energy: float, error: float) -> None:
        """Leave a false peak for earlier parameters, whose energy is known.

        :meta private:
        """
        self.state.parameters = parameters
        self._step.start_again()
        known = {"energy": energy, "energy_error": error, "v_score": np.nan}
        self._store_report(self._report | known | {"accepted": 0, "undone": 1.0})

    def save_checkpoint(self, path: PathLike) -> None:
        """Atomically save all that is needed to go on as if never stopped.

        That is the parameters, the sampler's state, the step count, the damping and
        the working set, and for a molecule its orbitals, integrals and model shape.
        Call it between runs, or from a callback's ``on_step_end``. With several
        processes, all must call it, and process 0 writes. A checkpoint at `path` that
        this driver has neither saved nor loaded is moved aside.
        """
        self._save(path)

    def load_checkpoint(self, path: PathLike) -> None:
        """Go on from a checkpoint, in place. A refused file changes nothing.

        Raises:
            CheckpointError: If the file is damaged, or belongs to another
                Hamiltonian, model or kind of step.
        """
        self.restore(checkpoints.read(path), path)

    @timing.timed
    def compute_loss_and_update(self) -> tuple[nk.stats.Stats, PyTree]:
        """The current energy, and minus the change in the parameters."""
        self._follow_changes()
        self._pending = None
        if isinstance(self.state, nk.vqs.MCState):
            require_squared_sampling(self.state)
        if self.step_count < self._warmup_steps:
            return super().compute_loss_and_update()
        state, frozen = self.state, self._frozen_at(self.step_count)
        self._stepper.warn_of_unused(state, self._idle_parts())
        if is_everything(frozen):
            no_update = jax.tree.map(jax.numpy.zeros_like, state.parameters)
            return state.expect(self._hamiltonian), no_update
        proposal, report = self._stepper.propose(state, self.step_count, frozen)
        self._pending = PendingStep(state, proposal, report, frozen)
        return proposal.energy, self._pending.update

    @timing.timed
    def update_parameters(self, dp: PyTree) -> None:
        """Move the parameters against `dp`.

        After :meth:`compute_loss_and_update`, `dp` is that step, perhaps edited, and
        is subtracted whole. Any other goes through the optimizer, as in NetKet.
        """
        pending, self._pending = self._pending, None
        if pending is None:
            super().update_parameters(dp)
        else:
            self._store_report(pending.store(self.state, dp))
        # NetKet counts the step only after the callbacks, which may save it.
        self._steps_stored = self.step_count + 1

    def _step_log(self) -> dict[str, Any]:
        return {"IRL": self._pending.log} if self._pending else {}

    def __repr__(self) -> str:
        return (
            f"VMC_IRL(\n  method = {self.method},\n  step_count = {self.step_count},"
            f"\n  state = {self.state})"
        )


def _check_warmup(warmup_steps: int, optimizer: Any) -> None:
    require_size("warmup_steps", warmup_steps, least=0)
    if warmup_steps and optimizer is None:
        raise InputError("warmup_steps needs an optimizer, such as Sgd(0.01).")
    is_optax = hasattr(optimizer, "init") and hasattr(optimizer, "update")
    if optimizer is not None and not is_optax:
        raise InputError(
            f"optimizer must be one of optax's, such as Sgd(0.01), got {optimizer!r}."
        )
