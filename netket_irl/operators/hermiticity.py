"""Refuses operators that are not Hermitian, whatever they say of themselves."""

from typing import Any

import jax
import netket as nk
import numpy as np
import scipy.sparse

from netket_irl.errors import UnsupportedError
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.rows import Connections, distinct
from netket_irl.operators.whole_space import count_states

# A defect may be this share of the off-diagonal elements: couplings typed to 7 digits.
ALLOWED_DEFECT = 1e-6
# Or this many roundings of the largest element, which is a sum of several terms.
ALLOWED_ROUNDINGS = 16
# Up to this size, checking every element costs less than a step.
MAX_COMPLETE_CHECK = 1024
# Past it: seeds enough to meet each local term, and a bound on their neighbours.
N_RANDOM, MAX_NEIGHBOURS = 16, 2048


def require_hermitian(operator: Any) -> None:
    """Check matrix elements where there are any, and else the operator's flag."""
    if not isinstance(operator, nk.operator.DiscreteOperator):
        _require_flag(operator)
        return
    # A true flag may only mean that the class is Hermitian for real couplings.
    if operator.is_hermitian is True and np.dtype(operator.dtype).kind != "c":
        return
    links = Connections.of(operator, _test_rows(operator))
    shape = (len(links.own), len(links.configurations))
    matrix = scipy.sparse.csr_array((links.element, (links.row, links.column)), shape)
    require_hermitian_matrix(matrix[:, links.own])


def require_hermitian_matrix(matrix: Any) -> None:
    """Refuse a sparse matrix that differs from its adjoint by more than rounding."""
    defect = abs(matrix - matrix.conj().T).max()
    size = abs(matrix - scipy.sparse.diags_array(matrix.diagonal().real)).max()
    rounding = np.finfo(np.result_type(matrix.dtype, np.float32)).eps
    noise = ALLOWED_ROUNDINGS * rounding * abs(matrix).max()
    if not defect <= max(ALLOWED_DEFECT * size, noise):
        raise UnsupportedError(
            "The linear method needs a Hermitian operator, but a matrix element "
            f"differs from its mirror image by {defect:.1e}. Add the conjugate terms."
        )


def _test_rows(operator: Any) -> np.ndarray:
    hilbert = operator.hilbert
    if count_states(hilbert) <= MAX_COMPLETE_CHECK:
        return devices.to_host(hilbert.all_states())
    seeds = devices.to_host(hilbert.random_state(jax.random.key(0), N_RANDOM))
    neighbours = Connections.of(operator, seeds).configurations[:MAX_NEIGHBOURS]
    return distinct(np.concatenate([seeds, neighbours]))[0]


def _require_flag(operator: Any) -> None:
    if hasattr(operator, "operators") and hasattr(operator, "coefficients"):
        # A sum's own flag ignores its coefficients.
        if not np.any(np.imag(operator.coefficients)):
            for term in operator.operators:
                require_hermitian(term)
            return
    elif operator.is_hermitian is NotImplemented or operator.is_hermitian:
        return
    raise UnsupportedError(
        f"The linear method needs a Hermitian operator, but this "
        f"{type(operator).__name__} is not known to be one. Give it real coefficients "
        "and let its is_hermitian be True."
    )
