"""Matrices between two results, and the way back to the caller's orbitals."""

import numpy as np

from netket_irl.errors import InputError
from netket_irl.fock import ci_array, density
from netket_irl.properties.fixed_state import FixedState

# In atomic units. Two Hartree-Fock runs on one molecule agree better than this.
SAME_INTEGRALS = 1e-6


def turned_back(
    tensor: np.ndarray, rotation: np.ndarray | None, rank: int
) -> np.ndarray:
    """A copy with its last `rank` indices taken from the network's orbitals."""
    if rotation is not None:
        for _ in range(rank):
            tensor = np.tensordot(tensor, rotation, (-rank, 1))
    return np.array(tensor, order="C")


def require_same_molecule(bra: FixedState, ket: FixedState) -> None:
    """Refuse two results that no transition joins."""

    def fingerprint(result: FixedState) -> np.ndarray:
        positions = result.system.origin.get("dipole_integrals", ())
        matrices = np.array([result.system.integrals.one_body, *positions])
        return turned_back(matrices, result.rotation, 2)

    if bra.space != ket.space:
        raise InputError(
            "A transition joins two results with the same numbers of orbitals and "
            "of alpha and beta electrons. Take both from one solve_states."
        )
    pairs = zip(fingerprint(bra), fingerprint(ket))
    if any(np.abs(ours - theirs).max() > SAME_INTEGRALS for ours, theirs in pairs):
        raise InputError(
            "These results have different geometries or orbitals, so no transition "
            "joins them. Take both from one solve_states, or from one mean field."
        )


def spin_blocks(bra: FixedState, ket: FixedState, rank: int) -> np.ndarray:
    """The spin blocks of the one- or two-body matrix, in the caller's orbitals."""
    rotation, theirs = bra.rotation, ket.rotation
    if ket is bra:
        readout = bra.readout
        own = readout.one_body if rank == 1 else readout.two_body_by_spin()
        return turned_back(own, rotation, 2 * rank)
    if rotation is theirs or np.array_equal(rotation, theirs):  # type: ignore[arg-type]
        # Each network is read on both sets: a transition is first order in a tail.
        keys = np.union1d(bra.readout.vector.keys, ket.readout.vector.keys)
        left, right = (_unit(x.readout.amplitudes(keys)) for x in (bra, ket))
    else:
        left, right, rotation = bra.array.ravel(), ket.array.ravel(), None
        used = np.flatnonzero((left != 0) | (right != 0))
        keys = ci_array.keys_at(used, *bra.space)
        left, right = left[used], right[used]
    blocks = (density.one_body_density, density.two_body_density_by_spin)[rank - 1]
    return turned_back(blocks(keys, right, bra.space[0], left), rotation, 2 * rank)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
