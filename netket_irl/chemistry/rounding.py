"""Orbitals with the molecule's symmetry, from a determinant that lacks it.

Hartree-Fock fills one of OH's two pi orbitals more than the other, and all orbitals
follow that shape. A core or a cut made of them would split the degenerate level.
"""

from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto, lib, scf

from netket_irl.chemistry import mean_field
from netket_irl.chemistry.active_space import Window, require_whole_sets
from netket_irl.chemistry.mean_field import Orbitals, filling_of, with_fixed_signs
from netket_irl.chemistry.whole_group import WholeGroup
from netket_irl.fock.symmetry import eigh_by_irrep

# In electrons. Coordinates typed with three decimals move far fewer out of an orbital.
BROKEN = 1e-3
# In electrons. An orbital this near to full or empty belongs to no open shell.
CLOSED = 0.05
# A space that loses less weight to the operations is symmetric to rounding.
INTACT = 1e-13
# Spaces whose orbitals all overlap by more are the same choice of orbitals.
SAME_SPACE = 0.9
# In radians. A cut's energy is of first order in the orbitals' error.
LAST_STEP = 1e-8
# In hartree. Orbital energies are a poor guide to the curvature between open shells.
LEAST_GAP = 0.3


def group_of(orbitals: Orbitals, potential: Any = 0.0) -> WholeGroup:
    """The operations that keep the mean field's Hamiltonian, over its orbitals."""
    solver = orbitals.mean_field
    if not (solver.mol.natm and isinstance(solver.mol, gto.Mole)):
        return WholeGroup()
    field = solver.get_hcore() + potential - scf.hf.get_hcore(solver.mol)
    return WholeGroup.of(solver.mol, orbitals.coefficients, np.asarray(field))


def is_broken(
    orbitals: Orbitals, group: WholeGroup, n_electrons: tuple[int, int]
) -> bool:
    """Whether the determinant lacks the symmetry. Orbitals set by hand never count."""
    filling = filling_of(n_electrons, len(orbitals.energies))
    return np.isfinite(orbitals.energies).all() and group.leaks(filling).max() > BROKEN


def rounded(
    orbitals: Orbitals, group: WholeGroup, n_electrons: tuple[int, int], potential: Any
) -> tuple[Orbitals, WholeGroup, np.ndarray]:
    """The averaged density's full, open and empty orbitals, and their occupations."""
    filling, solver = (
        filling_of(n_electrons, len(orbitals.energies)),
        orbitals.mean_field,
    )
    density, fock = (group.averaged(np.diag(x)) for x in (filling, orbitals.energies))
    values, turn, labels = eigh_by_irrep(-density, orbitals.irreps)
    classes = np.digitize(values, [CLOSED - 2, -CLOSED])
    # Any other method's orbitals are the user's choice, and are only averaged.
    if isinstance(solver, scf.hf.RHF) and not isinstance(solver, scf.hf.KohnShamDFT):
        start, own = turn.copy(), turn[:, classes == 1]
        _, fullest, _ = eigh_by_irrep(own.T * -filling @ own, labels[classes == 1])
        start[:, classes == 1] = own @ fullest
        with mean_field.repeatable_threads(solver.mol):
            found = _relaxed(orbitals, group, start, n_electrons, potential)
        if found:
            turn, fock = found[0] @ turn, found[1]
    for own in classes == 0, classes == 2:
        part = turn[:, own]
        _, canonical, labels[own] = eigh_by_irrep(part.T @ fock @ part, labels[own])
        turn[:, own] = part @ canonical
    symmetric = orbitals._replace(
        coefficients=orbitals.coefficients @ turn,
        energies=np.diag(turn.T @ fock @ turn),
        irreps=labels,
    )
    return symmetric, group.within(turn), -values


