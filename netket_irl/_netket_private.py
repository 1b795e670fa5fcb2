"""Every use of NetKet's private names, so that an upgrade has one file to check."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import netket as nk
import numpy as np
from flax import serialization
from netket.experimental.operator import (
    ParticleNumberAndSpinConservingFermioperator2nd,
    ParticleNumberConservingFermioperator2nd,
)
from netket.operator._fermion2nd.base import (
    FermionOperator2ndBase as FermionOperator2ndBase,
)
from netket.operator._lazy import Adjoint as Adjoint
from netket.operator._lazy import Transpose as Transpose

CONSERVING_OPERATORS = (
    ParticleNumberAndSpinConservingFermioperator2nd,
    ParticleNumberConservingFermioperator2nd,
)


def apply_function(state: nk.vqs.VariationalState) -> Callable:
    """``(variables, configurations) -> log psi``, hashable, for Linen and NNX."""
    return state._apply_fun


def sampled_model(state: nk.vqs.MCState) -> tuple[Any, Any]:
    """The model and the variables, in the form that the state's sampler takes."""
    return state._sampler_model, state._sampler_variables


def operator_of(driver: Any) -> Any:
    """The Hamiltonian of a ground-state driver; ``None`` for another driver."""
    return getattr(driver, "_ham", None)


def local_energies_at(state: nk.vqs.MCState, operator: Any, parameters: Any) -> Any:
    """The local energies of other parameters, on the samples that `state` holds."""
    samples = state.samples
    other = copy.copy(state)
    other.parameters = parameters
    other._samples = samples
    return other.local_estimators(operator).data


def first_samples(state: nk.vqs.MCState, length: int, n_pieces: int) -> list[jax.Array]:
    """The start of the chains of the state's samples, in pieces of one length.

    The chains go on from there. Samples that the state already holds stay in it, and
    the result is as if it had none.
    """
    other = copy.copy(state)
    if state._samples is not None and state._sampler_state_previous is not None:
        other.sampler_state = state._sampler_state_previous
    pieces = [other.sample(chain_length=length)]
    model, variables = other._sampler_model, other._sampler_variables
    chains = other.sampler_state
    for _ in range(n_pieces - 1):
        piece, chains = other.sampler.sample(
            model, variables, state=chains, chain_length=length
        )
        pieces.append(piece)
    state.sampler_state = chains
    return pieces


class VMCHooks(nk.driver.VMC):
    """NetKet's VMC driver, with its private fields and hooks under names of ours."""

    def __init__(
        self, operator: Any, optimizer: Any, state: Any, preconditioner: Any
    ) -> None:
        # VMC's own constructor would collect the operator, which can take minutes.
        super(nk.driver.VMC, self).__init__(
            state, optimizer, minimized_quantity_name="Energy"
        )
        self._ham = operator
        self.preconditioner = preconditioner

    @property
    def _hamiltonian(self) -> Any:
        return self._ham

    @_hamiltonian.setter
    def _hamiltonian(self, operator: Any) -> None:
        self._ham = operator

    def _step_log(self) -> dict[str, Any]:
        """Entries to add to the log of the step just computed."""
        return {}

    def _log_additional_data(self, log_dict: dict) -> None:
        super()._log_additional_data(log_dict)
        log_dict.update(self._step_log())

    def _pack_extras(self) -> np.ndarray:
        """What Flax must store beside NetKet's own fields."""
        raise NotImplementedError

    def _unpack_extras(self, extras: np.ndarray | None) -> None:
        """Finish a shallow copy that Flax has restored. Older files have no extras."""
        raise NotImplementedError

    @classmethod
    def _to_flax_state_dict(cls, skipped: Any, driver: Any) -> dict[str, Any]:
        stored = super()._to_flax_state_dict(skipped, driver)
        return stored | {"IRL": driver._pack_extras()}

    @classmethod
    def _from_flax_state_dict(cls, skipped: Any, driver: Any, stored: Any) -> Any:
        stored = dict(stored)
        extras = stored.pop("IRL", None)
        own = serialization.to_state_dict(driver._optimizer_state)
        # The optimizer is optional, so one side may have none.
        if not (own and stored["_optimizer_state"]):
            stored["_optimizer_state"] = own
        restored = super()._from_flax_state_dict(skipped, driver, stored)
        restored._unpack_extras(extras)
        return restored


