"""Time and memory of the sampled step against the number of parameters.

    python examples/benchmarks/scaling.py

An RBM on a 32-spin Ising ring, at 256 samples. Each size runs in its own process, so
that its peak memory is its own. A last run watches the memory over 200 steps.
"""

import argparse
import logging
import resource
import subprocess
import sys
import time

import numpy as np
import psutil

LENGTH = 32
N_SAMPLES = 256
# Parameters and steps.
RUNS = ((10_000, 8), (100_000, 6), (1_000_000, 3), (2_000, 205))
COMPILING_STEPS = 2


def measure(n_parameters, n_steps):
    import jax
    import netket as nk

    import netket_irl as irl

    hilbert = nk.hilbert.Spin(0.5, LENGTH)
    hamiltonian = nk.operator.Ising(hilbert, nk.graph.Chain(LENGTH), h=1.0)
    hidden = round(n_parameters / (LENGTH + 1))
    # Weights that shrink with the width, so that every size starts from a like state.
    init = jax.nn.initializers.normal(0.1 / hidden**0.5)
    model = nk.models.RBM(
        alpha=hidden / LENGTH, kernel_init=init, hidden_bias_init=init
    )
    sampler = nk.sampler.MetropolisLocal(hilbert)
    state = nk.vqs.MCState(sampler, model, n_samples=N_SAMPLES, seed=0)
    driver = irl.driver.VMC_IRL(hamiltonian, variational_state=state)

    def resident():
        return psutil.Process().memory_info().rss / 1e6

    compilations = []
    logger = logging.getLogger("jax._src.interpreters.pxla")
    logger.addFilter(lambda record: compilations.append(record))
    idle = resident()
    driver.run(COMPILING_STEPS, show_progress=False)
    seconds, memory = [], []
    with jax.log_compiles():
        for _ in range(n_steps - COMPILING_STEPS):
            start = time.perf_counter()
            driver.run(1, show_progress=False)
            seconds.append(time.perf_counter() - start)
            memory.append(resident())
    # Linux counts in kilobytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print(
        f"{state.n_parameters:>9,} parameters, {n_steps} steps: "
        f"{np.median(seconds):.2f} s a step, peak {peak:.0f} MB "
        f"({peak - idle:.0f} over idle), resident {memory[0]:.0f} to {memory[-1]:.0f} "
        f"MB, {len(compilations)} late compilations, "
        f"energy {driver.report['energy']:.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--one", nargs=2, type=int, metavar=("PARAMETERS", "STEPS"))
    if one := parser.parse_args().one:
        measure(*one)
    else:
        for run in RUNS:
            subprocess.run(
                [sys.executable, __file__, "--one", *map(str, run)], check=True
            )
