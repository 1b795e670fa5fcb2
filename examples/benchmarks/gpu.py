"""Times both drivers, `refine` and the backflow on whatever device JAX has.

    python examples/benchmarks/gpu.py [--small] [PART ...]

Each driver trains the same state for the same time, once it is compiled. `VMC_SR` takes
the quicker of its two ways to the Gram matrix, and the best of several settings. A
second process gives the rates of one CPU core in the meantime.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
import warnings
from typing import NamedTuple

import netket as nk
import numpy as np
from drop_in.transformer import VisionTransformer

import netket_irl as irl
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.energy import sample_energy
from netket_irl.montecarlo.reading import OutOfTime, RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.refinement.sampled import SampledRefinement

DRIVERS = "ising", "heisenberg", "j1j2-single", "j1j2-double"
# Rate, shift and momentum.
SR_SETTINGS = (0.01, 1e-3, 0.8), (0.02, 1e-2, 0.8), (0.003, 1e-3, 0.8)
WARM_STEPS = 3


class Size(NamedTuple):
    side: int
    hubbard_side: int
    n_samples: int
    width: int
    depth: int
    seconds: float


FULL, SMALL = Size(10, 8, 4096, 48, 4, 5.0), Size(4, 4, 128, 6, 1, 0.3)


def spins(name, size, n_samples):
    """The operator, and a state with one chain for each sample."""
    is_frustrated = name.startswith("j1j2")
    graph = nk.graph.Square(size.side, max_neighbor_order=1 + is_frustrated)
    space = nk.hilbert.Spin(0.5, graph.n_nodes, total_sz=None if name == "ising" else 0)
    model, chunk_size = nk.models.RBM(alpha=2), None
    if name == "ising":
        operator = nk.operator.IsingJax(space, graph, h=3.0, J=-1.0)
        sampler = nk.sampler.MetropolisLocal(space, n_chains=n_samples)
    else:
        couplings = (
            {"J": [1.0, 0.5], "sign_rule": [True, False]} if is_frustrated else {}
        )
        operator = nk.operator.Heisenberg(space, graph, **couplings).to_jax_operator()
        sampler = nk.sampler.MetropolisExchange(space, graph=graph, n_chains=n_samples)
    if is_frustrated:
        dtype = np.float32 if name.endswith("single") else np.float64
        model = VisionTransformer(size.side, size.width, 6, size.depth, dtype)
        chunk_size = 8 * n_samples
    options = {"n_discard_per_chain": 0, "chunk_size": chunk_size, "sampler_seed": 1}
    return operator, nk.vqs.MCState(
        sampler, model, n_samples=n_samples, seed=1, **options
    )


def timed(driver, seconds):
    """The median seconds of a step, in a run of that length after the first few."""
    marks = []

    def mark(step, log, driver):
        float(log["Energy"].mean.real)
        marks.append(time.perf_counter())
        is_warm = len(marks) > WARM_STEPS + 1
        return not is_warm or marks[-1] - marks[WARM_STEPS - 1] < seconds

    options = {"audit": False} if isinstance(driver, irl.driver.VMC_IRL) else {}
    driver.run(
        10**6,
        out=nk.logging.RuntimeLog(),
        callback=mark,
        show_progress=False,
        **options,
    )
    return float(np.median(np.diff(marks[WARM_STEPS - 1 :])))


def judged(state, operator):
    """From fresh samples. A run that has diverged counts as infinitely high."""
    found = sample_energy(state, operator)
    return np.nan_to_num(found.energy, nan=np.inf), found.error


def race(name, size):
    operator, state = spins(name, size, size.n_samples)
    start, chains = state.parameters, state.sampler_state
    seconds = size.seconds * (2 if name.startswith("j1j2") else 1)

    def sr(rate, shift, momentum, on_the_fly, seconds):
        state.parameters, state.sampler_state = start, chains
        driver = nk.driver.VMC_SR(
            operator,
            nk.optimizer.Sgd(rate),
            variational_state=state,
            diag_shift=shift,
            momentum=momentum,
            on_the_fly=on_the_fly,
        )
        return timed(driver, seconds)

    ours = timed(irl.driver.VMC_IRL(operator, variational_state=state), seconds)
    energy, error = judged(state, operator)
    ways = [False, True] if state.n_parameters > state.n_samples else [False]
    theirs, way = min((sr(*SR_SETTINGS[0], way, seconds / 5), way) for way in ways)
    runs = []
    for setting in SR_SETTINGS:
        sr(*setting, way, seconds)
        runs.append((*judged(state, operator), setting))
    best = min(runs)
    print(
        f"{name}, {state.n_parameters} parameters: a step takes {1e3 * ours:.1f} ms, "
        f"{ours / theirs:.2f} of VMC_SR's {1e3 * theirs:.1f} ms (on_the_fly={way}). "
        f"After {seconds:g} s: {energy:.3f} +- {error:.3f} against {best[0]:.3f} +- "
        f"{best[1]:.3f} {best[2]}",
        flush=True,
    )


def refining_rate(size):
    """Rows a second, over the second half of a refinement of the Heisenberg RBM."""
    operator, state = spins(
        "heisenberg", size, size.n_samples // (1 + 15 * devices.on_cpu())
    )
    irl.driver.VMC_IRL(operator, variational_state=state).run(
        int(8 * size.seconds), show_progress=False, audit=False
    )
    deadline, marks = time.monotonic() + 12 * size.seconds, []
    reader = RowReader(rows_of(operator), amplitudes_of(state), 0, deadline)
    reader.on_time = lambda: marks.append((time.monotonic(), reader.n_rows))
    work = SampledRefinement(state, operator, reader, 0.0)
    with contextlib.suppress(OutOfTime):
        work.run()
    print(work.result(), file=sys.stderr)
    times, rows = np.transpose(marks)
    half = np.searchsorted(times, times.mean())
    return (rows[-1] - rows[half - 1]) / (times[-1] - times[half - 1])


def hubbard(size):
    graph = nk.graph.Square(size.hubbard_side)
    halves = (graph.n_nodes // 2,) * 2
    space = nk.hilbert.SpinOrbitalFermions(
        graph.n_nodes, s=0.5, n_fermions_per_spin=halves
    )
    return nk.operator.FermiHubbardJax(space, graph, t=1.0, U=8.0), graph


def backflow_rate(size):
    """Samples a second in whole steps, of as many as `solve` takes on this device."""
    operator, graph = hubbard(size)
    driver = irl.solve(operator, graph=graph, model="backflow", steps=0).driver
    return driver.state.n_samples / timed(driver, size.seconds)


RATES = {"refine": refining_rate, "backflow": backflow_rate}


def solved(size):
    operator, graph = hubbard(size)
    options = {"steps": 5} if size is SMALL else {"max_time": 24 * size.seconds}
    began = time.monotonic()
    result = irl.solve(operator, graph=graph, model="backflow", **options)
    print(
        f"solve: {result.energy:.3f} +- {result.energy_error:.3f} after "
        f"{result.driver.step_count} steps of {result.state.n_samples} samples, in "
        f"{time.monotonic() - began:.0f} s; {result.model_reason}",
        flush=True,
    )


def on_one_core(parts, is_small):
    """A process that prints those rates."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    core = str(max(os.sched_getaffinity(0)))
    command = ["taskset", "-c", core, sys.executable, __file__, "--rates", *parts]
    return subprocess.Popen(
        command + ["--small"] * is_small,
        env=os.environ | threads | {"JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*DRIVERS, *RATES, "solve"])
    parser.add_argument("--small", action="store_true", help="only to try the script")
    parser.add_argument(
        "--rates", action="store_true", help="print only those, as JSON"
    )
    arguments = parser.parse_args()
    size, parts = SMALL if arguments.small else FULL, arguments.parts
    rated = [name for name in parts if name in RATES]
    warnings.simplefilter("ignore")
    if arguments.rates:
        print(json.dumps({name: RATES[name](size) for name in rated}))
        return
    print(devices.device_name(), flush=True)
    core = rated and not devices.on_cpu() and on_one_core(rated, arguments.small)
    for name in parts:
        if name in DRIVERS:
            race(name, size)
    rates = {name: RATES[name](size) for name in rated}
    slow = json.loads(core.communicate()[0]) if core else {}
    for name, rate in rates.items():
        ratio = (
            f", {rate / slow[name]:.0f} times one core's {slow[name]:.0f}"
            if core
            else ""
        )
        print(f"{name}: {rate:.0f} samples a second{ratio}", flush=True)
    if "solve" in parts:
        solved(size)


if __name__ == "__main__":
    main()
