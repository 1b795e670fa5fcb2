"""The linear-method step as a preconditioner for NetKet's own driver."""

from dataclasses import replace
from typing import Any

import jax
import netket as nk
import numpy as np
from numpy.linalg import norm

from netket_irl.driver.controls import Controls, Scheduled
from netket_irl.driver.learning_rate import RateObserver
from netket_irl.driver.stepper import Stepper
from netket_irl.errors import InputError
from netket_irl.montecarlo import devices
from netket_irl.step import Eigensolver, Equations, Frozen, Proposal, PyTree

# Comparing the driver's gradient with ours costs one more gradient, so is done seldom.
COMPARE_EVERY = 20
# Gradients of one operator on the same samples agree far better, in any precision.
SAME_GRADIENT = 1e-3
# A stored update, or a gradient near a minimum, is off by this many roundings at most.
ROUNDINGS = 64


class IRL:
    """The step of :class:`~netket_irl.driver.VMC_IRL`, for :class:`netket.driver.VMC`.

    It ignores the gradient and returns minus the whole step, so pair it with
    ``Sgd``. A rate other than 1 is measured over the first few steps and then divided
    out; any other optimizer draws a warning. The stock driver still computes its
    gradient, which makes this slower than ``VMC_IRL``. One instance serves one run.

    Args:
        hamiltonian: The operator that the driver minimises.
        method: As for ``VMC_IRL``.
        diag_shift: As for ``VMC_IRL``.
        eigensolver: As for ``VMC_IRL``.
        equations: As for ``VMC_IRL``.
        adaptive_samples: As for ``VMC_IRL``.

    Example:
        >>> import netket as nk, netket_irl as irl
        >>> chain = nk.graph.Chain(4)
        >>> ising = nk.operator.Ising(nk.hilbert.Spin(0.5, 4), chain, h=1.0)
        >>> state = nk.vqs.FullSumState(ising.hilbert, nk.models.RBM(alpha=2), seed=0)
        >>> step, sgd = irl.optimizer.IRL(ising), nk.optimizer.Sgd(1.0)
        >>> driver = nk.driver.VMC(
        ...     ising, sgd, variational_state=state, preconditioner=step
        ... )
        >>> _ = driver.run(30, show_progress=False)
        >>> round(step.report["energy"], 3)
        -5.226
    """

    def __init__(
        self,
        hamiltonian: nk.operator.AbstractOperator,
        *,
        method: str = "auto",
        diag_shift: Scheduled = None,
        eigensolver: Eigensolver = "restarted",
        equations: Equations = "bordered",
        adaptive_samples: bool = True,
    ) -> None:
        self._hamiltonian = hamiltonian
        self._controls = Controls(
            diag_shift,
            eigensolver,
            equations,
            adaptive_samples=adaptive_samples,
            method=method,
        )
        self._state: Any = None
        self._report: dict[str, float] = {}

    def _begin(self, state: nk.vqs.VariationalState) -> None:
        self._stepper = Stepper(self._hamiltonian, state, self._controls)
        self._observer = RateObserver()
        self._proposal: Proposal | None = None
        self._state, self._n_calls = state, 0
        self._report = {}

    @property
    def diag_shift(self) -> Scheduled:
        """The shift or its schedule, which may be set between steps, as on ``SR``."""
        return self._controls.diag_shift

    @diag_shift.setter
    def diag_shift(self, value: Scheduled) -> None:
        self._controls = replace(self._controls, diag_shift=value)

    @property
    def report(self) -> dict[str, float]:
        """What ``VMC_IRL`` would log of the last step; empty before the first.

        It describes the whole step. Its ``converged`` is 0 unless the state holds that.
        """
        report = dict(self._report)
        if report.get("converged") and not self._holds_the_proposal():
            report["converged"] = 0
        return report

    def _holds_the_proposal(self) -> bool:
        assert self._proposal is not None
        held, meant = _flat(self._state.parameters), _flat(self._proposal.parameters)
        rounding = ROUNDINGS * _epsilon(self._state.parameters) * norm(meant)
        is_current = self._stepper.is_current(self._stepper.operator, self._state)
        return is_current and bool(norm(held - meant) <= rounding)

    def __call__(
        self, state: nk.vqs.VariationalState, gradient: PyTree, step: Any = None
    ) -> PyTree:
        """The old parameters less the new ones, over the learning rate."""
        if state is not self._state:
            self._begin(state)
        stepper, observer = self._stepper, self._observer
        stepper.controls = self._controls
        is_new = stepper.follow(stepper.operator, state)
        # Only a driver gives the step count, and only its updates are worth watching.
        if step is not None:
            observer.observe(state.parameters)
            if self._n_calls % COMPARE_EVERY == 0:
                self._compare_operators(gradient)
        # After too long a step, the next only goes back to where it should have led.
        if is_new or self._proposal is None or not observer.has_overshot:
            count = self._n_calls if step is None else step
            self._proposal, self._report = stepper.propose(state, count, self._frozen())
        self._n_calls += 1
        update = self._for_optimizer(self._proposal.update(state.parameters), gradient)
        observer.note_sent(state.parameters, update)
        return update

    def _frozen(self) -> Frozen | None:
        if not (places := self._observer.frozen):
            return None
        leaves = jax.tree.leaves(self._state.parameters)
        return tuple(np.full(x.shape, i in places) for i, x in enumerate(leaves))

    def _for_optimizer(self, update: PyTree, gradient: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(update)
        if (divisor := self._observer.divisor) != 1:
            leaves = [leaf / divisor for leaf in leaves]
        # A frozen array is offered its gradient, so that it shows when it thaws.
        for place in self._observer.frozen:
            leaves[place] = jax.tree.leaves(gradient)[place]
        return jax.tree.unflatten(structure, leaves)

    def _compare_operators(self, gradient: PyTree) -> None:
        """The gradient is all that a preconditioner sees of the driver's operator."""
        # A whole fit never samples, and is done before the gradient would compile.
        if gradient is None or self._stepper.step.is_whole_fit:
            return
        energy, own = self._state.expect_and_grad(self._stepper.operator)
        ours, theirs = _flat(own), _flat(gradient)
        rounding = ROUNDINGS * _epsilon(own) * abs(energy.mean)
        if norm(ours - theirs) > SAME_GRADIENT * norm(ours) + rounding:
            raise InputError(
                "IRL minimises the operator that it was given, but the driver has "
                "another. Set driver.preconditioner = IRL(that operator)."
            )

    def __repr__(self) -> str:
        controls = self._controls
        return f"IRL(method={controls.method!r}, diag_shift={controls.diag_shift})"


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([devices.to_host(x).ravel() for x in jax.tree.leaves(tree)])


def _epsilon(tree: PyTree) -> float:
    return max(float(np.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))
