"""Active orbitals that each sit in one place, in order along the molecule."""

from itertools import combinations

import numpy as np
from pyscf import ao2mo, lib
from pyscf.data.nist import BOHR
from scipy.spatial.distance import cdist

from netket_irl.chemistry.rotation import with_positive_peaks
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.system import System

# The self-repulsion rests on a few large factors of the integrals for each orbital.
FACTORS_PER_ORBITAL = 4
# Any rotation is a valid one, so the slow drift along flat directions is cut off.
MAX_SWEEPS = 25
# Relative to the self-repulsion. A smaller gain leaves two orbitals as they are.
LEAST_GAIN = 1e-12
# Distances that agree to this many decimals are ties, and go to the earlier site.
DISTANCE_DECIMALS = 6


def local_rotation(system: System) -> np.ndarray:
    """Lowdin's orbitals if the whole basis is active, or else Edmiston-Ruedenberg's."""
    orbitals, n = system.origin.get("orbitals"), system.integrals.n_orbitals
    if orbitals is not None and orbitals.shape == (n, n):
        # The overlap is the inverse of C C^T, so this turns C into its -1/2 power.
        left, _, right = np.linalg.svd(orbitals)
        rotation = (left @ right).T
    else:
        rotation = with_positive_peaks(_most_self_repelling(system.integrals))
    if "dipole_integrals" in system.origin:
        return rotation[:, _order_by_atom(system, rotation)]
    return rotation[:, _short_path(-_couplings(system.integrals, rotation))]


def _most_self_repelling(integrals: Integrals) -> np.ndarray:
    """Maximise the sum of ``|(pp|pp)|`` by turning two orbitals at a time.

    With ``(pq|rs)`` a sum of products ``L[p, q] L[r, s]``, that makes all the
    matrices ``L`` as nearly diagonal as they can be together.
    """
    n = integrals.n_orbitals
    rotation = np.eye(n)
    if n == 1:
        return rotation
    # These weights make the packed matrix turn with the orbitals as the full one does.
    weights = lib.pack_tril(np.sqrt(2 - np.eye(n)))
    packed = ao2mo.restore(4, np.array(integrals.two_body), n)
    values, vectors = np.linalg.eigh(packed * np.outer(weights, weights))
    kept = np.argsort(-np.abs(values))[: FACTORS_PER_ORBITAL * n]
    columns = vectors[:, kept] * np.sqrt(np.abs(values[kept])) / weights[:, None]
    factors = lib.unpack_tril(columns.T.copy()).transpose(1, 2, 0).copy()
    floor = LEAST_GAIN * np.abs(values).max()
    for _ in range(MAX_SWEEPS):
        is_settled = True
        for p, q in combinations(range(n), 2):
            split, shared = (factors[p, p] - factors[q, q]) / 2, factors[p, q]
            cosine, sine = split @ split - shared @ shared, 2 * split @ shared
            if np.hypot(cosine, sine) - cosine > floor:
                angle, is_settled = np.arctan2(sine, cosine) / 4, False
                c, s = np.cos(angle), np.sin(angle)
                for x in (factors, factors.swapaxes(0, 1), rotation.T):
                    x[p], x[q] = c * x[p] + s * x[q], c * x[q] - s * x[p]
        if is_settled:
            break
    return rotation


def _order_by_atom(system: System, rotation: np.ndarray) -> np.ndarray:
    atoms = np.array([position for _, position in system.origin["atoms"]])
    dipoles = rotation.T @ system.origin["dipole_integrals"] @ rotation
    centres = BOHR * np.einsum("xpp->px", dipoles)
    nearest = cdist(centres, atoms).round(DISTANCE_DECIMALS).argmin(axis=1)
    used, homes = np.unique(nearest, return_inverse=True)
    places = np.argsort(_short_path(cdist(atoms[used], atoms[used])))
    return np.argsort(places[homes], kind="stable")


def _couplings(integrals: Integrals, rotation: np.ndarray) -> np.ndarray:
    """Repulsion plus hopping, which both fall with distance, on a scale of one."""
    n = len(rotation)
    densities = (rotation[:, None] * rotation).reshape(n * n, n)
    repulsion = densities.T @ integrals.two_body.reshape(n * n, -1) @ densities
    couplings = np.abs(repulsion) + np.abs(rotation.T @ integrals.one_body @ rotation)
    np.fill_diagonal(couplings, 0)
    return couplings / (couplings.max() or 1.0)


def _short_path(distances: np.ndarray) -> list[int]:
    """The shortest of the walks that always go on to the nearest site not yet seen."""
    distances = np.rint(distances * 10**DISTANCE_DECIMALS)

    def walk(start: int) -> list[int]:
        path, ahead = [start], distances.copy()
        while len(path) < len(distances):
            ahead[:, path[-1]] = np.inf
            path.append(int(ahead[path[-1]].argmin()))
        return path

    walks = map(walk, range(len(distances)))
    return min(walks, key=lambda path: distances[path[:-1], path[1:]].sum())
