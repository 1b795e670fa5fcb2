"""PySCF's Hartree-Fock, CCSD(T) and FCI on the same integrals, for comparison.

Nothing that trains a network imports this module.
"""

from math import comb
from typing import Any

import numpy as np
import scipy.sparse.linalg
from pyscf import ao2mo, cc, fci, gto, lib, scf

from netket_irl.chemistry.active_space import aufbau_order
from netket_irl.chemistry.molecule import Molecule, system_of
from netket_irl.fock import angular_momentum, determinants, symmetry
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import LINEAR_PIN, System

METHODS = ("hf", "ccsd_t", "fci")
# Determinants. Beyond this the comparison would take longer than the run.
LARGEST_FCI = 2_000_000
# Lanczos cannot miss the lowest state, but needs several times Davidson's products.
LARGEST_LANCZOS = 100_000
# ARPACK needs more dimensions than it keeps vectors, so the smallest go dense.
LARGEST_DENSE, LANCZOS_VECTORS = 50, 40
# In hartree: at or below the ten decimals that a scan prints.
TOLERANCE, TIGHT_TOLERANCE = 1e-10, 1e-11
# Stretched bonds need several times PySCF's default iterations and subspace.
CCSD_CYCLES, DAVIDSON_CYCLES, DAVIDSON_VECTORS = 200, 300, 30
# In hartree above the lowest determinant: where other irreps are put, out of reach.
FORBIDDEN_LEVEL = 10
# In hartree: the start favours determinants within about this of the lowest.
START_WIDTH = 0.1
# In hartree: keeps the preconditioner finite where the diagonal meets the eigenvalue.
LEVEL_SHIFT = 0.05
# In hartree: lifts the nearest other angular momentum of an irrep by 16 times as much.
AXIAL_PENALTY = 0.1


def reference_energies(molecule: Molecule) -> dict[str, float | None]:
    """Total energies by method; ``None`` if unaffordable or unconverged."""
    if LINEAR_PIN in system_of(molecule).origin or not _has_real_orbitals(molecule):
        return {"hf": None, "ccsd_t": None, "fci": fci_energy(molecule)}
    solver = _mean_field(system_of(molecule))
    hartree_fock = float(solver.e_tot) if solver.converged else None
    return {
        "hf": hartree_fock,
        "ccsd_t": _coupled_cluster(solver) if solver.converged else None,
        "fci": fci_energy(molecule),
    }


def _has_real_orbitals(molecule: Molecule) -> bool:
    """Most of PySCF presumes (pq|rs) = (qp|rs), which a lattice's S.S breaks."""
    return np.array_equal(molecule.two_body, molecule.two_body.swapaxes(0, 1))


def _mean_field(system: System) -> Any:
    integrals, n = system.integrals, system.integrals.n_orbitals
    n_alpha, n_beta = sorted(system.n_electrons, reverse=True)
    mol = gto.M(verbose=0)
    mol.nelectron, mol.spin, mol.incore_anyway = (
        n_alpha + n_beta,
        n_alpha - n_beta,
        True,
    )
    mol.nao = n
    solver = (scf.hf.RHF if n_alpha == n_beta else scf.rohf.ROHF)(mol)
    solver.get_hcore = lambda *_: np.array(integrals.one_body)
    solver.get_ovlp = lambda *_: np.eye(n)
    solver.energy_nuc = lambda *_: integrals.constant
    solver._eri = ao2mo.restore(8, np.array(integrals.two_body), n)
    # A mean field's orbitals come occupied first, but a file's need not.
    has_orbitals = "orbitals" in system.origin
    order = (
        np.arange(n) if has_orbitals else aufbau_order(integrals, system.n_electrons)[0]
    )
    spins = np.array([np.diag(np.argsort(order) < k) for k in (n_alpha, n_beta)], float)
    if has_orbitals and "rotation" in system.origin:
        spins = system.origin["rotation"].T @ spins @ system.origin["rotation"]
    solver.set(chkfile=None, conv_tol=TIGHT_TOLERANCE)
    solver.kernel(spins.sum(axis=0) if n_alpha == n_beta else spins)
    return solver


