"""The linear-method driver."""

import warnings
from dataclasses import asdict
from typing import Any

import jax
import netket as nk
import numpy as np
import optax
from netket.utils import struct, timing

from netket_irl._netket_private import VMCHooks
from netket_irl.errors import InputError, IRLWarning
from netket_irl.steps.base import (
    Eigensolver,
    Equations,
    Proposal,
    PyTree,
    Step,
    StepOptions,
)
from netket_irl.steps.choice import METHODS, make_step, require_pure_state


class VMC_IRL(VMCHooks):
    r"""Energy minimisation by the linear method, with no learning rate.

    Each step finds the lowest state in the span of :math:`\psi` and its parameter
    derivatives, by implicitly restarted Lanczos, and moves the network towards it.
    It takes the arguments of :class:`netket.driver.VMC` and runs in the same way.

    Args:
        hamiltonian: A Hermitian operator.
        optimizer: Used for the `warmup_steps` only. It never scales an IRL step.
        variational_state: An ``MCState`` or a ``FullSumState``.
        preconditioner: Used for the `warmup_steps` only.
        warmup_steps: How many stock VMC steps to take first.
        method: ``"tree"``, ``"full_sum"`` or ``"sampled"``. The default takes the
            tree step for a signed :class:`~netket_irl.models.FermionicARNN` and a
            real operator, and otherwise the step that suits the state.
        diag_shift: The regularisation of the metric. By default it sets itself.
        eigensolver: ``"plain"`` swaps in unrestarted Lanczos, for comparison.
        equations: ``"printed"`` swaps in the equations as Liu and Dou print them,
            for comparison. They do not converge.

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

    _step: Step = struct.field(pytree_node=False, serialize=False)
    _warmup_steps: int = struct.field(pytree_node=False, serialize=False)
    _proposal: Proposal | None = struct.field(pytree_node=False, serialize=False)
    _report: dict[str, Any] = struct.field(pytree_node=False, serialize=False)

    def __init__(
        self,
        hamiltonian: nk.operator.AbstractOperator,
        optimizer: optax.GradientTransformation | None = None,
        *,
        variational_state: nk.vqs.VariationalState,
        preconditioner: Any = nk.optimizer.identity_preconditioner,
        warmup_steps: int = 0,
        method: str = "auto",
        diag_shift: float | None = None,
        eigensolver: Eigensolver = "restarted",
        equations: Equations = "bordered",
    ) -> None:
        options = StepOptions(diag_shift, eigensolver, equations)
        _check_warmup(warmup_steps, optimizer, preconditioner)
        require_pure_state(variational_state)
        with warnings.catch_warnings():
            if not warmup_steps:
                warnings.simplefilter(
                    "ignore", nk.errors.InsufficientSamplesForSRWarning
                )
            super().__init__(
                hamiltonian,
                optimizer if warmup_steps else optax.identity(),
                variational_state=variational_state,
                preconditioner=preconditioner,
            )
        self._step = make_step(self._hamiltonian, variational_state, method, options)
        self._warmup_steps = warmup_steps
        self._proposal = None
        self._report = {}

    @property
    def method(self) -> str:
        """The kind of step in use: ``"tree"``, ``"full_sum"`` or ``"sampled"``."""
        return self._step.name

    @property
    def report(self) -> dict[str, Any]:
        """What the last stored step logged under ``IRL``; empty before the first."""
        return dict(self._report)

    @property
    def converged(self) -> bool:
        """Whether the last step left the network in an eigenstate."""
        return bool(self._report.get("converged", False))

    @timing.timed
    def compute_loss_and_update(self) -> tuple[nk.stats.Stats, PyTree]:
        """The current energy, and minus the change in the parameters."""
        if self.step_count < self._warmup_steps:
            self._proposal = None
            return super().compute_loss_and_update()
        self._proposal = self._step.propose(self.state)
        update = _subtract(self.state.parameters, self._proposal.parameters)
        return self._proposal.energy, update

    def update_parameters(self, dp: PyTree) -> None:
        """Store the step whole. Only a warm-up step goes through the optimizer."""
        if self._proposal is None:
            super().update_parameters(dp)
        else:
            # Not `parameters - dp`: its rounding would change the reported energy.
            self.state.parameters = self._proposal.parameters
            self._report = self._step_log()["IRL"]

    def _step_log(self) -> dict[str, Any]:
        if self._proposal is None:
            return {}
        report = asdict(self._proposal.report)
        report.update(report.pop("details"), method=METHODS.index(self.method))
        # The first value fixes the type of a log column, so none may be 0 for 0.0.
        whole = ("method", "n_products", "accepted", "converged")
        return {
            "IRL": {
                key: int(value) if key in whole else float(value)
                for key, value in report.items()
            }
        }

    def __repr__(self) -> str:
        return (
            f"VMC_IRL(\n  method = {self.method},\n  step_count = {self.step_count},"
            f"\n  state = {self.state})"
        )


@jax.jit
def _subtract(old: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a - b, old, new)


def _check_warmup(warmup_steps: int, optimizer: Any, preconditioner: Any) -> None:
    if not isinstance(warmup_steps, int | np.integer) or warmup_steps < 0:
        raise InputError(f"warmup_steps must be an integer >= 0, got {warmup_steps}.")
    if warmup_steps and optimizer is None:
        raise InputError("warmup_steps needs an optimizer, such as Sgd(0.01).")
    trivial = (None, nk.optimizer.identity_preconditioner)
    given = optimizer is not None or not any(preconditioner is p for p in trivial)
    if given and not warmup_steps:
        warnings.warn(
            "VMC_IRL sizes its own steps, so the optimizer and preconditioner go "
            "unused. Drop them, or set warmup_steps to run them first.",
            IRLWarning,
            stacklevel=4,
        )
