"""A momentum or an irrep that a caller pins on a lattice, as a projector."""

from numbers import Integral
from typing import Any, NamedTuple

import netket as nk
import numpy as np
from netket.graph.lattice import InvalidSiteError

from netket_irl._netket_private import default_point_group
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian.spaces import fermions_of
from netket_irl.hamiltonian.system import System
from netket_irl.models import SpinorBackflow
from netket_irl.models.spinor.twin import SpinorTwin

# Of the largest coupling: a symmetry that changes one by more is none.
ASYMMETRY = 1e-9
# Of a step of the reciprocal lattice, so that a momentum may be typed to four digits.
OFF_GRID = 1e-3
# A projected state with less of its norm is rounding. So many configurations show it.
LEAST_NORM, N_TRIALS = 1e-3, 256


class LatticePin(NamedTuple):
    """`permutations` say where each element takes each site."""

    permutations: np.ndarray
    characters: np.ndarray
    words: str

    @classmethod
    def of(cls, system: System, momentum: Any, irrep: Any) -> "LatticePin | None":
        """Refuse a pin that the graph does not have, or the Hamiltonian not keep."""
        if momentum is None and irrep is None:
            return None
        graph, lattice = system.graph, system.lattice
        if lattice is None or not isinstance(graph, nk.graph.Lattice):
            raise UnsupportedError(
                "momentum and irrep need an operator of hopping and a repulsion, and "
                "as graph its nk.graph.Lattice. A molecule's irrep goes to Molecule."
            )
        k = np.zeros(graph.ndim) if momentum is None else _wave_vector(graph, momentum)
        words = [f"the momentum {in_words(k)}"] if np.any(graph.pbc) else []
        if irrep is None:
            group = graph.translation_group()
            characters = group.momentum_irrep(k) if len(group) > 1 else np.ones(1)
        else:
            group, characters = _irrep(graph, k, irrep)
            words.append(f"irrep {irrep}")
        is_used = abs(characters) > 1e-9
        maps, named = np.argsort(group.to_array())[is_used], " and ".join(words)
        for matrix in (*lattice.by_spin, lattice.repulsion):
            change = max(abs(matrix[np.ix_(g, g)] - matrix).max() for g in maps)
            if change > ASYMMETRY * abs(matrix).max():
                raise UnsupportedError(
                    f"The Hamiltonian lacks the graph's symmetry, so it does not keep "
                    f"{named}. Spread any twist evenly over the bonds, or do without."
                )
        return cls(maps, np.real_if_close(characters[is_used], 1e6), named)

    @property
    def is_complex(self) -> bool:
        """Whether only complex amplitudes can keep to it."""
        return np.iscomplexobj(self.characters)

    def projected(self, model: SpinorBackflow) -> SpinorBackflow:
        """The part of a model that keeps to it."""
        return model.projected(self.permutations, self.characters)

    def is_kept_by(self, model: Any) -> bool:
        """Whether a model was projected on this sector, however it was named."""
        if not isinstance(model, SpinorBackflow):
            return False
        if self.is_complex and not model.form.is_complex:
            return False
        ours, theirs = (_terms(x) for x in (self.projected(unprojected(model)), model))
        return ours.keys() == theirs.keys() and all(
            abs(ours[g] - theirs[g]) < 1e-6 for g in ours
        )

    @staticmethod
    def has_states(model: SpinorBackflow, variables: Any) -> bool:
        """Whether the projection has left anything of a model."""
        keys = np.random.default_rng(0).random((N_TRIALS, model.hilbert.size))
        numbers = fermions_of(model.hilbert)
        ranks = np.argsort(keys.reshape(N_TRIALS, len(numbers), -1))
        x = (ranks < np.array(numbers)[:, None]).reshape(N_TRIALS, -1)
        kept, whole = (
            SpinorTwin(each.form, variables["params"]).log_psi(x).real.max()
            for each in (model, unprojected(model))
        )
        return bool(kept - whole > np.log(LEAST_NORM))


def in_words(momentum: np.ndarray) -> str:
    """In units of pi."""
    return f"({', '.join(f'{round(x / np.pi, 4) + 0:g}' for x in momentum)}) pi"


def unprojected(model: SpinorBackflow) -> SpinorBackflow:
    """With the same parameters, and no images."""
    plain = {"images": np.arange(model.hilbert.size)[None], "characters": np.ones(1)}
    return SpinorBackflow.from_dict(model.hilbert, model.to_dict() | plain)


def _terms(model: SpinorBackflow) -> dict[tuple[int, ...], complex]:
    """Its projector, as each permutation's factor over the identity's."""
    images, places = np.unique(model.form.images, axis=0, return_inverse=True)
    factors = (places.ravel() == np.arange(len(images))[:, None]) @ np.asarray(
        model.form.characters
    )
    scale = factors[0] if abs(factors[0]) > 1e-9 else 1.0
    return {tuple(g): x / scale for g, x in zip(images, factors) if abs(x) > 1e-9}


def _wave_vector(graph: nk.graph.Lattice, momentum: Any) -> np.ndarray:
    given = np.atleast_1d(np.asarray(momentum, object))
    is_real = all(isinstance(x, Integral | float | np.floating) for x in given)
    if given.shape != (graph.ndim,) or not is_real:
        raise InputError(
            f"momentum must be {graph.ndim} Cartesian components, got {momentum!r}."
        )
    if not np.any(graph.pbc):
        raise InputError("An open lattice has no momentum. Leave momentum out.")
    periods = graph.basis_vectors * graph.extent[:, None] / (2 * np.pi)
    turns = periods @ given.astype(float)
    nearest = np.where(graph.pbc, np.nan_to_num(turns, posinf=0, neginf=0).round(), 0)
    k = np.linalg.solve(periods, nearest) + 0.0
    if not abs(turns - nearest).max() < OFF_GRID:
        raise InputError(
            f"This lattice has no momentum {momentum!r}. The nearest is "
            f"({', '.join(f'{x:.6g}' for x in k)})."
        )
    return k


def _irrep(graph: nk.graph.Lattice, k: np.ndarray, row: Any) -> tuple[Any, np.ndarray]:
    """The space group, and the characters of one irrep of the group that keeps `k`."""
    if default_point_group(graph) is None:
        raise InputError(
            "This graph has no point group. Give nk.graph.Lattice a point_group, or "
            "leave irrep out."
        )
    try:
        group = graph.space_group()
    except InvalidSiteError as error:
        raise InputError(
            "This graph's point group moves sites off the lattice, as a glide does at "
            "an open end. Give it one that keeps them, or leave irrep out."
        ) from error
    # NetKet's table of the space group needs a translation.
    is_open = len(group.translation_group()) == 1
    table = (
        group.little_group(k).character_table() if is_open else group.one_arm_irreps(k)
    )
    is_whole = isinstance(row, Integral) and not isinstance(row, bool)
    if not (is_whole and 0 <= row < len(table)):
        classes, rows = group.little_group_irreps_readable(k)
        raise InputError(
            f"irrep must be the number, from 0, of a row of characters, got {row!r}. "
            f"The classes are {', '.join(classes)}, and the rows\n{rows.round(3)}"
        )
    return group, table[row]
