"""From integrals, through OpenFermion, to a NetKet operator."""

from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import netket as nk
import numpy as np

from netket_irl._netket_private import ConservingOperatorHooks
from netket_irl.fock.drawn import KernelRows
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.expectation import use_lean_rows
from netket_irl.hamiltonian.lattice import LatticeIntegrals
from netket_irl.hamiltonian.lattice_operator import LatticeHamiltonian
from netket_irl.hamiltonian.spaces import fermion_space
from netket_irl.hamiltonian.system import System
from netket_irl.limits import require_memory

if TYPE_CHECKING:
    import openfermion


def spin_free_operator(integrals: Integrals) -> "openfermion.InteractionOperator":
    """The terms ``p+ q`` and ``p+ q+ r s`` on spatial orbitals, to sum over spins.

    Its tensor is a sixteenth of the one on spin orbitals.
    """
    import openfermion

    two_body = integrals.two_body.transpose(0, 2, 3, 1) / 2
    return openfermion.InteractionOperator(
        integrals.constant, integrals.one_body, two_body
    )


def interaction_operator(integrals: Integrals) -> "openfermion.InteractionOperator":
    """The operator on interleaved spin orbitals, with alpha on the even ones.

    OpenFermion's own expansion would drop every integral below 1e-8.
    """
    import openfermion

    size = 2 * integrals.n_orbitals
    require_memory(
        np.dtype(float).itemsize * size**4,
        f"OpenFermion's tensor on {size} spin orbitals",
        "Use one_body and two_body, or a smaller active space.",
    )
    source, two_body = spin_free_operator(integrals), np.zeros((size,) * 4)
    for first, second in product((0, 1), repeat=2):
        two_body[first::2, second::2, second::2, first::2] = source.two_body_tensor
    one_body = np.kron(source.one_body_tensor, np.eye(2))
    return openfermion.InteractionOperator(source.constant, one_body, two_body)


def space_of(system: System) -> nk.hilbert.SpinOrbitalFermions:
    """Its space of determinants."""
    return fermion_space(system.integrals.n_orbitals, system.n_electrons)


def hamiltonian_of(system: System) -> nk.operator.DiscreteJaxOperator:
    """Its operator, which remembers it."""
    if isinstance(system.integrals, LatticeIntegrals):
        assert system.lattice is not None
        return LatticeHamiltonian(system.lattice, system)
    return MolecularHamiltonian(space_of(system), system)


class MolecularHamiltonian(ConservingOperatorHooks):
    """NetKet's particle-number-conserving operator, which remembers its molecule.

    A copy that has been through a JAX transformation keeps NetKet's tables only.
    """

    system: System

    def __init__(self, hilbert: nk.hilbert.SpinOrbitalFermions, system: System) -> None:
        super().__init__(hilbert)
        object.__setattr__(self, "system", system)

    @property
    def is_hermitian(self) -> bool:
        """Always true."""
        return True

    @property
    def dtype(self) -> np.dtype:
        """Real, in double precision."""
        return np.dtype(float)

    @cached_property
    def row_source(self) -> KernelRows | None:
        """Lists rows by our kernels, unless the molecule has been left behind."""
        system = getattr(self, "system", None)
        return system and KernelRows(system.integrals, system.n_electrons)

    def _spatial_tensors(self) -> tuple[float, np.ndarray, np.ndarray]:
        source = spin_free_operator(self.system.integrals)
        return source.constant, source.one_body_tensor, source.two_body_tensor

    def __add__(self, other: Any) -> Any:
        # NetKet's class has no sums of its own, but its multiples have.
        return 1.0 * self + other

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -1.0 * other

    def __repr__(self) -> str:
        return f"MolecularHamiltonian({self.hilbert})"


use_lean_rows(MolecularHamiltonian)
