"""How ``solve`` trains a backflow: its start, its schedule and its final energy."""

import time
from collections.abc import Iterable
from typing import Any

import netket as nk
import numpy as np
from netket.utils import struct

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver import VMC_IRL
from netket_irl.models import FermionicBackflow
from netket_irl.sampler import MetropolisExcitation
from netket_irl.tangent.sampled.fresh import sample_energy

# The first steps only travel, and need few samples.
FIRST_SAMPLES = 256
# From these steps on, a step takes this many samples.
SAMPLES_FROM_STEP = {40: 512}
# Samples of each chain that take it from a random determinant to the state's own.
BURN_IN = 32
# A bound for a run with no deadline whose energy never settles.
MAX_STEPS = 100_000
# A trend is read from no fewer steps, and only this often.
MIN_TREND_STEPS, TREND_EVERY = 100, 25
# The fall over the last doubling of the steps is about what is left to gain. With this
# many standard errors added, it must be within this share of the accuracy.
TREND_ERRORS, TREND_SHARE = 2.0, 0.5

SETTLED = "the energy has stopped falling by more than the accuracy"
EIGENSTATE = "the network is an eigenstate"
OUT_OF_TIME = "the time ran out"
OUT_OF_STEPS = "the steps ran out"
STOPPED = "a callback stopped it"


def backflow_state(
    molecule: Molecule, model: FermionicBackflow, seed: int, variables: Any = None
) -> nk.vqs.MCState:
    """A state whose chains have reached it, and go on from step to step."""
    state = nk.vqs.MCState(
        MetropolisExcitation(molecule),
        model,
        n_samples=FIRST_SAMPLES,
        n_discard_per_chain=0,
        variables=variables,
        seed=seed,
        sampler_seed=seed,
    )
    state.sample(n_discard_per_chain=BURN_IN)
    return state


def first_driver(molecule: Molecule, n_parameters: int | None, seed: int) -> VMC_IRL:
    """A driver for a new backflow, in the molecule's present orbitals."""
    model = FermionicBackflow.for_molecule(molecule, n_parameters)
    state = backflow_state(molecule, model, seed)
    return driver_of(molecule, state)


def driver_of(molecule: Molecule, state: nk.vqs.MCState) -> VMC_IRL:
    """One that leaves the number of samples to the schedule here."""
    return VMC_IRL(
        molecule.hamiltonian, variational_state=state, adaptive_samples=False
    )


def train(
    driver: VMC_IRL,
    accuracy: float,
    deadline: float,
    *,
    max_steps: int | None = None,
    **run_options: Any,
) -> str:
    """Train until the energy settles or the time is up, and say which it was.

    Args:
        driver: New or resumed.
        accuracy: A fall in the energy, in hartree, that is not worth waiting for.
        deadline: A value of ``time.monotonic()``, or ``inf``. No step is begun that
            would be expected to end after it.
        max_steps: The most steps in all, those of a resumed driver included.
        run_options: For ``driver.run``.
    """
    others = run_options.pop("callback", None) or []
    schedule = _Schedule(accuracy, deadline)
    callbacks = [*(others if isinstance(others, Iterable) else [others]), schedule]
    last = MAX_STEPS if max_steps is None else max_steps
    driver.run(max(last - driver.step_count, 0), callback=callbacks, **run_options)
    return schedule.reason or (OUT_OF_STEPS if driver.step_count >= last else STOPPED)


def fresh_energy(
    driver: VMC_IRL, seconds: float, target_error: float = 0.0
) -> nk.stats.Stats:
    """The energy of the stored parameters, from samples that no step has seen.

    It samples for `seconds`, or until the error bar is within `target_error`, but takes
    4,096 samples at least. The variance is that of the exact local energies.
    """
    deadline = _first_clock() + seconds

    def goes_on(error: float) -> bool:
        return error > target_error and _first_clock() < deadline

    return sample_energy(driver._hamiltonian, driver.state, goes_on)


def _agreed(value: float) -> float:
    """Process 0's value, so that all processes decide alike."""
    return archive.shared({"value": value})["value"]


def _first_clock() -> float:
    return _agreed(time.monotonic())


class _Schedule(nk.callbacks.AbstractCallback, mutable=True):  # type: ignore[call-arg]
    """Sets each step's samples, and ends the run."""

    accuracy: float = struct.field(pytree_node=False, serialize=False)
    deadline: float = struct.field(pytree_node=False, serialize=False)
    reason: str = struct.field(pytree_node=False, serialize=False)
    _starts: list[float] = struct.field(pytree_node=False, serialize=False)
    _energies: list[float] = struct.field(pytree_node=False, serialize=False)

    def __init__(self, accuracy: float, deadline: float) -> None:
        self.accuracy, self.deadline, self.reason = accuracy, _agreed(deadline), ""
        self._starts, self._energies = [], []

    def on_step_start(self, step: int, log_data: dict, driver: Any) -> None:
        self._starts.append(_first_clock())
        self.reason = self._reason_to_stop(step, driver)
        if self.reason:
            raise nk.callbacks.RunFinished(self.reason)
        due = [n for first, n in SAMPLES_FROM_STEP.items() if step >= first]
        if max(due, default=0) > driver.state.n_samples:
            n_chains = driver.state.sampler.n_chains
            driver.state.chain_length = -(-max(due) // n_chains)

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        self._energies.append(complex(log_data["Energy"].mean).real)

    def _reason_to_stop(self, step: int, driver: VMC_IRL) -> str:
        if driver.converged:
            return EIGENSTATE
        # The first step compiles, and says nothing of the others.
        expected = self._starts[-1] - self._starts[-2] if len(self._starts) > 2 else 0
        if self._starts[-1] + expected >= self.deadline:
            return OUT_OF_TIME
        if step % TREND_EVERY == 0 and _has_settled(
            self._energies, step, self.accuracy
        ):
            return SETTLED
        return ""


def _has_settled(energies: list[float], step: int, accuracy: float) -> bool:
    """Whether the last quarter of all steps lies near those at half its age."""
    span = step * 5 // 8
    if not MIN_TREND_STEPS <= span <= len(energies):
        return False
    recent = np.array(energies[-span:])
    older, newer = recent[: step // 8], recent[-(step // 4) :]
    error = np.hypot(*(part.std() / len(part) ** 0.5 for part in (older, newer)))
    return older.mean() - newer.mean() + TREND_ERRORS * error < TREND_SHARE * accuracy
