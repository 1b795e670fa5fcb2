"""From a molecular checkpoint to a result, or to the start of a resumed run."""

from dataclasses import replace

import numpy as np

from netket_irl import archive
from netket_irl.chemistry.rotation import NEGLIGIBLE_OVERLAP
from netket_irl.driver import checkpoint
from netket_irl.engines.base import Saved
from netket_irl.engines.options import SolveOptions
from netket_irl.engines.saved import reopened, stored_system
from netket_irl.errors import CheckpointError, InputError
from netket_irl.files import PathLike, file_exists
from netket_irl.hamiltonian.graphs import is_same_graph
from netket_irl.hamiltonian.spin_penalty import is_steered, steered
from netket_irl.hamiltonian.system import CALLER, LINEAR_PIN, System
from netket_irl.workflows.alignment import rotation_to
from netket_irl.workflows.result import Result, result_of


def load(path: PathLike) -> Result:
    """Reopen a checkpoint with its own orbitals, integrals and model.

    ``result.state`` is ready to sample, and ``result.driver`` to run on.

    Raises:
        CheckpointError: If the file is damaged, or holds no problem of
            :func:`solve` with a network of this package.
    """
    contents = checkpoint.read(path)
    trained = reopened(contents, path).trained
    checkpoint.require_network(contents, path)
    assert trained is not None
    return result_of(trained)


def resumed(
    path: PathLike, system: System, n_states: int, options: SolveOptions
) -> tuple[SolveOptions, dict[int, Saved]]:
    """The options with the saved engine and accuracy, and each state's saved work."""
    first = _saved_state(path, system, 0, options)
    model = first.trained.model if first.trained else first.outcome.model
    saved = {0: first} if first.trained or first.outcome.larger_set else {}
    if saved and options.model not in (None, model):
        raise CheckpointError(
            f"{path} holds model={model!r}, which cannot become {options.model!r}. "
            "Leave model out, or start afresh."
        )
    # A file above a state that has no network is left from another run.
    for k in range(1, n_states):
        if k - 1 in saved and saved[k - 1].trained and file_exists(f"{path}.{k}"):
            saved[k] = _saved_state(f"{path}.{k}", system, k, options)
            _require_same_run(saved[k], first)
    if first.outcome.is_default and options.is_bare:
        options = options.by_default(system)
    accuracy = options.accuracy or first.outcome.accuracy
    if saved and model and not accuracy and options.has_idle_time(model):
        raise InputError(
            f"{path} holds a network of a fixed size, which max_time cannot bound. "
            "Bound the run by steps, or start afresh."
        )
    return replace(options, model=options.model or model, accuracy=accuracy), saved


def contents_for(path: PathLike, system: System) -> checkpoint.Contents:
    """A checkpoint of this very problem, with the way back to its given orbitals."""
    contents = checkpoint.read(path)
    saved = stored_system(contents, path)
    system = steered(system) if is_steered(saved) else system
    rotation = rotation_to(saved, system) if _pins(saved) == _pins(system) else None
    if (rotation := archive.agreed(rotation)) is None:
        raise CheckpointError(
            f"{path} is for another Hamiltonian or state. Give the same input and "
            "options, or start afresh."
        )
    if system.graph is not None and not is_same_graph(system.graph, saved.graph):
        raise CheckpointError(
            f"{path} was not trained with this graph. Leave graph out, or start afresh."
        )
    known = saved.origin.get(CALLER, np.eye(len(rotation)))
    if not np.allclose(rotation, known, rtol=0, atol=NEGLIGIBLE_OVERLAP):
        contents["hamiltonian"]["molecule"]["origin"][CALLER] = rotation
    return contents


def _pins(system: System) -> tuple:
    # Where all orbitals have one label, a pinned irrep excludes nothing.
    irrep = system.irrep if any(system.orbital_irreps) else None
    return irrep, system.total_spin, system.origin.get(LINEAR_PIN, {}).get("axial")


def _saved_state(
    path: PathLike, system: System, level: int, options: SolveOptions
) -> Saved:
    contents = contents_for(path, system)
    saved = reopened(contents, path)
    if (found := checkpoint.level_of(contents)) not in (None, level):
        raise CheckpointError(
            f"{path} holds state {found}, counted from 0, but state {level} is sought. "
            "Resume from the lowest state's file, or open this with netket_irl.load."
        )
    pin, trained = options.pin, saved.trained
    if trained and pin and not pin.is_kept_by(trained.state.model):
        raise CheckpointError(
            f"{path} holds a state that was not pinned to {pin.words}. Give the pins "
            "of its own run, or start afresh."
        )
    if trained and not pin and saved.outcome.pin:
        raise CheckpointError(
            f"{path} holds a state that was pinned to {saved.outcome.pin}. Give that "
            "pin, or start afresh."
        )
    saved.outcome.pin = pin and pin.words
    return saved


def _require_same_run(upper: Saved, lowest: Saved) -> None:
    """The states of one run share their engine and orbitals."""
    engines = {
        x.trained.model if x.trained else x.outcome.model for x in (upper, lowest)
    }
    matrices = upper.system.integrals.one_body, lowest.system.integrals.one_body
    if len(engines) > 1 or not np.array_equal(*matrices):
        raise CheckpointError(
            f"{upper.path} is left from another run than {lowest.path}. Move it away."
        )