def _coupled_cluster(solver: Any) -> float | None:
    n_alpha, n_beta = solver.mol.nelec
    if n_beta == 0 or n_alpha == solver.mol.nao:
        # PySCF's code needs an occupied and an empty orbital of each spin.
        return None
    try:
        amplitudes = cc.CCSD(solver).run(conv_tol=TOLERANCE, max_cycle=CCSD_CYCLES)
    except np.linalg.LinAlgError:
        return None
    if not amplitudes.converged:
        return None
    return float(amplitudes.e_tot + amplitudes.ccsd_t())


def fci_energy(molecule: Molecule) -> float | None:
    """The lowest level that the molecule's pins allow, from a random start.

    PySCF's own start can miss the lowest irrep or spin, so it is not relied on.
    """
    system, n, numbers = system_of(molecule), molecule.n_orbitals, molecule.n_electrons
    shape = tuple(comb(n, count) for count in numbers)
    size = shape[0] * shape[1]
    if size > LARGEST_FCI:
        return None
    h, g = np.array(molecule.one_body), np.array(molecule.two_body)
    strings = [fci.cistring.make_strings(range(n), count) for count in numbers]
    keys = determinants.from_strings(strings[0][:, None], strings[1], n).ravel()
    labels = system.orbital_irreps
    if system.irrep is None:
        labels = symmetry.obeyed(system.integrals, labels, symmetry.EXACT)
    irreps = Sector(n, numbers, True, labels).irreps_of(keys)
    diagonal = fci.direct_spin1.make_hdiag(h, g, n, numbers).ravel()
    is_usual = _has_real_orbitals(molecule)
    solver = fci.direct_spin1 if is_usual else fci.direct_nosym
    absorbed = solver.absorb_h1e(h, g, n, numbers, 0.5)
    links = tuple(
        fci.cistring.gen_linkstr_index(range(n), k, tril=is_usual) for k in numbers
    )
    allowed = np.ones(size) if system.irrep is None else 1.0 * (irreps == system.irrep)
    top = diagonal.min() + FORBIDDEN_LEVEL

    def off_spin(vector: np.ndarray) -> np.ndarray:
        wanted = (system.total_spin or 0) * ((system.total_spin or 0) + 2) / 4
        image = fci.spin_op.contract_ss(vector.reshape(shape), n, numbers)
        return image.ravel() - wanted * vector

    if pin := system.origin.get(LINEAR_PIN, {}):
        squared = angular_momentum.squared([pin["generator"]])
        tensors = squared.one_body, squared.two_body
        axial = fci.direct_nosym.absorb_h1e(*tensors, n, numbers, 0.5)

    def off_axial(vector: np.ndarray) -> np.ndarray:
        image = fci.direct_nosym.contract_2e(axial, vector.reshape(shape), n, numbers)
        return image.ravel() - pin["axial"] ** 2 * vector

    def product(vector: np.ndarray) -> np.ndarray:
        kept = allowed * vector.ravel()
        image = solver.contract_2e(absorbed, kept, n, numbers, links).ravel()
        if system.total_spin is not None:
            image = image + off_spin(off_spin(kept))
        if pin:
            image = image + AXIAL_PENALTY * off_axial(off_axial(kept))
        return allowed * image + top * (vector.ravel() - kept)

    start = np.random.default_rng(0).standard_normal(size)
    if size <= LARGEST_DENSE:
        lowest = np.linalg.eigvalsh([product(row) for row in np.eye(size)])[0]
    elif size <= LARGEST_LANCZOS:
        operator = scipy.sparse.linalg.LinearOperator(
            (size, size), product, dtype=float
        )
        lowest = scipy.sparse.linalg.eigsh(
            operator, 1, which="SA", v0=start, ncv=LANCZOS_VECTORS, tol=TOLERANCE
        )[0][0]
    else:
        # Davidson, from a start in which the low determinants of every irrep weigh in.
        start *= allowed / (1 + (diagonal - diagonal.min()) / START_WIDTH) ** 4
        converged, values, _ = lib.davidson1(
            lambda vectors: [product(vector) for vector in vectors],
            start / np.linalg.norm(start),
            lambda residual, value, _: (
                residual / (np.abs(diagonal - value) + LEVEL_SHIFT)
            ),
            tol=TIGHT_TOLERANCE,
            max_cycle=DAVIDSON_CYCLES,
            max_space=DAVIDSON_VECTORS,
            verbose=0,
        )
        if not converged[0]:
            return None
        lowest = values[0]
    return float(lowest + molecule.constant)
