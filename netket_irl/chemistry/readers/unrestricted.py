"""Check that unrestricted integrals describe a spin-free Hamiltonian."""

import numpy as np

from netket_irl.chemistry.readers.tensors import (
    consistent_signs,
    largest_difference,
    rotated,
)
from netket_irl.errors import UnsupportedError

_N_PROBES = 12


def require_rotation(
    h_alpha: np.ndarray,
    h_beta: np.ndarray,
    aa: np.ndarray,
    bb: np.ndarray,
    ab: np.ndarray,
    tolerance: float,
) -> None:
    """Refuse beta integrals that are no orthogonal rotation of the alpha ones.

    If they are one, the alpha integrals alone have the same spectrum.
    """
    rotation = _find_rotation(h_alpha, h_beta, aa, ab)
    miss = max(
        largest_difference(rotation.T @ h_alpha @ rotation, h_beta),
        largest_difference(rotated(aa, rotation, rotation), bb),
        largest_difference(rotated(aa, np.eye(len(aa)), rotation), ab),
    )
    if not miss <= tolerance:
        raise UnsupportedError(
            "The file is unrestricted, and its beta integrals are no rotation of the "
            f"alpha ones (they miss by {miss:.1e} Ha), so its Hamiltonian depends on "
            "spin. Write it from RHF or ROHF orbitals."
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
