"""From a molecular checkpoint to a result."""

import numpy as np

from netket_irl.driver import checkpoint
from netket_irl.engines.base import Saved
from netket_irl.engines.saved import reopened
from netket_irl.errors import CheckpointError
from netket_irl.files import PathLike
from netket_irl.hamiltonian.system import CALLER, LATTICE, System
from netket_irl.workflows.result import Result, result_of
from netket_irl.workflows.transitions import turned_back

# In hartree. Two Hartree-Fock runs on one molecule give spectra that agree better.
SAME_SPECTRUM = 1e-6
# As a part of an operator's largest term: the rounding of two rotations.
SAME_TERMS = 1e-10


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


def saved_for(path: PathLike, system: System) -> Saved:
    """The checkpoint, if it is for this molecule in any orbitals, or this lattice."""
    saved = reopened(checkpoint.read(path), path)
    on_sites = bool(system.origin.get(LATTICE))
    ours, theirs = (_invariants(x, on_sites) for x in (system, saved.system))
    tolerance = SAME_TERMS * np.abs(ours[1]).max() if on_sites else SAME_SPECTRUM
    if ours[0] != theirs[0] or np.abs(ours[1] - theirs[1]).max() > tolerance:
        raise CheckpointError(
            f"{path} is for another Hamiltonian or state. Give the same input and "
            "options, or start afresh."
        )
    return saved


def _invariants(system: System, on_sites: bool) -> tuple[tuple, np.ndarray]:
    """What tells two problems apart, whatever orbitals a solver has turned them to."""
    one, two = system.integrals.one_body, system.integrals.two_body
    n, rotation = len(one), system.origin.get(CALLER)
    if on_sites:
        parts = [turned_back(x, rotation, x.ndim).ravel() for x in (one, two)]
    else:
        parts = [np.linalg.eigvalsh(x) for x in (one, two.reshape(n * n, n * n))]
    numbers = [np.array([system.integrals.constant]), *parts]
    # Where all orbitals have one label, a pinned irrep excludes nothing.
    irrep = system.irrep if any(system.orbital_irreps) else None
    return (n, system.n_electrons, irrep, system.total_spin), np.hstack(numbers)
