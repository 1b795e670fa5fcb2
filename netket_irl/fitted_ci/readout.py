"""The properties of a network that was fitted on a set."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from netket_irl.fitted_ci.estimate import Estimate, expectation
from netket_irl.fitted_ci.judge import CONVERGED_GAP
from netket_irl.fitted_ci.objective import Objective
from netket_irl.fock import density
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.models.arnn.network import TreeNetwork
from netket_irl.properties.readout import ListedReadout, Measured
from netket_irl.selected_ci.eigenstates import SparseState
from netket_irl.selected_ci.extrapolation import FCIEstimate

# A density errs to first order in the state, and the energy to second. This is the
# factor, in units of the Hamiltonian's scale. See examples/benchmarks/density_doubt.py.
DOUBT = 0.3


class SetReadout(ListedReadout):
    """The energy and spin of the whole network; densities of its part on the set."""

    def __init__(
        self,
        network: TreeNetwork,
        objective: Objective,
        energy: Estimate,
        estimate_fci: Callable[[], FCIEstimate],
    ) -> None:
        self.objective, self._network = objective, network
        self._energy, self._estimate_fci = energy, estimate_fci
        self._sector = network.reading.sector
        self._keys = objective.solution.matrix.keys

    def of_vector(self, vector: SparseState) -> "SetReadout":
        other = _OtherState(
            self._network, self.objective, self._energy, self._estimate_fci
        )
        other.vector = vector
        return other

    @property
    def energy(self) -> Measured:
        return Measured(self._energy.value, self._energy.error)

    @cached_property
    def spin_squared(self) -> Measured:
        sector, network = self._sector, self._network
        operator = Integrals.spin_squared(sector.n_orbitals, sum(sector.n_particles))
        matrix = SetMatrix.from_integrals(operator, sector, self._keys)
        random = np.random.default_rng(network.checksum)
        value, error, *_ = expectation(
            network, self.objective.tree, matrix, operator, random
        )
        # Rounding can leave a singlet at -1e-16.
        return Measured(value if error else max(0.0, value), error)

    @cached_property
    def one_body(self) -> np.ndarray:
        return density.one_body_density(*self.vector, self._sector.n_orbitals)

    @cached_property
    def two_body(self) -> np.ndarray:
        return density.two_body_density(*self.vector, self._sector.n_orbitals)

    @cached_property
    def vector(self) -> SparseState:
        vector = self._network.on_tree(self.objective.tree)
        return SparseState(
            *self._sector.expand(self._keys, vector / np.linalg.norm(vector))
        )

    @property
    def ritz_vector(self) -> SparseState:
        return SparseState(*self._sector.expand(*self.objective.solution.state))

    @property
    def doubt(self) -> float:
        distance = self._energy.on_set - self.fci_estimate.lowest
        share = distance / self.objective.solution.matrix.scale
        if not share > CONVERGED_GAP:
            return 0.0
        # The scale is itself an estimate, so one digit is kept.
        doubt = min(DOUBT * share**0.5, 1.0)
        unit = 10.0 ** np.floor(np.log10(doubt))
        return float(unit * np.ceil(doubt / unit))

    @property
    def leak(self) -> float:
        return self._energy.leak

    @property
    def fci_estimate(self) -> FCIEstimate:
        return self._estimate_fci()

    def amplitudes(self, keys: np.ndarray) -> np.ndarray:
        return self._network.amplitudes(keys)

    def details(self) -> dict[str, Any]:
        return {
            "ritz_value": self.objective.solution.ritz_value,
            "sector_size": self._sector.size,
            "set_size": len(self._keys),
            "set_energy": self._energy.on_set,
        }


class _OtherState(SetReadout):
    @cached_property
    def spin_squared(self) -> Measured:
        plain = Sector(self._sector.n_orbitals, self._sector.n_particles)
        matrix = SetMatrix.spin_squared(plain, self.vector.keys)
        return Measured(matrix.offset + matrix.quotient(self.vector.vector), 0.0)
