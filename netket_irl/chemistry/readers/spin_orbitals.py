"""FCIDUMP files whose indices count spin orbitals, whether they say so or not."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netket_irl.chemistry.readers.fcidump_header import Header
from netket_irl.chemistry.readers.fcidump_rows import IntegralRows, require_within
from netket_irl.chemistry.readers.tensors import MIN_TOLERANCE
from netket_irl.chemistry.readers.unrestricted import SpinDependence, spin_free
from netket_irl.errors import InputError, UnsupportedError, warn

# Writers list integrals that vanish by spin as numbers up to this size.
_ROUNDING = 1e-14
# Two spins fill the same space, so they repel each other as much as themselves.
# Fragments too far apart to overlap reach about half of that.
_LEAST_MUTUAL_REPULSION = 0.9


class SpatialIntegrals(NamedTuple):
    """Spin-free integrals, and the file's alpha spin orbitals, counted from 0."""

    one_body: np.ndarray
    two_body: np.ndarray
    alpha: np.ndarray


def read_marked(
    rows: IntegralRows, header: Header, tolerance: float
) -> SpatialIntegrals:
    """Read a file with ``UHF=.TRUE.``, or with beta indices beyond NORB."""
    size = header.n_orbitals
    if rows.indices.max() > size:
        if not (rows.of_rank(2).indices > size).any():
            require_within(rows, size)
        size *= 2
    rows = rows[(rows.indices[:, 1] > 0) & (np.abs(rows.values) > _ROUNDING)]
    for is_beta in _layouts(_links(rows, size)):
        return _spatial(rows, is_beta, header, tolerance)
    if not header.unrestricted:
        require_within(rows, header.n_orbitals)
    raise UnsupportedError(
        "The header marks the file as unrestricted, but it has neither Molpro's six "
        "blocks nor spin orbitals that conserve spin. Copy it again if it was cut "
        "short, or write it from RHF or ROHF orbitals."
    )


def read_unmarked(
    rows: IntegralRows, header: Header, tolerance: float
) -> SpatialIntegrals | None:
    """Read spin orbitals that no flag announces; ``None`` if the orbitals are spatial.

    They fall into two halves with no hopping or exchange between them. So do two
    distant fragments, but those repel each other less than they repel themselves.
    """
    size = header.n_orbitals
    p, q, r, s = rows.indices.T
    is_large = np.abs(rows.values) > MIN_TOLERANCE
    is_coulomb = (p == q) & (r == s) & (r > 0)
    coulomb = np.zeros((size, size))
    coulomb[p[is_coulomb] - 1, r[is_coulomb] - 1] = np.abs(rows.values[is_coulomb])
    coulomb = np.maximum(coulomb, coulomb.T)
    # Only in a model with no exchange can spatial orbitals look the same.
    is_model = not (is_large & (r > 0) & ~is_coulomb).any()
    if is_model and header.restricted:
        return None
    for is_beta in _layouts(_links(rows[is_large], size)):
        alpha, beta = ~is_beta, is_beta
        own = np.sqrt((alpha @ coulomb @ alpha) * (beta @ coulomb @ beta))
        if not alpha @ coulomb @ beta > _LEAST_MUTUAL_REPULSION * own:
            continue
        finding = (
            f"The FCIDUMP's {size} orbitals look like spin orbitals, though its header "
            "does not say so"
        )
        try:
            spatial = _spatial(rows[q > 0], is_beta, header, tolerance)
        except SpinDependence as error:
            if not is_model:
                raise SpinDependence(f"{finding}. {error}") from None
            if own:
                continue
        if is_model:
            # A lattice's two spins and two coupled layers have the same integrals.
            raise InputError(f"{finding}. Add UHF=T to it if they are, or else UHF=F.")
        warn(f"{finding}, and are read as {size // 2} spatial orbitals. Add UHF=T.")
        return spatial
    return None


def refuse_mixed_spins(
    one_body: np.ndarray, two_body: np.ndarray, tolerance: float
) -> None:
    """Refuse spin orbitals that mix alpha and beta, as those of GHF may.

    In any such orbitals, h and the Coulomb field of any density have each eigenvalue
    twice. In spatial orbitals, a random density splits them.
    """
    n = len(one_body)
    rng = np.random.default_rng(0)

    def is_paired(matrix: np.ndarray) -> bool:
        values = np.linalg.eigvalsh(matrix)
        return bool(np.abs(values[::2] - values[1::2]).max() <= n * tolerance)

    exchange = np.einsum("pqqp->pq", two_body)[np.triu_indices(n, 1)]
    has_exchange = (np.abs(exchange) > n * tolerance).any()
    if n % 2 or not has_exchange or not is_paired(one_body):
        return
    field = np.tensordot(two_body, rng.normal(size=(n, n)), 2)
    if is_paired(field) and is_paired(one_body + field):
        raise UnsupportedError(
            f"These {n} orbitals are spin orbitals that mix alpha and beta, as "
            "those of GHF do. Give the integrals of RHF or ROHF orbitals."
        )


def _links(rows: IntegralRows, size: int) -> np.ndarray:
    """Mark the pairs of orbitals between which some integral moves an electron."""
    links = np.eye(size + 1, dtype=bool)
    p, q, r, s = rows.indices.T
    links[p, q] = links[r, s] = True
    return (links | links.T)[1:, 1:]


def _layouts(links: np.ndarray) -> Iterator[np.ndarray]:
    """Choices of beta orbitals that conserve spin: interleaved, blocked or other."""
    index = np.arange(len(links))
    reached = links[0]
    for _ in index:
        reached = links[reached].any(axis=0)
    tried = set()
    for is_beta in (index % 2 == 1, index >= len(index) // 2, ~reached):
        is_half = 2 * is_beta.sum() == len(index)
        is_new = is_beta.tobytes() not in tried
        if is_half and is_new and not links[np.ix_(is_beta, ~is_beta)].any():
            tried.add(is_beta.tobytes())
            yield is_beta


def _spatial(
    rows: IntegralRows, is_beta: np.ndarray, header: Header, tolerance: float
) -> SpatialIntegrals:
    # Index 0 stays 0, and takes no part in the spin.
    spins = np.concatenate([[-1], is_beta])[rows.indices]
    conserves_spin = (spins[:, ::2] == spins[:, 1::2]).all(axis=1)
    rows, (left, right) = rows[conserves_spin], spins[conserves_spin, ::2].T
    spatial = np.where(is_beta, np.cumsum(is_beta), np.cumsum(~is_beta))
    indices = np.concatenate([[0], spatial])[rows.indices]
    beta_first = (left == 1) & (right == 0)
    indices[beta_first] = indices[beta_first][:, [2, 3, 0, 1]]
    rows = IntegralRows(rows.values, indices, rows.lines)
    blocks = [
        rows[(left == 0) & (right == 0)],
        rows[(left == 1) & (right == 1)],
        rows[(right >= 0) & (left != right)],
        rows[(left == 0) & (right < 0)],
        rows[(left == 1) & (right < 0)],
    ]
    alpha = np.flatnonzero(~is_beta)
    return SpatialIntegrals(*spin_free(blocks, len(alpha), header, tolerance), alpha)
