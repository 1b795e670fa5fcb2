"""From unrestricted integrals to the spin-free Hamiltonian that they describe."""

import numpy as np

from netket_irl import limits
from netket_irl.chemistry.readers.fcidump_header import Header
from netket_irl.chemistry.readers.fcidump_rows import IntegralRows
from netket_irl.chemistry.readers.tensors import (
    EIGHTFOLD,
    SYMMETRIC,
    WITHIN_PAIRS,
    consistent_signs,
    fill,
    is_eightfold,
    largest_difference,
    rotated,
    symmetrized,
)
from netket_irl.errors import UnsupportedError

# Enough random operators that one has well separated eigenvalues.
_N_PROBES = 12


class SpinDependence(UnsupportedError):
    """Alpha and beta electrons have different Hamiltonians."""


def spin_free(
    blocks: list[IntegralRows], n: int, header: Header, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return h and (pq|rs) from the rows of aa, bb, ab, alpha h and beta h."""
    limits.require_file_orbitals(n)
    limits.require_memory(6 * 8 * n**4, "Reading the integrals", "Use fewer orbitals.")
    if any(header.lz or ()):
        raise UnsupportedError(
            "The file is both unrestricted and Lz-adapted (SYMLZ), which is not "
            "supported. Write it from RHF or ROHF orbitals."
        )
    symmetries = (EIGHTFOLD, EIGHTFOLD, WITHIN_PAIRS, SYMMETRIC, SYMMETRIC)
    aa, bb, ab, h_alpha, h_beta = (
        fill(block, n, symmetry) for block, symmetry in zip(blocks, symmetries)
    )
    if _omits_self_repulsion(aa, bb) and _differ_by_pauli_terms(aa, bb, ab, tolerance):
        aa = bb = symmetrized(ab)
    # If the beta integrals are a rotation of the alpha ones, those alone have the
    # same spectrum.
    rotation = _find_rotation(h_alpha, h_beta, aa, ab)
    miss = max(
        largest_difference(rotation.T @ h_alpha @ rotation, h_beta),
        largest_difference(rotated(aa, rotation, rotation), bb),
        largest_difference(rotated(aa, np.eye(len(aa)), rotation), ab),
    )
    if not miss <= tolerance:
        raise SpinDependence(
            "The file is unrestricted, and its beta integrals are no rotation of the "
            f"alpha ones (they miss by {miss:.1e} Ha), so its Hamiltonian depends on "
            "spin. Write it from RHF or ROHF orbitals."
        )
    return h_alpha, aa


def _omits_self_repulsion(aa: np.ndarray, bb: np.ndarray) -> bool:
    """Lattice models list U between opposite spins only: equal ones never meet."""
    return not (np.einsum("pppp->p", aa).any() or np.einsum("pppp->p", bb).any())


def _differ_by_pauli_terms(
    aa: np.ndarray, bb: np.ndarray, ab: np.ndarray, tolerance: float
) -> bool:
    """Tell whether the blocks act alike on two electrons of equal spin."""
    differences = (same - ab for same in (aa, bb))
    return is_eightfold(ab, tolerance) and all(
        largest_difference(difference, difference.transpose(0, 3, 2, 1)) <= tolerance
        for difference in differences
    )


def _find_rotation(
    h_alpha: np.ndarray, h_beta: np.ndarray, aa: np.ndarray, ab: np.ndarray
) -> np.ndarray:
    """Match eigenvectors of one operator, written in either set of orbitals.

    The operator is h plus the Coulomb field of a random alpha density, which lifts
    the degeneracies that h has by symmetry. Other such operators fix the signs.
    """
    n = len(h_alpha)
    densities = np.random.default_rng(0).normal(size=(_N_PROBES, n, n))
    in_alpha = h_alpha + np.tensordot(densities, aa, 2)
    in_beta = h_beta + np.tensordot(densities, ab, 2)
    candidates = []
    for alpha, beta in zip(np.linalg.eigh(in_alpha)[1], np.linalg.eigh(in_beta)[1]):
        products = (alpha.T @ in_alpha @ alpha) * (beta.T @ in_beta @ beta)
        candidates.append(alpha * consistent_signs(products.sum(axis=0)) @ beta.T)
    # Close eigenvalues magnify the file's rounding, so the best probe is kept.
    return min(candidates, key=lambda u: np.abs(u.T @ in_alpha @ u - in_beta).max())
