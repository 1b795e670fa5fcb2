"""The matrix of any real NetKet fermion operator on a whole sector."""

from typing import Any

import numpy as np
import scipy.sparse

from netket_irl.errors import TooLargeError, UnsupportedError
from netket_irl.fock import determinants
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.fock.symmetry import HARMLESS
from netket_irl.limits import require_memory
from netket_irl.operators.hermiticity import require_hermitian_matrix

# NetKet lists a general operator's elements so slowly that more would take minutes.
LARGEST_SECTOR = 250_000
# Each entry comes with a whole configuration, so these take tens of megabytes.
ENTRIES_AT_ONCE = 500_000
# Relative to the largest element: the rounding of a real operator's imaginary part.
REAL_ENOUGH = 1e-14
# A row, a column and a value.
BYTES_PER_ELEMENT = 24


def sector_matrix(operator: Any, sector: Sector) -> tuple[SetMatrix, bool]:
    """The operator's matrix, and whether it maps the sector into itself."""
    if sector.size > LARGEST_SECTOR:
        raise TooLargeError(
            f"The tree step lists the sector of a general operator, up to "
            f"{LARGEST_SECTOR} states, but this has {sector.size}. Use a Molecule's "
            "hamiltonian, or method='sampled'."
        )
    if not hasattr(operator, "get_conn_padded"):
        raise UnsupportedError(
            f"The tree step needs matrix elements, which a {type(operator).__name__} "
            "does not list. Use method='sampled'."
        )
    names = sector.all_keys()
    keys = sector.determinants_of(names)
    width = max(operator.max_conn_size, 1)
    require_memory(
        BYTES_PER_ELEMENT * len(keys) * min(width, len(keys)),
        f"The Hamiltonian on {len(keys)} determinants",
        "Use method='sampled'.",
    )
    batch = min(len(keys), max(1, ENTRIES_AT_ONCE // width))
    parts, escaped = [], 0.0
    for first in range(0, len(keys), batch):
        own = keys[first : first + batch]
        # The last batch is padded, so that a JAX operator compiles once.
        part, lost = _rows(operator, sector, np.resize(own, batch), keys)
        parts.append(part[: len(own)])
        escaped = max(escaped, lost)
    full = scipy.sparse.vstack(parts, format="csr")
    require_hermitian_matrix(full)
    size = abs(full - scipy.sparse.diags_array(full.diagonal())).max() or 1.0
    columns, _ = determinants.find(names, sector.canonical(keys))
    basis = scipy.sparse.csr_array(
        (sector.overlaps(keys), (np.arange(len(keys)), columns))
    )
    image = full @ basis
    matrix = basis.T @ image
    escaped = max(escaped, abs(image - basis @ matrix).max())
    is_closed = escaped <= HARMLESS * size
    return SetMatrix.from_sparse(names, (matrix + matrix.T) / 2), is_closed


def _rows(
    operator: Any, sector: Sector, rows: np.ndarray, keys: np.ndarray
) -> tuple[scipy.sparse.csr_array, float]:
    """Rows of the operator on `keys`, and its largest element that leaves them."""
    occupations = determinants.to_occupations(rows, sector.n_orbitals, sector.spinful)
    others, elements = map(np.asarray, operator.get_conn_padded(occupations))
    if (np.abs(elements.imag) > REAL_ENOUGH * np.abs(elements).max(initial=0)).any():
        raise UnsupportedError(
            "The tree step needs a real Hamiltonian, but this one has complex "
            "elements. Use head='polar' in the model."
        )
    row, entry = np.nonzero(elements)
    values = elements[row, entry].real.astype(float)
    reached = determinants.from_occupations(others[row, entry], sector.n_orbitals)
    column, inside = determinants.find(keys, reached)
    matrix = scipy.sparse.csr_array(
        (values[inside], (row[inside], column[inside])), shape=(len(rows), len(keys))
    )
    return matrix, float(np.abs(values[~inside]).max(initial=0))
