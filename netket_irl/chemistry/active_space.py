"""Which orbitals are correlated, and the integrals that are left for them."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo

from netket_irl.arguments import whole_number
from netket_irl.chemistry.mean_field import (
    Orbitals,
    coulomb_and_exchange,
    filling_of,
    repeatable_threads,
)
from netket_irl.chemistry.whole_group import WholeGroup
from netket_irl.errors import InputError
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.system import symmetrised
from netket_irl.limits import require_orbitals

# In hartree. Converged orbitals of one shell agree within this.
DEGENERATE_GAP = 1e-6
# If the geometry is only nearly symmetric they agree within this, and are known by the
# weight that its operations move between them.
NEARLY_DEGENERATE, MIXED = 1e-2, 0.05
# Refilling orbitals by their energies settles, or starts to cycle, within a few rounds.
MAX_REFILLS = 10
# Energies that agree to this many decimals are ties, which the file's order decides.
TIE_DECIMALS = 9


class Window(NamedTuple):
    """A doubly occupied core, and after it the active orbitals."""

    n_core: int
    n_active: int

    @property
    def active(self) -> slice:
        """The active orbitals."""
        return slice(self.n_core, self.n_core + self.n_active)

    def parts(self, n_orbitals: int) -> np.ndarray:
        """For each orbital, 0 in the core, 1 if it is active, and 2 after that."""
        return np.digitize(np.arange(n_orbitals), [self.active.start, self.active.stop])


def choose_window(
    n_orbitals: int,
    n_electrons: tuple[int, int],
    frozen_core: int,
    active_space: tuple[int, int] | None,
) -> Window:
    """Check the user's choice, and the size of what it leaves."""
    n_core, pairs = whole_number("frozen_core", frozen_core), min(n_electrons)
    if not 0 <= n_core <= pairs or 2 * n_core == sum(n_electrons):
        raise InputError(
            f"frozen_core={n_core} is impossible with {n_electrons} electrons. Freeze "
            "only doubly occupied orbitals, and leave some electrons active."
        )
    n_active = n_orbitals - n_core
    if active_space is not None:
        if np.shape(active_space) != (2,):
            raise InputError(
                f"active_space must be (electrons, orbitals), got {active_space!r}."
            )
        electrons, n_active = (whole_number("active_space", x) for x in active_space)
        inactive, odd = divmod(sum(n_electrons) - electrons, 2)
        if odd or electrons < 1 or not n_core <= inactive <= pairs:
            raise InputError(
                f"{electrons} active electrons are impossible with {n_electrons} in "
                f"all and {n_core} frozen orbitals. The rest must fill whole orbitals."
            )
        n_core = inactive
        if not max(n_electrons) <= n_core + n_active <= n_orbitals:
            raise InputError(
                f"{electrons} active electrons need {max(n_electrons) - n_core} "
                f"to {n_orbitals - n_core} active orbitals here, got {n_active}."
            )
    require_orbitals(n_active)
    return Window(n_core, n_active)


def require_whole_sets(
    energies: np.ndarray,
    window: Window,
    n_electrons: tuple[int, int],
    group: WholeGroup | None = None,
) -> None:
    """A cut through degenerate orbitals makes the result depend on their rotation."""
    places, split = np.arange(len(energies)), []
    start, stop = window.active.start, window.active.stop
    for edge in {start, stop} - {0, len(energies)}:
        gaps = np.abs(energies - energies[edge])
        is_mixed = (group or WholeGroup()).leaks(places < edge) > MIXED
        own = places[(gaps < DEGENERATE_GAP) | is_mixed & (gaps < NEARLY_DEGENERATE)]
        if (own < edge).any():
            split += own.tolist()
    if split:
        start, stop = min(start, *split), max(stop, max(split) + 1)
        fix = f"active_space=({sum(n_electrons) - 2 * start}, {stop - start})"
        fix = f"frozen_core={start}" if window.active.stop == len(energies) else fix
        raise InputError(
            f"The active space splits the degenerate orbitals {sorted(set(split))}, so "
            "the energy would depend on their arbitrary rotation. Leave them out, or "
            f"take them all in with {fix}."
        )


def from_orbitals(
    orbitals: Orbitals, window: Window, potential: Any = 0.0, offset: float = 0.0
) -> Integrals:
    """Transform PySCF's integrals, with the core's field folded in.

    An environment may add a `potential` over the basis, and an `offset` in energy.
    """
    solver, mol = orbitals.mean_field, orbitals.mean_field.mol
    core = orbitals.coefficients[:, : window.n_core]
    active = np.ascontiguousarray(orbitals.coefficients[:, window.active])
    one_body = np.asarray(solver.get_hcore() + potential)
    constant = solver.energy_nuc() + offset
    # A model Hamiltonian has no atoms to compute its integrals from.
    stored = getattr(solver, "_eri", None)
    with repeatable_threads(mol):
        if window.n_core:
            density = 2 * core @ core.T
            coulomb, exchange = coulomb_and_exchange(solver, density)
            field = coulomb - exchange / 2
            constant += np.vdot(density, one_body + field / 2)
            one_body = one_body + field
        packed = ao2mo.full(mol if stored is None else stored, active)
    return symmetrised(active.T @ one_body @ active, packed, constant)


def from_integrals(
    integrals: Integrals, order: np.ndarray, window: Window
) -> Integrals:
    """The same, for integrals that are already in orbitals."""
    core, active = order[: window.n_core], order[window.active]
    h, g = integrals.one_body, integrals.two_body
    field = 2 * g[:, :, core, core].sum(axis=2) - g[:, core, core, :].sum(axis=1)
    constant = integrals.constant + (2 * h + field)[core, core].sum()
    one_body = (h + field)[np.ix_(active, active)]
    return symmetrised(one_body, g[np.ix_(*[active] * 4)], constant)


def aufbau_order(
    integrals: Integrals, n_electrons: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Orbitals by energy, and the energies, for a file that may list them by irrep."""
    h = np.diag(integrals.one_body)
    coulomb = np.einsum("ppqq->pq", integrals.two_body)
    repulsion = coulomb - np.einsum("pqqp->pq", integrals.two_body) / 2
    filling = filling_of(n_electrons, len(h))

    def settle(order: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        visited = []
        for _ in range(MAX_REFILLS):
            occupation = filling[np.argsort(order)]
            energies = h + repulsion @ occupation
            total = round(float(occupation @ (h + energies) / 2), TIE_DECIMALS)
            ranked = np.lexsort((energies.round(TIE_DECIMALS), -occupation))
            visited.append((total, ranked, energies[ranked]))
            order = np.argsort(energies, kind="stable")
        return min(visited, key=lambda entry: entry[0])

    starts = (np.arange(len(h)), np.argsort(h, kind="stable"))
    return min(map(settle, starts), key=lambda entry: entry[0])[1:]
