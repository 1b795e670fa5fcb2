"""Asking for an accuracy in real basis sets, beside PyCI, CCSD(T) and PySCF's CASSCF.

    python examples/benchmarks/accuracy.py [goals] [race] [scaling] [triple] [casscf]

Each case runs in its own process and is cached, so a stopped run goes on. The race
needs the ``benchmarks`` extra.
"""

import time
import tracemalloc
from typing import Any

import numpy as np
from measure import (
    CC_PVDZ,
    CHEMICAL_ACCURACY,
    Cache,
    in_cc_pvdz,
    peak_gigabytes,
    run_parts,
    table,
)
from pyscf import cc, gto, mcscf

import netket_irl as irl
from netket_irl.fitted_ci.objective import Objective
from netket_irl.fitted_ci.routed.fit import fit
from netket_irl.fitted_ci.routed.shape import EnergyShares, reading_for
from netket_irl.fitted_ci.setup import space_for
from netket_irl.fock.threads import n_threads
from netket_irl.selected_ci.space import Space

GOALS = {
    "H2O at Re": 5e-4,
    "H2O at 2 Re": 5e-4,
    "C2": 1.6e-3,
    "N2 at 2.118 bohr": 1.6e-3,
    "N2 at 4.2 bohr": 3e-3,
}
RACES = ("H2O at Re", "N2 at 2.118 bohr")
# PyCI is stopped after the round in which it passes this many times our time.
PATIENCE = 3
# Its threshold starts here and falls by this factor a round.
FIRST_THRESHOLD, THRESHOLD_FACTOR = 4e-3, 0.5
RESIDUAL = 1e-4


def solved(name: str, accuracy: float, basis: str = "cc-pvdz") -> dict[str, Any]:
    """One call with default settings. The time runs from the geometry on."""
    solve, entry = irl.solve, CC_PVDZ[name]
    start = time.perf_counter()
    molecule = irl.Molecule(entry["atoms"], basis, unit=entry["unit"])
    result = solve(molecule, accuracy=accuracy)
    names = ("energy", "energy_error", "fci_estimate", "fci_estimate_error")
    found = {key: getattr(result, key) for key in (*names, "accuracy_met")}
    found |= {"seconds": time.perf_counter() - start, "gigabytes": peak_gigabytes()}
    return found | result._readout().details() | {"size": result.state.n_parameters}


def coupled_cluster(name: str, basis: str = "cc-pvdz") -> dict[str, Any]:
    start, entry = time.perf_counter(), CC_PVDZ[name]
    mol = gto.M(atom=entry["atoms"], basis=basis, unit=entry["unit"], symmetry=True)
    solver = cc.CCSD(mol.RHF().run(verbose=0)).run(max_cycle=200, verbose=0)
    energy = float(solver.e_tot + solver.ccsd_t())
    seconds = time.perf_counter() - start
    return {"energy": energy, "converged": bool(solver.converged), "seconds": seconds}


def natural_space(name: str) -> Space:
    molecule = in_cc_pvdz(name).with_orbitals("natural")
    sector = molecule._system.problem.lowest_states(1)[0].sector
    return space_for(molecule.hamiltonian, sector, None, [])


