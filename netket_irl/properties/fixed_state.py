"""A state at one setting of its parameters, with what has been worked out from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from netket_irl.chemistry import linear
from netket_irl.fock import ci_array
from netket_irl.hamiltonian.system import CALLER, LATTICE, System
from netket_irl.properties.correlations import Correlations
from netket_irl.properties.degeneracy import Degeneracy, size_of_sampled
from netket_irl.properties.entanglement import Entanglement
from netket_irl.properties.readout import ListedReadout, Readout
from netket_irl.properties.symmetry import LatticeSymmetry
from netket_irl.selected_ci.eigenstates import SparseState

# The shares of the doubt that a lattice's lowest state keeps. A whole sector's Ritz
# vector shows the truth. An excited one is only as good as the networks below it.
WHOLE_DOUBT, CUT_DOUBT = 0.001, 0.25


@dataclass(frozen=True, eq=False)
class FixedState:
    """What every property is read from.

    Attributes:
        system: In the network's orbitals.
        state: NetKet's.
        readout: The engine's values, in those orbitals.
        rotation: Those orbitals as columns over the caller's, if they differ.
        index: The number of states below this one.
        symmetry: What its sites' properties are averaged over.
    """

    system: System
    state: Any
    readout: Readout
    rotation: np.ndarray | None
    index: int
    symmetry: LatticeSymmetry
    _by_samples: dict = field(default_factory=dict, init=False)

    @property
    def space(self) -> tuple[int, tuple[int, int]]:
        """The numbers of orbitals, and of alpha and beta electrons."""
        return self.system.integrals.n_orbitals, self.system.n_electrons

    @property
    def doubt(self) -> float:
        """How far a listed state's density may be from exact, beside the fit's part."""
        doubt = self.readout.doubt
        if not doubt or self.index or not self.system.origin.get(LATTICE):
            return doubt
        details = self.readout.details()
        is_whole = details["set_size"] == details["sector_size"]
        return doubt * (WHOLE_DOUBT if is_whole else CUT_DOUBT)

    @property
    def correlations(self) -> Correlations:
        """Between the caller's orbitals, from as many samples as the state now has."""
        return self._sampled[0]

    @property
    def entanglement(self) -> Entanglement:
        """From the same samples as the correlations."""
        return self._sampled[1]

    @property
    def _sampled(self) -> tuple[Correlations, Entanglement]:
        if (count := getattr(self.state, "n_samples", 0)) not in self._by_samples:
            given = self.state, self.readout, self.rotation
            own = Correlations(*given, self.symmetry)
            self._by_samples[count] = own, Entanglement(*given, own)
        return self._by_samples[count]

    @cached_property
    def degeneracy(self) -> Degeneracy:
        """Its level."""
        return Degeneracy(self.system, self.readout, self.index)

    @cached_property
    def level_size(self) -> int | None:
        """The number of its level's states, if that is known."""
        if self.readout.is_listed or not self.symmetry.is_used:
            return self.degeneracy.size
        return size_of_sampled(self.system, self.readout, self.index)

    @cached_property
    def linear_label(self) -> str | None:
        """That of a linear molecule's listed state."""
        if not self.readout.is_listed:
            return None
        return linear.term_of(self.system, self.readout.vector)

    @cached_property
    def array(self) -> np.ndarray:
        """PySCF's CI array, in the caller's orbitals."""
        require_real_determinants(self.system, "A CI array")
        array = ci_array.tabulated(self.readout.amplitudes, *self.space)
        if self.rotation is not None:
            array = ci_array.rotated(array, self.system.n_electrons, self.rotation)
        array.flags.writeable = False
        return array

    @cached_property
    def target(self) -> "FixedState | None":
        """The Ritz vector that an inexact network was fitted to, if there is one."""
        if not (isinstance(self.readout, ListedReadout) and self.readout.doubt):
            return None
        return self._holding(self.readout.ritz_vector, self.system)

    def spread(
        self, measure: Callable[["FixedState"], Any], is_linear: bool, unit: Any = 1.0
    ) -> Any:
        """The range of a property over the level. One electron adds up to a `unit`."""
        level = self.degeneracy

        def of_vector(vector: SparseState) -> Any:
            return measure(self._holding(vector, level.system))

        is_drawn = not is_linear and level.is_listed
        return level.spread(of_vector, unit, measure(self) if is_drawn else None)

    def _holding(self, vector: SparseState, system: System) -> "FixedState":
        """Another state, in the network's orbitals or in those that it was given."""
        assert isinstance(self.readout, ListedReadout)
        rotation, readout = self.rotation, self.readout.of_vector(vector)
        if system is not self.system:
            rotation = rotation @ self.system.origin[CALLER].T
        return replace(self, system=system, readout=readout, rotation=rotation)


def require_real_determinants(system: System, what: str) -> None:
    """Refuse what is worked out on real amplitudes of two 64-bit strings."""
    system.require_integrals(what, "Use state.expect or state.log_value.")
