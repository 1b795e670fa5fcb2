"""Permutations of the modes, on configurations and as symmetries of an operator."""

import numpy as np

from netket_irl.montecarlo.rows import RowSource

# Of a row's sum: couplings that were typed alike to seven digits are equal.
ASYMMETRY = 1e-6


def moved(x: np.ndarray, element: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whence ``U_g psi`` takes its amplitudes on `x`, and 1 where fermions negate."""
    inverse = np.argsort(element)
    crossings = np.triu(inverse[:, None] > inverse, 1).astype(np.float32)
    return x[:, element], (x @ crossings * x).sum(axis=1) % 2


def commutes(
    source: RowSource, x: np.ndarray, element: np.ndarray, is_fermionic: bool
) -> bool:
    """Whether ``H U f = U H f`` on these rows, for a wave ``f`` of random phases."""
    turns = np.random.default_rng(0).uniform(0, 2 * np.pi, x.shape[1])

    def logs(y: np.ndarray) -> np.ndarray:
        images, is_odd = moved(y, element)
        return 1j * (images @ turns + np.pi * is_odd * is_fermionic)

    own, image = source.rows(x), source.rows(x[:, element])
    before = own.local_energies(logs(own.configurations[:]))
    after = image.local_energies(1j * (image.configurations[:] @ turns))
    sizes = np.bincount(own.row, abs(own.element), len(x))
    return bool(abs(before - after).max() <= ASYMMETRY * sizes.max())
