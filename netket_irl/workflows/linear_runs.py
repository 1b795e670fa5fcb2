"""The logs and checkpoints of a run that picks a linear label from several roots.

All roots are saved as they are trained, under a longer name. The paths that were
asked for get the states that are returned.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from netket_irl.chemistry.molecule import Molecule
from netket_irl.distributed import is_first_process
from netket_irl.driver.checkpoint import write_unfitted
from netket_irl.driver.outcome import Outcome
from netket_irl.driver.replacing import ROOTS, SPLIT_ROOTS
from netket_irl.files import PathLike, file_exists, write_atomically
from netket_irl.hamiltonian.system import System
from netket_irl.workflows.angular_roots import pinned_roots
from netket_irl.workflows.reopening import contents_for
from netket_irl.workflows.result import Result
from netket_irl.workflows.run_files import RunFiles

Solve = Callable[[RunFiles, Molecule, int, Sequence[Result]], list[Result]]


def labelled_states(
    system: System, count: int, solve: Solve, initial: Sequence[Result], files: RunFiles
) -> list[Result]:
    """The `count` lowest states with the label that the system is pinned to."""
    starts: dict[str, PathLike] = {}
    if files.resume:
        contents_for(files.resume, system)
        # Alone, the file still serves if its state is the irrep's first root.
        starts[ROOTS] = files.resume
        for ending in (ROOTS, SPLIT_ROOTS):
            if file_exists(roots := f"{files.resume}{ending}"):
                starts[ending] = roots
    paths = [files.of_state(k).reserved(bool(files.resume)) for k in range(count)]
    if paths[0] and not file_exists(paths[0]):
        write_unfitted(paths[0], system, Outcome(), 0)
    ending = ROOTS

    def solve_roots(posed: Molecule, size: int, near: Sequence[Result]) -> list[Result]:
        nonlocal ending
        is_given = np.array_equal(posed.one_body, system.integrals.one_body)
        ending = ROOTS if is_given else SPLIT_ROOTS
        own = files.ending_in(ending)._replace(resume=starts.get(ending))
        roots = solve(own, posed, size, near)
        if own.checkpoint:
            starts[ending] = own.checkpoint
        return roots

    found = pinned_roots(system, count, solve_roots, initial)
    for k, (result, path) in enumerate(zip(found, paths)):
        if path:
            result.save(path)
        if files.out and is_first_process():
            root = len(result.driver.stepper.lower_states)
            source = files.ending_in(ending).of_state(root).out
            for kind in ("log", "mpack"):
                if (file := Path(f"{source}.{kind}")).exists():
                    write_atomically(
                        f"{files.of_state(k).out}.{kind}", file.read_bytes()
                    )
    return found
