"""Extended, strongly correlated systems: the backflow beside its peers.

    python examples/benchmarks/extended.py [backflow] [peers] [coverage]

Each case runs in its own process and is cached, so a stopped run goes on. The peers
need block2, from the ``benchmarks`` extra.
"""

import os
import tempfile
import time
import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from measure import Cache, exact_energy, machine, peak_gigabytes, run_parts, table
from pyscf import ao2mo, cc, gto, scf

import netket_irl as irl
from netket_irl.errors import IRLWarning


class Case(NamedTuple):
    """A grid of hydrogen atoms, or with no spacing the periodic Hubbard model."""

    shape: tuple[int, int]
    bohr: float | None
    accuracy: float
    max_time: float
    bond_dimension: int
    exact: float | None


# The chains' energies are block2's DMRG at a bond dimension of 200 (120 at 3.0 bohr),
# where half of it agrees to 1e-6. The Hubbard model's is by exact diagonalisation, from
# VarBench (Wu et al., Science 386, 296 (2024), Apache-2.0). The sheet takes DMRG's.
CASES = {
    "H14, 1.8 bohr": Case((14, 1), 1.8, 5e-4, 180, 50, -7.5843908),
    "H20, 1.8 bohr": Case((20, 1), 1.8, 1.6e-3, 300, 50, -10.8258789),
    "H20, 3.0 bohr": Case((20, 1), 3.0, 1.6e-3, 300, 50, -9.9532293),
    "H30, 1.8 bohr": Case((30, 1), 1.8, 5e-3, 1800, 50, -16.2296891),
    "Hubbard 4 x 4": Case((4, 4), None, 1e-2, 180, 500, -17.51036669487866),
    "H 4 x 4, 3.0 bohr": Case((4, 4), 3.0, 1.6e-3, 240, 400, None),
}
HUBBARD_U, HUBBARD_ELECTRONS = 8.0, 10
LIST_SECONDS = 60
N_RUNS, SHORT_RUN = 40, 20


def mean_field(case: Case) -> Any:
    """PySCF's restricted Hartree-Fock object, not yet run."""
    sites = np.array(list(np.ndindex(*case.shape)))
    if case.bohr:
        atoms = [("H", (*(case.bohr * site), 0)) for site in sites]
        return scf.RHF(gto.M(atom=atoms, basis="sto-6g", unit="bohr", verbose=0))
    n, apart = len(sites), abs(sites[:, None] - sites)
    hopping = -1.0 * (np.minimum(apart, case.shape - apart).sum(axis=2) == 1)
    repulsion = np.zeros((n,) * 4)
    np.fill_diagonal(repulsion, HUBBARD_U)
    field = scf.RHF(gto.M(verbose=0).set(nelectron=HUBBARD_ELECTRONS))
    field.mol.incore_anyway = True
    field.get_hcore, field.get_ovlp = lambda *_: hopping, lambda *_: np.eye(n)
    field._eri = ao2mo.restore(8, repulsion, n)
    return field


def molecule_of(case: Case) -> irl.Molecule:
    field = mean_field(case)
    if case.bohr:
        return irl.Molecule(field.mol.atom, "sto-6g", unit="bohr")
    return irl.Molecule.from_integrals(field.get_hcore(), field._eri, HUBBARD_ELECTRONS)


def solved(case: Case, model: str | None, max_time: float) -> dict[str, Any]:
    # The tables show how far each run is from the exact energy.
    warnings.filterwarnings("ignore", category=IRLWarning)
    start = time.perf_counter()
    result = irl.solve(
        molecule_of(case), model=model, accuracy=case.accuracy, max_time=max_time
    )
    return {
        "model": result.model,
        "energy": result.energy,
        "error": result.energy_error,
        "seconds": time.perf_counter() - start,
        "gigabytes": peak_gigabytes(),
        "s2": [result.s2, result.s2_error],
        "steps": result.driver.step_count,
        "n_parameters": result.state.n_parameters,
        "ritz_value": result.driver.report.get("ritz_value"),
        "machine": machine(),
    }


def coupled_cluster(case: Case) -> dict[str, Any]:
    start = time.perf_counter()
    solver = cc.CCSD(mean_field(case).run()).run(max_cycle=100)
    return {
        "energy": float(solver.e_tot + solver.ccsd_t()),
        "converged": bool(solver.converged),
        "seconds": time.perf_counter() - start,
    }


