"""A large basis cut to its fullest natural orbitals, by second-order theory.

The occupied orbitals stay as they are, and so does the determinant that they make.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo

from netket_irl.chemistry import mean_field
from netket_irl.chemistry.active_space import MIXED, Window
from netket_irl.chemistry.mean_field import Orbitals
from netket_irl.chemistry.second_order import BUFFER
from netket_irl.chemistry.whole_group import WholeGroup
from netket_irl.errors import UnsupportedError, warn
from netket_irl.fock.symmetry import eigh_by_irrep
from netket_irl.limits import require_memory

# Occupations that differ by less than this part belong to one degenerate set.
DEGENERATE = 1e-4


class _Space(NamedTuple):
    """Orbitals that diagonalise one spin's Fock matrix, as columns over the given."""

    energies: np.ndarray
    columns: np.ndarray


def natural_cut(
    orbitals: Orbitals,
    window: Window,
    n_electrons: tuple[int, int],
    group: WholeGroup,
    potential: Any = 0.0,
) -> tuple[Orbitals, Window, float]:
    """Natural orbitals, the window to keep, and MP2's energy of those after it.

    It has as many orbitals as `window`, or fewer. `n_electrons` has the core.
    """
    n_filled, size = max(n_electrons), len(orbitals.energies)
    with mean_field.repeatable_threads(orbitals.mean_field.mol):
        theory = _SecondOrder(orbitals, window.n_core, n_electrons, potential)
        whole, density = theory.within(np.eye(size))
        empty, labels = slice(n_filled, None), orbitals.irreps[n_filled:]
        values, columns, labels = eigh_by_irrep(-density[empty, empty], labels)
        spanned = group.within(np.eye(size)[:, empty] @ columns)
        count = without_splitting(-values, window.active.stop - n_filled, spanned)
        rotation, fock = np.eye(size), theory.fock.mean(axis=0)
        irreps = orbitals.irreps[:n_filled].tolist()
        for part in slice(count), slice(count, None):
            own = columns[:, part]
            _, turn, own_labels = eigh_by_irrep(
                own.T @ fock[empty, empty] @ own, labels[part]
            )
            rotation[empty, empty][:, part] = own @ turn
            irreps += own_labels.tolist()
        kept, _ = theory.within(rotation[:, : n_filled + count])
    cut = Window(window.n_core, n_filled + count - window.n_core)
    announced(window, cut.n_active)
    natural = orbitals._replace(
        coefficients=mean_field.with_fixed_signs(orbitals.coefficients @ rotation),
        energies=np.diag(rotation.T @ fock @ rotation),
        irreps=np.array(irreps),
    )
    return natural, cut, whole - kept


def announced(window: Window, n_kept: int) -> None:
    """Say so if fewer orbitals are kept than the window allows."""
    if n_kept < window.n_active:
        warn(
            f"natural_orbitals={window.n_active} would split a degenerate set, so "
            f"{n_kept} are kept."
        )


def without_splitting(occupations: np.ndarray, count: int, group: WholeGroup) -> int:
    """The most of the fullest orbitals, up to `count`, that make whole sets.

    The `group` over them shows the sets of a geometry that is only nearly symmetric.
    """
    places = np.arange(len(occupations))
    if count >= len(places):
        return len(places)
    while count and (
        occupations[count] > (1 - DEGENERATE) * occupations[count - 1] > 0
        or group.leaks(places < count).max() > MIXED
    ):
        count -= 1
    return count


class _SecondOrder:
    """MP2 on the first determinant. An open shell's has singles too, as in ROHF-MP2."""

    def __init__(
        self, orbitals: Orbitals, n_core: int, numbers: tuple[int, int], potential: Any
    ) -> None:
        solver, self._columns = orbitals.mean_field, orbitals.coefficients
        self._n_core, self._numbers = n_core, sorted(set(numbers))
        self._mol, self._stored = solver.mol, getattr(solver, "_eri", None)
        pairs = (max(numbers) - n_core) * (len(orbitals.energies) - min(numbers))
        require_memory(8 * pairs**2, "MP2", "Freeze the core, or use a smaller basis.")
        filled = [self._columns[:, :count] for count in self._numbers]
        densities = np.array([x @ x.T for x in filled])
        coulomb, exchange = mean_field.coulomb_and_exchange(solver, densities)
        field = solver.get_hcore() + potential + 2 * coulomb.mean(axis=0) - exchange
        self.fock = self._columns.T @ field @ self._columns

    def within(self, columns: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy in the span of `columns`, and the density that it adds there."""
        spins = [
            [_canonical(fock, x) for x in np.hsplit(columns, [self._n_core, count])[1:]]
            for fock, count in zip(self.fock, self._numbers)
        ]
        energy = 0.0
        densities = [np.zeros((len(empty.energies),) * 2) for _, empty in spins]
        for (filled, empty), fock, density in zip(spins, self.fock, densities):
            coupling = filled.columns.T @ fock @ empty.columns
            singles = coupling / _gaps(filled, empty)
            energy -= 2 / len(spins) * np.vdot(singles, coupling)
            density += 2 / len(spins) * singles.T @ singles
        for s, t in combinations_with_replacement(range(len(spins)), 2):
            for integrals, doubles in self._pairs(*spins[s], *spins[t]):
                if len(spins) == 1:
                    weighted = 2 * doubles - doubles.T
                else:
                    weighted = (doubles - doubles.T) / 2 if s == t else doubles
                energy -= np.vdot(weighted, integrals)
                densities[s] += np.tensordot(weighted, doubles, ([1, 2], [1, 2]))
                densities[t] += np.tensordot(weighted, doubles, ([0, 1], [0, 1]))
        turns = [empty.columns for _, empty in spins]
        return float(energy), np.sum([u @ x @ u.T for u, x in zip(turns, densities)], 0)

    def _pairs(self, *spaces: _Space) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each ``i``, ``(ia|jb)`` and that over its gap, indexed ``[a, j, b]``."""
        shape = [len(space.energies) for space in spaces]
        if not all(shape):
            return
        integrals = ao2mo.general(
            self._mol if self._stored is None else self._stored,
            [self._columns @ space.columns for space in spaces],
            compact=False,
            max_memory=BUFFER,
        )
        second = _gaps(*spaces[2:])
        for own, first in zip(integrals.reshape(shape), _gaps(*spaces[:2])):
            yield own, own / (first[:, None, None] + second)


def _canonical(fock: np.ndarray, columns: np.ndarray) -> _Space:
    energies, turn = np.linalg.eigh(columns.T @ fock @ columns)
    return _Space(energies, columns @ turn)


def _gaps(filled: _Space, empty: _Space) -> np.ndarray:
    gaps = empty.energies - filled.energies[:, None]
    if (gaps <= 0).any():
        raise UnsupportedError(
            "An empty orbital lies below a filled one, so MP2 cannot rank them. Choose "
            "the orbitals in PySCF, and pass a CASCI object to Molecule.from_pyscf."
        )
    return gaps
