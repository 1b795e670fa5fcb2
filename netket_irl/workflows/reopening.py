"""From a molecular checkpoint to a result."""

import numpy as np

from netket_irl.driver import checkpoint
from netket_irl.engines.base import Saved
from netket_irl.engines.saved import reopened
from netket_irl.errors import CheckpointError
from netket_irl.files import PathLike
from netket_irl.hamiltonian.graphs import is_same_graph
from netket_irl.hamiltonian.system import LATTICE, LINEAR_PIN, System
from netket_irl.workflows.result import Result, result_of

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
    on_sites = any(x.origin.get(LATTICE) for x in (system, saved.system))
    ours, theirs = (_invariants(x, on_sites) for x in (system, saved.system))
    tolerance = SAME_TERMS * np.abs(ours[1]).max() if on_sites else SAME_SPECTRUM
    if ours[0] != theirs[0] or np.abs(ours[1] - theirs[1]).max() > tolerance:
        raise CheckpointError(
            f"{path} is for another Hamiltonian or state. Give the same input and "
            "options, or start afresh."
        )
    if system.graph is not None and not is_same_graph(system.graph, saved.system.graph):
        raise CheckpointError(
            f"{path} was not trained with this graph. Leave graph out, or start afresh."
        )
    return saved


def _invariants(system: System, on_sites: bool) -> tuple[tuple, np.ndarray]:
    """What tells two problems apart, whatever orbitals a solver has turned them to."""
    integrals, n = system.integrals, system.integrals.n_orbitals
    if on_sites and (lattice := system.lattice):
        parts = [lattice.hopping.ravel(), lattice.repulsion.ravel()]
    elif on_sites:
        parts = [integrals.one_body.ravel(), integrals.two_body.ravel()]
    else:
        matrices = integrals.one_body, integrals.two_body.reshape(n * n, n * n)
        parts = [np.linalg.eigvalsh(x) for x in matrices]
    numbers = np.hstack([integrals.constant, *parts])
    # Where all orbitals have one label, a pinned irrep excludes nothing.
    irrep = system.irrep if any(system.orbital_irreps) else None
    pins = irrep, system.total_spin, system.origin.get(LINEAR_PIN, {}).get("axial")
    return (n, system.n_electrons, pins, len(numbers)), numbers
