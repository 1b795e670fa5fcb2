"""Chooses the symmetry sector on which a trained spinor backflow is projected."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl.models import SpinorBackflow
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.drawing import Drawing
from netket_irl.montecarlo.energy import fresh_samples
from netket_irl.montecarlo.rows import rows_of

# They give a sector's weight to a few hundredths, and are cut into so many blocks.
N_SAMPLES, N_BLOCKS = 4096, 16
# A sector with less of the state is mostly noise. With more, nothing is left to remove.
LEAST_WEIGHT, MOST_WEIGHT = 0.02, 0.98


class Projection(NamedTuple):
    """A projected model, and for the user what it is projected on."""

    model: SpinorBackflow
    words: str


def next_projection(
    state: nk.vqs.MCState, operator: Any, sites: SiteCouplings, most_images: float
) -> Projection | None:
    """On the lowest sector of the first group that the state breaks, if it is cheap.

    The sectors' energies all come from the state's own samples: with the ratios
    ``r_g = (U_g psi) / psi``, each is ``<E_loc* P> / <P>`` for ``P = sum chi_g* r_g``.
    """
    model, x, local = state.model, None, np.zeros(0)
    for name, group in _groups(sites):
        if not 1 < len(group) <= most_images / len(np.asarray(model.form.characters)):
            continue
        if x is None:
            length = -(-N_SAMPLES // state.sampler.n_chains)
            x = fresh_samples(state, length).reshape(-1, state.hilbert.size)[:N_SAMPLES]
            local = _local_energies(state, operator, x)
        table = _characters(group, model.form.is_complex)
        shares = (table.conj() * table[:, :1] / len(group)) @ _ratios(state, group, x)
        weights, energies = (
            part.real.reshape(len(table), N_BLOCKS, -1).mean(axis=2)
            for part in (shares, shares * (local - local.mean()).conj())
        )
        weight = weights.mean(axis=1)
        if not LEAST_WEIGHT < weight.max() < MOST_WEIGHT:
            continue
        with np.errstate(all="ignore"):
            energy = energies.mean(axis=1) / weight
            spread = (energies - energy[:, None] * weights).std(axis=1) / weight
        bounds = energy + spread / N_BLOCKS**0.5
        best = int(np.argmin(np.where(weight > LEAST_WEIGHT, bounds, np.inf)))
        kind = "symmetric" if np.allclose(table[best], 1) else "lowest"
        words = f"the {kind} sector of {name}"
        return Projection(model.projected(group, table[best]), words)
    return None


def _groups(sites: SiteCouplings) -> Iterator[tuple[str, np.ndarray]]:
    """As permutations of the modes, in the order of their gain for their cost."""
    n, numbers = sites.n_sites, sites.n_fermions

    def on_modes(group: np.ndarray) -> np.ndarray:
        exact = sites.exact(group)
        return np.hstack([exact + n * spin for spin in range(len(numbers))])

    yield "the translations", on_modes(sites.translations)
    if len(numbers) == 2 and numbers[0] == numbers[1]:
        yield "the spin flip", (np.arange(2 * n) + np.array([[0], [n]])) % (2 * n)
    yield "the point group", on_modes(sites.point_group)


def _characters(group: np.ndarray, is_complex: bool) -> np.ndarray:
    """``[irrep, element]``. A real model takes an irrep and its conjugate together."""
    elements = [nk.utils.group.Permutation(permutation_array=g) for g in group]
    table = nk.utils.group.PermutationGroup(elements, group.shape[1]).character_table()
    if is_complex:
        return table
    is_paired = abs(np.imag(table)).max(axis=1, keepdims=True) > 1e-6
    return np.real(table) * np.where(is_paired, 2**0.5, 1)


def _local_energies(state: nk.vqs.MCState, operator: Any, x: np.ndarray) -> np.ndarray:
    source, psi, parts = rows_of(operator), amplitudes_of(state), []
    drawing = Drawing().started(source, x)
    for part in np.array_split(x, N_BLOCKS):
        links = drawing.rows(source, part, np.ones(len(part), int))
        parts.append(links.local_energies(links.evaluated(psi)))
    return np.concatenate(parts)


def _ratios(state: nk.vqs.MCState, group: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``[element, sample]``. The first element is the identity."""
    psi, logs = amplitudes_of(state), []
    for inverse in np.argsort(group):
        crossings = np.triu(inverse[:, None] > inverse, 1).astype(np.float32)
        passed = (x @ crossings * x).sum(axis=1)
        logs.append(psi.log_psi(x[:, np.argsort(inverse)]) + 1j * np.pi * (passed % 2))
    return np.exp(logs - logs[0])