def dmrg(case: Case) -> dict[str, Any]:
    """Spin-adapted, on the sites or their Lowdin orbitals, row by row."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    start, field = time.perf_counter(), mean_field(case)
    values, vectors = np.linalg.eigh(field.get_ovlp())
    orbitals, n = vectors / values**0.5 @ vectors.T, len(values)
    repulsion = field.mol.intor("int2e", aosym="s8") if case.bohr else field._eri
    with tempfile.TemporaryDirectory() as folder:
        driver = DMRGDriver(
            scratch=folder, symm_type=SymmetryTypes.SU2, stack_mem=2**31
        )
        driver.initialize_system(n_sites=n, n_elec=field.mol.nelectron, spin=0)
        operator = driver.get_qc_mpo(
            h1e=orbitals @ field.get_hcore() @ orbitals,
            g2e=ao2mo.restore(1, ao2mo.full(repulsion, orbitals), n),
            ecore=field.energy_nuc(),
            iprint=0,
        )
        most = case.bond_dimension
        sizes = [max(most // 4, 25)] * 4 + [most // 2] * 2 + [most] * 4
        state = driver.get_random_mps("state", bond_dim=sizes[0])
        driver.dmrg(
            operator,
            state,
            n_sweeps=len(sizes),
            bond_dims=sizes,
            noises=[1e-4] * 4 + [1e-5] * 4 + [0] * 2,
            thrds=[1e-7] * len(sizes),
            tol=1e-6,
        )
        energy = driver.expectation(state, operator, state)
    return {"energy": float(energy), "seconds": time.perf_counter() - start}


def cold_runs(cache: Cache, name: str) -> dict[str, dict[str, Any]]:
    """By engine: the pilot's choice, then the backflow. Nothing is compiled before."""
    case, runs = CASES[name], {}
    for key, model in ((name, None), (f"{name}, backflow", "backflow")):
        if "backflow" in runs:
            break
        with tempfile.TemporaryDirectory() as folder:
            cold = {"NUMBA_CACHE_DIR": folder, "JAX_ENABLE_COMPILATION_CACHE": "false"}
            with mock.patch.dict(os.environ, cold):
                found = cache.get(key, solved, case, model, case.max_time)
        runs[found["model"]] = found
    return runs


def above(cache: Cache, name: str, found: dict[str, Any]) -> str:
    """In thousandths of the unit of energy."""
    case = CASES[name]
    level = case.exact or cache.get(f"{name}, DMRG", dmrg, case)["energy"]
    text = f"{1e3 * (found['energy'] - level):.2f}"
    return text + (f" ± {1e3 * found['error']:.2f}" if found.get("error") else "")


def backflow(cache: Cache) -> str:
    lines = []
    for name, case in CASES.items():
        asked = [f"{1e3 * case.accuracy:g}", case.max_time]
        for engine, found in cold_runs(cache, name).items():
            got = [above(cache, name, found), f"{found['seconds']:.0f}", found["steps"]]
            spin = "{:.3f} ± {:.3f}".format(*found["s2"])
            size = [found["n_parameters"], f"{found['gigabytes']:.1f}"]
            lines.append([name, *asked, engine, *got, spin, *size])
    header = ["system", "accuracy", "max_time", "engine", "error", "s", "steps"]
    return table([*header, "S²", "parameters", "GB"], lines)


def peers(cache: Cache) -> str:
    lines = []
    for name, case in CASES.items():
        ours = cold_runs(cache, name)
        listed = ours.get("arnn") or cache.get(
            f"{name}, list", solved, case, "arnn", LIST_SECONDS
        )
        runs = [
            ours["backflow"],
            cache.get(f"{name}, CCSD(T)", coupled_cluster, case),
            listed | {"energy": listed["ritz_value"], "error": 0},
            listed,
            cache.get(f"{name}, DMRG", dmrg, case),
        ]
        cells = [
            f"{above(cache, name, x)} ({x['seconds']:.0f} s)"
            + ("" if x.get("converged", True) else ", unconverged")
            for x in runs
        ]
        lines.append([name, *cells, case.bond_dimension])
    header = ["system", "backflow", "CCSD(T)", "selected set", "its ARNN", "DMRG"]
    return table([*header, "bond dimension"], lines)


def deviations() -> dict[str, list[float]]:
    """For short runs on H8: each estimate less the exact sum, over its error bar."""
    molecule = molecule_of(Case((8, 1), 1.8, 0, 0, 0, None)).with_orbitals("local")
    found: dict[str, list[float]] = {"Result.energy": [], "a step's Energy": []}
    for seed in range(N_RUNS):
        result = irl.solve(molecule, model="backflow", steps=SHORT_RUN, seed=seed)
        exact = exact_energy(result.molecule, result.state)
        found["Result.energy"].append((result.energy - exact) / result.energy_error)
        result.driver.run(1, show_progress=False)
        logged = result.driver.energy
        deviation = (logged.mean.real - exact) / logged.error_of_mean
        found["a step's Energy"].append(float(deviation))
    return found


def coverage(cache: Cache) -> str:
    lines: list[list[Any]] = [
        [name, *(sum(abs(np.array(z)) < k) for k in (1, 2, 3))]
        + [f"{np.mean(z):+.2f}", f"{np.std(z):.2f}"]
        for name, z in cache.get("coverage", deviations).items()
    ]
    normal = [f"{N_RUNS * share:.1f}" for share in (0.6827, 0.9545, 0.9973)]
    lines.append(["a normal law", *normal, f"0 ± {N_RUNS**-0.5:.2f}", 1])
    header = ["estimate", "within 1 error bar", "within 2", "within 3"]
    return table([*header, "mean deviation", "spread"], lines)


if __name__ == "__main__":
    parts = {"backflow": backflow, "peers": peers, "coverage": coverage}
    run_parts("extended", parts, __doc__)
