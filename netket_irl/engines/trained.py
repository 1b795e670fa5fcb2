"""A driver on a known system, with what has been worked out from its parameters."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

import netket as nk
import numpy as np

from netket_irl.chemistry.molecule import molecule_of
from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import digest_of
from netket_irl.engines import ARNN, BACKFLOW
from netket_irl.engines.backflow.readout import SampledReadout
from netket_irl.errors import UnsupportedError, warn
from netket_irl.hamiltonian import owner
from netket_irl.hamiltonian.system import CALLER, LATTICE, System
from netket_irl.models import FermionicARNN, FermionicBackflow, SpinorBackflow
from netket_irl.properties.fixed_state import FixedState
from netket_irl.properties.readout import Readout
from netket_irl.properties.symmetry import LatticeSymmetry
from netket_irl.refinement.refined import Refined
from netket_irl.selected_ci.extrapolation import FCIEstimate

Value = TypeVar("Value")


def _remembered(method: Callable[["Trained"], Value]) -> Callable[["Trained"], Value]:
    """Computes a value once for each step and setting of the parameters."""

    @wraps(method)
    def recall(self: "Trained") -> Value:
        key = digest_of(self.state), self.driver.step_count
        if self._key != key:
            self._key, self._known = key, {}
        if method.__name__ not in self._known:
            self._known[method.__name__] = method(self)
        return self._known[method.__name__]

    return recall


class Trained:
    """What an engine returns, and a ``Result`` shows to its user.

    Attributes:
        system: In the network's orbitals.
        molecule: The same, for a caller who takes those orbitals as their own.
        rotation: Those orbitals as columns over the caller's; ``None`` if they are
            the caller's.
        space: The numbers of orbitals, and of alpha and beta electrons.
        model: The name of the engine that owns the model, if one does.
    """

    def __init__(self, driver: VMC_IRL) -> None:
        system = owner.system_of(driver.stepper.operator)
        if system is None:
            raise UnsupportedError(
                "A Result needs a driver for molecule.hamiltonian. For a lattice, give "
                "its operator to solve."
            )
        self.driver, self.state = driver, driver.state
        self.system: System = system
        origin = dict(system.origin)
        self.rotation: np.ndarray | None = origin.pop(CALLER, None)
        is_given = self.rotation is None
        self.molecule = molecule_of(
            system if is_given else replace(system, origin=origin)
        )
        self.space = system.integrals.n_orbitals, system.n_electrons
        self.model = engine_of(self.state.model)
        self._key: Any = None
        self._known: dict[str, Any] = {}

    @property
    def converged(self) -> bool:
        """Whether the network is known to be an eigenstate."""
        exact = self.driver.outcome.eigenstate
        return self.driver.converged or bool(exact) and exact == digest_of(self.state)

    @property
    def is_contested(self) -> bool:
        """Whether the state may be another than the one sought."""
        estimate = self.readout().fci_estimate
        is_close = bool(estimate and estimate.is_contested)
        return is_close or self.driver.outcome.is_contested

    @property
    def refined(self) -> Refined | None:
        """That of the present parameters, if their run made one."""
        ending = self.driver.outcome.ending_of(self.state)
        return Refined.from_dict(ending.refined) if ending and ending.refined else None

    @property
    def accuracy_met(self) -> bool | None:
        """``None`` if no accuracy was asked for, or samples cannot tell."""
        if (accuracy := self.driver.outcome.accuracy) is None:
            return None
        if not self.readout().is_listed:
            return self.refined.is_within(accuracy) if self.refined else None
        if not (estimate := self.estimate()) or self.is_contested:
            return False
        return estimate.is_within(*self.readout().energy, accuracy)

    def in_orbitals(self, orbitals: np.ndarray) -> "Trained":
        """The same state, for a caller who moves to these columns over the present."""
        moved = copy.copy(self)
        present = np.eye(len(orbitals)) if self.rotation is None else self.rotation
        moved.rotation = np.asarray(orbitals).T @ present
        # The rest of what is remembered is in the caller's orbitals.
        kept = self._known.keys() & {"readout", "estimate"}
        moved._known = {name: self._known[name] for name in kept}
        return moved

    @_remembered
    def readout(self) -> Readout:
        """The properties, in the network's orbitals."""
        if self.model == BACKFLOW and isinstance(self.state, nk.vqs.MCState):
            return SampledReadout(self.driver)
        return self.driver.stepper.step.readout(self.state)

    @_remembered
    def estimate(self) -> FCIEstimate | None:
        """That of the exact energy, with a warning if it cannot be trusted."""
        estimate, exact = self.readout().fci_estimate, self.system.exact_name
        if estimate and not estimate.is_trusted:
            warn(
                f"The working set misses about {estimate.correction:.2g}"
                f"{self.system.unit} by second order alone, so the network is FAR from "
                f"{exact}, and neither the estimate of {exact} nor its error bar can "
                "be trusted. Ask for an accuracy (--accuracy), give it more time, or "
                "use fewer orbitals.",
                stacklevel=4,
            )
        return estimate

    @_remembered
    def fixed(self) -> FixedState:
        """The properties, in the caller's orbitals."""
        given = self.system, self.state, self.readout(), self.rotation
        # A pinned state has the symmetry that was asked for, and no other.
        is_averaged = self.system.origin.get(LATTICE) and not self.driver.outcome.pin
        is_averaged = is_averaged and self.rotation is None
        symmetry = LatticeSymmetry(self.system if is_averaged else None)
        return FixedState(*given, len(self.driver.stepper.lower_states), symmetry)


def engine_of(model: Any) -> str | None:
    """The name of the engine that trains such a model, if one does."""
    # A backflow's subclass may compute something else.
    if type(model) in (FermionicBackflow, SpinorBackflow):
        return BACKFLOW
    return ARNN if isinstance(model, FermionicARNN) else None
