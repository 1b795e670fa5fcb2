"""Fermions in two dimensions, pentacene and an iron-sulfur cluster, from ``solve``.

    python examples/benchmarks/two_dimensions.py [case ...] [--share 0.25]
        [--refine SECONDS] [--pentacene FCIDUMP] [--fe2s2 FCIDUMP]

Each case runs in its own process and is cached, so a stopped run goes on. A case that
needs a file runs only if its path is given.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import netket as nk
import numpy as np
from measure import Cache, machine, peak_gigabytes, table

import netket_irl as irl
from netket_irl.errors import IRLWarning

ANGSTROM = 1 / 0.52917721092
SQUARE, RHOMBUS = np.eye(2, 3), np.array([[1, 0, 0], [0.5, 0.75**0.5, 0]])


class Case(NamedTuple):
    """A square `lattice` (its sides, fermions and repulsion), a `sheet` of hydrogens
    (its side, and its two steps in bohr), or with neither an FCIDUMP."""

    title: str
    max_time: float
    reference: float
    lattice: tuple[Any, tuple[int, ...], float] | None = None
    sheet: tuple[int, np.ndarray] | None = None
    is_cylinder: bool = False

    @property
    def graph(self) -> Any:
        pbc = [not self.is_cylinder, True]
        return self.lattice and nk.graph.Grid(
            np.resize(self.lattice[0], 2).tolist(), pbc=pbc
        )

    @property
    def atoms(self) -> list[Any]:
        side, steps = self.sheet
        return [("H", tuple(site @ steps)) for site in np.ndindex(side, side)]


# Exact: the 4 x 4 lattices (Dagotto et al., PRB 45, 10741), the t-V model (VarBench: Wu
# et al., Science 386, 296) and the rhombus (Stair and Evangelista, JCP 153, 104108).
# Sign-free AFQMC: half filling (Qin, Shi and Zhang, PRB 94, 085103, and VarBench).
# The attractive 4 x 4 is from Lanczos, and the 8 x 8 from sign-free AFQMC (VarBench).
# The 4 x 8 has a neural backflow's bound (Loehr and Clark, arXiv:2510.26906).
# The doped 8 x 8 has the lowest bound known, of a transformer backflow (Gu et al.).
# Extrapolated: the square sheet (block2) and pentacene (Smith et al., JCTC 13, 5468).
# [2Fe-2S] is DMRG with 8,000 states (Li and Chan, JCTC 13, 2681).
CASES = {
    "4x4": Case("Hubbard 4×4, 8+8", 90, -8.46887501, (4, (8, 8), 8)),
    "4x4-doped": Case("4×4, 7+7", 300, -11.86883556, (4, (7, 7), 8)),
    "6x6": Case("6×6, 18+18", 240, -19.00, (6, (18, 18), 8)),
    "8x8": Case("8×8, 32+32", 900, -33.642, (8, (32, 32), 8)),
    "8x8-doped": Case("8×8, 28+28", 1800, -48.205, (8, (28, 28), 8)),
    "4x8-doped": Case("4×8, 14+14", 1800, -24.5868, ((8, 4), (14, 14), 8)),
    "4x4-attractive": Case("4×4, 4+4, U=−8", 60, -38.4357, (4, (4, 4), -8)),
    "8x8-attractive": Case("8×8, 25+25, U=−8", 240, -232.05, (8, (25, 25), -8)),
    "8x8-weak": Case("8×8, 25+25, U=−4", 240, -153.363, (8, (25, 25), -4)),
    "10x10": Case("10×10, 50+50", 1800, -52.54, (10, (50, 50), 8)),
    "t-V": Case("t-V 6×6, 13 fermions", 180, -22.07737236, (6, (13,), 1)),
    "square": Case("H 4×4, 3.0 bohr", 300, -7.8703, sheet=(4, 3.0 * SQUARE)),
    "rhombus": Case(
        "H16 triangular", 300, -7.854151, sheet=(4, 1.5 * ANGSTROM * RHOMBUS)
    ),
    "pentacene": Case("pentacene", 300, -841.6179),
    "fe2s2": Case("[2Fe-2S]", 900, -116.6056091),
}


def lattice_operator(graph: Any, numbers: tuple[int, ...], repulsion: float) -> Any:
    """Hubbard's model, or for one number of fermions the t-V model."""
    n = graph.n_nodes
    if len(numbers) == 2:
        space = nk.hilbert.SpinOrbitalFermions(n, s=0.5, n_fermions_per_spin=numbers)
        return nk.operator.FermiHubbardJax(space, graph, t=1.0, U=float(repulsion))
    terms = {}
    for p, q in graph.edges():
        terms[(p, 1), (q, 0)] = terms[(q, 1), (p, 0)] = -1.0
        terms[(p, 1), (p, 0), (q, 1), (q, 0)] = repulsion
    space = nk.hilbert.SpinOrbitalFermions(n, n_fermions=numbers[0])
    return nk.operator.FermionOperator2nd(space, list(terms), list(terms.values()))


