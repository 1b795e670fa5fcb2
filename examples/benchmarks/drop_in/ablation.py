"""What each rule of the sampled step buys: runs of equal time with it turned off.

    python examples/benchmarks/drop_in/ablation.py RESULTS_FOLDER [--rules NAME ...]

Every run is saved as it ends and is not repeated. The table is of all that are there.
"""

import argparse
import json
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import jax
import large
import netket as nk
import numpy as np
import small
from curve import FLOOR, SEEDS, Curve
from plain_backflow import Backflow
from problem import Problem
from rules import RULES

import netket_irl as irl
from netket_irl.files import write_atomically
from netket_irl.montecarlo.energy import sample_energy

ALL, AVERAGED = "all rules", "+ an average for every model"
LARGE_SECONDS, SMALL_SECONDS = 8.0, 3.0
# The rules that these two are here for act only in a longer run.
LONG_SECONDS = {"nitrogen": 20.0, "half_filled": 24.0}
# A network on up to so many configurations is judged by an exact sum.
SUMMED = 2**18
# A ratio counts if it is this large, and the seeds of the two sides do not overlap.
NOTABLE = 1.25


def few_samples():
    """Ten times as many parameters as samples."""
    return replace(large.heisenberg_6x6(), model=nk.models.RBM(), n_samples=128)


def nitrogen():
    """A backflow with random weights on a peaked state, in STO-3G."""
    molecule = irl.Molecule.builtin("N2")
    given = (
        Backflow(sum(molecule.n_electrons)),
        irl.sampler.MetropolisExcitation(molecule),
    )
    return Problem(molecule.hamiltonian, *given, 0.02, 1e-4, 256, exact=-107.6602064201)


class AsInSolve(Problem):
    """Its chains are brought to the state first, and all samples are used."""

    def driver(self, method, seed):
        state = self.state(seed)
        state.sample(n_discard_per_chain=8)
        return irl.driver.VMC_IRL(
            self.hamiltonian, variational_state=state, adaptive_samples=False
        )


def half_filled():
    """Hubbard's 6 x 6 at U = 8, against AFQMC (Qin, Shi and Zhang, PRB 94, 085103)."""
    square = nk.graph.Square(6)
    hilbert = nk.hilbert.SpinOrbitalFermions(36, s=0.5, n_fermions_per_spin=(18, 18))
    operator = nk.operator.FermiHubbardJax(hilbert, square, t=1.0, U=8.0)
    start = irl.solve(operator, graph=square, steps=0)
    given = start.molecule.hamiltonian, start.state.model, start.state.sampler
    return AsInSolve(*given, 0.05, 0.01, 256, n_discard=0, exact=-19.00)


PROBLEMS = large.PROBLEMS | small.PROBLEMS
PROBLEMS |= {build.__name__: build for build in (few_samples, nitrogen, half_filled)}


@cache
def built(name):
    """The problem, and its matrix if that is small."""
    problem = PROBLEMS[name]()
    hilbert = problem.hamiltonian.hilbert
    is_small = getattr(hilbert, "is_indexable", False) and hilbert.n_states <= SUMMED
    return problem, problem.hamiltonian.to_sparse() if is_small else None


def final_error(name, state):
    """Relative, of the stored network; ``None`` if the log must stand in for it."""
    problem, matrix = built(name)
    if matrix is not None:
        psi = np.asarray(state.to_array())
        energy = np.vdot(psi, matrix @ psi).real / np.vdot(psi, psi).real
    elif isinstance(state.model, irl.models.SpinorBackflow):
        energy = sample_energy(state, problem.hamiltonian, seconds=4).energy
    else:
        return None
    return float(energy - problem.exact) / abs(problem.exact)


def traced(name, seed, rule):
    problem, acted, visited = built(name)[0], set(), []
    driver = problem.driver("irl", seed)

    def watch(count, log, driver):
        step = driver.stepper.step.memory() | log["IRL"]
        acted.update(x for x in RULES if rule == ALL and RULES[x].acts(step))
        visited.append(driver.state.parameters)

    with ExitStack() as stack:
        for target, value in RULES[rule].patches.items() if rule != ALL else ():
            stack.enter_context(
                mock.patch(f"netket_irl.tangent.sampled.{target}", value)
            )
        seconds = SMALL_SECONDS if name in small.PROBLEMS else LARGE_SECONDS
        trace = problem.trace(driver, LONG_SECONDS.get(name, seconds), watch=watch)
        driver.state.parameters = driver.stepper.step.averaged(driver.state)
    trace |= {"final": final_error(name, driver.state), "acted": sorted(acted)}
    if rule == ALL and built(name)[1] is not None:
        last = visited[-max(len(visited) // 5, 1) :]
        driver.state.parameters = jax.tree.map(lambda *x: np.mean(x, axis=0), *last)
        trace[AVERAGED] = final_error(name, driver.state)
    return trace


def run(folder, name, rules):
    for seed in SEEDS:
        for rule in (ALL, *rules):
            if (path := Curve.path(folder, name, f"{rule}.{seed}")).exists():
                continue
            if (
                rule == ALL
                or rule in Curve(folder, name, f"{ALL}.{seed}").saved["acted"]
            ):
                write_atomically(path, json.dumps(traced(name, seed, rule)).encode())
    print(time.strftime("%X"), name, flush=True)


def errors(folder, name, rule):
    """For each seed. Where a rule never acted, that of the run with all rules."""
    found = []
    for seed in SEEDS:
        is_run = Curve.path(folder, name, f"{rule}.{seed}").exists()
        curve = Curve(folder, name, f"{rule if is_run else ALL}.{seed}")
        error = curve.saved.get(rule) or curve.saved["final"] or curve.upper[-1]
        found.append(max(np.nan_to_num(error, nan=np.inf), FLOOR))
    return np.array(found)


def verdict(folder, names, rule):
    """The mean ratio of the errors where the rule acts, and the clear differences."""
    ratios, worse, better = [], [], []
    for name in names:
        own, other = errors(folder, name, ALL), errors(folder, name, rule)
        if (other == own).all():
            continue
        ratios.append(ratio := np.exp(np.log(other / own).mean()))
        if ratio > NOTABLE and other.min() > own.max() or other.max() > 10 * own.max():
            worse.append(f"{name} {ratio:.3g}")
        if ratio < 1 / NOTABLE and other.max() < own.min():
            better.append(f"{name} {ratio:.2g}")
    mean = f"{np.exp(np.log(ratios).mean()):.2f}" if ratios else ""
    return [rule, str(len(ratios)), mean, ", ".join(worse), ", ".join(better)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--rules", nargs="*", choices=RULES, default=RULES)
    arguments = parser.parse_args()
    (folder := arguments.folder).mkdir(parents=True, exist_ok=True)
    # The table shows the runs that go astray.
    warnings.simplefilter("ignore", irl.errors.IRLWarning)
    for name in arguments.problems:
        run(folder, name, arguments.rules)
    names = [
        x for x in PROBLEMS if Curve.path(folder, x, f"{ALL}.{SEEDS[-1]}").exists()
    ]
    print("| without | problems | error ratio | worse | better |\n" + "|---" * 5 + "|")
    for rule in (*RULES, AVERAGED):
        print("|", " | ".join(verdict(folder, names, rule)), "|")


if __name__ == "__main__":
    main()
