"""The spinor backflow on half-filled Hubbard lattices: its costs, and its step.

    python examples/benchmarks/spinor_speed.py [costs] [race]

The race gives plain SR with momentum the same compiled model, sampler and mean of the
last parameters. NetKet's own drivers would take the Flax module, which is far slower.
"""

import time
from collections.abc import Callable
from typing import Any

import netket as nk
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree
from measure import Cache, run_parts, table

import netket_irl as irl
from netket_irl.engines.backflow.engine import BackflowEngine
from netket_irl.engines.backflow.starts import first_variables
from netket_irl.hamiltonian.lattice import LatticeModel
from netket_irl.hamiltonian.lattice_operator import LatticeHamiltonian
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.energy import sample_energy
from netket_irl.montecarlo.rows import rows_of
from netket_irl.tangent.sampled.average import AVERAGE_POWER

SIDES, RACED_SIDES, SECONDS, ENERGY_SECONDS = (4, 6, 8, 10, 12), (4, 6), 15, 5
# SR's rate falls along a line to a tenth. Its residuals are clipped at this many times
# their mean size.
RATES, MOMENTUM, SHIFT, CLIP = (0.02, 0.05), 0.9, 1e-3, 5


def started(side: int) -> tuple[Any, nk.vqs.MCState]:
    graph, n = nk.graph.Square(side), side * side
    hopping = -1.0 * np.array(graph.to_igraph().get_adjacency().data)
    lattice = LatticeModel(hopping, 8 * np.eye(n), 0.0, (n // 2, n // 2), graph)
    model = irl.models.SpinorBackflow.for_problem(lattice)
    state = BackflowEngine().state_of(lattice, model, 0, first_variables(model, 0))
    return LatticeHamiltonian(lattice), state


def least_seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    """The first call may compile, and is then not the quickest."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def timed(side: int) -> list[Any]:
    operator, state = started(side)
    driver = irl.driver.VMC_IRL(
        operator, variational_state=state, adaptive_samples=False
    )
    step = least_seconds(lambda: driver.run(1, show_progress=False), 4)
    x, psi = np.reshape(state.samples, (-1, state.hilbert.size)), amplitudes_of(state)
    links = rows_of(operator).rows(np.asarray(x))
    afresh = least_seconds(lambda: psi.log_psi(x, np.arange(len(x)))) / len(x)
    updated = least_seconds(lambda: links.evaluated(psi)) / len(links.configurations)
    return [f"{1e6 * afresh:.1f}", f"{1e6 * updated:.1f}", f"{step:.3f}"]


def costs(cache: Cache) -> str:
    rows = [
        [f"{side}×{side}", *cache.get(f"{side}", timed, side, isolated=False)]
        for side in SIDES
    ]
    return table(["lattice", "µs afresh", "µs by update", "s a step"], rows)


def ours(operator: Any, state: nk.vqs.MCState) -> Any:
    driver = irl.driver.VMC_IRL(
        operator, variational_state=state, adaptive_samples=False
    )
    driver.run(1, show_progress=False)
    start = time.perf_counter()
    while time.perf_counter() - start < SECONDS:
        driver.run(2, show_progress=False)
    return driver.stepper.step.averaged(state)


def plain_sr(operator: Any, state: nk.vqs.MCState, rate: float) -> Any:
    theta, unravel = ravel_pytree(state.parameters)
    theta = mean = np.asarray(theta)
    direction, count, start = np.zeros(len(theta), "f"), 0, time.perf_counter()
    while (progress := (time.perf_counter() - start) / SECONDS) < 1:
        x = np.reshape(np.asarray(state.samples), (-1, state.hilbert.size))
        psi, links = amplitudes_of(state), rows_of(operator).rows(x)
        residuals = (
            local := links.local_energies(links.evaluated(psi)).real
        ) - local.mean()
        residuals = residuals.clip(*CLIP * abs(residuals).mean() * np.array([-1, 1]))
        rows = psi.gradients(x)[0]
        rows -= rows.mean(axis=0)
        gram = rows @ rows.T + SHIFT * len(x) * np.eye(len(x))
        wanted = residuals - residuals.mean() - MOMENTUM * (rows @ direction)
        weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), wanted)
        direction = MOMENTUM * direction + weights.astype("f") @ rows
        theta, count = theta - rate * (1 - 0.9 * progress) * direction, count + 1
        mean = mean + (theta - mean) * (AVERAGE_POWER + 1) / (AVERAGE_POWER + count)
        state.parameters = unravel(theta)
    return unravel(mean)


def raced(side: int, rate: float | None) -> str:
    operator, state = started(side)
    state.parameters = (
        plain_sr(operator, state, rate) if rate else ours(operator, state)
    )
    found = sample_energy(state, operator, seconds=ENERGY_SECONDS)
    return f"{found.energy:.4f} ± {found.error:.4f}"


def race(cache: Cache) -> str:
    rows = [
        [f"{side}×{side}"]
        + [
            cache.get(f"{side}, {rate}", raced, side, rate, isolated=False)
            for rate in (None, *RATES)
        ]
        for side in RACED_SIDES
    ]
    return table(["lattice", "VMC_IRL", *(f"SR, {rate}" for rate in RATES)], rows)


if __name__ == "__main__":
    run_parts("spinor_speed", {"costs": costs, "race": race}, __doc__)
