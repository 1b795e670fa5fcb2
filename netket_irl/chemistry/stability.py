"""Leads Hartree-Fock from a saddle point down to a minimum with the same symmetry."""

from collections.abc import Iterator
from functools import cache
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import gto, lib, scf
from pyscf.soscf import newton_ah

from netket_irl.chemistry import mean_field
from netket_irl.chemistry.active_space import Window
from netket_irl.chemistry.mean_field import Orbitals
from netket_irl.errors import SCFError, warn

# In hartree. The flat turn of an open shell about an axis comes out within this.
LEAST_CURVATURE = 1e-4
# In hartree. Solutions that lie closer are the same one, or its mirror image.
LEAST_DESCENT = 1e-6
# Each descent ends on a lower solution, and few molecules have more than three.
MAX_DESCENTS = 8
# Up to this many angles, the whole Hessian costs less than a search for its lowest end.
DENSE_ANGLES = 40
# Flat modes could hide a falling one from a search for a single root.
N_MODES = 3
# Only a curvature's sign and a rough direction are needed.
MODE_TOLERANCE = 1e-5
# In hartree. Keeps the search's start and preconditioner finite where a gap closes.
LEAST_GAP = 0.05
# In radians. Tried along a falling mode, up to a full exchange of two orbitals.
TRIAL_ANGLES = np.pi / 2 * np.array([0.03, 0.1, 0.25, 0.5, 0.75, 1.0])
# A mode with less of its weight across the active space's edges hardly changes it.
CROSSING_WEIGHT = 0.2
# Refills draw on this many orbitals on each side of the open shells: a whole d shell.
FRONTIER = 5
# Each refill that is tried costs a Hartree-Fock run.
MAX_REFILLS = 8
# Saved networks of up to this many orbitals rely on getting the same ones again.
STORED_ORBITALS = 32
UNSTABLE = "The Hartree-Fock solution is unstable."


class FallingMode(NamedTuple):
    """An antisymmetric generator of unit angle, along which the energy falls."""

    generator: np.ndarray
    keeps_symmetry: bool


def stabilised(orbitals: Orbitals, window: Window, edges: Window) -> Orbitals:
    """The lowest solution with the point group that instabilities lead to.

    Stable orbitals come back untouched. So do those of a small basis that is all
    active, since no exact energy depends on them. No instability may be left that
    leads across the `edges`, within which the active orbitals will be chosen.
    """
    mol = orbitals.mean_field.mol
    if mol.nelectron == 1:
        return orbitals
    with mean_field.repeatable_threads(mol):
        if len(orbitals.energies) == window.n_active <= STORED_ORBITALS:
            if _falling_modes(orbitals, keep_symmetry=True):
                warn(
                    f"{UNSTABLE} With all orbitals active, that affects hf_energy but "
                    "no exact energy, so its orbitals are kept."
                )
            return orbitals
        for n_descents in range(MAX_DESCENTS):
            modes = _modes_that_matter(orbitals, window)
            if not modes:
                return orbitals
            starts: Iterator[np.ndarray] = (_downhill(orbitals, x) for x in modes)
            if n_descents:
                # The first guess filled the irreps wrongly, and so may its successor.
                starts = chain(starts, _refilled(orbitals))
            lower = next(filter(None, (_lower(orbitals, x) for x in starts)), None)
            if lower is None:
                break
            orbitals = lower
    if any(_crosses(mode, edges) for mode in _modes_that_matter(orbitals, window)):
        raise SCFError(
            f"{UNSTABLE} It falls by mixing active orbitals with others, and no lower "
            "one keeps the point group. Take those in with active_space or a smaller "
            "frozen_core, or pass your own orbitals to Molecule.from_pyscf."
        )
    warn(f"{UNSTABLE} That hardly changes the active space, so its orbitals are kept.")
    return orbitals


def _modes_that_matter(orbitals: Orbitals, window: Window) -> list[FallingMode]:
    """Those that keep the symmetry, and then those that change the active space."""
    modes = _falling_modes(orbitals, keep_symmetry=False)
    if not modes or not orbitals.irreps.any():
        return modes
    crossing = [mode for mode in modes if _crosses(mode, window)]
    return _falling_modes(orbitals, keep_symmetry=True) + crossing


def _crosses(mode: FallingMode, window: Window) -> bool:
    parts = window.parts(len(mode.generator))
    return np.sum(mode.generator[parts[:, None] < parts] ** 2) > CROSSING_WEIGHT


def _filling(orbitals: Orbitals) -> np.ndarray:
    return mean_field.filling_of(orbitals.mean_field.mol.nelec, len(orbitals.energies))


def _falling_modes(orbitals: Orbitals, keep_symmetry: bool) -> list[FallingMode]:
    solver, filling = orbitals.mean_field, _filling(orbitals)
    angles = scf.hf.uniq_var_indices(filling)
    free = angles & np.equal.outer(orbitals.irreps, orbitals.irreps)
    free = free if keep_symmetry else angles
    if not free.any():
        return []
    hessian = newton_ah.gen_g_hop_rohf if solver.mol.spin else newton_ah.gen_g_hop_rhf
    chosen = free[angles]

    @cache
    def hessian_of(field: Any) -> tuple[Any, np.ndarray]:
        _, apply, diagonal = hessian(
            field, orbitals.coefficients, filling, with_symmetry=False
        )

        def product(vector: np.ndarray) -> np.ndarray:
            full = np.zeros(len(chosen))
            full[chosen] = vector
            return apply(full)[chosen]

        return product, diagonal[chosen]

    # Integrals that are too many to store would be computed again for each product.
    # Fitted ones then do the search, and the true ones judge what it finds.
    searched = scf.RHF(solver.mol).density_fit() if solver._eri is None else solver
    modes = []
    for curvature, vector in zip(*_lowest_pairs(*hessian_of(searched))):
        if curvature < 0 and searched is not solver:
            curvature = vector @ hessian_of(solver)[0](vector)
        if curvature < -LEAST_CURVATURE:
            generator = np.zeros(free.shape)
            generator[free] = vector
            modes.append(FallingMode(generator - generator.T, keep_symmetry))
    return modes


