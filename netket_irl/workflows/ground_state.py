"""From a molecule or a lattice to trained networks, in one call."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from netket_irl import archive
from netket_irl.arguments import checked_count
from netket_irl.chemistry.cutting import for_states
from netket_irl.chemistry.molecule import Molecule, molecule_of, paths_of, system_of
from netket_irl.chemistry.problems import as_molecule
from netket_irl.driver.checkpoint import write_unfitted
from netket_irl.engines import ARNN, pilot
from netket_irl.engines.bare_call import is_beyond_exact, is_short
from netket_irl.engines.base import Job, Saved, Task
from netket_irl.engines.lattice_pin import LatticePin
from netket_irl.engines.options import SolveOptions
from netket_irl.engines.table import engine_named
from netket_irl.engines.trained import Trained
from netket_irl.errors import InputError, UnfinishedError
from netket_irl.files import PathLike
from netket_irl.hamiltonian.system import LINEAR_PIN
from netket_irl.montecarlo import devices
from netket_irl.workflows.linear_runs import labelled_states
from netket_irl.workflows.reopening import resumed
from netket_irl.workflows.result import Result, result_of, trained_of
from netket_irl.workflows.run_files import RunFiles


def solve(
    molecule: Any,
    n_parameters: int | None = None,
    *,
    graph: Any = None,
    momentum: Any = None,
    irrep: int | None = None,
    total_spin: float | None = None,
    model: str | None = None,
    accuracy: float | None = None,
    max_time: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    initial: Result | None = None,
    out: PathLike | None = None,
    checkpoint: PathLike | None = None,
    resume: PathLike | None = None,
    show_progress: bool = False,
) -> Result:
    """Train a network for the molecule's lowest state.

    With no `accuracy`, `max_time`, `n_parameters` or `steps`, a sector of up to 20,000
    basis states gets a network that holds it. A larger one is solved to 1 mHa, or for
    an operator to a thousandth of its largest hopping, within ten minutes. A backflow
    takes 300 steps, unless it was chosen for that accuracy.

    Args:
        molecule: A :class:`Molecule` with any pins, a PySCF object, a built-in name, or
            a NetKet fermion operator. That may be any real, spin-free one of two
            bodies on 64 sites, or hopping and a repulsion between densities on 144,
            which may be complex or spinless.
        n_parameters: An upper bound on the network's size; by default sized to need.
        graph: The NetKet graph whose nodes are the Hamiltonian's sites. It gives their
            positions, and is saved with the result.
        momentum: Pins the wave vector of a lattice's state, in the Cartesian axes of
            `graph`.
        irrep: Pins a lattice's state to this row of the characters in
            ``graph.space_group().little_group_irreps_readable(k)``, where ``k`` is
            `momentum` or else zero. A molecule's irrep is given to :class:`Molecule`.
        total_spin: Pins the state's ``S``, as :class:`Molecule`'s argument does.
        model: ``"arnn"`` for a network fitted to a list of determinants, or
            ``"backflow"`` for one trained on samples, in local orbitals. By default a
            short pilot chooses. A molecule with only `n_parameters` or `steps` gets
            the ARNN.
        accuracy: How far the whole network's energy may lie from the exact one, in
            hartree or an operator's units. An ARNN's orbitals, set and size are then
            chosen and grown to meet it. If they fall short, a warning says so, and
            ``accuracy_met`` is false. A backflow is trained until its energy falls
            by less, and is judged by ``Result.refined``.
        max_time: The seconds for the whole call. The set-up, and one small fit or a
            short final sampling, are always finished. With it, an ARNN's `accuracy`
            is 1e-6 by default.
        steps: The most steps in all. It stops sooner once nothing more is gained. By
            default 5 for an ARNN, and for a backflow 300, or with `accuracy` or
            `max_time` as many as they call for.
        seed: For the initial weights and the sampler.
        chunk_size: The most configurations in one call of the model through JAX, for
            a GPU that runs out of memory. By default as many as fit.
        initial: The result for a similar molecule. Its network is the start, if it
            has the right symmetry and already resembles the state sought; a
            backflow is if its energy is below the mean field's.
        out: A prefix for NetKet's ``.log`` and ``.mpack`` files.
        checkpoint: A file to save to after every fit and every larger working set, or
            every 50 steps of a backflow. Another run's checkpoint is moved aside.
        resume: A checkpoint of the same problem, pins and level to go on from.
        show_progress: Whether to draw a progress bar on standard error.
    """
    return solve_states(
        molecule,
        1,
        n_parameters,
        graph=graph,
        momentum=momentum,
        irrep=irrep,
        total_spin=total_spin,
        model=model,
        accuracy=accuracy,
        max_time=max_time,
        steps=steps,
        seed=seed,
        chunk_size=chunk_size,
        initial=() if initial is None else [initial],
        out=out,
        checkpoint=checkpoint,
        resume=resume,
        show_progress=show_progress,
    )[0]


def solve_states(
    molecule: Any,
    n_states: int,
    n_parameters: int | None = None,
    *,
    graph: Any = None,
    momentum: Any = None,
    irrep: int | None = None,
    total_spin: float | None = None,
    model: str | None = None,
    accuracy: float | None = None,
    max_time: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    initial: Sequence[Result] = (),
    out: PathLike | None = None,
    checkpoint: PathLike | None = None,
    resume: PathLike | None = None,
    show_progress: bool = False,
) -> list[Result]:
    """Train one network for each of the `n_states` lowest states, lowest first.

    They have the molecule's numbers of alpha and beta electrons, and any irrep and
    spin that is not pinned. Each is trained to be orthogonal to the lower ones. The
    arguments are those of :func:`solve`; for the excited state ``k``, each path
    gains the ending ``.k``, and `max_time` is for all states together. Backflows
    race a few starts for each state, and may pass over a level that none resembles.
    """
    asked = model, n_parameters, accuracy, max_time, steps, seed, chunk_size
    options = SolveOptions.checked(*asked)
    checked_count("n_states", n_states, 1)
    files = RunFiles(out, checkpoint, resume)
    files.require_paths()
    if not isinstance(initial, Sequence | None):
        raise InputError("initial must be a list of results, the lowest state first.")
    molecule = as_molecule(molecule, graph, total_spin)
    files.require_writable(n_states, paths_of(molecule))
    system = for_states(system_of(molecule), n_states)
    if system is not system_of(molecule):
        molecule = molecule_of(system)
    options = replace(options, pin=LatticePin.of(system, momentum, irrep))
    solved = partial(_solved, options, show_progress)
    if system.origin.get(LINEAR_PIN):
        return labelled_states(system, n_states, solved, initial or (), files)
    return solved(files, molecule, n_states, initial or ())


def _solved(
    options: SolveOptions,
    show_progress: bool,
    files: RunFiles,
    molecule: Molecule,
    n_states: int,
    initial: Sequence[Result],
) -> list[Result]:
    """A bare call tries a network that holds the sector, and else has an accuracy."""
    system, earlier = system_of(molecule), dict(enumerate(map(trained_of, initial)))
    saved: dict[int, Saved] = {}
    if files.resume:
        options, saved = resumed(files.resume, system, n_states, options)
    options.require_consistent()
    if options.is_bare and not saved and is_beyond_exact(molecule, options):
        options = options.by_default(system)
    tasks = []
    for k in range(n_states):
        own = files.of_state(k)
        path = own.reserved(is_resumed=not k or k in saved)
        tasks.append(Task(own.out, path, saved.get(k), earlier.get(k)))
    found = _trained(molecule, options, tasks, show_progress)
    if options.is_bare and archive.agreed(any(is_short(x, options) for x in found)):
        options = replace(options.by_default(system), model=ARNN)
        for k, task in enumerate(tasks):
            tasks[k] = Task(task.out, files.of_state(k).reserved(is_resumed=False))
        found = _trained(molecule, options, tasks, show_progress)
    return [result_of(x) for x in found]


def _trained(
    molecule: Molecule, options: SolveOptions, tasks: list[Task], show_progress: bool
) -> list[Trained]:
    system, (_, path, saved, _) = system_of(molecule), tasks[0]
    if path and not saved and (options.accuracy or options.max_time):
        # So that a run which is stopped during its set-up can be resumed too.
        write_unfitted(path, system, options.outcome(options.model), 0)
    if saved and options.model:
        engine_named(options.model).require_able(system)
        choice = pilot.Choice(options.model, saved.outcome.model_reason, system)
    else:
        choice = pilot.choose(molecule, len(tasks), options)
    options = options.for_engine(choice.model)
    job = Job(options, tasks, choice.model, choice.reason, show_progress)
    start = molecule if choice.system is system else molecule_of(choice.system)
    try:
        with devices.within_memory("Lower chunk_size (--chunk-size), and resume."):
            found = engine_named(choice.model).solve(start, job)
    except UnfinishedError as error:
        error.results = [result_of(x) for x in error.trained]
        raise
    for trained in found:
        options.limit_chunks(trained.state)
    return found
