"""The paper's large molecules at its sizes, from five sets of random weights each.

    python examples/benchmarks/paper_seeds.py [CH4] [LiF] [LiCl] [Li2O]

Each run is cached, so a stopped benchmark goes on.
"""

from functools import partial

from large_molecules import LARGE, paper_size
from measure import REFERENCE, Cache, new_state, run_parts, table, timed_steps

import netket_irl as irl

SEEDS = (1, 3, 5, 7, 9)


def errors(name: str, seed: int) -> list[float]:
    """The reported energy above FCI, after each of up to five steps."""
    molecule = irl.Molecule.builtin(name)
    model = irl.models.FermionicARNN.for_molecule(molecule, paper_size(name))
    state = new_state(model, seed)
    driver = irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
    return [x["energy"] - REFERENCE[name]["fci"] for x in timed_steps(driver, 5)]


def spread(name: str, cache: Cache) -> str:
    runs = [cache.get(f"{name} {x}", errors, name, x, isolated=False) for x in SEEDS]
    finals = [f"{run[-1]:.1e}" for run in runs]
    return table(["seed", *map(str, SEEDS)], [[name, *finals]])


if __name__ == "__main__":
    run_parts("paper_seeds", {name: partial(spread, name) for name in LARGE}, __doc__)