def _lowest_pairs(product: Any, diagonal: np.ndarray) -> tuple[Any, Any]:
    if len(diagonal) <= DENSE_ANGLES:
        values, vectors = np.linalg.eigh([product(x) for x in np.eye(len(diagonal))])
        return values[:N_MODES], vectors.T[:N_MODES]
    gaps = np.maximum(diagonal - diagonal.min(), LEAST_GAP)
    # Random, so that no symmetry hides a mode, and heavy on the softest angles.
    starts = np.random.default_rng(0).normal(size=(N_MODES, len(gaps))) / gaps**2
    return lib.davidson(
        product,
        list(np.linalg.qr(starts.T)[0].T),
        lambda residual, value, _: residual / np.maximum(diagonal - value, LEAST_GAP),
        tol=MODE_TOLERANCE,
        nroots=N_MODES,
        verbose=0,
    )


def _energy(orbitals: Orbitals, columns: np.ndarray) -> float:
    """A determinant's energy, rounded so that mirror images tie."""
    solver = orbitals.mean_field
    density = solver.make_rdm1(columns, _filling(orbitals))
    return round(solver.energy_tot(density) / LEAST_DESCENT) * LEAST_DESCENT


def _downhill(orbitals: Orbitals, mode: FallingMode) -> np.ndarray:
    """The orbitals that a mode leads to."""
    turned = (
        orbitals.coefficients @ scipy.linalg.expm(sign * angle * mode.generator)
        for angle in TRIAL_ANGLES
        for sign in (1, -1)
    )
    columns = min(turned, key=lambda x: _energy(orbitals, x))
    if mode.keeps_symmetry or orbitals.symmetric is None:
        return columns
    # The way to another filling of the irreps leads through broken symmetry.
    return _minimised(orbitals, None, columns).mo_coeff


def _refilled(orbitals: Orbitals) -> Iterator[np.ndarray]:
    """The lowest determinants in which two frontier orbitals have changed places."""
    filling, labels = _filling(orbitals), orbitals.irreps
    last, first = orbitals.mean_field.mol.nelec
    frontier = range(max(first - FRONTIER, 0), min(last + FRONTIER, len(filling)))
    trials = []
    for p, q in combinations(frontier, 2):
        if filling[p] != filling[q] and labels[p] != labels[q]:
            order = np.arange(len(filling))
            order[[p, q]] = q, p
            trials.append((_energy(orbitals, orbitals.coefficients[:, order]), order))
    # One of each energy, since the others are its images.
    for _, order in sorted(dict(trials).items())[:MAX_REFILLS]:
        yield orbitals.coefficients[:, order]


def _lower(orbitals: Orbitals, start: np.ndarray) -> Orbitals | None:
    """The solution with the point group that is nearest a start, if it is lower."""
    solver, symmetric = orbitals.mean_field, orbitals.symmetric
    if symmetric is None:
        found = _minimised(orbitals, None, start)
    else:
        found = _minimised(orbitals, symmetric, _nearest_pure(orbitals, start))
        if not solver.mol.symmetry:  # The group holds only nearly.
            found = _minimised(orbitals, None, np.asarray(found.mo_coeff))
    if found.converged and found.e_tot < solver.e_tot - LEAST_DESCENT:
        return mean_field.ordered_orbitals(found, symmetric)
    return None


def _nearest_pure(orbitals: Orbitals, columns: np.ndarray) -> np.ndarray:
    """The natural orbitals of a determinant within each irrep, fullest first."""
    overlaps = orbitals.coefficients.T @ orbitals.mean_field.get_ovlp() @ columns
    density, labels = overlaps * _filling(orbitals) @ overlaps.T, orbitals.irreps
    rotation, occupations = np.zeros_like(density), np.zeros(len(labels))
    for label in np.unique(labels):
        own = np.ix_(labels == label, labels == label)
        occupations[labels == label], rotation[own] = np.linalg.eigh(density[own])
    order = np.argsort(-occupations, kind="stable")
    pure = orbitals.coefficients @ rotation[:, order]
    return lib.tag_array(pure, orbsym=labels[order])


def _minimised(
    orbitals: Orbitals, symmetric: gto.Mole | None, start: np.ndarray
) -> Any:
    """Second-order steps. Plain ones refill by energy, and so can climb back."""
    earlier = orbitals.mean_field
    mol = symmetric or earlier.mol.copy().build(False, False, symmetry=False)
    solver = scf.RHF(mol).set(conv_tol=mean_field.RESCUE_TOLERANCE, chkfile=None)
    solver._eri = earlier._eri
    solver = solver.newton()
    solver.kernel(start, _filling(orbitals))
    # PySCF may reorder a solution's orbitals along with their filling.
    order = np.argsort(-solver.mo_occ, kind="stable")
    for name in ("mo_coeff", "mo_energy", "mo_occ"):
        setattr(solver, name, np.asarray(getattr(solver, name))[..., order])
    return solver.undo_soscf()
