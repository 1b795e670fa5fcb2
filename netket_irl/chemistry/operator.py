"""From integrals, through OpenFermion, to a NetKet operator."""

from typing import TYPE_CHECKING, Any

import netket as nk
import numpy as np

from netket_irl._netket_private import ConservingOperatorHooks
from netket_irl.chemistry.system import System
from netket_irl.fock.integrals import Integrals

if TYPE_CHECKING:
    import openfermion


def interaction_operator(integrals: Integrals) -> "openfermion.InteractionOperator":
    """The operator on interleaved spin orbitals, with alpha on the even ones.

    OpenFermion's own expansion would drop every integral below 1e-8.
    """
    import openfermion

    size = 2 * integrals.n_orbitals
    two_body = np.zeros((size,) * 4)
    for first in (0, 1):
        for second in (0, 1):
            block = two_body[first::2, second::2, second::2, first::2]
            block[...] = integrals.two_body.transpose(0, 2, 3, 1) / 2
    one_body = np.kron(integrals.one_body, np.eye(2))
    return openfermion.InteractionOperator(integrals.constant, one_body, two_body)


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

    def _spatial_tensors(self) -> tuple[float, np.ndarray, np.ndarray]:
        source = interaction_operator(self.system.integrals)
        return (
            source.constant,
            source.one_body_tensor[::2, ::2],
            source.two_body_tensor[::2, 1::2, 1::2, ::2],
        )

    def __add__(self, other: Any) -> Any:
        # NetKet's class has no sums of its own, but its multiples have.
        return 1.0 * self + other

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -1.0 * other

    def __repr__(self) -> str:
        return f"MolecularHamiltonian({self.hilbert})"
