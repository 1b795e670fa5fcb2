"""Anthracene's pi space against block2: the triplet's gap, and the entanglement.

    python examples/benchmarks/anthracene.py [gap] [entanglement]

The carbons form regular hexagons, in 6-31G. Both sides get the same 14 local orbitals.
"""

import tempfile
import time
from functools import cache
from typing import Any

import numpy as np
from measure import Cache, run_parts, table
from pyscf import gto, mcscf, scf

import netket_irl as irl

# In angstrom.
CARBON_BOND, HYDROGEN_BOND = 1.40, 1.09
BOND_DIMENSION, GAP_SECONDS, ENTANGLEMENT_SECONDS = 300, 600, 120


def atoms() -> list[tuple[str, np.ndarray]]:
    angles = np.pi / 6 + np.pi / 3 * np.arange(6)
    corners = np.c_[np.cos(angles), np.sin(angles), np.zeros(6)]
    rings = [corners + [ring * 3**0.5, 0, 0] for ring in (-1, 0, 1)]
    carbons = np.unique(np.round(np.concatenate(rings), 8) + 0.0, axis=0)
    found = [("C", CARBON_BOND * x) for x in carbons]
    for x in carbons:
        bonds = x - carbons[np.isclose(np.linalg.norm(carbons - x, axis=1), 1)]
        if len(bonds) == 2:
            found.append(("H", CARBON_BOND * x + HYDROGEN_BOND * bonds.sum(axis=0)))
    return found


@cache
def pi_space() -> irl.Molecule:
    mol = gto.M(atom=atoms(), basis="6-31g", verbose=0)
    field = scf.RHF(mol).run(conv_tol=1e-11)
    is_pi = abs(field.mo_coeff[mol.search_ao_label("pz")]).sum(axis=0) > 0.1
    active = mcscf.CASCI(field, 14, 14)
    active.mo_coeff = active.sort_mo(np.flatnonzero(is_pi)[:14], base=0)
    return irl.Molecule.from_pyscf(active)


def dmrg() -> dict[str, Any]:
    """The lowest state with no spin along z and with one unit; the first's analysis."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    local, found = pi_space().with_orbitals("local"), {}
    for name, spin in (("triplet", 2), ("singlet", 0)):
        with tempfile.TemporaryDirectory() as folder:
            driver = DMRGDriver(scratch=folder, symm_type=SymmetryTypes.SZ)
            driver.initialize_system(n_sites=14, n_elec=14, spin=spin)
            given = np.array(local.one_body), np.array(local.two_body), local.constant
            operator = driver.get_qc_mpo(*given, iprint=0)
            state = driver.get_random_mps(name, 100)
            sweeps = [100] * 4 + [BOND_DIMENSION] * 2 + [2 * BOND_DIMENSION] * 2
            noises = [1e-4] * 4 + [1e-5] * 3 + [0]
            options = {"bond_dims": sweeps, "noises": noises, "thrds": [1e-8] * 8}
            found[name] = float(driver.dmrg(operator, state, n_sweeps=8, **options))
            if spin:
                continue
            alpha, mixed, beta = driver.get_2pdm(state)
            counts = np.diag(sum(driver.get_1pdm(state)))
            # Twice that along z is the part across it, in a singlet.
            along = np.einsum("pqqp->pq", alpha + beta) + np.diag(counts)
            along -= np.einsum("pqqp->pq", mixed) + np.einsum("pqqp->qp", mixed)
            found |= {
                "orbital_entropies": driver.get_orbital_entropies(state).tolist(),
                # block2 gives half of the usual definition.
                "mutual_information": (
                    2 * driver.get_orbital_interaction_matrix(state)
                ).tolist(),
                "spin_correlations": (3 / 4 * along).tolist(),
            }
    return found


def two_states() -> dict[str, Any]:
    molecule, start = pi_space(), time.perf_counter()
    found = irl.solve_states(molecule, 2, model="backflow", max_time=GAP_SECONDS)
    rows = [[x.energy, x.energy_error, x.s2, x.model_reason] for x in found]
    return {"states": rows, "seconds": time.perf_counter() - start}


def gap(cache: Cache) -> str:
    ours, peer = cache.get("states", two_states), cache.get("dmrg", dmrg)
    rows = [
        [name, f"{energy:.5f} ± {error:.5f}", f"{peer[name]:.5f}", f"{s2:.2f}"]
        for name, (energy, error, s2, _) in zip(("singlet", "triplet"), ours["states"])
    ]
    return table(["state", "backflow", "block2", "<S^2>"], rows)


def analysed(model: str) -> dict[str, Any]:
    local = pi_space().with_orbitals("local")
    result = irl.solve(local, model=model, max_time=ENTANGLEMENT_SECONDS)
    names = "orbital_entropies", "mutual_information", "spin_correlations"
    return {
        name: [getattr(result, x)(raw=True).tolist() for x in (name, f"{name}_error")]
        for name in names
    }


def entanglement(cache: Cache) -> str:
    rows, peer = [], cache.get("dmrg", dmrg)
    for model in ("arnn", "backflow"):
        for name, (values, errors) in cache.get(model, analysed, model).items():
            misses, errors = abs(np.subtract(values, peer[name])), np.array(errors)
            ratios = misses[errors > 0] / errors[errors > 0]
            figures = (
                misses.max(),
                errors.max(),
                np.mean(ratios**2) ** 0.5,
                ratios.max(),
            )
            rows.append([model, name, *(f"{x:.2g}" for x in figures)])
    header = ["engine", "of", "largest miss", "largest error", "rms miss/error", "most"]
    return table(header, rows)


if __name__ == "__main__":
    run_parts("anthracene", {"gap": gap, "entanglement": entanglement}, __doc__)
