"""Trains a network of a given size for a number of steps."""

from typing import Any

import netket as nk
import numpy as np

from netket_irl.chemistry.molecule import Molecule, molecule_of, system_of
from netket_irl.chemistry.states import announced_problem
from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import Outcome
from netket_irl.driver.progress import StepBar, phases_shown, step_bar
from netket_irl.engines.base import Job, Task
from netket_irl.engines.trained import Trained
from netket_irl.fitted_ci.dense.schedule import require_room
from netket_irl.fitted_ci.setup import NetworkState, signed_network
from netket_irl.fock import symmetry
from netket_irl.models import FermionicARNN
from netket_irl.models.arnn.layout import DenseLayout
from netket_irl.sampler import ARDirectSampler

# NetKet's own default is about as many.
N_SAMPLES = 1024
# An earlier network is a better start than random weights above this overlap.
USEFUL_OVERLAP = 0.9


def solve_at_fixed_size(molecule: Molecule, job: Job) -> list[Trained]:
    """Each state with the lower ones projected out."""
    size, seed = job.options.n_parameters, job.options.seed
    if job.tasks[0].saved is None:
        system_of(molecule).problem.lowest_states(len(job.tasks))
    found: list[Trained] = []
    for index, task in enumerate(job.tasks):
        if task.saved:
            trained = task.saved.resumed(size)
            molecule = molecule_of(trained.system)
        else:
            state = _first_state(molecule, index, size, seed + index, task.earlier)
            trained = Trained(driver_above(found, molecule, state, job.outcome()))
        _train(trained.driver, job, task)
        found.append(trained)
    return found


def driver_above(
    lower: list[Trained], molecule: Molecule, state: nk.vqs.MCState, outcome: Outcome
) -> VMC_IRL:
    """A new driver for the next state."""
    states = [trained.state for trained in lower]
    driver = VMC_IRL(
        molecule.hamiltonian, variational_state=state, orthogonal_to=states
    )
    driver.outcome = outcome
    return driver


def sampled_state(model: FermionicARNN, seed: int, variables: Any) -> nk.vqs.MCState:
    """A state under the direct sampler, with fresh weights if `variables` is None."""
    if variables is None:
        # Left to NetKet, this would compile a random configuration first.
        blank = np.zeros((1, model.hilbert.size), np.int8)
        variables = model.init(nk.jax.PRNGKey(seed), blank)
    given = {"seed": seed, "n_samples": N_SAMPLES, "variables": variables}
    return nk.vqs.MCState(ARDirectSampler(model.hilbert), model, **given)


def _first_state(
    molecule: Molecule, index: int, size: int | None, seed: int, earlier: Trained | None
) -> nk.vqs.MCState:
    """An earlier result's network if that is a good start, else fresh weights."""
    if earlier is not None and _serves(earlier, molecule, index, size):
        return sampled_state(earlier.state.model, seed, earlier.state.variables)
    model = FermionicARNN.for_molecule(molecule, size, state=index)
    assert isinstance(model.layout, DenseLayout)
    require_room(model.layout)
    return sampled_state(model, seed, None)


def _serves(earlier: Trained, molecule: Molecule, index: int, size: int | None) -> bool:
    model = earlier.state.model
    if not isinstance(getattr(model, "layout", None), DenseLayout):
        return False
    # An inexact network that was built for another budget would override this one.
    count = earlier.state.n_parameters
    is_sized = size in (model.n_parameters, count) or earlier.converged
    if not is_sized or count > (size or count) or model.hilbert != molecule.hilbert:
        return False
    problem = announced_problem(system_of(molecule), index)
    network = signed_network(earlier.state)
    wanted = problem.lowest_states(index + 1)[-1]
    keys, vector = wanted.solution.state
    return (
        network.reading.total_spin == problem.total_spin
        and symmetry.holds(problem.integrals, network.reading.sector.orbital_irreps)
        and abs(NetworkState(network, wanted.sector).on(keys) @ vector) > USEFUL_OVERLAP
    )


def progress_words(driver: VMC_IRL) -> str:
    """The energy after the last step, in full."""
    energy, error = driver.report["energy"], driver.report["energy_error"]
    unit = driver.stepper.operator.system.unit
    return f"energy {energy:.10f}{f' +- {error:.1e}' if error else ''}{unit}"


class _Progress(StepBar):
    """Shows the energy after each step, and stops when nothing is gained."""

    def on_step_start(self, step: int, log_data: dict, driver: Any) -> None:
        if driver.stepper.step.is_finished:
            self.bar.total = self.bar.n
            raise nk.callbacks.RunFinished("no further step can gain anything")

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        self.bar.set_postfix_str(progress_words(driver), refresh=False)
        self.bar.update()


def _train(driver: VMC_IRL, job: Job, task: Task) -> None:
    """Run until the driver has taken its steps in all, or gains no more."""
    done, steps = driver.step_count, job.options.n_fits
    with (
        step_bar(done, steps, job.show_progress) as bar,
        phases_shown(driver.stepper.step, job.show_progress),
    ):
        driver.run(
            max(steps - done, 0),
            out=task.out,
            show_progress=False,
            callback=_Progress(bar),
            checkpoint=task.checkpoint,
            raise_interrupt=True,
        )
