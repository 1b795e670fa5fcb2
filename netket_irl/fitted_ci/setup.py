"""From NetKet's objects to the fit's own: networks, and the space to search."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import netket as nk
import numpy as np

from netket_irl.errors import UnsupportedError
from netket_irl.fitted_ci.operators import sector_matrix
from netket_irl.fock import determinants
from netket_irl.fock.sector import Sector
from netket_irl.limits import require_orbitals
from netket_irl.models import FermionicARNN
from netket_irl.models.arnn.dense import DenseNetwork
from netket_irl.models.arnn.network import TreeNetwork
from netket_irl.models.arnn.outputs import initial_distribution
from netket_irl.models.arnn.routed import RoutedNetwork
from netket_irl.models.arnn.routing import N_OUTCOMES, RoutedLayout
from netket_irl.selected_ci.eigenstates import Constraints
from netket_irl.selected_ci.space import Space, no_state_left


class NetworkState(NamedTuple):
    """A network, read on the basis states of `sector`."""

    network: TreeNetwork
    sector: Sector

    def on(self, keys: np.ndarray) -> np.ndarray:
        """Its overlap with each basis state."""
        both = self.sector.determinants_of(keys)
        position, _ = determinants.find(keys, self.sector.canonical(both))
        overlaps = self.sector.overlaps(both) * self.network.amplitudes(both)
        return np.bincount(position, overlaps, len(keys))


def signed_network(state: nk.vqs.VariationalState) -> TreeNetwork:
    """The state's network outside JAX, if it is a signed ``FermionicARNN``."""
    model = state.model
    if not isinstance(model, FermionicARNN) or model.head != "signed":
        raise UnsupportedError(
            "This needs a FermionicARNN with head='signed', but the state has another "
            "model. Use that model, or the default method."
        )
    layout, leaves = model.layout, jax.tree.leaves(state.parameters)
    n_arrays = len(initial_distribution(layout, N_OUTCOMES)[0])
    if any(leaf.dtype != np.float64 for leaf in leaves) or len(leaves) != n_arrays:
        raise UnsupportedError(
            "This needs all of the model's parameters, in float64. Leave JAX's double "
            "precision on, as NetKet sets it."
        )
    if isinstance(layout, RoutedLayout):
        return RoutedNetwork.from_parameters(layout, state.parameters)
    return DenseNetwork.from_parameters(layout, state.parameters)


def space_for(
    hamiltonian: Any,
    sector: Sector,
    total_spin: int | None,
    lower: Sequence[TreeNetwork],
) -> Space:
    """The search in a model's sector, under its own pin and those of the molecule."""
    require_orbitals(sector.n_orbitals)
    states = [NetworkState(network, sector) for network in lower]
    if (system := getattr(hamiltonian, "system", None)) is None:
        given = sector_matrix(hamiltonian, sector)
        return Space(sector, Constraints(total_spin, states), given=given)
    if system.total_spin is not None:
        parity = -1 if system.total_spin % 4 else 1
        if total_spin not in (None, system.total_spin) or sector.spin_parity == -parity:
            raise no_state_left()
        total_spin = system.total_spin
    within = None
    if system.irrep is not None:
        within = replace(
            sector, orbital_irreps=system.orbital_irreps, irrep=system.irrep
        )
    constraints = Constraints(total_spin, states, None if within == sector else within)
    return Space(sector, constraints, system.problem)
