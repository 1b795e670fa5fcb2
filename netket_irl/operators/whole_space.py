"""An operator's matrix on a space that is small enough to list."""

from typing import Any

import netket as nk
import numpy as np
import scipy.sparse

from netket_irl.errors import TooLargeError, UnsupportedError
from netket_irl.limits import require_memory

# Past this, the sparse Hamiltonian alone takes tens of gigabytes.
MAX_STATES = 2**24
# What NetKet holds for a matrix element while it builds them, beside configurations.
BYTES_PER_ELEMENT = 48


def sparse_matrix(hamiltonian: Any) -> Any:
    if not isinstance(hamiltonian, nk.operator.DiscreteOperator):
        raise UnsupportedError(
            "The full sum needs an operator with matrix elements, but got a "
            f"{type(hamiltonian).__name__}. Use an MCState and method='sampled'."
        )
    hilbert = hamiltonian.hilbert
    remedy = "Use an MCState and method='sampled'."
    size = count_states(hilbert)
    if size > MAX_STATES:
        raise TooLargeError(
            f"The full sum takes at most {MAX_STATES:,} configurations, but this "
            f"space has more. {remedy}"
        )
    try:
        per_row = hamiltonian.max_conn_size
    except (AttributeError, NotImplementedError):
        per_row = hilbert.size
    n_bytes = size * per_row * (2 * hilbert.size + BYTES_PER_ELEMENT)
    require_memory(n_bytes, "The Hamiltonian's matrix", remedy)
    # A copy, since NetKet's arrays may be read-only, and hold padding and repeats.
    matrix = scipy.sparse.csr_array(hamiltonian.to_sparse(), copy=True)
    matrix.sum_duplicates()
    return matrix


def count_states(hilbert: Any) -> float:
    """The dimension of a space, or infinity if NetKet cannot enumerate it."""
    if isinstance(hilbert, nk.hilbert.DiscreteHilbert) and hilbert.is_indexable:
        return hilbert.n_states
    return np.inf
