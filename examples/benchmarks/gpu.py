"""Times both drivers, `refine` and the backflow on whatever device JAX has.

    python examples/benchmarks/gpu.py [--small] [PART ...]

Each driver trains the same state for the same time, once it is compiled. `VMC_SR` takes
the best of several settings, and for an RBM the quicker of its two ways to the Gram
matrix. `solve` is timed with its compilation.

On a GPU the parts compile side by side in processes of their own, and are then timed
one at a time. Others give the rates of a single CPU core. That takes most of an 80 GB
card, so on a smaller one name one part at a time.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from typing import NamedTuple

import netket as nk
import numpy as np
from drop_in.transformer import VisionTransformer

import netket_irl as irl
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.reading import OutOfTime, RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.refinement.sampled import SampledRefinement

DRIVERS = "ising", "heisenberg", "j1j2-single", "j1j2-double"
# Rate, shift and momentum.
SR_SETTINGS = (0.01, 1e-3, 0.8), (0.02, 1e-2, 0.8), (0.003, 1e-3, 0.8)
WARM_STEPS, N_JUDGED = 3, 3


class Size(NamedTuple):
    side: int
    hubbard_side: int
    n_samples: int
    width: int
    depth: int
    seconds: float


FULL, SMALL = Size(10, 8, 4096, 48, 4, 4.0), Size(4, 4, 128, 6, 1, 0.3)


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
        return len(marks) <= WARM_STEPS or marks[-1] - marks[WARM_STEPS - 1] < seconds

    options = {"audit": False} if isinstance(driver, irl.driver.VMC_IRL) else {}
    log = nk.logging.RuntimeLog()
    driver.run(10**6, out=log, callback=mark, show_progress=False, **options)
    return float(np.median(np.diff(marks[WARM_STEPS - 1 :])))


# Each part yields once it is compiled, and then what it has found.


def race(name, size):
    operator, state = spins(name, size, size.n_samples)
    start, chains = state.parameters, state.sampler_state
    seconds = size.seconds * (2 if name.startswith("j1j2") else 1)

    def trained(seconds, setting=None, on_the_fly=False):
        state.parameters, state.sampler_state = start, chains
        if setting is None:
            return timed(irl.driver.VMC_IRL(operator, variational_state=state), seconds)
        rate, shift, momentum = setting
        options = {"diag_shift": shift, "momentum": momentum, "on_the_fly": on_the_fly}
        optimizer = nk.optimizer.Sgd(rate)
        driver = nk.driver.VMC_SR(
            operator, optimizer, variational_state=state, **options
        )
        return timed(driver, seconds)

    def judged():
        """From fresh samples. A run that has diverged counts as infinitely high."""
        state.sample(n_discard_per_chain=0)
        found = [(state.reset(), state.expect(operator))[1] for _ in range(N_JUDGED)]
        energy = np.mean([x.mean.real for x in found])
        variance = np.mean([x.variance for x in found]) / (N_JUDGED * state.n_samples)
        return np.nan_to_num(energy, nan=np.inf), variance**0.5

    ways = [False] if name.startswith("j1j2") else [False, True]
    for way in ways:
        trained(0, SR_SETTINGS[0], way)
    trained(0), judged()
    yield
    ours, (energy, error) = trained(seconds), judged()
    way = min(ways, key=lambda x: trained(size.seconds / 10, SR_SETTINGS[0], x))
    runs = [(trained(seconds, x, way), *judged(), x) for x in SR_SETTINGS]
    theirs, best = min(runs)[0], min(runs, key=lambda run: run[1])
    yield (
        f"{state.n_parameters} parameters; a step takes {1e3 * ours:.1f} ms, "
        f"{ours / theirs:.2f} of VMC_SR's {1e3 * theirs:.1f} ms (on_the_fly={way}). "
        f"After {seconds:g} s: {energy:.3f} +- {error:.3f}, against {best[1]:.3f} +- "
        f"{best[2]:.3f} with {best[3]}"
    )


def refining_rate(size):
    """Rows a second, over the second half of a refinement of the Heisenberg RBM."""
    n_samples = min(size.n_samples, 256) if devices.on_cpu() else size.n_samples
    operator, state = spins("heisenberg", size, n_samples)
    driver = irl.driver.VMC_IRL(operator, variational_state=state)
    driver.run(int(20 * size.seconds), show_progress=False, audit=False)

    def refined(seconds):
        deadline, marks = time.monotonic() + seconds, []
        reader = RowReader(rows_of(operator), amplitudes_of(state), 0, deadline)
        reader.on_time = lambda: marks.append((time.monotonic(), reader.n_rows))
        work = SampledRefinement(state, operator, reader, 0.0)
        with contextlib.suppress(OutOfTime):
            work.run()
        times, rows = np.transpose(marks)
        half = np.interp(deadline - seconds / 2, times, rows)
        return (rows[-1] - half) / (times[-1] - deadline + seconds / 2), work.result()

    refined(10 * size.seconds)
    yield
    rate, found = refined(5 * size.seconds)
    print(found, flush=True)
    yield rate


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
    driver = irl.solve(operator, graph=graph, model="backflow", steps=1).driver
    yield
    yield driver.state.n_samples / timed(driver, size.seconds)


def solved(size):
    operator, graph = hubbard(size)
    options = {"steps": 5} if size is SMALL else {"max_time": 30 * size.seconds}
    yield
    began = time.monotonic()
    result = irl.solve(operator, graph=graph, model="backflow", **options)
    yield (
        f"{result.energy:.3f} +- {result.energy_error:.3f} after "
        f"{result.driver.step_count} steps of {result.state.n_samples} samples, in "
        f"{time.monotonic() - began:.0f} s; {result.model_reason}"
    )


RATES = {"refine": refining_rate, "backflow": backflow_rate}
PARTS = {name: partial(race, name) for name in DRIVERS} | RATES | {"solve": solved}


def worker(names, is_small, core=None):
    """A process that prints each yield of some parts, and waits for a line after it."""
    command = [sys.executable, sys.argv[0], "--worker", *names] + ["--small"] * is_small
    settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if core is not None:
        command = ["taskset", "-c", str(core), *command]
        settings = {"JAX_PLATFORMS": "cpu", "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | settings, **pipes)


def side_by_side(names, is_small):
    cores = sorted(os.sched_getaffinity(0))
    slow = {
        x: worker([x], is_small, cores[~k % len(cores)])
        for k, x in enumerate(RATES)
        if x in names
    }
    fast = {x: worker([x], is_small) for x in names}
    for process in (*fast.values(), *slow.values()):
        process.stdout.readline()
    for name, process in fast.items():
        if name in slow:
            print(file=slow[name].stdin, flush=True)
        found = json.loads(process.communicate("\n")[0] or '"failed"')
        if name in slow and isinstance(found, float):
            one = json.loads(slow[name].communicate()[0])
            found = (
                f"{found:.0f} a second, {found / one:.0f} times one core's {one:.0f}"
            )
        print(f"{name}: {found}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--small", action="store_true", help="only to try the script")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    size, out = SMALL if arguments.small else FULL, sys.stdout
    warnings.simplefilter("ignore")
    if not arguments.worker:
        print(devices.device_name(), flush=True)
        if not devices.on_cpu():
            return side_by_side(arguments.parts, arguments.small)
    with contextlib.redirect_stdout(sys.stderr):
        for name in arguments.parts:
            next(part := PARTS[name](size))
            if arguments.worker:
                print("compiled", file=out, flush=True)
                sys.stdin.readline()
            found = json.dumps(next(part))
            print(found if arguments.worker else f"{name}: {found}", file=out)


if __name__ == "__main__":
    main()
