"""NetKet's Adam and SR on the same network, tuned on a small grid, under a time cap."""

import time
from collections.abc import Callable
from typing import Any

import netket as nk
import numpy as np
import optax
from measure import new_state

import netket_irl as irl

RATES = {"Adam": (0.03, 0.01, 0.003), "SR": (0.3, 0.1, 0.03)}
# The baselines get exact sums, free of noise, while H lists at most this many entries.
SUMMED = 30_000_000
N_SAMPLES = 64


def make_driver(
    method: str, molecule: irl.Molecule, model: Any, rate: float, seed: int
) -> Any:
    hamiltonian, hilbert = molecule.hamiltonian, molecule.hilbert
    is_summed = hilbert.n_states * hamiltonian.max_conn_size <= SUMMED
    state = new_state(model, seed, N_SAMPLES)
    state.chunk_size = 1 << 15
    if is_summed:
        state = nk.vqs.FullSumState(hilbert, model, variables=state.variables)
    if method == "Adam":
        return nk.driver.VMC(hamiltonian, optax.adam(rate), variational_state=state)
    if is_summed:
        # VMC_SR would divide by the amplitudes that symmetry makes zero.
        solver = nk.optimizer.SR(qgt=nk.optimizer.qgt.QGTOnTheFly(), diag_shift=1e-3)
        return nk.driver.VMC(
            hamiltonian, optax.sgd(rate), variational_state=state, preconditioner=solver
        )
    # The phase is 0 or pi, so only the modulus has a derivative.
    return nk.driver.VMC_SR(
        hamiltonian,
        optax.sgd(rate),
        variational_state=state,
        diag_shift=1e-3,
        mode="real",
    )


def run_for(driver: Any, cap: float) -> dict[str, Any]:
    """Step for `cap` seconds, not counting the first step, which compiles."""
    times, energies = [], []

    def keep_going(step: int, log: dict, driver: Any) -> None:
        energies.append(float(log["Energy"].mean.real))
        times.append(time.perf_counter())
        if len(times) > 1 and (times[-1] - times[1] >= cap or np.isnan(energies[-1])):
            raise nk.callbacks.RunFinished("the time is up")

    driver.run(10**7, callback=lambda *x: keep_going(*x) or True, show_progress=False)
    late = np.mean(energies[-max(1, len(energies) // 4) :])
    return {
        "steps": driver.step_count,
        "seconds": times[-1] - times[1],
        "late_energy": float(late) if np.isfinite(late) else float("inf"),
    }


def tuned(
    build: Callable[[float], Any], rates: tuple[float, ...], cap: float
) -> tuple[Any, dict]:
    """Give each rate a quarter of the cap, and let the best go on for the rest."""
    trials = []
    for rate in rates:
        driver = build(rate)
        trials.append((driver, run_for(driver, cap / 4) | {"rate": rate}))
    driver, begun = min(trials, key=lambda trial: trial[1]["late_energy"])
    found = run_for(driver, cap - begun["seconds"])
    return driver, begun | found | {"seconds": begun["seconds"] + found["seconds"]}
