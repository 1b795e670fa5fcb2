"""VMC_IRL against stock SR and a grid of VMC_SR settings, on eight problems.

    python examples/benchmarks/drop_in/run.py RESULTS_FOLDER

Every run is saved as it ends and is not repeated, so the benchmark can be interrupted
and resumed. `report.py` turns the folder into tables.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import netket as nk
import numpy as np
from problems import PROBLEMS

import netket_irl as irl

STOCK_STEPS = 300
LONG_RUN = 500
# Learning rate, diagonal shift and momentum.
GRID = ((0.02, 1e-4, None), (0.01, 1e-4, 0.8), (0.025, 1e-3, 0.9), (0.02, 1e-2, 0.8))
# Equal wall time is that of the stock run, but at most this.
MAX_SECONDS = 10.0
# The first steps compile. They are timed apart, by `cold_start`.
COMPILING_STEPS = 3


def trace(problem, driver, n_steps, is_judged, seconds=np.inf):
    """Run a driver, then find the exact error after each step that `is_judged`."""
    clock, parameters, undone = [], [], 0

    def record(step, log, driver):
        nonlocal undone
        parameters.append(jax.block_until_ready(driver.state.parameters))
        clock.append(time.perf_counter())
        undone += int(log.get("IRL", {}).get("undone", 0))
        is_finite = np.isfinite(log["Energy"].mean)
        is_late = (
            step > COMPILING_STEPS and clock[-1] - clock[COMPILING_STEPS] > seconds
        )
        return not is_late and (is_finite or "IRL" in log)

    # A callback sees the parameters from before its step.
    driver.run(n_steps + 1, callback=record, show_progress=False)
    durations = np.diff(clock)
    if len(durations) > COMPILING_STEPS:
        durations[:COMPILING_STEPS] = np.median(durations[COMPILING_STEPS:][:10])
    elapsed = np.concatenate([[0.0], np.cumsum(durations)])
    last = min(np.searchsorted(elapsed, seconds, "right"), len(elapsed)) - 1
    errors = {
        step: float(np.nan_to_num(problem.error(parameters[step]), nan=np.inf))
        for step in range(last + 1)
        if last - step < 5 or is_judged(step, elapsed)
    }
    return {"seconds": elapsed[: last + 1].tolist(), "errors": errors, "undone": undone}


def ends_within(seconds, step, elapsed):
    """Whether `step` is one of the last five that fit into the time."""
    return 0 < np.searchsorted(elapsed, seconds, "right") - step <= 5


def irl_driver(problem, state):
    return irl.driver.VMC_IRL(problem.hamiltonian, variational_state=state)


def grid_driver(problem, state, learning_rate, diag_shift, momentum):
    return nk.driver.VMC_SR(
        problem.hamiltonian,
        nk.optimizer.Sgd(learning_rate),
        variational_state=state,
        diag_shift=diag_shift,
        momentum=momentum,
        mode=problem.tuned_mode,
    )


def cold_start(make_driver, state):
    """The seconds that the first steps take with nothing compiled."""
    jax.clear_caches()
    start = time.perf_counter()
    make_driver(state).run(COMPILING_STEPS, show_progress=False)
    jax.block_until_ready(state.parameters)
    return time.perf_counter() - start


def benchmark(folder, name, seeds, parts):
    problem = PROBLEMS[name]()

    def saved(label, compute):
        path = folder / f"{name}.{label}.json"
        if not path.exists():
            path.write_text(json.dumps(compute()))
            print(time.strftime("%X"), path.name, flush=True)
        return json.loads(path.read_text())

    def stock(seed):
        driver = problem.stock_driver(problem.state(seed))
        return trace(problem, driver, STOCK_STEPS, partial(ends_within, MAX_SECONDS))

    def grid(seed, setting, seconds):
        driver = grid_driver(problem, problem.state(seed), *setting)
        return trace(problem, driver, 10**6, lambda *_: False, seconds)

    def ours(seed, n_samples, seconds):
        def is_judged(step, elapsed):
            if step % 20 == 0 or n_samples != problem.n_samples:
                return step % 20 == 0
            return step <= 60 or step % 5 == 0 or ends_within(seconds, step, elapsed)

        driver = irl_driver(problem, problem.state(seed, n_samples))
        return trace(problem, driver, LONG_RUN, is_judged)

    if "cold" in parts:
        for label, make_driver in (
            ("stock", problem.stock_driver),
            ("irl", partial(irl_driver, problem)),
        ):
            saved(f"cold.{label}", partial(cold_start, make_driver, problem.state(0)))
    counts = {problem.n_samples} if "irl" in parts else set()
    counts |= {int(part) for part in parts if part.isdigit()}
    for seed in seeds:
        reference = saved(f"stock.{seed}", partial(stock, seed))
        seconds = min(reference["seconds"][-1], MAX_SECONDS)
        for index, setting in enumerate(GRID if "grid" in parts else ()):
            saved(f"grid{index}.{seed}", partial(grid, seed, setting, seconds))
        for n_samples in counts:
            saved(f"irl{n_samples}.{seed}", partial(ours, seed, n_samples, seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--seeds", nargs="+", type=int, default=(1, 2, 3))
    parts = ("irl", "grid", "cold", "256", "1024")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", nk.errors.InsufficientSamplesForSRWarning)
    for name in arguments.problems:
        benchmark(arguments.folder, name, arguments.seeds, arguments.parts)


if __name__ == "__main__":
    main()
