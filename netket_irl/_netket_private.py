"""Every use of NetKet's private names, so that an upgrade has one file to check."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import netket as nk
import numpy as np
from netket.experimental.operator import (
    ParticleNumberAndSpinConservingFermioperator2nd,
)


def apply_function(state: nk.vqs.VariationalState) -> Callable:
    """``(variables, configurations) -> log psi``, hashable, for Linen and NNX."""
    return state._apply_fun


def local_energies_at(state: nk.vqs.MCState, operator: Any, parameters: Any) -> Any:
    """The local energies of other parameters, on the samples that `state` holds."""
    samples = state.samples
    other = copy.copy(state)
    other.parameters = parameters
    other._samples = samples
    return other.local_estimators(operator).data


class VMCHooks(nk.driver.VMC):
    """NetKet's VMC driver, with its private fields and hooks under names of ours."""

    @property
    def _hamiltonian(self) -> Any:
        return self._ham

    def _step_log(self) -> dict[str, Any]:
        """Entries to add to the log of the step just computed."""
        return {}

    def _log_additional_data(self, log_dict: dict) -> None:
        super()._log_additional_data(log_dict)
        log_dict.update(self._step_log())


class ConservingOperatorHooks(ParticleNumberAndSpinConservingFermioperator2nd):
    """NetKet's conserving operator, hashable, with its tables built on first use.

    NetKet's own class cannot be hashed, which `FullSumState` needs. Its tables take
    seconds to build, and the tree step never reads them.
    """

    def __init__(self, hilbert: nk.hilbert.SpinOrbitalFermions) -> None:
        vars(self)["_hilbert"] = hilbert

    def _spatial_tensors(self) -> tuple[float, np.ndarray, np.ndarray]:
        """``w``, ``w[i,j]`` and ``w[i,j,k,l]`` of ``i+ j+ k l``, to sum over spins."""
        raise NotImplementedError

    @cached_property
    def _operator_data(self) -> Any:  # type: ignore[override]
        constant, *tensors = self._spatial_tensors()
        terms = [np.float64(constant), *(tensor for tensor in tensors if tensor.any())]
        stock = ParticleNumberAndSpinConservingFermioperator2nd
        # The first use may come while JAX is tracing.
        with jax.ensure_compile_time_eval():
            return stock._from_sparse_arrays_normal_order_all_sectors(
                self._hilbert, terms, cutoff=0
            )._operator_data

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        def rebuild(hilbert: Any, children: Any) -> Any:
            operator = object.__new__(cls)
            vars(operator).update(_hilbert=hilbert, _operator_data=children[0])
            return operator

        jax.tree_util.register_pytree_node(
            cls, lambda self: ((self._operator_data,), self._hilbert), rebuild
        )

    __hash__ = object.__hash__
    __eq__ = object.__eq__


def set_step_count(driver: nk.driver.VMC, count: int) -> None:
    """Make the driver go on from a saved step."""
    driver._step_count = count


def optimizer_state(driver: nk.driver.VMC) -> Any:
    """The state of the driver's optax optimizer."""
    return driver._optimizer_state


def set_optimizer_state(driver: nk.driver.VMC, value: Any) -> None:
    """The inverse of :func:`optimizer_state`."""
    driver._optimizer_state = value
