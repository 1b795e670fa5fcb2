"""Do the errors of sampled spectra hold? Small problems, trained briefly on purpose.

    python examples/benchmarks/spectral_errors.py [SEED]

For each problem it compares the strongest line of all labels, or without lines the
strongest pole, with the exact strongest pole of that label. It does so again with
unresolved poles admitted, and compares every line with the exact level nearest to it.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import netket as nk
import numpy as np
from exact_spectra import fermion_model, lanczos_lines, named_probes

import netket_irl as irl

N_SAMPLES, STEPS = 12_000, 40
RING, GRID = nk.graph.Chain, nk.graph.Grid


def heisenberg(graph: Any, **options: Any) -> Any:
    return lambda space: 0.25 * nk.operator.Heisenberg(space, graph, **options)


def ising(graph: Any, field: float) -> Any:
    return lambda space: nk.operator.Ising(space, graph, h=field, J=-1.0)


FRUSTRATED = RING(12, max_neighbor_order=2)
# The graph, the Hamiltonian on a space, and the total S^z.
SPINS = {
    "Heisenberg ring of 14": (RING(14), heisenberg(RING(14)), 0),
    "open chain of 12": (RING(12, pbc=False), heisenberg(RING(12, pbc=False)), 0),
    "open 4 x 3": (GRID([4, 3], pbc=False), heisenberg(GRID([4, 3], pbc=False)), 0),
    "J2 = 0.3 ring of 12": (
        FRUSTRATED,
        heisenberg(FRUSTRATED, J=[1, 0.3], sign_rule=[True, False]),
        0,
    ),
    "Ising ring of 12, h = 1": (RING(12), ising(RING(12), 1.0), None),
    "Ising 4 x 3, h = 3.5": (GRID([4, 3]), ising(GRID([4, 3]), 3.5), None),
}
# The graph, the repulsion, the fermions, and the probes.
FERMIONS = {
    "Hubbard ring of 6, U = 4": (RING(6), 4.0, (3, 3), "removal spin"),
    "Hubbard ring of 8, U = 8": (RING(8), 8.0, (3, 3), "removal addition spin charge"),
    "open 4 x 2, U = 6": (GRID([4, 2], pbc=False), 6.0, (4, 4), "removal spin"),
    "ring of 8, U = -3": (RING(8), -3.0, (3, 3), "addition charge"),
    "t-V ring of 14, V = 1.5": (RING(14), 1.5, (7,), "removal charge"),
    "t-V 4 x 4, V = 2": (GRID([4, 4]), 2.0, (5,), "addition charge"),
}


def problems(seed: int) -> Iterator[tuple]:
    """A name, a probe, spectrum's arguments, H with no constraint, and the space."""
    for name, (graph, build, total) in SPINS.items():
        space = nk.hilbert.Spin(0.5, graph.n_nodes, total_sz=total)
        sampler = nk.sampler.MetropolisLocal(space, n_chains=128)
        if total is not None:
            sampler = nk.sampler.MetropolisExchange(space, graph=graph, n_chains=128)
        model, seeds = nk.models.RBM(alpha=2), {"seed": seed, "sampler_seed": seed}
        state = nk.vqs.MCState(sampler, model, n_samples=512, **seeds)
        driver = irl.driver.VMC_IRL(build(space), variational_state=state)
        driver.run(STEPS, show_progress=False)
        given = {"state": state, "operator": build(space), "graph": graph}
        yield name, "spin", given, build(nk.hilbert.Spin(0.5, graph.n_nodes)), space
    for name, (graph, repulsion, numbers, probes) in FERMIONS.items():
        spin = {"s": 1 / 2} if len(numbers) == 2 else {}
        count = {"n_fermions_per_spin": numbers} if spin else {"n_fermions": numbers[0]}
        space = nk.hilbert.SpinOrbitalFermions(graph.n_nodes, **spin, **count)
        options = {"graph": graph, "model": "backflow", "steps": STEPS, "seed": seed}
        result = irl.solve(fermion_model(space, graph, repulsion), **options)
        free = nk.hilbert.SpinOrbitalFermions(graph.n_nodes, **spin)
        whole = fermion_model(free, graph, repulsion)
        for probe in probes.split():
            yield name, probe, {"state": result, "graph": graph}, whole, space


def judged(
    found: irl.Spectrum, exact: list, any_pole: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The misses of poles and weights, in errors: the strongest's, and all lines'."""
    any_pole |= not any(x.resolved.any() for x in found.peaks)
    admitted = [x.only(x.resolved | any_pole) for x in found.peaks]
    label = np.argmax([x.weights.max(initial=0) for x in admitted])
    own, (poles, weights) = admitted[label], exact[label]
    ours, theirs = own.only(own.weights.argmax()), weights.argmax()
    strongest = np.array([*ours, poles[theirs], weights[theirs]], float)
    misses = []
    for own, (poles, weights) in zip(found.peaks, exact):
        for pole, error, weight, doubt, _ in zip(*own.only(own.resolved)):
            is_like = weights > min(weight / 4, weights.max() / 2)
            nearest = np.where(is_like, abs(poles - pole), np.inf).argmin()
            misses.append(
                [(pole - poles[nearest]) / error, (weight - weights[nearest]) / doubt]
            )
    return strongest, np.reshape(misses, (-1, 2))


def report(rows: Iterator[tuple[str, irl.Spectrum, list]]) -> None:
    held, lines, n_any = [], [], 0
    for name, found, exact in rows:
        (pole, error, weight, doubt, is_line, *true), misses = judged(found, exact)
        held.append(
            [abs(pole - true[0]) <= 2 * error, abs(weight - true[1]) <= 2 * doubt]
        )
        lines.append(misses)
        ours, bar, *_, theirs, _ = judged(found, exact, any_pole=True)[0]
        n_any += abs(ours - theirs) <= 2 * bar
        print(
            f"{name:36} {pole:8.4f} +- {error:.4f} for {true[0]:8.4f}, weight "
            f"{weight:.4f} +- {doubt:.4f} for {true[1]:.4f}"
            + ", not a line"
            * (not is_line),
            flush=True,
        )
    within = (abs(np.vstack(lines)) <= 2).sum(axis=0)
    print(f"Within two errors, poles and weights: {np.sum(held, 0)} of {len(held)}")
    print(f"With unresolved poles admitted: {n_any}")
    print(f"Of all {len(np.vstack(lines))} lines: {within}")


def measured(seed: int) -> Iterator[tuple[str, irl.Spectrum, list]]:
    for name, probe, given, whole, space in problems(seed):
        options = {"n_samples": N_SAMPLES, "seed": seed, "show_progress": False}
        found = irl.spectrum(probe=probe, max_time=600, **given, **options)
        probes = named_probes(probe, whole.hilbert, given["graph"], found.labels)
        yield f"{name}, {probe}", found, lanczos_lines(whole, probes, space)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    report(measured(int(sys.argv[1]) if sys.argv[1:] else 0))
