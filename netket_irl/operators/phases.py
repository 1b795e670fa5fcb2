"""Notices a model that is real where the ground state need not be."""

import copy
from typing import Any

import jax
import netket as nk
import numpy as np

from netket_irl.errors import warn
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.rows import rows_of
from netket_irl.operators.configurations import representatives

# Enough that each term of a local operator acts on some of them.
N_ROWS = 64
# Imaginary parts below this, relative to the largest element or in a phase, are the
# rounding of single precision.
REAL_ENOUGH = 1e-5
# A phase may start at 0, so the parameters are first moved by about this much.
NUDGE = 0.1


def nudged(state: nk.vqs.VariationalState) -> nk.vqs.VariationalState:
    """A copy that has only those properties which all of the model's states have."""
    moved, random = copy.copy(state), np.random.default_rng(0)

    def shifted(x: Any) -> Any:
        real, imaginary = NUDGE * random.normal(size=(2, *x.shape))
        step = real + 1j * imaginary if np.iscomplexobj(x) else real
        return x + np.asarray(step, x.dtype)

    moved.parameters = jax.tree.map(shifted, state.parameters)
    return moved


def warn_if_too_real(operator: Any, state: nk.vqs.VariationalState) -> bool:
    """Warn if the elements are complex and the amplitudes cannot be, and say so."""
    if not (
        isinstance(operator, nk.operator.DiscreteOperator)
        and np.dtype(operator.dtype).kind == "c"
        and (rows := representatives(operator.hilbert, N_ROWS)) is not None
    ):
        return False
    links = rows_of(operator).rows(rows)
    moves = links.element[links.column != links.own[links.row]]
    if not (np.abs(moves.imag) > REAL_ENOUGH * np.abs(moves).max(initial=0)).any():
        return False
    logs = amplitudes_of(nudged(state)).log_psi(rows)
    phases = logs.imag[np.isfinite(logs)]
    if len(phases) < 2 or np.abs(np.sin(phases - phases[0])).max() > REAL_ENOUGH:
        return False
    warn(
        "The Hamiltonian has complex elements, but the model's amplitudes are real, so "
        "it sees only the real part and may end far above the ground state. Use a "
        "model with complex parameters or a phase.",
        stacklevel=5,
    )
    return True
