"""What each rule of the backflow's engine buys, and each that only its step has.

    python examples/benchmarks/backflow_rules.py [--seeds 3] [--seconds 20] [rule ...]

Each rule is turned off on the problems where it acts, in runs of equal time. A row has
the mean height above the reference with all rules and without this one.
"""

import argparse
import warnings
from contextlib import ExitStack
from functools import cache
from unittest import mock

import netket as nk
import numpy as np
from scipy.stats import sem
from two_dimensions import CASES, lattice_operator

import netket_irl as irl

ENGINE, STEP = "netket_irl.engines.backflow.", "netket_irl.tangent.sampled."


def hubbard(shape, count, n_states=1):
    graph = nk.graph.Grid(shape, pbc=True)
    return lattice_operator(graph, (count, count), 8), n_states, {"graph": graph}


def sheet(name):
    return irl.Molecule(CASES[name].atoms, "sto-6g", unit="bohr"), 1, {}


# Each with a reference for its last state. That of the 4 x 8 is a round number below.
PROBLEMS = {
    "6x6": (lambda: hubbard([6, 6], 18), CASES["6x6"].reference),
    "4x4 doped": (lambda: hubbard([4, 4], 7), CASES["4x4-doped"].reference),
    "4x8 doped": (lambda: hubbard([4, 8], 14), -24.6),
    "4x4 triplet": (lambda: hubbard([4, 4], 8, 2), CASES["4x4"].reference + 0.184),
    "H 4x4": (lambda: sheet("square"), CASES["square"].reference),
}
RULES = {
    "the race of starts": (
        {ENGINE + "launch.winner": lambda x, *_: next(iter(x))},
        ["4x4 doped", "4x8 doped"],
    ),
    "smoothing": ({ENGINE + "starts._is_smoothed": lambda _: False}, ["4x8 doped"]),
    "tilting": ({ENGINE + "starts._tilted": lambda *_: ()}, ["4x4 triplet"]),
    "spin steering": ({ENGINE + "launch.wanted_spin": lambda *_: None}, ["H 4x4"]),
    "growth of samples": (
        {ENGINE + "training.has_stalled": lambda _: False},
        ["4x4 doped"],
    ),
    "the average, clipping and short wide steps": (
        {
            STEP + "average.AVERAGE_POWER": 1e9,
            STEP + "average.CLIP": np.inf,
            STEP + "descent.average.averaged_share": lambda own, noise, _: own.share(
                noise
            ),
        },
        ["6x6", "4x8 doped"],
    ),
}


@cache
def built(name):
    """A first step compiles what the timed runs use."""
    problem, n_states, options = PROBLEMS[name][0]()
    irl.solve(problem, model="backflow", steps=1, **options)
    return problem, n_states, options


@cache
def height(name, rule, seed, seconds):
    problem, n_states, options = built(name)
    with ExitStack() as stack:
        for target, value in RULES[rule][0].items() if rule else ():
            stack.enter_context(mock.patch(target, value))
        last = irl.solve_states(
            problem, n_states, model="backflow", max_time=seconds, seed=seed, **options
        )[-1]
    above = last.energy - PROBLEMS[name][1]
    print(
        f"  {name}, without {rule}: {above:.4f} +- {last.energy_error:.4f}, "
        f"{last.driver.step_count} steps of {last.state.n_samples};",
        last.model_reason,
        flush=True,
    )
    return above


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rules", nargs="*", default=list(RULES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", irl.errors.IRLWarning)
    for rule in arguments.rules:
        for name in RULES[rule][1]:
            cells = []
            for off in (None, rule):
                seeds = range(arguments.seeds)
                found = [height(name, off, seed, arguments.seconds) for seed in seeds]
                cells.append(f"{np.mean(found):.4f} +- {sem(found):.4f}")
            print("|", " | ".join([rule, name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
