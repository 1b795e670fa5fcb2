"""How much of the true distance ``refine``'s bounds gain, on 40 small states.

    python examples/benchmarks/distance.py

Ten problems are each trained from two seeds, and judged early and late.
"""

import warnings
from typing import Any

import flax.linen as nn
import netket as nk
import numpy as np
from measure import Cache, run_parts, table
from two_dimensions import lattice_operator

import netket_irl as irl
from netket_irl.errors import IRLWarning
from netket_irl.montecarlo.amplitudes import amplitudes_of

STEPS, SECONDS, SMALL = (15, 60), 4, nn.initializers.normal(0.05)


def frustrated(graph: Any, second: float, dtype: type, has_rule: bool = True) -> Any:
    """J1-J2. A real RBM is positive, and is trapped in the signs that it is given."""
    space = nk.hilbert.Spin(0.5, graph.n_nodes, total_sz=0)
    operator = nk.operator.Heisenberg(
        space, graph, J=[1, second], sign_rule=[has_rule, False]
    )
    sampler = nk.sampler.MetropolisExchange(space, graph=graph, n_chains=64)
    return operator, sampler, nk.models.RBM(param_dtype=dtype, kernel_init=SMALL)


def ising() -> Any:
    space = nk.hilbert.Spin(0.5, 14)
    sampler = nk.sampler.MetropolisLocal(space, n_chains=64)
    return nk.operator.Ising(space, nk.graph.Chain(14), h=1.0), sampler, nk.models.RBM()


def bosons() -> Any:
    space = nk.hilbert.Fock(3, 8, n_particles=8)
    operator = nk.operator.BoseHubbard(space, nk.graph.Chain(8), U=4.0)
    sampler = nk.sampler.MetropolisHamiltonian(space, operator, n_chains=64)
    return operator, sampler, nk.models.Jastrow(param_dtype=float)


def fermions(graph: Any, numbers: tuple[int, ...], repulsion: float) -> Any:
    operator = lattice_operator(graph, numbers, repulsion)
    model = irl.models.SpinorBackflow.for_problem(operator, graph)
    return operator, irl.sampler.MetropolisSwap(operator), model


def hydrogens(spacing: float) -> Any:
    atoms = [("H", (spacing * x, spacing * y, 0)) for x, y in np.ndindex(4, 2)]
    local = irl.Molecule(atoms, "sto-6g", unit="bohr").with_orbitals("local")
    model = irl.models.FermionicBackflow.for_molecule(local)
    return local.hamiltonian, irl.sampler.MetropolisExcitation(local), model


RING, SQUARE = (
    kind(length, max_neighbor_order=2)
    for kind, length in ((nk.graph.Chain, 14), (nk.graph.Square, 4))
)
PROBLEMS = {
    "Ising ring": ising,
    "bosons": bosons,
    "J1-J2 ring, 0.3": lambda: frustrated(RING, 0.3, complex),
    "J1-J2 ring, 0.8, positive": lambda: frustrated(RING, 0.8, float),
    "J1-J2 4×4, 0.4, positive": lambda: frustrated(SQUARE, 0.4, float),
    "J1-J2 4×4, 0.5": lambda: frustrated(SQUARE, 0.5, complex),
    "Hubbard ring, 5+5": lambda: fermions(nk.graph.Chain(10), (5, 5), 4),
    "Hubbard 3×3, 4+4": lambda: fermions(nk.graph.Square(3), (4, 4), 8),
    "t-V 4×4, 6": lambda: fermions(nk.graph.Square(4), (6,), 2),
    "H 4×2, 2.4 bohr": lambda: hydrogens(2.4),
}


def judged(name: str) -> list[dict[str, Any]]:
    warnings.filterwarnings("ignore", category=IRLWarning)
    operator, sampler, model = PROBLEMS[name]()
    matrix, every = operator.to_sparse(), np.asarray(operator.hilbert.all_states())
    ground, rows = float(nk.exact.lanczos_ed(operator)[0]), []
    for seed in (0, 1):
        state = nk.vqs.MCState(
            sampler, model, n_samples=512, seed=seed, sampler_seed=seed
        )
        driver = irl.driver.VMC_IRL(operator, variational_state=state)
        for steps in STEPS:
            driver.run(steps - driver.step_count, show_progress=False)
            logs = amplitudes_of(state).log_psi(every)
            psi = np.exp(logs - logs.real.max())
            truth = (np.vdot(psi, matrix @ psi) / np.vdot(psi, psi)).real - ground
            # The first call compiles.
            seconds = SECONDS * (1 if rows else 2)
            found = irl.refine(state, operator, seconds, show_progress=False)
            rows.append(found.to_dict() | {"seed": seed, "truth": truth})
    return rows


def described(found: dict[str, Any]) -> str:
    """The truth over the best gain, marked if the distance does not hold it."""
    bounds = [found[k]["mean"] for k in ("lanczos", "fixed_node") if found[k]]
    if not bounds:
        return "none"
    least, most = found["distance"]
    ratio = found["truth"] / (found["network"]["mean"] - min(bounds))
    words = f"{ratio:.1f}" + " exact" * found["has_exact_distance"]
    return words + " MISSED" * (
        not least <= found["truth"] <= (np.inf if most is None else most)
    )


def ratios(cache: Cache) -> str:
    runs = {name: cache.get(name, judged, name, isolated=False) for name in PROBLEMS}
    header = [f"seed {seed}, {steps} steps" for seed in (0, 1) for steps in STEPS]
    rows = [[name, *map(described, found)] for name, found in runs.items()]
    return table(["problem", *header], rows)


if __name__ == "__main__":
    run_parts("distance", {"ratios": ratios}, __doc__)
