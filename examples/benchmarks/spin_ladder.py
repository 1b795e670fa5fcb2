"""A cluster's ladder of spins from ``netket-irl states``, beside block2's DMRG.

    python examples/benchmarks/spin_ladder.py FCIDUMP [--spins 0 1 2 3 4 5]
        [--seconds 240] [--bond 200] [--seed 0]

The seconds are for each spin. Runs are cached. block2 is in the ``benchmarks`` extra.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from measure import Cache, machine, table
from pyscf import ao2mo
from pyscf.tools import fcidump

from netket_irl.cli.exchange import CONVENTION, PER_CM

# Each of the bond dimensions, which double up to the last, gets so many sweeps.
N_BONDS, N_SWEEPS = 3, 4


def ladder(path: Path, spins: list[float], seconds: float, seed: int) -> dict[str, Any]:
    command = ["states", path, "--total-spin", *spins, "--max-time", seconds]
    command = [sys.executable, "-m", "netket_irl", *command, "--seed", seed, "--json"]
    began = time.perf_counter()
    printed = subprocess.check_output(list(map(str, command)))
    return json.loads(printed) | {"seconds": time.perf_counter() - began}


def dmrg(path: Path, spin: float, bond: int) -> dict[str, float]:
    """It keeps the total spin exactly, and the file's order of the orbitals."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    read, began = fcidump.read(str(path), verbose=False), time.perf_counter()
    two_body = ao2mo.restore(1, read["H2"], read["NORB"])
    bonds = (bond >> np.arange(N_BONDS)[::-1]).repeat(N_SWEEPS).tolist()
    noises = [1e-4] * (len(bonds) - 1) + [0]
    with tempfile.TemporaryDirectory() as folder:
        driver = DMRGDriver(
            scratch=folder, symm_type=SymmetryTypes.SU2, stack_mem=2**31
        )
        driver.initialize_system(read["NORB"], read["NELEC"], round(2 * spin))
        operator = driver.get_qc_mpo(read["H1"], two_body, read["ECORE"], iprint=0)
        state = driver.get_random_mps("state", bonds[0])
        options = {"noises": noises, "thrds": [1e-7] * len(bonds), "tol": 0}
        driver.dmrg(operator, state, len(bonds), bond_dims=bonds, **options)
        energy = driver.expectation(state, operator, state)
        energy /= driver.expectation(state, driver.get_identity_mpo(), state)
    return {"energy": float(energy), "seconds": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fcidump", type=Path)
    parser.add_argument("--spins", type=float, nargs="+", default=[0, 1, 2, 3, 4, 5])
    parser.add_argument("--seconds", type=float, default=240)
    parser.add_argument("--bond", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    given = parser.parse_args()
    path, spins = given.fcidump, sorted(map(float, given.spins))
    cache = Cache(given.out, "spin_ladder")
    peers = [
        cache.get(f"{path}, S = {x:g}, bond {given.bond}", dmrg, path, x, given.bond)
        for x in spins
    ]
    asked = path, spins, given.seconds, given.seed
    found = cache.get(", ".join(map(str, asked)), ladder, *asked, isolated=False)
    rows = sorted(found["states"], key=lambda row: row["asked_spin"])
    lines = [
        [f"{spin:g}", f"{row['energy']:.4f} ± {row['energy_error']:.4f}"]
        + [f"{row['s2']:.2f}", f"{peer['energy']:.4f}"]
        + [f"{1e3 * (row['energy'] - peer['energy']):.1f}"]
        for spin, row, peer in zip(spins, rows, peers)
    ]
    header = ["S", "`states`", "⟨S²⟩", "DMRG", "above it, in mHa"]
    print(f"Machine: {machine()}.\n\n{table(header, lines)}\n")
    levels = [x["energy"] for x in peers]
    theirs = -PER_CM * np.polyfit([s * (s + 1) for s in spins], levels, 1)[0]
    seconds = sum(x["seconds"] for x in peers)
    print(f"DMRG: J = {theirs:.1f} cm^-1 in {seconds:.0f} s, with {CONVENTION}.")
    if fit := found["exchange"]:
        ours, error = fit["j_per_cm"], fit["j_error_per_cm"]
        print(
            f"states: J = {ours:.1f} ± {error:.1f} cm^-1 in {found['seconds']:.0f} s, "
            f"which is {abs(ours / theirs - 1):.0%} off."
        )
    is_alike = (np.argsort([x["energy"] for x in rows]) == np.argsort(levels)).all()
    print(f"The order of the spins is {'' if is_alike else 'NOT '}that of DMRG.")


if __name__ == "__main__":
    main()
