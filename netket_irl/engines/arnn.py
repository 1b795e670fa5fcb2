"""Trains a network of a given size for a number of steps."""

from typing import Any, NamedTuple

import netket as nk
import numpy as np
from netket.utils import struct

from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver import VMC_IRL
from netket_irl.driver.progress import phases_shown, progress_bar
from netket_irl.files import PathLike
from netket_irl.fitted_ci.dense.schedule import require_room
from netket_irl.fitted_ci.setup import NetworkState, signed_network
from netket_irl.fock import symmetry
from netket_irl.models import FermionicARNN
from netket_irl.models.layout import DenseLayout
from netket_irl.sampler import ARDirectSampler
from netket_irl.workflows.result import Result

# NetKet's own default is about as many.
N_SAMPLES = 1024
# An earlier network is a better start than random weights above this overlap.
USEFUL_OVERLAP = 0.9


class Files(NamedTuple):
    """Where one state's log and checkpoint go, and where it resumes from."""

    out: PathLike | None
    checkpoint: PathLike | None
    resume: PathLike | None


def sampled_state(model: FermionicARNN, seed: int, **options: Any) -> nk.vqs.MCState:
    """A state of the model under the direct sampler."""
    options = {"n_samples": N_SAMPLES} | options
    if "variables" not in options:
        # Left to NetKet, this would compile a random configuration first.
        blank = np.zeros((1, model.hilbert.size), np.int8)
        options["variables"] = model.init(nk.jax.PRNGKey(seed), blank)
    return nk.vqs.MCState(ARDirectSampler(model.hilbert), model, seed=seed, **options)


def first_state(
    molecule: Molecule, index: int, size: int | None, seed: int, earlier: Result | None
) -> nk.vqs.MCState:
    """An earlier result's network if that is a good start, else fresh weights."""
    if earlier is not None and _serves(earlier, molecule, index, size):
        return sampled_state(
            earlier.state.model, seed, variables=earlier.state.variables
        )
    model = FermionicARNN.for_molecule(molecule, size, state=index)
    assert isinstance(model.layout, DenseLayout)
    require_room(model.layout)
    return sampled_state(model, seed)


def _serves(earlier: Result, molecule: Molecule, index: int, size: int | None) -> bool:
    model = earlier.state.model
    if not isinstance(getattr(model, "layout", None), DenseLayout):
        return False
    # An inexact network that was built for another budget would override this one.
    count = earlier.state.n_parameters
    is_sized = size in (model.n_parameters, count) or earlier.converged
    if not is_sized or count > (size or count) or model.hilbert != molecule.hilbert:
        return False
    problem, network = molecule._problem_for(index), signed_network(earlier.state)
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
    return f"energy {energy:.10f}{f' +- {error:.1e}' if error else ''} Ha"


class _Progress(nk.callbacks.AbstractCallback):
    """Shows the energy after each step, and stops when nothing is gained."""

    bar: Any = struct.field(pytree_node=False, serialize=False)

    def __init__(self, bar: Any) -> None:
        self.bar = bar

    def on_step_start(self, step: int, log_data: dict, driver: Any) -> None:
        if driver._step.is_finished:
            self.bar.total = self.bar.n
            raise nk.callbacks.RunFinished("no further step can gain anything")

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        self.bar.set_postfix_str(progress_words(driver), refresh=False)
        self.bar.update()


def train(driver: VMC_IRL, steps: int, files: Files, show_progress: bool) -> None:
    """Run until the driver has taken `steps` in all, or gains no more."""
    done = driver.step_count
    with (
        progress_bar(
            is_wanted=show_progress, unit="step", total=max(steps, done), initial=done
        ) as bar,
        phases_shown(driver._step, show_progress),
    ):
        driver.run(
            max(steps - done, 0),
            out=files.out,
            show_progress=False,
            callback=_Progress(bar),
            checkpoint=files.checkpoint,
            raise_interrupt=True,
        )