class ConservingOperatorHooks(ParticleNumberAndSpinConservingFermioperator2nd):
    """NetKet's conserving operator, hashable, with its tables built on first use.

    NetKet's own class cannot be hashed, which `FullSumState` needs. The tree step
    never reads the tables.
    """

    def __init__(self, hilbert: nk.hilbert.SpinOrbitalFermions) -> None:
        object.__setattr__(self, "_hilbert", hilbert)

    def _spatial_tensors(self) -> tuple[float, np.ndarray, np.ndarray]:
        """``w``, ``w[i,j]`` and ``w[i,j,k,l]`` of ``i+ j+ k l``, to sum over spins."""
        raise NotImplementedError

    @cached_property
    def _operator_data(self) -> Any:  # type: ignore[override]
        # NetKet's own builder gives these tables too, after 20 s of compilation.
        constant, one, two = self._spatial_tensors()
        descending = np.tri(len(one), k=-1)
        same_spin = two - two.swapaxes(0, 1)
        same_spin = same_spin - same_spin.swapaxes(2, 3)
        same_spin *= np.multiply.outer(descending, descending)
        data: Any = {x: {} for x in ("diag", "offdiag", "mixed_diag", "mixed_offdiag")}
        empty = np.zeros((), np.int32), np.zeros((1, 1, 0), np.int32)
        data["diag"][0, ()] = (*empty, np.full(1, constant, float))
        for kind, key, tensor in (
            ("", (2, (0, 1)), one),
            ("", (4, (0, 1)), same_spin),
            ("mixed_", (4, ((1, 0),)), two.swapaxes(2, 3) + two.swapaxes(0, 1)),
        ):
            diagonal, others = _term_tables(tensor)
            if diagonal.any():
                data[f"{kind}diag"][key] = (None, None, diagonal)
            if len(others[-1]) > 1:
                data[f"{kind}offdiag"][key] = others
        # The first use may come while JAX is tracing.
        with jax.ensure_compile_time_eval():
            return jax.tree.map(jax.numpy.asarray, data)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        def rebuild(hilbert: Any, children: Any) -> Any:
            operator = object.__new__(cls)
            object.__setattr__(operator, "_hilbert", hilbert)
            object.__setattr__(operator, "_operator_data", children[0])
            return operator

        jax.tree_util.register_pytree_node(
            cls, lambda self: ((self._operator_data,), self._hilbert), rebuild
        )

    __hash__ = object.__hash__
    __eq__ = object.__eq__


def _term_tables(tensor: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The diagonal terms, and the others as padded rows by the orbitals they empty.

    The latter are each row's number (0 if it is empty), the orbitals that each entry
    fills, and the entries' weights.
    """
    half = tensor.shape[: tensor.ndim // 2]
    square = tensor.reshape(np.prod(half), -1)
    diagonal = square.diagonal().reshape(half).astype(float)
    is_term = square != 0
    np.fill_diagonal(is_term, False)
    counts = is_term.sum(axis=1)
    used = np.flatnonzero(counts)
    filled = np.zeros((len(used) + 1, counts.max(), len(half)), np.int32)
    weights = np.zeros(filled.shape[:2])
    # Row by row, since at 64 orbitals each copy of the whole would take 134 MB.
    for number, row in enumerate(used, 1):
        columns = np.flatnonzero(is_term[row])
        filled[number, : len(columns)] = np.transpose(np.unravel_index(columns, half))
        weights[number, : len(columns)] = square[row, columns]
    numbers = (np.cumsum(counts > 0) * (counts > 0)).reshape(half)
    return diagonal, (numbers, filled, weights)


def conserving_terms(
    operator: Any,
) -> Iterator[tuple[tuple[int, ...], np.ndarray, np.ndarray]]:
    """The daggers, modes and weights in each table of a conserving operator."""
    n = operator.hilbert.n_orbitals
    for kind, tables in operator._operator_data.items():
        for key, (numbers, filled, weights) in tables.items():
            length, sectors = key if isinstance(key, tuple) else (key, (0,))
            if not length:
                yield (), np.zeros((1, 0), int), np.ravel(weights)
                continue
            if numbers is None:
                first, weights = _entries(weights)
                second = first
            else:
                first, rows = _entries(numbers)
                row, column = np.nonzero(weights := np.asarray(weights)[rows])
                first, second = first[row], np.asarray(filled)[rows[row], column]
                weights = weights[row, column]
            daggers = (1,) * (length // 2) + (0,) * (length // 2)
            # A mixed table holds (i+ k)(j+ l), which is -i+ j+ k l.
            sign = -1 if kind.startswith("mixed") else 1
            for sector in sectors:
                shift = n * np.array(sector, int)
                modes = np.hstack([first + shift, second + shift])
                yield daggers, modes, sign * weights


def _entries(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """The places and values of what a dense or sparse array holds."""
    if isinstance(array, nk.jax.COOArray):
        return np.asarray(array.coords).T, np.asarray(array.data)
    array = np.asarray(array)
    return np.argwhere(array), array[array != 0]


def default_point_group(lattice: nk.graph.Lattice) -> Any:
    """The one that it was built with, if any. The public way builds the space group."""
    group = lattice._point_group
    is_built = group is None or isinstance(group, nk.utils.group.PointGroup)
    return group if is_built else group()


def raising_interrupts() -> dict[str, bool]:
    """The keyword of ``run`` that lets Ctrl-C reach the caller, in a notebook too."""
    return {"_graceful_keyboard_interrupt": False}


def set_step_count(driver: nk.driver.VMC, count: int) -> None:
    """Make the driver go on from a saved step."""
    driver._step_count = count


def optimizer_state(driver: nk.driver.VMC) -> Any:
    """The state of the driver's optax optimizer."""
    return driver._optimizer_state


def set_optimizer_state(driver: nk.driver.VMC, value: Any) -> None:
    """The inverse of :func:`optimizer_state`."""
    driver._optimizer_state = value
