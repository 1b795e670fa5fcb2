"""From a checkpoint's contents to the run that it holds."""

from typing import Any

import netket as nk

from netket_irl.chemistry.molecule import Molecule, molecule_of
from netket_irl.driver import VMC_IRL, checkpoint
from netket_irl.driver.outcome import Outcome
from netket_irl.engines import ARNN
from netket_irl.engines.base import Saved
from netket_irl.engines.table import engine_named
from netket_irl.engines.trained import Trained, engine_of
from netket_irl.errors import CheckpointError
from netket_irl.files import PathLike
from netket_irl.hamiltonian.system import System
from netket_irl.montecarlo import devices
from netket_irl.tangent.sampled.allowance import set_samples


def reopened(contents: checkpoint.Contents, path: PathLike) -> Saved:
    """With its own orbitals, integrals and model."""
    # A process pool unpickles its results in a thread of its own.
    with devices.in_any_thread():
        system, state = stored_system(contents, path), contents["state"]
        with checkpoint.blaming(path):
            if state is None:
                return Saved(path, system, Outcome.of(contents), None)
            molecule = molecule_of(system)
            driver = VMC_IRL(
                molecule.hamiltonian,
                variational_state=_state(state, molecule),
                method=contents["method"],
                orthogonal_to=[_state(x, molecule) for x in contents["orthogonal_to"]],
                **contents["settings"] | {"warmup_steps": 0},
            )
        driver.restore(contents, path)
        return Saved(path, system, driver.outcome, Trained(driver))


def stored_system(contents: checkpoint.Contents, path: PathLike) -> System:
    """The problem of a run that ``solve`` can take up."""
    with checkpoint.blaming(path):
        state = contents["state"]
        if "molecule" not in contents["hamiltonian"] or state and not state["model"]:
            raise CheckpointError(
                f"{path} holds no molecule with a model of this package. Build the "
                "driver as before, and call its load_checkpoint."
            )
        return System.from_dict(contents["hamiltonian"]["molecule"])


def _state(stored: dict[str, Any], molecule: Molecule) -> nk.vqs.MCState:
    model = checkpoint.restored_model(stored, molecule.hilbert)
    engine = engine_named(engine_of(model) or ARNN)
    state = engine.state_of(molecule, model, 0, stored["netket"]["variables"])
    set_samples(state, int(stored["netket"].get("n_samples", state.n_samples)))
    return state
