"""Whether the stated errors of a lattice's correlations hold the exact values.

    python examples/benchmarks/lattice_errors.py [backflow] [arnn]

The exact values are means over the ground level, from ARPACK and PySCF's density
matrices. An entry counts once for each distinct exact value of a matrix.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import netket as nk
import numpy as np
import scipy.sparse
from measure import Cache, run_parts, table
from pyscf.fci import cistring, direct_spin1
from scipy.sparse.linalg import LinearOperator, eigsh

import netket_irl as irl
from netket_irl.errors import IRLWarning

Grid, Chain, Triangular = nk.graph.Grid, nk.graph.Chain, nk.graph.Triangular
# The graph, the fermions and U. A second neighbour hops with t' = -0.3 t.
CASES = {
    "ring of 10, 5+5, U=4": (Chain(10), (5, 5), 4),
    "ring of 12, 4+4, U=8": (Chain(12), (4, 4), 8),
    "ring of 12, 3+3, U=-4": (Chain(12), (3, 3), -4),
    "open chain of 10, 4+4, U=6": (Chain(10, pbc=False), (4, 4), 6),
    "zigzag of 10, 4+4, U=4": (Chain(10, max_neighbor_order=2), (4, 4), 4),
    "ladder 5×2, 4+4, U=8": (Grid([5, 2], pbc=[True, False]), (4, 4), 8),
    "ladder 5×2, 3+3, U=-6": (Grid([5, 2], pbc=[True, False]), (3, 3), -6),
    "open 5×2, 5+5, U=4": (Grid([5, 2], pbc=False), (5, 5), 4),
    "3×3, 4+4, U=8": (Grid([3, 3]), (4, 4), 8),
    "3×3, 4+3, U=-4": (Grid([3, 3]), (4, 3), -4),
    "open 3×3, 4+4, U=4": (Grid([3, 3], pbc=False), (4, 4), 4),
    "4×3, 5+5, U=4": (Grid([4, 3]), (5, 5), 4),
    "4×3, 4+4, U=-8": (Grid([4, 3]), (4, 4), -8),
    "4×3, 3+3, U=8": (Grid([4, 3]), (3, 3), 8),
    "4×4, 3+3, U=-4": (Grid([4, 4]), (3, 3), -4),
    "4×4, t', 2+2, U=8": (Grid([4, 4], max_neighbor_order=2), (2, 2), 8),
    "triangular 3×3, 4+4, U=6": (Triangular([3, 3]), (4, 4), 6),
    "triangular 3×3, 3+3, U=-4": (Triangular([3, 3]), (3, 3), -4),
    "honeycomb 2×2, 4+4, U=6": (nk.graph.Honeycomb([2, 2]), (4, 4), 6),
    "kagome 2×2, 3+3, U=4": (nk.graph.Kagome([2, 2]), (3, 3), 4),
}
NAMES = "rdm1", "spin_correlations", "charge_correlations", "pair_correlations"
OPTIONS = {"backflow": {"steps": 100}, "arnn": {"accuracy": 1e-3, "max_time": 60}}
# More states than any of these levels has.
N_LEVELS, ROUNDING = 8, 1e-7


def hopping_of(graph: Any) -> np.ndarray:
    hopping = np.zeros((graph.n_nodes,) * 2)
    has_seconds = (
        graph.n_edges
        > nk.graph.Lattice(
            graph.basis_vectors,
            graph.extent,
            pbc=graph.pbc.tolist(),
            site_offsets=graph.site_offsets,
        ).n_edges
    )
    for p, q, colour in graph.edges(return_color=True):
        hopping[p, q] = hopping[q, p] = 0.3 if has_seconds and colour else -1.0
    return hopping


def operator_of(name: str) -> Any:
    graph, numbers, u = CASES[name]
    n, hopping = graph.n_nodes, hopping_of(graph)
    terms = {((p, 1), (p, 0), (p + n, 1), (p + n, 0)): float(u) for p in range(n)}
    for p, q in np.argwhere(np.kron(np.eye(2), hopping)).tolist():
        terms[(p, 1), (q, 0)] = hopping[p % n, q % n]
    space = nk.hilbert.SpinOrbitalFermions(n, s=0.5, n_fermions_per_spin=numbers)
    return nk.operator.FermionOperator2nd(space, list(terms), list(terms.values()))


def listed(name: str) -> tuple[Callable, int]:
    """The Hamiltonian's product with a vector, and the vector's size."""
    graph, numbers, u = CASES[name]
    n, hopping, hops = graph.n_nodes, hopping_of(graph), []
    for count in numbers:
        p, q, target, sign = cistring.gen_linkstr_index(range(n), count).transpose(
            2, 0, 1
        )
        places = target.ravel(), np.indices(target.shape)[0].ravel()
        hops.append(scipy.sparse.csr_array(((sign * hopping[p, q]).ravel(), places)))
        hops[-1].eliminate_zeros()
    alpha, beta = (cistring.make_strings(range(n), count) for count in numbers)
    doubles = u * np.bitwise_count(alpha[:, None] & beta).astype(float)

    def product(x: np.ndarray) -> np.ndarray:
        x = x.reshape(doubles.shape)
        return (doubles * x + hops[0] @ x + (hops[1] @ x.T).T).ravel()

    return product, doubles.size


def exact(name: str) -> dict[str, Any]:
    (product, size), (graph, numbers, _) = listed(name), CASES[name]
    n = graph.n_nodes
    # One at a time, since a Krylov space holds one state of a level.
    rng, level, energy = np.random.default_rng(0), np.zeros((0, size)), np.inf
    while len(level) < N_LEVELS:
        lifted = LinearOperator(
            (size,) * 2, lambda x, v=level: product(x) + 10 * (v @ x) @ v, float
        )
        (value,), vector = eigsh(
            lifted, 1, which="SA", v0=rng.normal(size=size), tol=1e-9
        )
        if value > energy + ROUNDING:
            break
        energy, level = value, np.vstack([level, vector.T])
    ones, twos = zip(*(direct_spin1.make_rdm12s(x, n, numbers) for x in level))
    one, (same, opposed, other) = (
        np.mean(ones, axis=0).sum(axis=0),
        np.mean(twos, axis=0),
    )
    two, counts = same + opposed + opposed.transpose(2, 3, 0, 1) + other, np.diag(one)
    direct = np.einsum("ppqq->pq", two)
    spins = 0.75 * np.diag(counts) - direct / 4 - np.einsum("pqqp->pq", two) / 2
    charges = direct + np.diag(counts) - np.outer(counts, counts)
    matrices = one, spins, charges, np.einsum("pqpq->pq", opposed)
    return {
        "energy": energy,
        "size": len(level),
        "matrices": np.array(matrices).tolist(),
    }


def judged(name: str, result: irl.Result, truth: dict[str, Any]) -> dict[str, Any]:
    pairs = []
    for method, matrix in zip(NAMES, np.array(truth["matrices"])):
        distinct = np.unique(matrix.round(6), return_index=True)[1]
        true = abs(getattr(result, method)() - matrix).flat[distinct]
        pairs.append(np.c_[true, getattr(result, f"{method}_error")().flat[distinct]])
    product, vector = listed(name)[0], np.asarray(result).ravel()
    above = vector @ product(vector) - truth["energy"]
    least, most = result.refined and result.refined.distance or (0, np.inf)
    holds = least <= above <= most
    return {"above": above, "holds": bool(holds), "errors": np.vstack(pairs).tolist()}


def solved(name: str, model: str, truth: dict[str, Any]) -> dict[str, Any]:
    warnings.filterwarnings("ignore", category=IRLWarning)
    given = OPTIONS[model] | {"graph": CASES[name][0], "model": model}
    return judged(name, irl.solve(operator_of(name), **given), truth)


def held(model: str, cache: Cache) -> str:
    rows, every = [], []

    def figures(errors: Any) -> list[str]:
        true, stated = np.transpose(errors) + ROUNDING
        medians = (f"{np.median(x):.1e}" for x in (true, stated))
        return [f"{np.mean(true <= 2 * stated):.0%}", *medians]

    for name in CASES:
        truth = cache.get(name, exact, name, isolated=False)
        found = cache.get(
            f"{name}, {model}", solved, name, model, truth, isolated=False
        )
        rows.append(
            [name, f"{found['above']:.4f}", found["holds"], *figures(found["errors"])]
        )
        every += found["errors"]
    rows.append(["all", "", sum(row[2] for row in rows), *figures(every)])
    header = [model, "above exact", "distance holds", "within two errors"]
    return table([*header, "median true", "median stated"], rows)


if __name__ == "__main__":
    run_parts("lattice_errors", {x: partial(held, x) for x in OPTIONS}, __doc__)
