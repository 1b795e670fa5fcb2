"""A lattice model as a NetKet operator."""

from typing import Any

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import scipy.linalg

from netket_irl.hamiltonian.expectation import use_lean_rows
from netket_irl.hamiltonian.lattice import LatticeModel
from netket_irl.hamiltonian.spaces import fermion_space
from netket_irl.hamiltonian.term_rows import TermRows


@jax.tree_util.register_pytree_node_class
class LatticeHamiltonian(nk.operator.DiscreteJaxOperator):
    """It remembers its model, and its ``System`` if it has one.

    A copy that has been through a JAX transformation keeps its arrays only.
    """

    def __init__(self, lattice: LatticeModel, system: Any = None) -> None:
        n, spins = lattice.n_sites, np.eye(len(lattice.n_fermions))
        super().__init__(fermion_space(n, lattice.n_fermions))
        self.lattice: LatticeModel | None = lattice
        self.system = system
        hopping = scipy.linalg.block_diag(*lattice.by_spin)
        bonds = np.nonzero(np.triu(hopping, 1))
        pairs = np.triu(np.kron(np.ones_like(spins), lattice.repulsion), 1)
        energies = pairs + np.diag(hopping.diagonal().real)
        self._arrays = (*bonds, hopping[bonds], energies, np.array(lattice.constant))

    @property
    def row_source(self) -> TermRows | None:
        """Lists rows without padding, unless the model has been left behind."""
        return self.lattice.row_source if self.lattice else None

    @property
    def is_hermitian(self) -> bool:
        """Always true."""
        return True

    @property
    def dtype(self) -> np.dtype:
        """That of the hopping."""
        return self._arrays[2].dtype

    @property
    def max_conn_size(self) -> int:
        """The diagonal, and one direction of each bond."""
        return 1 + len(self._arrays[0])

    @jax.jit
    def get_conn_padded(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A bond on which nothing can hop gives `x` itself, with the element 0."""
        low, high, hopping, energies, constant = self._arrays
        direction = x[..., low] - x[..., high]
        passed = jnp.cumsum(x, axis=-1, dtype=int)
        signs = 1 - 2 * ((passed[..., high - 1] - passed[..., low]) % 2)
        elements = signs * (
            (direction > 0) * hopping + (direction < 0) * hopping.conj()
        )
        unit = jnp.eye(x.shape[-1], dtype=x.dtype)
        moved = x[..., None, :] + direction[..., None] * (unit[high] - unit[low])
        diagonal = constant + (x @ energies * x).sum(axis=-1, keepdims=True)
        return (
            jnp.concatenate([x[..., None, :], moved], axis=-2),
            jnp.concatenate([diagonal, elements], axis=-1),
        )

    def tree_flatten(self) -> tuple[tuple, Any]:
        """For JAX."""
        return self._arrays, self.hilbert

    @classmethod
    def tree_unflatten(cls, hilbert: Any, arrays: tuple) -> "LatticeHamiltonian":
        """For JAX."""
        operator = object.__new__(cls)
        nk.operator.DiscreteJaxOperator.__init__(operator, hilbert)
        operator.lattice, operator.system, operator._arrays = None, None, tuple(arrays)
        return operator

    def __repr__(self) -> str:
        return f"LatticeHamiltonian({self.hilbert})"


use_lean_rows(LatticeHamiltonian)
