"""Whether a backflow that has become an eigenstate is the level that was sought."""

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.engines.lattice_pin import LatticePin
from netket_irl.engines.trained import Trained
from netket_irl.hamiltonian.spin_penalty import PenalisedHamiltonian
from netket_irl.operators.permutations import moved
from netket_irl.operators.whole_space import sparse_matrix

# Of the largest row sum: an eigenstate's energy is no surer in single precision.
ROUNDING = 1e-6


def missed_level(trained: Trained, index: int, pin: LatticePin | None) -> str | None:
    """In words, if it is another. A start's symmetry can hide a level from training.

    Only sums converge, and each of their steps diagonalises a matrix of this size.
    """
    if not trained.converged:
        return None
    matrix = sparse_matrix(trained.driver.stepper.operator).toarray()
    # No level lies further than this from another.
    lift = 2 * abs(matrix - np.eye(len(matrix)) * matrix[0, 0]).sum(axis=1).max()
    if trained.system.total_spin is not None:
        matrix = PenalisedHamiltonian(trained.system, lift).to_sparse().toarray()
    if pin:
        matrix = matrix + lift * _outside(pin, trained.state.hilbert)
    energy = trained.readout().energy
    excess = energy.value - np.linalg.eigvalsh(matrix)[min(index, len(matrix) - 1)]
    if archive.agreed(bool(excess <= ROUNDING * lift + 4 * energy.error)):
        return None
    return f"has converged on a level {excess:.3g}{trained.system.unit} too high"


def _outside(pin: LatticePin, space: nk.hilbert.SpinOrbitalFermions) -> np.ndarray:
    """The projector on all other sectors."""
    x, firsts = np.asarray(space.all_states()), range(0, space.size, space.n_orbitals)
    inside, rows = np.zeros((len(x),) * 2, pin.characters.dtype), np.arange(len(x))
    for sites, character in zip(pin.permutations, pin.characters):
        images, is_odd = moved(x, np.hstack([sites + first for first in firsts]))
        columns = np.asarray(space.states_to_numbers(images))
        inside[rows, columns] += np.conj(character) * (1 - 2 * is_odd)
    return np.eye(len(x)) - inside * np.trace(inside) / np.vdot(inside, inside)
