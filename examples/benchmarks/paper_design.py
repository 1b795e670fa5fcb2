"""What each part of the design buys, on one molecule and one random network."""

import time
from typing import Any

import jax
import netket as nk
import numpy as np
from jax.flatten_util import ravel_pytree
from measure import REFERENCE, Cache, PySCFJudge, table

import netket_irl as irl

VARIANTS: dict[str, dict[str, str] | None] = {
    "the equations as printed": {"method": "full_sum", "equations": "printed"},
    "the bordered problem, with S taken as 1": None,
    "with whitening": {"method": "full_sum"},
    "with retraction, plain Lanczos": {"eigensolver": "plain"},
    "with retraction and restarts": {},
}


class Unwhitened:
    """The bordered step without a metric, which the package does not offer."""

    def __init__(self, molecule: irl.Molecule, state: nk.vqs.FullSumState) -> None:
        self.state, self.report = state, {}
        self.matrix = molecule.hamiltonian.to_sparse().toarray()
        self.unravel = ravel_pytree(state.parameters)[1]
        states, model = molecule.hilbert.all_states(), state.model

        def psi(flat: jax.Array) -> jax.Array:
            return jax.numpy.exp(
                model.apply({"params": self.unravel(flat)}, states)
            ).real

        self.psi, self.jacobian = jax.jit(psi), jax.jit(jax.jacrev(psi))

    def energy(self, flat: np.ndarray) -> float:
        psi = np.asarray(self.psi(flat))
        return float(psi @ self.matrix @ psi)

    def run(self, steps: int, show_progress: bool) -> None:
        flat = np.asarray(ravel_pytree(self.state.parameters)[0])
        columns = np.column_stack([self.psi(flat), self.jacobian(flat)])
        shifted = self.matrix - self.energy(flat) * np.eye(len(self.matrix))
        found = irl.lanczos.restarted_lanczos(
            lambda c: (shifted @ (columns @ c)) @ columns,
            np.eye(1, columns.shape[1])[0],
            max_products=400,
        )
        step = found.vectors[0, 1:] / found.vectors[0, 0]
        trials = [flat + length * step for length in (0, *0.5 ** np.arange(12))]
        self.state.parameters = self.unravel(min(trials, key=self.energy))
        self.report = {"n_products": found.n_products}


def measure_variant(name: str, label: str, steps: int) -> dict[str, Any]:
    molecule = irl.Molecule.builtin(name)
    model = irl.models.FermionicARNN.for_molecule(molecule)
    state = nk.vqs.FullSumState(molecule.hilbert, model, seed=111)
    judge, options = PySCFJudge(molecule, model), VARIANTS[label]
    driver: Any = (
        Unwhitened(molecule, state)
        if options is None
        else irl.driver.VMC_IRL(
            molecule.hamiltonian, variational_state=state, **options
        )
    )
    errors, products, seconds = [], 0, []
    for _ in range(steps):
        start = time.perf_counter()
        driver.run(1, show_progress=False)
        seconds.append(time.perf_counter() - start)
        products += driver.report["n_products"]
        errors.append(judge.error(state, REFERENCE[name]["fci"]))
    return {"errors": errors, "n_products": products, "seconds": seconds}


def design(cache: Cache, name: str, marks: tuple[int, ...]) -> str:
    rows = []
    for label in VARIANTS:
        key = f"design, {name}, {label}, {marks[-1]} steps"
        found = cache.get(key, measure_variant, name, label, marks[-1], isolated=False)
        errors = [f"{found['errors'][mark - 1]:.0e}" for mark in marks]
        rows.append([label, *errors, found["n_products"]])
    return table([name, *(f"error after {mark}" for mark in marks), "products"], rows)
