"""A driver on a known system, with what has been worked out from its parameters."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from netket_irl.chemistry import linear
from netket_irl.chemistry.molecule import molecule_of
from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import digest_of
from netket_irl.engines import DEFAULT, engine_named, owner_of
from netket_irl.errors import IRLWarning, UnsupportedError
from netket_irl.fitted_ci.readout import SetReadout
from netket_irl.fock import ci_array
from netket_irl.hamiltonian import owner
from netket_irl.hamiltonian.system import CALLER, System
from netket_irl.properties.correlations import Correlations
from netket_irl.properties.degeneracy import Degeneracy
from netket_irl.properties.entanglement import Entanglement
from netket_irl.properties.readout import Readout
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
        self.model = owner_of(self.state.model)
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

    def showing(self, readout: Readout) -> "Trained":
        """The same problem, with the properties of another of its states."""
        other = copy.copy(self)
        other._known = {"readout": readout}
        return other

    @_remembered
    def readout(self) -> Readout:
        """The properties, in the network's orbitals."""
        return engine_named(self.model or DEFAULT).readout(self.driver)

    @_remembered
    def estimate(self) -> FCIEstimate | None:
        """That of the exact energy, with a warning if it cannot be trusted."""
        estimate, exact = self.readout().fci_estimate, self.system.exact_name
        if estimate and not estimate.is_trusted:
            warnings.warn(
                f"The working set misses about {estimate.correction:.2g}"
                f"{self.system.unit} by second order alone, so the network is FAR from "
                f"{exact}, and neither the estimate of {exact} nor its error bar can "
                "be trusted. Ask for an accuracy (--accuracy), give it more time, or "
                "use fewer orbitals.",
                IRLWarning,
                stacklevel=4,
            )
        return estimate

    @_remembered
    def target(self) -> "Trained | None":
        """The Ritz vector that an inexact network was fitted to, if there is one."""
        readout = self.readout()
        if not (isinstance(readout, SetReadout) and readout.doubt):
            return None
        return self.showing(readout.of_vector(readout.ritz_vector))

    @_remembered
    def degeneracy(self) -> Degeneracy:
        """Its level."""
        return Degeneracy(self)

    @_remembered
    def linear_label(self) -> str | None:
        """That of a linear molecule's listed state."""
        readout = self.readout()
        return (
            linear.term_of(self.system, readout.vector) if readout.is_listed else None
        )

    def correlations(self) -> Correlations:
        """Between the caller's orbitals, from as many samples as the state now has."""
        readout, count = self.readout(), getattr(self.state, "n_samples", 0)
        if (key := f"correlations {count}") not in self._known:
            self._known[key] = Correlations(self.state, readout, self.rotation)
        return self._known[key]

    def entanglement(self) -> Entanglement:
        """From the same samples as the correlations."""
        given = self.state, self.readout(), self.rotation, self.correlations()
        key = f"entanglement {getattr(self.state, 'n_samples', 0)}"
        return self._known.setdefault(key, Entanglement(*given))

    def require_real_determinants(self, what: str) -> None:
        """Refuse what is worked out on real amplitudes of two 64-bit strings."""
        self.system.require_integrals(what, "Use state.expect or state.log_value.")

    @_remembered
    def array(self) -> np.ndarray:
        """PySCF's CI array, in the caller's orbitals."""
        self.require_real_determinants("A CI array")
        array = ci_array.tabulated(self.readout().amplitudes, *self.space)
        if self.rotation is not None:
            array = ci_array.rotated(array, self.system.n_electrons, self.rotation)
        array.flags.writeable = False
        return array
