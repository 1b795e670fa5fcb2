"""A low unrestricted mean field of some integrals, in whatever orbitals.

It decides a model's spin parity, so stored weights need it to stay as it is.
"""

from dataclasses import dataclass

import numpy as np

from netket_irl.fock.integrals import Integrals

# Only a start is sought, so a rough solution will do: steps, and the fall in hartree.
MAX_ITERATIONS, TOLERANCE = 150, 1e-7
# Products that bring out the spin wave which grows fastest, and its size meanwhile.
N_AMPLIFICATIONS, SMALL_WAVE = 60, 0.05
# Random spin waves, which find what a symmetric start cannot leave.
N_RANDOM_STARTS = 3


@dataclass(frozen=True)
class UnrestrictedField:
    """A determinant's energy, and its ``[orbital, electron]`` for each spin."""

    energy: float
    orbitals: tuple[np.ndarray, ...]


def lowest_field(
    integrals: Integrals, n_electrons: tuple[int, int]
) -> UnrestrictedField:
    """The best of several descents, with the spins alike at first and set apart."""
    search = _Search(integrals, n_electrons)
    n, rng = integrals.n_orbitals, np.random.default_rng(0)
    filled = [np.diag(np.arange(n) < k).astype(float) for k in n_electrons]
    even = [np.eye(n) * k / n for k in n_electrons]
    found = [search.descend(np.array(start)) for start in (filled, even)]
    plain = _densities(min(found, key=lambda field: field.energy).orbitals)
    noise = rng.normal(size=(N_RANDOM_STARTS, n, n))
    waves = [*noise, search.amplified(plain, noise[0])]
    found += [search.descend(_polarised(plain, wave, n**0.5 / 2)) for wave in waves]
    lowest = min(field.energy for field in found)
    # Of equal ones the first, so that rounding does not choose.
    return next(field for field in found if field.energy < lowest + n * TOLERANCE)


def _densities(orbitals: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.array([part @ part.T for part in orbitals])


def _polarised(densities: np.ndarray, wave: np.ndarray, size: float) -> np.ndarray:
    wave = (wave + wave.T) * size / (np.linalg.norm(wave + wave.T) or 1.0)
    return densities + np.array([wave, -wave])


class _Search:
    def __init__(self, integrals: Integrals, n_electrons: tuple[int, int]) -> None:
        pairs = integrals.n_orbitals**2
        self._integrals, self._n_electrons = integrals, n_electrons
        self._direct = integrals.two_body.reshape(pairs, pairs)
        self._exchange = integrals.two_body.swapaxes(1, 2).reshape(pairs, pairs)

    def _fock(self, densities: np.ndarray) -> np.ndarray:
        flat = densities.reshape(2, -1)
        field = flat.sum(axis=0) @ self._direct - flat @ self._exchange
        return self._integrals.one_body + field.reshape(densities.shape)

    def _filled(self, fock: np.ndarray) -> tuple[np.ndarray, ...]:
        vectors = np.linalg.eigh(fock)[1]
        return tuple(part[:, :k] for part, k in zip(vectors, self._n_electrons))

    def amplified(self, densities: np.ndarray, wave: np.ndarray) -> np.ndarray:
        """The spin wave that the field feeds most. It has no walls between domains."""
        for _ in range(N_AMPLIFICATIONS):
            fock = self._fock(_polarised(densities, wave, SMALL_WAVE))
            change = _densities(self._filled(fock)) - densities
            wave = change[0] - change[1]
        return wave

    def descend(self, densities: np.ndarray) -> UnrestrictedField:
        """Roothaan's steps, each cut where the energy along it is least."""
        densities = _densities(self._filled(self._fock(densities)))
        fock, best = self._fock(densities), None
        for _ in range(MAX_ITERATIONS):
            orbitals = self._filled(fock)
            target = _densities(orbitals)
            target_fock = self._fock(target)
            energy = np.sum((self._integrals.one_body + target_fock) * target) / 2
            if best is None or energy < best.energy:
                best = UnrestrictedField(float(energy), orbitals)
            step, change = target - densities, target_fock - fock
            fall, curvature = -np.sum(fock * step), np.sum(change * step)
            if fall < TOLERANCE:
                break
            share = fall / max(curvature, fall)
            densities, fock = densities + share * step, fock + share * change
        assert best is not None
        return UnrestrictedField(best.energy + self._integrals.constant, best.orbitals)
