"""``solve`` beside block2's DMRG, with the same seconds for each.

    python examples/benchmarks/beside_dmrg.py [case ...] [--seconds 240]
        [--fe2s2 FCIDUMP]

Each run has its own process and is cached. block2 is in the ``benchmarks`` extra.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from measure import Cache, machine, table
from pyscf import ao2mo, gto
from pyscf.tools import fcidump
from two_dimensions import CASES, SQUARE, Case, cached_run

# The cylinder's energy is sign-free AFQMC's, from VarBench. The sheet's is unknown.
RACES = {
    "6x6": CASES["6x6"],
    "8x8": CASES["8x8"],
    "cylinder": Case("8×8 cylinder", 0, -32.029, (8, (32, 32), 8), is_cylinder=True),
    "sheet": Case("H 6×6, 3.0 bohr", 0, np.nan, sheet=(6, 3.0 * SQUARE)),
    "fe2s2": CASES["fe2s2"],
}
# The bond dimension begins here, and grows by this factor in each sweep after the first
# few. A sweep then takes at most the second factor longer than the last.
FIRST_BOND, SMALL_SWEEPS, GROWTH, SLOWING = 50, 4, 1.2, 1.5
# Dropping smaller integrals makes a sheet's operator far narrower.
SMALLEST_INTEGRAL = 1e-6


def snake(side: int, is_torus: bool) -> np.ndarray:
    """Column by column. A torus is folded, so that no bond spans the whole chain."""
    columns = np.arange(side * side).reshape(side, side)
    if is_torus:
        columns = columns[np.c_[0:side, side - 1 : -1 : -1].ravel()[:side]]
    else:
        columns[1::2] = columns[1::2, ::-1]
    return columns.ravel()


def integrals(case: Case, path: Path | None) -> tuple[Any, Any, float, int]:
    """In the order of the chain. The cluster's file has an order made for DMRG."""
    if path:
        read = fcidump.read(str(path), verbose=False)
        two_body = ao2mo.restore(1, read["H2"], read["NORB"])
        return read["H1"], two_body, read["ECORE"], read["NELEC"]
    if case.lattice:
        side, numbers, repulsion = case.lattice
        order, two_body = snake(side, not case.is_cylinder), np.zeros((side**2,) * 4)
        np.fill_diagonal(two_body, repulsion)
        hopping = -1.0 * np.asarray(case.graph.to_igraph().get_adjacency().data)
        return hopping[np.ix_(order, order)], two_body, 0.0, sum(numbers)
    mol = gto.M(atom=case.atoms, basis="sto-6g", unit="bohr", verbose=0)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    local = (vectors / values**0.5 @ vectors.T)[:, snake(case.sheet[0], False)]
    one_body = local.T @ (mol.intor("int1e_kin") + mol.intor("int1e_nuc")) @ local
    two_body = ao2mo.restore(1, ao2mo.full(mol, local), mol.nao)
    return one_body, two_body, mol.energy_nuc(), mol.nelectron


def dmrg(case: Case, path: Path | None, seconds: float) -> dict[str, Any]:
    """A singlet. The last sweep may overrun, and the final energy is not timed."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    one_body, two_body, constant, count = integrals(case, path)
    start, bond, last = time.perf_counter(), float(FIRST_BOND), 0.0
    with tempfile.TemporaryDirectory() as folder:
        driver = DMRGDriver(
            scratch=folder, symm_type=SymmetryTypes.SU2, stack_mem=2**32
        )
        driver.initialize_system(n_sites=len(one_body), n_elec=count, spin=0)
        operator = driver.get_qc_mpo(
            one_body, two_body, constant, integral_cutoff=SMALLEST_INTEGRAL, iprint=0
        )
        # An uneven first charge would take many sweeps to spread.
        even = {} if path else {"occs": np.ones(count)}
        state, n_sweeps = driver.get_random_mps("state", FIRST_BOND, **even), 0
        while (began := time.perf_counter()) + last < start + seconds:
            bond *= GROWTH if n_sweeps >= SMALL_SWEEPS else 1
            is_last = began + (1 + SLOWING) * last > start + seconds
            options = {"noises": [0 if is_last else 1e-4], "thrds": [1e-6]}
            driver.dmrg(operator, state, n_sweeps=1, bond_dims=[int(bond)], **options)
            last, n_sweeps = time.perf_counter() - began, n_sweeps + 1
        spent = time.perf_counter() - start
        energy = driver.expectation(state, operator, state)
        energy /= driver.expectation(state, driver.get_identity_mpo(), state)
    return {"energy": float(energy), "seconds": spent, "bond": int(bond)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(RACES)}")
    parser.add_argument("--seconds", type=float, default=240)
    parser.add_argument("--fe2s2", type=Path)
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    given = parser.parse_args()
    if unknown := set(given.cases) - set(RACES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    ours, theirs = Cache(given.out, "two_dimensions"), Cache(given.out, "beside_dmrg")
    lines = []
    for name in given.cases or RACES:
        case, path, seconds = RACES[name], vars(given).get(name), given.seconds
        if name in vars(given) and path is None:
            print(f"Skipping {name}, which needs --{name} FCIDUMP.")
            continue
        found = cached_run(ours, case, path, seconds)
        peer = theirs.get(f"{case.title}, {seconds:g} s", dmrg, case, path, seconds)
        lines.append(
            [case.title, "{:.4f} ± {:.4f}".format(*found["energy"])]
            + [f"{found['seconds']:.0f}", f"{peer['energy']:.4f}"]
            + [f"{peer['seconds']:.0f}", peer["bond"], case.reference]
        )
    header = ["system", "solve", "s", "DMRG", "s", "bond dimension", "published"]
    print(f"Machine: {machine()}.\n\n{table(header, lines)}")


if __name__ == "__main__":
    main()
