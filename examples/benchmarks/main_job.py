"""The main job on N2 beside its peers: a warm run, and the command as a process.

python examples/benchmarks/main_job.py
"""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median

from measure import REFERENCE, machine, new_state, peak_gigabytes, table
from pyscf import fci, gto

import netket_irl as irl

GEOMETRY = "N 0 0 0; N 0 0 1.112"


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def process(*arguments: str) -> float:
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def main() -> None:
    # First, while this process is small: Linux starts a child's peak at its parent's.
    command = ("-m", "netket_irl", "run", "N2")
    first = process(*command)
    pairs = [(process(*command), process("-c", "import netket")) for _ in range(3)]
    whole, bare = map(median, zip(*pairs))
    memory = peak_gigabytes(resource.RUSAGE_CHILDREN)

    mean_field = gto.M(atom=GEOMETRY, symmetry=True, verbose=0).RHF().run()
    runs = []
    for seed in range(10):
        molecule = irl.Molecule(GEOMETRY)
        model = irl.models.FermionicARNN.for_molecule(molecule, n_parameters=5622)
        state = new_state(model, seed)
        driver = irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
        ours = seconds(partial(driver.run, 5, show_progress=False))
        if abs(driver.report["energy"] - REFERENCE["N2"]["fci"]) > 1e-11:
            raise AssertionError(f"seed {seed} missed the FCI energy")
        runs.append((ours, seconds(fci.FCI(mean_field).kernel)))
    warm, theirs = map(median, zip(*runs[1:]))

    def row(label: str, own: float, peer: str, other: float) -> list[str]:
        return [label, f"{own:.2f}", peer, f"{other:.3f}", f"{own / other:.1f}"]

    rows = [
        row("`driver.run(5)`, warm", warm, "PySCF's symmetry-adapted FCI", theirs),
        row("`driver.run(5)`, first in its process", runs[0][0], "the same", theirs),
        row("`netket-irl run N2`", whole, "`import netket`", bare),
        row("the same, first in this benchmark", first, "the same", bare),
    ]
    print(f"Medians. Machine: {machine()}.\n")
    print(table(["job", "s", "peer", "s", "ratio"], rows))
    print(f"\nThe command's peak memory: {memory:.2f} GB.")


if __name__ == "__main__":
    main()
