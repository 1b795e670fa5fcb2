"""From a molecular checkpoint to a result."""

from typing import Any

import netket as nk
import numpy as np

from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver import VMC_IRL, checkpoint
from netket_irl.engines.arnn import N_SAMPLES, sampled_state
from netket_irl.engines.backflow_training import backflow_state
from netket_irl.errors import CheckpointError
from netket_irl.files import PathLike
from netket_irl.hamiltonian.system import System
from netket_irl.models import FermionicBackflow
from netket_irl.workflows.result import Result

# In hartree. Two Hartree-Fock runs on one molecule give spectra that agree better.
SAME_SPECTRUM = 1e-6


def load(path: PathLike) -> Result:
    """Reopen a molecular checkpoint with its own orbitals, integrals and model.

    ``result.state`` is ready to sample, and ``result.driver`` to run on.

    Raises:
        CheckpointError: If the file is damaged, or is not of a molecule and one of
            this package's models.
    """
    contents = checkpoint.read(path)
    with checkpoint.blaming(path):
        if "molecule" not in contents["hamiltonian"] or not contents["state"]["model"]:
            raise CheckpointError(
                f"{path} holds no molecule with a FermionicARNN or a "
                "FermionicBackflow. Build the driver as before, and call its "
                "load_checkpoint."
            )
        molecule = Molecule._of(System.from_dict(contents["hamiltonian"]["molecule"]))
        driver = VMC_IRL(
            molecule.hamiltonian,
            variational_state=_state(contents["state"], molecule),
            method=contents["method"],
            orthogonal_to=[_state(x, molecule) for x in contents["orthogonal_to"]],
            **contents["settings"] | {"warmup_steps": 0},
        )
    driver._restore(contents, path)
    return Result(driver)


def _state(stored: dict[str, Any], molecule: Molecule) -> nk.vqs.MCState:
    model = checkpoint.restored_model(stored, molecule.hilbert)
    variables = stored["netket"]["variables"]
    count = stored["netket"].get("n_samples", N_SAMPLES)
    if not isinstance(model, FermionicBackflow):
        return sampled_state(model, 0, variables=variables, n_samples=count)
    state = backflow_state(molecule, model, 0, variables)
    state.chain_length = -(-int(count) // state.sampler.n_chains)
    return state


def load_for(path: PathLike, molecule: Molecule) -> Result:
    """:func:`load`, if the checkpoint is for this molecule in any orbitals."""
    result = load(path)
    ours, theirs = _invariants(molecule._system), _invariants(result.molecule._system)
    if ours[0] != theirs[0] or not np.allclose(
        ours[1], theirs[1], rtol=0, atol=SAME_SPECTRUM
    ):
        raise CheckpointError(
            f"{path} is for another Hamiltonian or state. Give the same molecule and "
            "options, or start afresh."
        )
    return result


def _invariants(system: System) -> tuple[tuple, np.ndarray]:
    """What tells two problems apart, whatever the rotation of their orbitals."""
    integrals = system.integrals
    n = integrals.n_orbitals
    numbers = [
        np.array([integrals.constant]),
        np.linalg.eigvalsh(integrals.one_body),
        np.linalg.eigvalsh(integrals.two_body.reshape(n * n, n * n)),
    ]
    # Where all orbitals have one label, a pinned irrep excludes nothing.
    irrep = system.irrep if any(system.orbital_irreps) else None
    return (n, system.n_electrons, irrep, system.total_spin), np.hstack(numbers)
