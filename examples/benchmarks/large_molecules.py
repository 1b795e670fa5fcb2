"""The large molecules: accuracy, error against size, and time beside PySCF's FCI.

    python examples/benchmarks/large_molecules.py [rows] [free] [sizes] [race] [6-31g]

Each case runs in its own process and is cached, so a stopped run goes on.
"""

import argparse
import time
from pathlib import Path
from typing import Any

from measure import (
    REFERENCE,
    Cache,
    PySCFJudge,
    machine,
    new_state,
    peak_gigabytes,
    table,
    timed_steps,
)
from pyscf import cc, fci, gto

import netket_irl as irl
from netket_irl.chemistry.builtin import builtin_geometries

CORNERS = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
GEOMETRIES = builtin_geometries() | {
    "CH4 (Td)": [("C", (0, 0, 0))] + [("H", [0.6276 * x for x in c]) for c in CORNERS],
    "N2 at 1.1": [("N", (0, 0, 0)), ("N", (0, 0, 1.1))],
    "N2 at 2.2": [("N", (0, 0, 0)), ("N", (0, 0, 2.2))],
}
GOALS = {"CH4": 1e-6, "CH4 (Td)": 4e-13, "LiF": 1e-8, "LiCl": 2e-6, "Li2O": 1e-4}
SIZES = {
    "CH4": (1200, 2400),
    "LiF": (1400, 2800),
    "LiCl": (2400,),
    "Li2O": (2750, 5500),
}
CHEMICAL_ACCURACY = 1.6e-3


def train(
    name: str, size: int | None, check: bool, basis: str = "sto-3g"
) -> dict[str, Any]:
    """Five steps from random weights. The times include all the set-up."""
    start = time.perf_counter()
    molecule = irl.Molecule(GEOMETRIES[name], basis)
    model = irl.models.FermionicARNN.for_molecule(molecule, size)
    state = new_state(model, seed=111)
    driver = irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
    setup = time.perf_counter() - start
    steps = [x | {"seconds": x["seconds"] + setup} for x in timed_steps(driver, 5)]
    found = {"n_parameters": state.n_parameters, "steps": steps, "machine": machine()}
    found["gigabytes"] = peak_gigabytes()
    if check:
        exact = REFERENCE.get(name, {}).get("fci")
        found["error"] = PySCFJudge(molecule, model).error(state, exact)
    return found


def peer(name: str, basis: str, method: str) -> dict[str, Any]:
    """PySCF's symmetry-adapted FCI, or its CCSD."""
    mol = gto.M(atom=GEOMETRIES[name], basis=basis, symmetry=True, verbose=0)
    mean_field = mol.RHF().run(conv_tol=1e-12)
    start = time.perf_counter()
    solver = fci.FCI(mean_field) if method == "fci" else cc.CCSD(mean_field)
    solver.set(max_cycle=200).run()
    return {
        "energy": float(solver.e_tot),
        "converged": bool(solver.converged),
        "seconds": time.perf_counter() - start,
        "gigabytes": peak_gigabytes(),
        "machine": machine(),
    }


def paper_size(name: str) -> int:
    return REFERENCE[name.split()[0]]["paper"]["n_parameters"]


def estimate(found: dict[str, Any], level: float) -> str:
    last = found["steps"][-1]
    if not last["energy_error"]:
        return f"{last['energy'] - level:.2e}"
    return f"{last['energy'] - level:.4e} ± {last['energy_error']:.0e}"


def cost(found: dict[str, Any]) -> list[str]:
    return [f"{found['steps'][-1]['seconds']:.0f}", f"{found['gigabytes']:.1f}"]


def rows(cache: Cache) -> str:
    lines = []
    for name, goal in GOALS.items():
        found = cache.get(name, train, name, paper_size(name), True)
        is_sampled = found["steps"][-1]["energy_error"] > 0
        reported = (
            estimate(found, REFERENCE[name]["fci"]) if is_sampled else "exact sum"
        )
        errors = [f"{found['error']:.4e}", reported, f"{goal:.0e}"]
        lines.append([name, found["n_parameters"], *errors, *cost(found)])
    header = ["molecule", "parameters", "error by PySCF", "error as reported", "goal"]
    return table([*header, "s", "GB"], lines)


def free(cache: Cache) -> str:
    lines = []
    for name in ("CH4", "LiF"):
        found = cache.get(f"{name} free", train, name, None, True)
        counts = [found["n_parameters"], len(found["steps"])]
        lines.append([name, *counts, f"{found['error']:.0e}", *cost(found)])
    return table(
        ["molecule", "parameters", "steps", "error by PySCF", "s", "GB"], lines
    )


def sizes(cache: Cache) -> str:
    lines = []
    for name, budgets in SIZES.items():
        for size in budgets:
            found = cache.get(f"{name} {size}", train, name, size, False)
            error = estimate(found, REFERENCE[name]["fci"])
            lines.append([name, found["n_parameters"], error, *cost(found)])
    return table(["molecule", "parameters", "error as reported", "s", "GB"], lines)


def race(cache: Cache) -> str:
    theirs = cache.get("Li2O, FCI", peer, "Li2O", "sto-3g", "fci")
    ours = cache.get("Li2O", train, "Li2O", paper_size("Li2O"), True)
    lines = [
        ["PySCF's FCI", f"{theirs['seconds']:.1f}", 1, f"{theirs['gigabytes']:.1f}"]
    ]
    for label, goal in (("1.6 mHa", CHEMICAL_ACCURACY), ("0.1 mHa", 1e-4), ("", None)):
        reached = [
            x for x in ours["steps"] if goal and x["energy"] - theirs["energy"] <= goal
        ]
        if goal and not reached:
            lines.append([f"network within {label}", "never", "", ""])
            continue
        seconds = (reached or ours["steps"][-1:])[0]["seconds"]
        title = f"network within {label}" if goal else "network, all five steps"
        memory = "" if goal else f"{ours['gigabytes']:.1f}"
        lines.append(
            [title, f"{seconds:.1f}", f"{seconds / theirs['seconds']:.2f}", memory]
        )
    return table([f"Li2O ({theirs['machine']})", "s", "ratio", "GB"], lines)


def larger_basis(cache: Cache) -> str:
    lines = []
    for name, method in (("H2O", "fci"), ("N2 at 1.1", "ccsd"), ("N2 at 2.2", "ccsd")):
        theirs = cache.get(f"{name} 6-31g {method}", peer, name, "6-31g", method)
        ours = cache.get(f"{name} 6-31g", train, name, None, False, "6-31g")
        last = ours["steps"][-1]
        label = method.upper() + ("" if theirs["converged"] else " (unconverged)")
        energy = f"{last['energy']:.7f} ± {last['energy_error']:.0e}"
        against = [
            f"{label} {theirs['energy']:.7f}",
            f"{last['energy'] - theirs['energy']:+.1e}",
        ]
        lines.append([name, energy, f"{last['ritz_value']:.7f}", *against, *cost(ours)])
    header = ["6-31G", "network", "Ritz value on the set", "peer", "network - peer"]
    return table([*header, "s", "GB"], lines)


def main() -> None:
    parts = {
        "rows": rows,
        "free": free,
        "sizes": sizes,
        "race": race,
        "6-31g": larger_basis,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(parts)}; default all"
    )
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    cache = Cache(arguments.out, "large_molecules")
    print(f"Errors and energies in Ha. Machine: {machine()}.")
    for name in arguments.parts or parts:
        print(f"\n{parts[name](cache)}", flush=True)


if __name__ == "__main__":
    main()
