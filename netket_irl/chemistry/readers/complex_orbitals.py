"""From real integrals over complex orbitals, such as Lz's, to real orbitals."""

import numpy as np

from netket_irl import limits
from netket_irl.chemistry.readers import tensors
from netket_irl.errors import UnsupportedError


def to_real(
    one_body: np.ndarray, two_body: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return integrals with the same spectrum and all eight symmetries.

    Each orbital and its conjugate become their real and imaginary parts.

    Raises:
        UnsupportedError: If the result is not real and 8-fold symmetric.
    """
    if not tensors.is_eightfold(two_body, tolerance):
        limits.require_memory(
            7 * two_body.nbytes, "Making the orbitals real", "Use fewer orbitals."
        )
        unitary = _real_combinations(one_body, two_body, tolerance)
        one_body = unitary.conj().T @ one_body @ unitary
        two_body = tensors.rotated(two_body, unitary, unitary)
        imaginary = max(np.abs(one_body.imag).max(), np.abs(two_body.imag).max())
        if imaginary > tolerance or not tensors.is_eightfold(two_body.real, tolerance):
            raise UnsupportedError(
                "The integrals lack the 8-fold symmetry of real orbitals, and no "
                "pairing of complex (Lz-adapted or Bloch) orbitals restores it. Write "
                "them in real orbitals and in the format's own index order."
            )
    return (one_body + one_body.T).real / 2, tensors.symmetrized(two_body.real)


def twin_orbitals(
    one_body: np.ndarray, two_body: np.ndarray, tolerance: float
) -> np.ndarray:
    """Mark pairs of orbitals with one energy and density, as conjugates have."""
    traits = np.column_stack(
        [np.diag(one_body), np.einsum("pprs->prs", two_body).reshape(len(one_body), -1)]
    )
    twins = np.array([np.abs(traits - row).max(axis=1) <= tolerance for row in traits])
    np.fill_diagonal(twins, False)
    return twins


def _real_combinations(
    one_body: np.ndarray, two_body: np.ndarray, tolerance: float
) -> np.ndarray:
    n = len(one_body)
    twins = twin_orbitals(one_body, two_body, tolerance)
    partner = np.arange(n)
    for p, q in np.argwhere(twins):
        if partner[p] == p and partner[q] == q:
            partner[p], partner[q] = q, p
    # With conj(p) = s[p] partner[p], (pq|rs) = s[p] s[q] (partner[q] partner[p]|rs).
    mirrored = two_body[np.ix_(partner, partner)]
    signs = tensors.consistent_signs(np.einsum("pqrs,qprs->pq", two_body, mirrored))
    unitary = np.zeros((n, n), complex)
    for p, q in enumerate(partner.tolist()):
        if p == q:
            unitary[p, p] = 1 if signs[p] > 0 else 1j
        elif p < q:
            unitary[[p, q], p] = np.array([1, signs[p]]) / np.sqrt(2)
            unitary[[p, q], q] = np.array([1j, -1j * signs[p]]) / np.sqrt(2)
    return unitary
