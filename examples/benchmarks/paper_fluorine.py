"""The paper's F2 study: convergence, the landscape, model size and the speed-up."""

import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import jax
import netket as nk
import numpy as np
import optax
from baselines import RATES
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure
from measure import REFERENCE, Cache, PySCFJudge, new_state, table

import netket_irl as irl
from netket_irl.files import save_figure

SIZE, SEED = 5622, 111
FLOOR = 1e-20
STYLES = {"Adam": "C1-", "plain Lanczos": "C2s-", "IRL": "C0o-"}


def build(molecule: irl.Molecule, model: Any, method: str, rate: float = 0) -> Any:
    """Exact sums for all, which is also much the fastest way for Adam here."""
    state = nk.vqs.FullSumState(molecule.hilbert, model, seed=SEED)
    if method == "Adam":
        return nk.driver.VMC(
            molecule.hamiltonian, optax.adam(rate), variational_state=state
        )
    solver = "plain" if method == "plain Lanczos" else "restarted"
    return irl.driver.VMC_IRL(
        molecule.hamiltonian, variational_state=state, eigensolver=solver
    )


def follow(
    driver: Any, judge: PySCFJudge, marks: np.ndarray, pause: Callable = lambda: None
) -> dict[str, Any]:
    """The error and parameters after each of the step counts `marks`."""
    errors, points, seconds = [], [], []
    for count in np.diff(marks, prepend=0):
        start = time.perf_counter()
        driver.run(int(count), show_progress=False)
        points.append(np.asarray(ravel_pytree(driver.state.parameters)[0]))
        seconds.append(time.perf_counter() - start)
        errors.append(max(judge.error(driver.state, REFERENCE["F2"]["fci"]), FLOOR))
        pause()
    return {
        "steps": marks.tolist(),
        "errors": errors,
        "seconds": seconds,
        "points": points,
    }


def study(size: int, adam_steps: int, in_full: bool) -> dict[str, Any]:
    molecule = irl.Molecule.builtin("F2")
    model = irl.models.FermionicARNN.for_molecule(molecule, size)
    judge = PySCFJudge(molecule, model)
    runs = {
        method: follow(build(molecule, model, method), judge, np.arange(6))
        for method in ("IRL", "plain Lanczos")
    }
    marks = np.unique(np.append(0, np.geomspace(1, adam_steps, 30).round()))
    trials = {
        rate: follow(
            build(molecule, model, "Adam", rate), judge, np.array([2, adam_steps // 10])
        )
        for rate in RATES["Adam"] + (0.001,)
    }
    rate = min(trials, key=lambda x: trials[x]["errors"][-1])
    warm = []

    def time_ours() -> None:
        run = follow(build(molecule, model, "IRL"), judge, np.array([5]))
        warm.append(run["seconds"][0])

    # Timed in Adam's pauses, so that both see the same load on the machine.
    runs["Adam"] = follow(build(molecule, model, "Adam", rate), judge, marks, time_ours)
    found = {"n_parameters": len(runs["IRL"]["points"][0]), "rate": rate, "runs": runs}
    if in_full:
        # The first run of each kind in this process compiles; the later ones do not.
        compiling = trials[RATES["Adam"][0]]["seconds"][0]
        adam = sum(runs["Adam"]["seconds"][3:])
        found["times"] = {
            "warm": [adam, median(warm[-9:])],
            "cold": [compiling + adam, sum(runs["IRL"]["seconds"])],
        }
        found["landscape"] = landscape(molecule, model, runs)
    for run in runs.values():
        del run["points"]
    return found


def landscape(
    molecule: irl.Molecule, model: Any, runs: dict[str, Any]
) -> dict[str, Any]:
    """The error on the plane through the start and the ends of IRL and of Adam."""
    origin = runs["IRL"]["points"][0]
    ends = np.array([runs[method]["points"][-1] - origin for method in ("IRL", "Adam")])
    axes, triangle = np.linalg.qr(ends.T)
    axes *= np.sign(np.diag(triangle))
    paths = {
        method: (np.array(run["points"]) - origin) @ axes
        for method, run in runs.items()
    }
    everything = np.vstack(list(paths.values()))
    margin = 0.25 * np.ptp(everything, axis=0)
    x, y = np.linspace(everything.min(0) - margin, everything.max(0) + margin, 61).T
    unravel = ravel_pytree(new_state(model, SEED).parameters)[1]
    states, matrix = (
        molecule.hilbert.all_states(),
        molecule.hamiltonian.to_sparse().toarray(),
    )

    @jax.jit
    def error(flat: jax.Array) -> jax.Array:
        psi = jax.numpy.exp(model.apply({"params": unravel(flat)}, states)).real
        return psi @ matrix @ psi - REFERENCE["F2"]["fci"]

    grid = [[float(error(origin + axes @ [a, b])) for a in x] for b in y]
    listed = {method: path.tolist() for method, path in paths.items()}
    return {"x": x.tolist(), "y": y.tolist(), "errors": grid, "paths": listed}


def figure(full: dict[str, Any], by_size: list[dict[str, Any]]) -> Figure:
    drawn = Figure(figsize=(13, 4), layout="constrained")
    left, middle, right = drawn.subplots(1, 3)
    plane = full["landscape"]
    heights = np.log10(np.maximum(plane["errors"], 1e-4))
    shades = middle.contourf(plane["x"], plane["y"], heights, 14, cmap="Greys_r")
    drawn.colorbar(shades, label="log10 error (Ha)")
    for method, style in STYLES.items():
        run = full["runs"][method]
        left.semilogy(run["steps"], run["errors"], style, label=method)
        middle.plot(*np.array(plane["paths"][method]).T, style)
        finals = [found["runs"][method]["errors"][-1] for found in by_size]
        right.loglog([x["n_parameters"] for x in by_size], finals, f"{style[:2]}o-")
    left.set_xscale("symlog", linthresh=5, linscale=1.5)
    left.set(
        xlabel="steps",
        ylabel=f"error (Ha), drawn at {FLOOR:g} if lower",
        xlim=(-0.2, None),
    )
    ticks = [0, 1, 5, 100, 10_000]
    left.set_xticks(ticks, map(str, ticks))
    sizes = [found["n_parameters"] for found in by_size]
    right.set_xticks(sizes, map(str, sizes))
    right.minorticks_off()
    left.legend()
    middle.set(
        xlabel="towards the end of IRL", ylabel="across, towards the end of Adam"
    )
    right.set(xlabel="parameters", ylabel="final error (Ha)")
    return drawn


def fluorine(
    cache: Cache, adam_steps: int, sizes: tuple[int, ...], folder: Path, isolated: bool
) -> str:
    def cached(size: int) -> dict[str, Any]:
        key = f"F2, {size} parameters, {adam_steps} steps"
        return cache.get(key, study, size, adam_steps, size == SIZE, isolated=isolated)

    full = cached(SIZE)
    save_figure(figure(full, [*map(cached, sizes), full]), folder / "fluorine.png")
    finals = [full["runs"][method]["errors"][-1] for method in ("Adam", "IRL")]
    errors = [f"{'≤ ' * (error <= FLOOR)}{error:.0e}" for error in finals]
    rows = [["final error", *errors, ""]]
    for key, label in {
        "warm": "s, warm",
        "cold": "s, with compilation",
    }.items():
        adam, ours = full["times"][key]
        rows.append([label, f"{adam:.1f}", f"{ours:.3f}", f"{adam / ours:.0f}"])
    header = [
        "F2",
        f"{adam_steps} Adam steps, rate {full['rate']}",
        "5 IRL steps",
        "speed-up",
    ]
    return table(header, rows)