def _relaxed(
    orbitals: Orbitals,
    group: WholeGroup,
    start: np.ndarray,
    n_electrons: tuple[int, int],
    potential: Any,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The symmetric rotation that is best for the determinant, and its Fock matrix.

    It no longer matters then which of a level's components Hartree-Fock has found.
    """
    solver, columns = orbitals.mean_field, orbitals.coefficients
    spins = np.array([start[:, :count] @ start[:, :count].T for count in n_electrons])
    core, history = solver.get_hcore() + potential, lib.diis.DIIS(incore=True)
    filling = np.diag(start.T @ group.averaged(spins.sum(axis=0)) @ start)
    energies = np.diag(start.T @ group.averaged(np.diag(orbitals.energies)) @ start)
    moved = abs(filling[:, None] - filling)
    curvatures = np.maximum(abs(energies[:, None] - energies), LEAST_GAP) * moved
    is_free, curvatures = moved > CLOSED, np.maximum(curvatures, LEAST_GAP * CLOSED)
    is_allowed = np.equal.outer(orbitals.irreps, orbitals.irreps)
    angles = np.zeros_like(start)
    for _ in range(mean_field.MAX_CYCLES):
        turn = scipy.linalg.expm(angles)
        turned = columns @ turn
        coulomb, exchange = mean_field.coulomb_and_exchange(
            solver, turned @ spins @ turned.T
        )
        focks = turned.T @ (core + coulomb.sum(axis=0) - exchange) @ turned
        slope = group.averaged(np.sum(focks @ spins - spins @ focks, axis=0))
        step = start @ (start.T @ slope @ start / curvatures) @ start.T
        aim = start.T @ group.averaged(angles - step) @ start
        step = is_allowed * (start @ (is_free * aim) @ start.T) - angles
        if abs(step).max() < LAST_STEP:
            return turn, turn @ group.averaged(focks.mean(axis=0)) @ turn.T
        # Scaled, since PySCF's extrapolation drops errors below a fixed size.
        angles = history.update(angles + step, step / LAST_STEP)
    return None


def with_whole_sets(
    orbitals: Orbitals,
    window: Window,
    n_electrons: tuple[int, int],
    potential: Any = 0.0,
) -> Orbitals:
    """Orbitals whose core and active space are symmetric, or a refusal."""
    size = len(orbitals.energies)
    if window.n_active == size:
        return orbitals
    group, parts = group_of(orbitals, potential), window.parts(size)
    if not is_broken(orbitals, group, n_electrons) or group.leaks(parts).max() < INTACT:
        require_whole_sets(orbitals.energies, window, n_electrons, group)
        return orbitals
    symmetric, group, _ = rounded(orbitals, group, n_electrons, potential)
    require_whole_sets(symmetric.energies, window, n_electrons, group)
    return nearest(symmetric, orbitals, parts, n_electrons)


def nearest(
    new: Orbitals, old: Orbitals, parts: np.ndarray, n_electrons: tuple[int, int]
) -> Orbitals:
    """The `new` orbitals, turned within each of their `parts` towards the `old` ones.

    The first determinant is then nearly Hartree-Fock's, and parameters that were
    trained in the old orbitals still fit.
    """
    overlaps = new.coefficients.T @ old.mean_field.get_ovlp() @ old.coefficients
    overlaps *= np.equal.outer(new.irreps, old.irreps)
    occupations = np.rint(overlaps**2 @ filling_of(n_electrons, len(parts)))
    order = np.lexsort((-occupations, parts))
    columns = with_fixed_signs(new.coefficients[:, order])
    energies, labels = new.energies[order], new.irreps[order]
    for part in np.unique(parts):
        own = parts == part
        shared = overlaps[np.ix_(own, own)]
        if scipy.linalg.svdvals(shared).min() > SAME_SPACE:
            columns[:, own] = new.coefficients[:, own] @ scipy.linalg.polar(shared)[0]
            energies[own], labels[own] = old.energies[own], old.irreps[own]
    return new._replace(coefficients=columns, energies=energies, irreps=labels)
