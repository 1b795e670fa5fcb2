"""Gives ``state.expect`` and NetKet's own drivers exact rows from our kernels.

NetKet pads every row to one length and lists most determinants several times. Here the
model sees each determinant once, a bounded number of them at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import netket as nk
import numpy as np
from netket.jax import sharding

from netket_irl.errors import UnsupportedError
from netket_irl.fock.drawn import KernelRows
from netket_irl.hamiltonian.spaces import fermions_of
from netket_irl.hamiltonian.term_rows import TermRows
from netket_irl.hamiltonian.terms import collected, terms_of
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.checks import require_squared_sampling
from netket_irl.montecarlo.reading import RowReader


def local_values(
    source: KernelRows | TermRows, state: nk.vqs.MCState, chunk_size: int | None = None
) -> jax.Array:
    """``(H psi) / psi`` on each of the state's samples, in their shape."""
    samples = devices.to_host(state.samples)
    flat = samples.reshape(-1, samples.shape[-1])
    rows, row_of_sample = np.unique(flat, axis=0, return_inverse=True)
    local = RowReader(source, amplitudes_of(state, chunk_size)).local(rows).energy
    return _by_chain(local[row_of_sample].reshape(samples.shape[:-1]))


@jax.jit
def _by_chain(values: jax.Array) -> jax.Array:
    is_divisible = len(values) % jax.device_count() == 0
    return sharding.shard_along_axis(values, 0) if is_divisible else values


class _KnownValues(nk.operator.AbstractOperator):
    """Hands finished local values to NetKet's own formulas for means and forces."""

    def __init__(self, hilbert: Any, values: jax.Array) -> None:
        super().__init__(hilbert)
        self.values = values

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def is_hermitian(self) -> bool:
        return True


def _known(apply: Any, variables: Any, x: Any, values: Any, **chunking: Any) -> Any:
    return values.reshape(-1)


@nk.vqs.get_local_kernel_arguments.dispatch
def _arguments(state: nk.vqs.MCState, operator: _KnownValues) -> tuple:
    return state.samples, operator.values


@nk.vqs.get_local_kernel.dispatch
def _kernel(state: nk.vqs.MCState, operator: _KnownValues) -> Callable:
    return _known


@nk.vqs.get_local_kernel.dispatch
def _chunked_kernel(state: nk.vqs.MCState, operator: _KnownValues, size: int) -> Any:
    return _known


def use_lean_rows(kind: type) -> None:
    """Register a class of operators that have a ``row_source``.

    Only means and forces take this way. Whatever differentiates a local value, such
    as the gradient of a variance, needs NetKet's rows.
    """
    for function in (nk.vqs.local_estimators, nk.vqs.expect, nk.vqs.expect_and_forces):
        is_mean = function is not nk.vqs.local_estimators
        for chunking in (type(None), int):
            signature = nk.vqs.MCState, nk.operator.AbstractOperator, chunking
            lean = _lean(function.invoke(*signature), is_mean)
            function.dispatch_multi((nk.vqs.MCState, kind, chunking))(lean)


def _lean(stock: Callable, is_mean: bool) -> Callable:
    def method(state: Any, operator: Any, chunk_size: Any, **options: Any) -> Any:
        is_traced = _is_traced(state)
        if is_mean and not is_traced:
            require_squared_sampling(state)
        is_listable = operator.row_source is not None and not is_traced
        if is_listable and state.hilbert == operator.hilbert:
            values = local_values(operator.row_source, state, chunk_size)
            operator = _KnownValues(operator.hilbert, values)
        return stock(state, operator, chunk_size, **options)

    return method


def _is_traced(state: nk.vqs.MCState) -> bool:
    leaves = jax.tree.leaves((state.variables, state.samples))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _rows_within(operator: Any) -> TermRows | None:
    """Of a fermion operator's terms, those that stay in its space. The rest give 0."""
    space = operator.hilbert
    try:
        spins, listed = range(len(fermions_of(space))), collected(terms_of(operator))
    except UnsupportedError:
        return None
    kept = []
    for terms in listed:
        signs = 2 * np.array(terms.daggers, int) - 1
        gains = [(terms.modes // space.n_orbitals == spin) @ signs for spin in spins]
        kept.append(terms.times(~np.any(gains, axis=0)))
    return TermRows(kept, space.size)


def lean_rows(state: nk.vqs.MCState, operator: Any) -> TermRows | None:
    """Those of NetKet's fermion operator, if the state has a model of this package."""
    is_ours = type(state.model).__module__.startswith("netket_irl.")
    is_listable = (
        is_ours and state.hilbert == operator.hilbert and not _is_traced(state)
    )
    return _rows_within(operator) if is_listable else None


def _expect(state: nk.vqs.MCState, operator: Any, chunk_size: int | None) -> Any:
    """NetKet's own, but for this package's models under a fermion operator."""
    if source := lean_rows(state, operator):
        values = local_values(source, state, chunk_size)
        operator = _KnownValues(operator.hilbert, values)
    general = nk.vqs.MCState, nk.operator.AbstractOperator, type(chunk_size)
    return nk.vqs.expect.invoke(*general)(state, operator, chunk_size)


# The low precedence lets any rule for a user's own state or operator win.
@nk.vqs.expect.dispatch(precedence=-1)
def _expect_whole(
    state: nk.vqs.MCState, operator: nk.operator.DiscreteOperator, chunk_size: None
) -> Any:
    return _expect(state, operator, chunk_size)


@nk.vqs.expect.dispatch(precedence=-1)
def _expect_in_chunks(
    state: nk.vqs.MCState, operator: nk.operator.DiscreteOperator, chunk_size: int
) -> Any:
    return _expect(state, operator, chunk_size)
