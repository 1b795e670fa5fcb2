"""The paper's Table 1, measured: IRL, plain Lanczos, Adam, SR and CCSD(T)."""

import time
from functools import partial
from typing import Any

from baselines import RATES, make_driver, tuned
from large_molecules import LARGE, paper_size, train
from measure import (
    KCAL_PER_HARTREE,
    REFERENCE,
    RESOLVED,
    Cache,
    PySCFJudge,
    new_state,
    peak_gigabytes,
    table,
    timed_steps,
)
from pyscf import cc, gto

import netket_irl as irl
from netket_irl.chemistry.builtin import builtin_geometries

NAMES = ("H2", "LiH", "F2", "H2O", "H2S", "NH3", "CH4", "N2", "LiF", "LiCl", "Li2O")
METHODS = ("IRL", "plain Lanczos", "Adam", "SR", "CCSD(T)")
SEED = 111


def measure_row(name: str, method: str, cap: float) -> dict[str, Any]:
    """One method on one molecule, from the same random network."""
    exact, paper = REFERENCE[name]["fci"], REFERENCE[name]["paper"]
    if method == "CCSD(T)":
        mean_field = (
            gto.M(atom=builtin_geometries()[name], verbose=0).RHF().run(conv_tol=1e-12)
        )
        start = time.perf_counter()
        solver = cc.CCSD(mean_field).run(conv_tol=1e-10)
        error = float(solver.e_tot + solver.ccsd_t() - exact)
        seconds = time.perf_counter() - start
        return {"error": error, "seconds": seconds, "gigabytes": peak_gigabytes()}

    molecule = irl.Molecule.builtin(name)
    model = irl.models.FermionicARNN.for_molecule(molecule, paper["n_parameters"])
    if method in RATES:
        build = partial(make_driver, method, molecule, model, seed=SEED)
        driver, found = tuned(build, RATES[method], cap)
    else:
        is_plain = method == "plain Lanczos"
        driver = irl.driver.VMC_IRL(
            molecule.hamiltonian,
            variational_state=new_state(model, SEED),
            eigensolver="plain" if is_plain else "restarted",
        )
        reports = timed_steps(driver, *((100, cap) if is_plain else (paper["steps"],)))
        # A stalled run's further steps return at once, and are not worth counting.
        steps = max(k for k, report in enumerate(reports, 1) if report["accepted"])
        found = {"steps": steps, "seconds": reports[-1]["seconds"]}
    state = driver.state
    found |= {"n_parameters": state.n_parameters, "gigabytes": peak_gigabytes()}
    if REFERENCE[name]["n_determinants"] <= RESOLVED:
        return found | {"error": PySCFJudge(molecule, model).error(state, exact)}
    result = irl.Result(
        irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
    )
    return found | {"error": result.energy - exact, "error_bar": result.energy_error}


def large_row(cache: Cache, name: str) -> dict[str, Any]:
    """IRL's row for a large molecule, which the other benchmark measures too."""
    shared = Cache(cache.path.parent, "large_molecules")
    found = shared.get(name, train, name, paper_size(name))
    return found | {"steps": sum(step["accepted"] for step in found["steps"])}


def table_one(cache: Cache, names: tuple[str, ...], cap: float, isolated: bool) -> str:
    """The errors side by side, and then every run in full."""
    lines, summary = [], []
    for name in names:
        paper = REFERENCE[name]["paper"]
        claims = {
            "IRL": paper["error_kcal_mol"],
            "CCSD(T)": paper["ccsd_t_error_kcal_mol"],
        }
        for method in METHODS:
            key = f"{name}, {method}" + ("" if method in claims else f", {cap:g} s")
            if method == "IRL" and name in LARGE:
                found = large_row(cache, name)
            else:
                found = cache.get(
                    key, measure_row, name, method, cap, isolated=isolated
                )
            bar, claim = found.get("error_bar"), claims.get(method)
            lines.append(
                [
                    name if method == METHODS[0] else "",
                    method + (f", rate {found['rate']}" if "rate" in found else ""),
                    found.get("n_parameters", ""),
                    found.get("steps", ""),
                    f"{found['error']:.1e}" + (f" ± {bar:.0e}" if bar else ""),
                    f"{claim / KCAL_PER_HARTREE:.1e}" if claim else "",
                    f"{found['seconds']:.2g}"
                    if found["seconds"] < 99
                    else f"{found['seconds']:.0f}",
                    f"{found['gigabytes']:.1f}",
                ]
            )
        ours, *others = lines[-len(METHODS) :]
        _, _, size, steps, error, claimed, seconds, _ = ours
        errors = [line[4].split()[0] for line in others]
        summary.append([name, size, steps, seconds, error, claimed, *errors])
    short = ["molecule", "parameters", "steps", "s", "IRL", "paper", *METHODS[1:]]
    header = ["molecule", "method", "parameters", "steps", "error", "paper's error"]
    return f"{table(short, summary)}\n\n{table([*header, 's', 'GB'], lines)}"
