"""The symmetry sectors on which a trained spinor backflow may be projected."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl.engines.lattice_pin import in_words
from netket_irl.models import SpinorBackflow
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.energy import fresh_samples
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.operators.permutations import moved

# They give a sector's weight to a few hundredths, and are cut into so many blocks.
N_SAMPLES, N_BLOCKS = 4096, 16
# A sector with less of the state is mostly noise. With more, nothing is left to remove.
LEAST_WEIGHT, MOST_WEIGHT = 0.05, 0.98
# So many are raced, since their order before training says little of that after it.
MOST_SECTORS = 3
TRANSLATIONS, POINT_GROUP = "the translations", "the point group"


class Projection(NamedTuple):
    """A projected model, and for the user what it is projected on."""

    model: SpinorBackflow
    words: str


def next_sectors(
    state: nk.vqs.MCState, operator: Any, sites: SiteCouplings, most_images: float
) -> list[Projection]:
    """The lowest few of the first cheap group that the state breaks.

    The sectors' energies all come from the state's own samples: with the ratios
    ``r_g = (U_g psi) / psi``, each is ``<E_loc* P> / <P>`` for ``P = sum chi_g* r_g``.
    """
    model, x, local = state.model, None, np.zeros(0)
    is_deep, n_images = bool(model.form.inner_reach), model.form.images.shape[0]
    for name, group in _groups(sites, is_deep):
        if not 1 < len(group) <= most_images / n_images:
            continue
        if x is None:
            length = -(-N_SAMPLES // state.sampler.n_chains)
            x = fresh_samples(state, length).reshape(-1, state.hilbert.size)[:N_SAMPLES]
            reader = RowReader(rows_of(operator), amplitudes_of(state))
            reader.allow_drawing(x)
            local = reader.local(x).energy
        table = _characters(group, model.form.is_complex)
        shares = (table.conj() * table[:, :1] / len(group)) @ _ratios(state, group, x)
        weights, energies = (
            part.real.reshape(len(table), N_BLOCKS, -1).mean(axis=2)
            for part in (shares, shares * (local - local.mean()).conj())
        )
        weight = weights.mean(axis=1)
        # Its images free a deep network of the symmetry, even if it has that already.
        is_freeing = is_deep and n_images == 1 and name == POINT_GROUP
        if not LEAST_WEIGHT < weight.max() < (np.inf if is_freeing else MOST_WEIGHT):
            continue
        with np.errstate(all="ignore"):
            energy = energies.mean(axis=1) / weight
            spread = (energies - energy[:, None] * weights).std(axis=1) / weight
        bounds = energy + spread / N_BLOCKS**0.5
        kinds: dict[bytes, np.ndarray] = {}
        # Most ground states are symmetric, so noise must not rule that sector out.
        bounds[np.isclose(table, 1).all(axis=1)] = -np.inf
        for row in np.argsort(bounds):
            if weight[row] > LEAST_WEIGHT:
                kinds.setdefault(_star(table[row], group, sites), table[row])
        # A tie in the race goes to the first.
        rows = sorted(list(kinds.values())[:MOST_SECTORS], key=_asymmetry)
        return [
            Projection(model.projected(group, row), _named(row, name, group, sites))
            for row in rows
        ]
    return []


def _asymmetry(characters: np.ndarray) -> tuple[bool, bool]:
    return not np.allclose(characters**2, 1), not np.allclose(characters, 1)


def _star(characters: np.ndarray, group: np.ndarray, sites: SiteCouplings) -> bytes:
    """Equal for sectors that the point group relates, which have the same levels."""
    places = {g.tobytes(): index for index, g in enumerate(group)}
    levels, images = np.round(100 * characters.real).astype(int), []
    for turn in _on_modes(sites.point_group, sites):
        moved = [places.get(g.tobytes()) for g in turn[group[:, np.argsort(turn)]]]
        if None not in moved:
            images.append(levels[np.array(moved)].tobytes())
    return min(images)


def _named(
    characters: np.ndarray, name: str, group: np.ndarray, sites: SiteCouplings
) -> str:
    graph = getattr(sites.source, "graph", None)
    if name == TRANSLATIONS and (k := _momentum(graph, group, characters)):
        is_pair = np.isrealobj(characters) and characters[0] > 1.1
        return f"the momentum {'+-' * bool(is_pair)}{k}"
    if np.allclose(characters, 1):
        return f"the symmetric sector of {name}"
    listed = ", ".join(f"{x + 0:g}" for x in np.round(characters, 2))
    return f"the sector of {name} with the characters ({listed})"


def _momentum(graph: Any, group: np.ndarray, characters: np.ndarray) -> str | None:
    """The graph's wave vector with these characters, or with their real parts."""
    if not isinstance(graph, nk.graph.Lattice):
        return None
    shifts = graph.translation_group()
    images = list(np.argsort(shifts.to_array())[:, 0])
    if set(group[:, 0]) != set(images):
        return None
    order = [images.index(site) for site in group[:, 0]]
    periods = graph.basis_vectors * graph.extent[:, None] / (2 * np.pi)
    turns = list(np.ndindex(*np.where(graph.pbc, graph.extent, 1)))
    vectors = np.linalg.solve(periods, np.transpose(turns)).T
    overlaps = [np.vdot(shifts.momentum_irrep(k)[order], characters) for k in vectors]
    return in_words(vectors[np.argmax(np.round(np.abs(overlaps), 6))])


def _on_modes(group: np.ndarray, sites: SiteCouplings) -> np.ndarray:
    exact, n = sites.exact(group), sites.n_sites
    return np.hstack([exact + n * spin for spin in range(len(sites.n_fermions))])


def _groups(sites: SiteCouplings, is_deep: bool) -> Iterator[tuple[str, np.ndarray]]:
    """As permutations of the modes, in the order of their gain for their cost."""
    numbers, turns = sites.n_fermions, _on_modes(sites.point_group, sites)
    shifts = TRANSLATIONS, _on_modes(sites.translations, sites)
    if is_deep:
        # Singlet pairs under a tied network keep the spin flip already.
        yield from ((POINT_GROUP, turns), shifts)
        return
    yield shifts
    if len(numbers) == 2 and numbers[0] == numbers[1] and not sites.spin_field.any():
        yield "the spin flip", sites.spin_flips
    yield POINT_GROUP, turns


def _characters(group: np.ndarray, is_complex: bool) -> np.ndarray:
    """``[irrep, element]``. A real model takes an irrep and its conjugate together."""
    elements = [nk.utils.group.Permutation(permutation_array=g) for g in group]
    table = nk.utils.group.PermutationGroup(elements, group.shape[1]).character_table()
    if is_complex:
        return table
    is_paired = abs(np.imag(table)).max(axis=1, keepdims=True) > 1e-6
    return np.real(table) * np.where(is_paired, 2**0.5, 1)


def _ratios(state: nk.vqs.MCState, group: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``[element, sample]``. The first element is the identity."""
    psi, logs = amplitudes_of(state), []
    for element in group:
        images, is_odd = moved(x, element)
        logs.append(psi.log_psi(images) + 1j * np.pi * is_odd)
    return np.exp(logs - logs[0])
