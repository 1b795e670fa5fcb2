"""Ways down to a self-consistent field, with the spins apart or alike."""

import numpy as np

from netket_irl.mean_fields.field import (
    DEGENERATE,
    Filling,
    LatticeField,
    MeanField,
    occupations,
    spectra,
)

MAX_STEPS = 150


def _best_share(
    densities: np.ndarray, fock: np.ndarray, target: np.ndarray, response: np.ndarray
) -> tuple[float, float]:
    """The slope down to the target, and how far along the energy is least."""
    step = target - densities
    fall, curvature = -np.vdot(step, fock).real, np.vdot(step, response - fock).real
    return fall, fall / curvature if curvature > fall > 0 else 1.0


class Relaxation:
    """Optimally damped steps from a guess. ``best`` is the lowest determinant met."""

    def __init__(
        self, field: MeanField, n_fermions: tuple[int, ...], guess: np.ndarray
    ) -> None:
        self._field, self._n_fermions = field, n_fermions
        self.best = field.fill(field.fock(guess), n_fermions)
        self._densities, self._fock = self.best.densities, self.best.response
        self._converged = False

    def advance(self, n_steps: int) -> "Relaxation":
        """Go on, for at most so many steps."""
        for _ in range(0 if self._converged else n_steps):
            new = self._field.fill(self._fock, self._n_fermions)
            if new.energy < self.best.energy + self._field.tolerance:
                self.best = new
            fall, share = _best_share(
                self._densities, self._fock, new.densities, new.response
            )
            if fall < self._field.tolerance:
                self._converged = True
                break
            self._densities = (1 - share) * self._densities + share * new.densities
            self._fock = (1 - share) * self._fock + share * new.response
        return self


def symmetric_densities(field: MeanField, n_fermions: tuple[int, ...]) -> np.ndarray:
    """Those of the field without order, which fills an open shell evenly."""

    def evenly_filled(fock: np.ndarray) -> np.ndarray:
        (levels,), (vectors,) = spectra(fock.mean(axis=0, keepdims=True))
        shell = np.append(0, np.cumsum(np.diff(levels) > DEGENERATE * field.scale))
        sizes, filled = np.bincount(shell), np.arange(field.n)
        shares = [(np.bincount(shell, filled < k) / sizes)[shell] for k in n_fermions]
        return np.array([(vectors * x) @ vectors.conj().T for x in shares])

    even = np.array([np.eye(field.n) * k / field.n for k in n_fermions])
    densities = bare = evenly_filled(field.fock(even))
    fock = field.fock(densities)
    for _ in range(MAX_STEPS):
        target = evenly_filled(fock)
        response = field.fock(target)
        fall, share = _best_share(densities, fock, target, response)
        if fall < field.tolerance:
            break
        densities = (1 - share) * densities + share * target
        fock = (1 - share) * fock + share * response
    # Where no symmetry forbids it, as at an edge, an attraction orders the charges.
    grown = occupations(densities).std(axis=1) - occupations(bare).std(axis=1)
    lattice = isinstance(field, LatticeField) and field.attracts(len(n_fermions))
    return bare if lattice and grown.max() > 0.1 else densities


def _common_field(filling: Filling) -> np.ndarray:
    """Roothaan's one field for both spins, whose open orbitals hold the majority."""
    first, last = filling.response[0], filling.response[-1]
    alpha, beta = filling.densities[0], filling.densities[-1]
    mixing = (alpha - beta) @ (first - last) @ (np.eye(len(alpha)) - alpha - beta)
    return (first + last + mixing + mixing.conj().T) / 2


def restricted_filling(
    field: MeanField,
    n_fermions: tuple[int, ...],
    symmetric: np.ndarray,
    rng: np.random.Generator,
) -> Filling:
    """A determinant with one set of orbitals, next to the symmetric densities.

    Damping would mix an open shell's determinants, so the levels are shifted instead.
    """

    def filled(fock: np.ndarray) -> Filling:
        return field.fill(np.array([fock] * len(n_fermions)), n_fermions)

    fock = field.fock(symmetric)
    # Any lower, and an attraction would be ordering the charges.
    ordering = isinstance(field, LatticeField) and field.attracts(len(n_fermions))
    floor = field.energy(symmetric, fock) + field.tolerance if ordering else -np.inf
    # The seed chooses within an open shell, and not the rounding.
    noise = rng.normal(size=fock[0].shape) * DEGENERATE * field.scale / field.n
    best, shift = filled(fock.mean(axis=0) + noise + noise.T), field.scale / 4
    for _ in range(MAX_STEPS):
        if best.energy < floor:
            break
        new = filled(_common_field(best) - shift * best.densities.mean(axis=0))
        if abs(new.energy - best.energy) < field.tolerance:
            break
        best, shift = (
            (new, 0.8 * shift) if new.energy < best.energy else (best, 3 * shift)
        )
    return best