def solved(
    case: Case, path: Path | None, max_time: float, refining: float = 0
) -> dict[str, Any]:
    # The table shows the spin, and how far each run is from its reference.
    warnings.filterwarnings("ignore", category=IRLWarning)
    if (graph := case.graph) is not None:
        problem = lattice_operator(graph, *case.lattice[1:])
    elif path:
        problem = irl.Molecule.from_fcidump(path)
    else:
        problem = irl.Molecule(case.atoms, "sto-6g", unit="bohr")
    start, cpu = time.perf_counter(), time.process_time()
    result = irl.solve(problem, graph=graph, max_time=max_time)
    found = {
        "energy": [result.energy, result.energy_error],
        "s2": [result.s2, result.s2_error],
        "seconds": time.perf_counter() - start,
        "cpu": time.process_time() - cpu,
        "gigabytes": peak_gigabytes(),
        "steps": result.driver.step_count,
        "n_parameters": result.state.n_parameters,
        "choice": f"{result.model}: {result.model_reason}",
    }
    refined = result.refined
    if refining:
        operator = result.molecule.hamiltonian
        refined = irl.refine(result.state, operator, refining, show_progress=False)
    return found | {"refined": refined and refined.to_dict()}


def cached_run(
    cache: Cache, case: Case, path: Path | None, seconds: float, refining: float = 0
) -> Any:
    """Nothing is compiled before it."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, {"NUMBA_CACHE_DIR": folder}),
    ):
        key = f"{case.title}, {seconds:g} s" + f" and {refining:g}" * bool(refining)
        return cache.get(key, solved, case, path, seconds, refining)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--share", type=float, default=1, help="of each max_time")
    parser.add_argument("--refine", type=float, default=0, help="seconds afterwards")
    parser.add_argument("--pentacene", type=Path)
    parser.add_argument("--fe2s2", type=Path)
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    cache, lines = Cache(given.out, "two_dimensions"), []
    for name in given.cases or CASES:
        case, path = CASES[name], vars(given).get(name)
        if name in vars(given) and path is None:
            print(f"Skipping {name}, which needs --{name} FCIDUMP.")
            continue
        seconds = given.share * case.max_time
        found = cached_run(cache, case, path, seconds, given.refine)
        if found["refined"]:
            print(f"{case.title}\n{irl.Refined.from_dict(found['refined'])}\n")
        times = "{seconds:.0f} ({cpu:.0f})".format(**found)
        energy, above = found["energy"], found["energy"][0] - case.reference
        lines.append(
            [case.title, f"{seconds:g}", times, "{:.4f} ± {:.4f}".format(*energy)]
            + [f"{above:.4f}", "{:.2f} ± {:.2f}".format(*found["s2"]), found["steps"]]
            + [found["n_parameters"], f"{found['gigabytes']:.1f}", found["choice"]]
        )
    header = ["system", "max_time", "s (CPU)", "energy", "above", "S²", "steps"]
    print(f"Machine: {machine()}.\n")
    print(table([*header, "parameters", "GB", "choice"], lines))


if __name__ == "__main__":
    main()
