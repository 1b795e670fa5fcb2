"""Densities from which a descent may reach an ordered field."""

from collections.abc import Iterator

import numpy as np

from netket_irl.mean_fields.descent import Relaxation
from netket_irl.mean_fields.field import (
    LatticeField,
    MeanField,
    off_diagonal,
)

# The lowest wave is staggered, and each next one has more walls or other ones.
N_WAVES = 6


def _evenest(shell: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The wave of a level whose size varies least: a plane wave, not a mixture."""
    weights = rng.normal(size=(shell.shape[1], 8))
    for _ in range(40 if shell.shape[1] > 1 else 1):
        weights = shell.T @ np.tanh(2 * shell @ weights * len(shell) ** 0.5)
        weights /= np.linalg.norm(weights, axis=0)
    waves = shell @ weights
    return waves[:, np.argmin(np.round((waves**4).sum(axis=0), 9))]


def _signs(wave: np.ndarray, node: float = 1e-9) -> np.ndarray:
    """With zeros at the nodes, where rounding would choose."""
    return np.sign(wave) * (np.abs(wave) > node * np.abs(wave).max())


def _walls_on_sites(wave: np.ndarray, shell: np.ndarray) -> np.ndarray:
    """The signs of a plane wave, once it is moved so that a node falls on a site."""
    # Its quarter-period shift is the wave of its level that avoids it most.
    shifted = shell @ np.linalg.eigh(shell.T * wave**2 @ shell)[1][:, 0]
    site = np.argmax(np.round(wave**2 + shifted**2, 9))
    return _signs(wave * shifted[site] - shifted * wave[site], 0.1)


def _patterns(
    field: MeanField, coupling: np.ndarray, n_waves: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Signs ``s`` that make ``s @ coupling @ s`` low, each in its own way."""

    def cost(signs: np.ndarray) -> float:
        return round(signs @ coupling @ signs / (np.abs(coupling).max() or 1.0), 6)

    shells = field.waves(coupling)
    waves = [_evenest(shell, rng) for shell in shells]
    plain = [_signs(wave) for wave in waves]
    # On a frustrated lattice the best signs need not be those of a low wave.
    chosen = plain[:n_waves] + sorted(plain[n_waves:], key=cost)[:1]
    chosen += [
        _walls_on_sites(wave, shell)
        for wave, shell in zip(waves[:n_waves], shells)
        if shell.shape[1] > 1
    ]
    # With many centres, or disorder, each wave covers only a part of the orbitals.
    low = np.array(waves[:N_WAVES]).T
    mixed = np.where(low @ rng.normal(size=(low.shape[1], 32)) > 0, 1.0, -1.0)
    for p in np.tile(np.arange(len(coupling)), 4):
        mixed[p] = np.where(coupling[p] @ mixed > 0, -1.0, 1.0)
    chosen.append(min(mixed.T, key=cost))
    # Two domains, which a few holes favour under a very strong repulsion.
    chosen += plain[-2:-1]
    distinct = {tuple(x * x[np.flatnonzero(x)[0]]): x for x in chosen if x.any()}
    return list(distinct.values())


def spin_guesses(
    field: MeanField, n_fermions: tuple[int, ...], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Form the moments in a field of high spin, then turn some of them over."""
    lattice = isinstance(field, LatticeField)
    if len(n_fermions) == 1 or (lattice and np.diag(field.direct).max() <= 0):
        return
    total, excess = sum(n_fermions), n_fermions[0] - n_fermions[1]
    most, fewest = min(total, field.n), (total + 1) // 2
    # Not all of a molecule's orbitals are magnetic, and how many are is not known.
    raised = {(most - fewest) // part for part in ((1,) if lattice else (1, 2, 4))}
    for majority in sorted({fewest + x for x in raised if x} | {most}, reverse=True):
        numbers = majority, total - majority
        even = np.array([np.eye(field.n) * k / field.n for k in numbers])
        high = Relaxation(field, numbers, even).advance(0 if lattice else 30).best
        paired, unpaired = high.densities[1], high.densities[0] - high.densities[1]
        moments = np.diag(unpaired).real
        if lattice:
            # An open shell's uneven moments would mix the waves of the lattice.
            coupling = field.superexchange(field.one_body)
        else:
            coupling = field.superexchange(high.response.mean(axis=0))
            coupling *= np.outer(moments, moments)
        n_waves = N_WAVES if majority == most else 2
        for signs in _patterns(field, coupling, n_waves, rng):
            signs = -signs if excess * (signs @ moments) < 0 else signs
            sides = np.sqrt([(1 + signs) / 2, (1 - signs) / 2])
            guess = np.array([paired + unpaired * np.outer(x, x) for x in sides])
            # Along any outer field.
            yield guess[::-1] if (guess * field.splitting).real.sum() > 0 else guess


def charge_guesses(
    field: MeanField, symmetric: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Waves of charge, which the repulsion between sites and the hopping arrange."""
    if field.attracts(len(symmetric)):
        hops = field.superexchange(field.one_body) + field.exchange
        coupling = off_diagonal(field.direct) + hops
        for signs in _patterns(field, coupling, N_WAVES // 2, rng):
            # The two signs differ where the sites do, or away from half filling.
            yield from (symmetric + np.diag(x) / 2 for x in (signs, -signs))


def shaken(densities: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    """With noise on the bonds, and of this size on the sites."""
    n = densities.shape[-1]
    noise = rng.normal(size=densities.shape)
    noise *= np.where(np.eye(n), 1, n**-0.5) * size / 2
    return densities + noise + noise.swapaxes(1, 2)
