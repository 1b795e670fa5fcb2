"""Whether the stated errors of an ARNN's properties hold FCI's values.

    python examples/benchmarks/density_doubt.py

Each entry is the largest true error over the stated one, so it should be below 1.
"""

from itertools import combinations
from typing import Any

import numpy as np
from measure import Cache, run_parts, table
from pyscf import fci
from scipy.special import entr

import netket_irl as irl
from netket_irl.properties.pair_density import VectorPairs

CHAIN = "; ".join(f"H 0 0 {1.5 * k}" for k in range(12))
CASES = {
    "H2O, 6-31G": ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "6-31g", 0, (8, 12)),
    "N2": ("N 0 0 0; N 0 0 1.1", "6-31g", 0, (10, 12)),
    "N2, stretched": ("N 0 0 0; N 0 0 1.9", "6-31g", 0, (10, 11)),
    "CH2, triplet": ("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", "cc-pvdz", 2, (6, 16)),
    "LiF, stretched": ("Li 0 0 0; F 0 0 3.0", "6-31g", 0, (8, 12)),
    "H12": (CHAIN, "sto-6g", 0, (12, 12)),
}
ACCURACIES, ROUNDING = (3e-3, 3e-4), 1e-8
NAMES = "rdm1", "rdm2", "spin_correlations", "orbital_entropies", "mutual_information"


def entropy(matrix: np.ndarray) -> float:
    return entr(np.linalg.eigvalsh(matrix).clip(0)).sum()


def by_fci(molecule: irl.Molecule) -> tuple[float, list[np.ndarray]]:
    n, numbers = molecule.n_orbitals, molecule.n_electrons
    solver = fci.addons.fix_spin_(fci.direct_spin1.FCI()).set(max_cycle=500)
    tensors = np.array(molecule.one_body), np.array(molecule.two_body)
    energy, array = solver.kernel(*tensors, n, numbers, ecore=molecule.constant)
    one, two = solver.make_rdm12(array, n, numbers)
    spins = 0.75 * np.diag(np.diag(one)) - np.einsum("ppqq->pq", two) / 4
    spins -= np.einsum("pqqp->pq", two) / 2
    strings = (fci.cistring.make_strings(range(n), k).astype("u8") for k in numbers)
    pairs, single, double = VectorPairs(array, *strings, n), np.zeros(n), np.eye(n)
    for p, q in combinations(range(n), 2):
        density = pairs.density(*np.eye(n)[[p, q]]).reshape(16, 16)
        chances = np.diag(density).reshape([2] * 4).clip(0)
        single[[p, q]] = [entr(chances.sum(x)).sum() for x in ((0, 2), (1, 3))]
        double[p, q] = double[q, p] = entropy(density)
    mutual = (single[:, None] + single - double) * (1 - np.eye(n))
    return energy, [one, two, spins, single, mutual]


def ratios(name: str) -> list[list[float]]:
    geometry, basis, spin, space = CASES[name]
    molecule = irl.Molecule(geometry, basis, spin=spin, active_space=space)
    (energy, exact), rows = by_fci(molecule), []
    for accuracy in ACCURACIES:
        found = irl.solve(molecule, model="arnn", accuracy=accuracy)
        if not 0 < found.energy - energy < accuracy:
            raise AssertionError(f"the two states of {name} differ")
        rows.append([accuracy, float(found.rdm1_error().max())])
        for key, values in zip(NAMES, exact):
            stated = getattr(found, f"{key}_error")() + ROUNDING
            rows[-1].append(float(np.max(abs(getattr(found, key)() - values) / stated)))
    return rows


def held(cache: Cache) -> str:
    rows: list[Any] = [
        [name, *(f"{x:.2g}" for x in row)]
        for name in CASES
        for row in cache.get(name, ratios, name, isolated=False)
    ]
    return table(["molecule", "accuracy", "stated for rdm1", *NAMES], rows)


if __name__ == "__main__":
    run_parts("density_doubt", {"held": held}, __doc__)