def set_alone(name: str) -> dict[str, Any]:
    """Our selected set, doubled until its Ritz value is chemically accurate."""
    start, space = time.perf_counter(), natural_space(name)
    solution, size = space.rough(), 10_000
    while solution.ritz_value > CC_PVDZ[name]["fci"] + CHEMICAL_ACCURACY:
        solution, size = space.grow(solution, size, RESIDUAL, lambda _: None), 2 * size
    seconds = time.perf_counter() - start
    return {"energy": solution.ritz_value, "seconds": seconds, "size": size // 2}


def heat_bath(name: str, cap: float) -> dict[str, Any]:
    """PyCI in our natural orbitals, which suit it best and are not on its clock."""
    import pyci

    molecule = in_cc_pvdz(name).with_orbitals("natural")
    pyci.set_num_threads(n_threads())
    start = time.perf_counter()
    physicists = np.ascontiguousarray(molecule.two_body.transpose(0, 2, 1, 3))
    operator = pyci.hamiltonian(
        molecule.constant, np.array(molecule.one_body), physicists
    )
    wavefunction = pyci.fullci_wfn(molecule.n_orbitals, *molecule.n_electrons)
    wavefunction.add_hartreefock_det()
    matrix, vector = pyci.sparse_op(operator, wavefunction), np.ones(1)
    energy, threshold, missed = np.inf, FIRST_THRESHOLD, {}
    while energy > CC_PVDZ[name]["fci"] + CHEMICAL_ACCURACY:
        if time.perf_counter() - start > cap:
            break
        missed = {"energy": energy, "seconds": time.perf_counter() - start}
        missed["size"] = len(vector)
        added = pyci.add_hci(operator, wavefunction, vector, eps=threshold)
        matrix.update(operator, wavefunction)
        values, vectors = matrix.solve(n=1, c0=np.pad(vector, (0, added)), tol=1e-6)
        energy, vector = float(values[0]), vectors[0]
        threshold *= THRESHOLD_FACTOR
    seconds = time.perf_counter() - start
    return {"energy": energy, "seconds": seconds, "size": len(vector), "before": missed}


def fit_cost(size: int) -> dict[str, Any]:
    """Routing and fitting alone, on water with two states for each parameter."""
    space = natural_space("H2O at Re")
    solution = space.grow(space.rough(), 2 * size, RESIDUAL, lambda _: None)
    reading = reading_for(space.sector, solution.state, None)

    def fitted(budget: int) -> int:
        target = Objective(reading, solution).target
        shares = EnergyShares(target)
        layout, floor = shares.layout(shares.floor_for_size(budget), budget)
        return len(fit(layout, target, floor, [0], lambda _: None)[0].flat)

    fitted(1000)  # loads the kernels
    start, count = time.perf_counter(), fitted(size)
    seconds = time.perf_counter() - start
    tracemalloc.start()  # in a run of its own, since it slows Python down
    fitted(size)
    peak = tracemalloc.get_traced_memory()[1]
    return {"size": count, "seconds": seconds, "megabytes": peak / 1e6}


def casscf_energy(accuracy: float | None) -> dict[str, Any]:
    """Twelve electrons of O2 in 14 orbitals, with our solver or with PySCF's."""
    mol = gto.M(atom="O 0 0 0; O 0 0 1.21", basis="6-31g", spin=2, symmetry="D2h")
    mol.verbose = 0
    start, solver = time.perf_counter(), mcscf.CASSCF(mol.ROHF().run(), 14, 12)
    if accuracy:
        solver.fcisolver = irl.PySCFSolver(mol, accuracy=accuracy)
    solver.run(conv_tol=1e-6)
    seconds, is_done = time.perf_counter() - start, bool(solver.converged)
    return {"energy": float(solver.e_tot), "converged": is_done, "seconds": seconds}


def above(found: dict[str, Any], level: float, key: str = "energy") -> str:
    """In mHa, with any error bar."""
    text, error = f"{1e3 * (found[key] - level):.3f}", found.get(f"{key}_error")
    text += f" ± {1e3 * error:.3f}" if error else ""
    return text + ("" if found.get("converged", True) else " (unconverged)")


def goals(cache: Cache) -> str:
    rows = []
    for name, accuracy in GOALS.items():
        ours, level = (
            cache.get(f"{name} {accuracy}", solved, name, accuracy),
            CC_PVDZ[name]["fci"],
        )
        theirs = cache.get(f"{name} CCSD(T)", coupled_cluster, name, isolated=False)
        errors = [
            above(ours, level, x) for x in ("energy", "fci_estimate", "ritz_value")
        ]
        sizes = [
            ours["size"],
            ours["set_size"],
            f"{ours['seconds']:.0f}",
            f"{ours['gigabytes']:.1f}",
        ]
        peer = f"{above(theirs, level)} in {theirs['seconds']:.1f} s"
        rows.append([name, f"{1e3 * accuracy:g}", *errors, *sizes, peer])
    header = ["mHa above FCI", "asked", "network", "estimate", "Ritz value"]
    return table([*header, "parameters", "set", "s", "GB", "CCSD(T)"], rows)


def race(cache: Cache) -> str:
    rows = []
    for name in RACES:
        ours = cache.get(f"{name} {CHEMICAL_ACCURACY}", solved, name, CHEMICAL_ACCURACY)
        cap = PATIENCE * ours["seconds"]
        theirs = cache.get(f"{name} PyCI", heat_bath, name, cap)
        runs = {
            "network": ours,
            "PyCI's heat-bath CI": theirs,
            "its round before": theirs["before"],
            "our set alone (Ritz value)": cache.get(f"{name} set", set_alone, name),
            "CCSD(T)": cache.get(f"{name} CCSD(T)", coupled_cluster, name),
        }
        for method, found in runs.items():
            times = (
                f"{found['seconds']:.1f}",
                f"{found['seconds'] / ours['seconds']:.2f}",
            )
            error = above(found, CC_PVDZ[name]["fci"])
            rows.append([name, method, error, found.get("size", ""), *times])
    return table(["molecule", "method", "mHa above FCI", "size", "s", "ratio"], rows)


def scaling(cache: Cache) -> str:
    runs = [cache.get(f"fit {size}", fit_cost, size) for size in (30_000, 300_000)]
    keys = ("size", "seconds", "megabytes")
    rows = [[run["size"], *(f"{run[key]:.1f}" for key in keys[1:])] for run in runs]
    rows.append([f"× {runs[1][key] / runs[0][key]:.1f}" for key in keys])
    return table(["parameters", "s", "MB"], rows)


def triple(cache: Cache) -> str:
    name, accuracy = "H2O at Re", 5e-3
    ours = cache.get("cc-pVTZ", solved, name, accuracy, "cc-pvtz")
    level = cache.get("cc-pVTZ CCSD(T)", coupled_cluster, name, "cc-pvtz")["energy"]
    errors = [above(ours, level, x) for x in ("energy", "fci_estimate")]
    cost = [ours["size"], f"{ours['seconds']:.0f}", f"{ours['gigabytes']:.1f}"]
    header = [
        "mHa above CCSD(T)",
        "asked",
        "network",
        "estimate",
        "parameters",
        "s",
        "GB",
    ]
    return table(header, [["H2O, cc-pVTZ", f"{1e3 * accuracy:g}", *errors, *cost]])


def casscf(cache: Cache) -> str:
    runs = {
        "PySCF's": cache.get("CASSCF PySCF", casscf_energy, None),
        "`PySCFSolver(accuracy=5e-6)`": cache.get("CASSCF", casscf_energy, 5e-6),
    }
    rows = [
        [name, f"{x['energy']:.7f}", x["converged"], f"{x['seconds']:.0f}"]
        for name, x in runs.items()
    ]
    return table(["solver", "energy", "converged", "s"], rows)


if __name__ == "__main__":
    parts = (goals, race, scaling, triple, casscf)
    run_parts("accuracy", {part.__name__: part for part in parts}, __doc__)
