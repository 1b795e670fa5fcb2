"""From a molecule to trained networks, in one call."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver import VMC_IRL
from netket_irl.engines import backflow, pilot
from netket_irl.engines.arnn import Files, first_state, train
from netket_irl.engines.arnn_accuracy import solve_to_accuracy
from netket_irl.engines.wishes import BACKFLOW, Wishes, checked_count
from netket_irl.errors import CheckpointError
from netket_irl.files import PathLike, file_exists, require_writable
from netket_irl.fitted_ci.growth import Goal
from netket_irl.workflows.reopening import load_for
from netket_irl.workflows.result import Result


def solve(
    molecule: Molecule,
    n_parameters: int | None = None,
    *,
    model: str | None = None,
    accuracy: float | None = None,
    max_time: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    initial: Result | None = None,
    out: PathLike | None = None,
    checkpoint: PathLike | None = None,
    resume: PathLike | None = None,
    show_progress: bool = False,
) -> Result:
    """Train a network for the molecule's lowest state.

    Args:
        molecule: The Hamiltonian, with any pinned irrep or spin.
        n_parameters: An upper bound on the network's size; by default sized to need.
        model: ``"arnn"`` for a network fitted to a list of determinants, or
            ``"backflow"`` for one trained on samples, in local orbitals. By default a
            short pilot chooses if there is an `accuracy`; otherwise it is the ARNN.
        accuracy: How far, in hartree, the whole network's energy may lie from FCI.
            An ARNN's orbitals, set and size are then chosen and grown to meet it. If
            they fall short, a warning says so, and ``accuracy_met`` is false. A
            backflow is trained until its energy falls by less, and cannot tell
            whether it is met.
        max_time: With `accuracy` or a backflow, the seconds for the whole call. The
            set-up, and one small fit or a short final sampling, are always finished.
        steps: The most steps in all. It stops sooner once nothing more is gained. By
            default 5 for an ARNN, and for a backflow 300, or with `accuracy` or
            `max_time` as many as they call for.
        seed: For the initial weights and the sampler.
        initial: The result for a similar molecule. Its network is the start, if it
            has the right symmetry and already resembles the state sought; a
            backflow is if its energy is below the mean field's.
        out: A prefix for NetKet's ``.log`` and ``.mpack`` files.
        checkpoint: A file to save to after every step, or every 50 of a backflow.
        resume: A checkpoint of the same molecule to go on from.
        show_progress: Whether to draw a progress bar on standard error.
    """
    return solve_states(
        molecule,
        1,
        n_parameters,
        model=model,
        accuracy=accuracy,
        max_time=max_time,
        steps=steps,
        seed=seed,
        initial=[initial] if initial else (),
        out=out,
        checkpoint=checkpoint,
        resume=resume,
        show_progress=show_progress,
    )[0]


def solve_states(
    molecule: Molecule,
    n_states: int,
    n_parameters: int | None = None,
    *,
    model: str | None = None,
    accuracy: float | None = None,
    max_time: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    initial: Sequence[Result] = (),
    out: PathLike | None = None,
    checkpoint: PathLike | None = None,
    resume: PathLike | None = None,
    show_progress: bool = False,
) -> list[Result]:
    """Train one network for each of the `n_states` lowest states, lowest first.

    They have the molecule's numbers of alpha and beta electrons, and any irrep and
    spin that is not pinned. Each is trained with the lower ones projected out. The
    arguments are those of :func:`solve`; for the excited state ``k``, each path
    gains the ending ``.k``, and `max_time` is for all states together. A backflow
    gives the lowest state only.
    """
    wishes = Wishes.checked(model, n_parameters, accuracy, max_time, steps, seed)
    checked_count("n_states", n_states, 1)
    for path in (out and f"{out}.log", checkpoint):
        if path:
            require_writable(path)
    files = [
        Files(*(f"{x}.{k}" if x and k else x for x in (out, checkpoint, resume)))
        for k in range(n_states)
    ]
    first = load_for(resume, molecule) if resume else None

    def resumed(index: int) -> Result | None:
        path = files[index].resume
        if index and path and file_exists(path):
            return load_for(path, molecule)
        return None if index else first

    if first:
        wishes = _as_saved(wishes, first, resume)
    wishes.require_consistent()
    if first:
        pilot.require_obeyed(first.model, molecule._system, n_states)
        choice = pilot.Choice(first.model, first.model_reason, first._system)
    else:
        choice = pilot.choose(molecule, n_states, wishes)

    if choice.model == BACKFLOW:
        result = first or backflow.first_result(
            Molecule._of(choice.system), wishes, initial[0] if initial else None
        )
        result.driver._note(model_reason=choice.reason)
        backflow.train(result, wishes, files[0], show_progress)
        return [result]
    run = (initial, resumed, show_progress, choice.reason)
    if wishes.accuracy is None:
        return _solve_at_fixed_size(molecule, files, wishes, *run)
    goal = Goal(wishes.accuracy, wishes.n_parameters, wishes.deadline, wishes.seed)
    return solve_to_accuracy(molecule, files, goal, wishes.n_fits, *run)


def _as_saved(wishes: Wishes, saved: Result, path: PathLike | None) -> Wishes:
    """The wishes, with the checkpoint's engine and, unless one is given, accuracy."""
    if wishes.model not in (None, saved.model):
        raise CheckpointError(
            f"{path} holds model={saved.model!r}, which cannot become "
            f"{wishes.model!r}. Leave model out, or start afresh."
        )
    if saved.model == BACKFLOW:
        _require_size(saved, wishes.n_parameters, path)
    return replace(
        wishes, model=saved.model, accuracy=wishes.accuracy or saved.accuracy
    )


def _solve_at_fixed_size(
    molecule: Molecule,
    files: Sequence[Files],
    wishes: Wishes,
    initial: Sequence[Result],
    resumed: Callable[[int], Result | None],
    show_progress: bool,
    model_reason: str | None,
) -> list[Result]:
    size = wishes.n_parameters
    if files[0].resume is None:
        molecule._problem.lowest_states(len(files))
    results: list[Result] = []
    for index, own in enumerate(files):
        if result := resumed(index):
            _require_size(result, size, own.resume)
            molecule = result.molecule
        else:
            earlier = initial[index] if index < len(initial) else None
            state = first_state(molecule, index, size, wishes.seed + index, earlier)
            lower = [result.state for result in results]
            result = Result(
                VMC_IRL(
                    molecule.hamiltonian, variational_state=state, orthogonal_to=lower
                )
            )
        result.driver._note(model_reason=model_reason)
        train(result.driver, wishes.n_fits, own, show_progress)
        results.append(result)
    return results


def _require_size(result: Result, size: int | None, path: PathLike | None) -> None:
    asked = result.driver._notes.get("n_parameters")
    if size not in (None, asked, result.state.model.n_parameters):
        raise CheckpointError(
            f"{path} holds a network of {result.state.n_parameters} parameters, which "
            "cannot be resized. Leave n_parameters out, or start afresh."
        )
