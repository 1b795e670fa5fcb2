"""What a result hands to other programs: determinants and natural orbitals."""

from functools import partial
from typing import NamedTuple

import numpy as np

from netket_irl.arguments import checked_count
from netket_irl.chemistry.molecule import Molecule, with_state
from netket_irl.chemistry.states import irrep_of
from netket_irl.chemistry.writers import NO_IRREP, molden_text
from netket_irl.engines.trained import Trained
from netket_irl.files import PathLike, write_output
from netket_irl.fock import determinants
from netket_irl.properties.fixed_state import require_real_determinants


class TrialState(NamedTuple):
    """Determinants in the orbitals of ``Result.molecule``, the largest first."""

    coefficients: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    orbitals: np.ndarray
    n_core: int


class Exports:
    """A part of ``Result``."""

    _trained: Trained

    def leading_determinants(self, count: int = 10) -> list[tuple[str, float]]:
        """The largest amplitudes, with PySCF's signs and the first made positive.

        A determinant is spelt with ``2``, ``a``, ``b`` and ``0`` over the orbitals of
        ``molecule``. A backflow lists every determinant for this, if they fit.
        """
        amplitudes, rows = self._leading(count)
        names = ["".join("0ab2"[outcome] for outcome in row) for row in rows]
        return list(zip(names, amplitudes.tolist()))

    def trial_state(self, count: int = 1000) -> TrialState:
        """The `count` leading determinants, as AFQMC codes take a trial state.

        Returns:
            A named tuple. Its ``coefficients`` have PySCF's signs, and their squares
            sum to the weight kept. ``alpha`` and ``beta`` list each determinant's
            filled active orbitals. ``orbitals`` has the ``n_core`` core orbitals and
            then the active ones, over the basis or else over the given orbitals.
            ``result.molecule.to_fcidump`` writes the integrals to match.
        """
        amplitudes, rows = self._leading(checked_count("count", count, 1))
        (n, numbers), origin = self._trained.space, self._trained.system.origin
        alpha, beta = (
            np.nonzero(rows >> spin & 1)[1].reshape(len(rows), number)
            for spin, number in enumerate(numbers)
        )
        n_core, turn = origin.get("n_core", 0), self._trained.rotation
        orbitals = origin.get("orbitals", np.eye(n) if turn is None else turn)
        return TrialState(
            amplitudes, alpha, beta, orbitals[:, : n_core + n].copy(), n_core
        )

    def to_molden(self, path: PathLike) -> None:
        """Write the core, the natural orbitals with their occupations, and the rest."""
        density = self._trained.readout().one_body.sum(axis=0)
        write_output(path, molden_text(self._trained.system, density))

    def _tied(self, molecule: Molecule) -> Molecule:
        """A molecule whose FCIDUMP belongs to this state."""
        return with_state(molecule, partial(_irrep, self._trained))

    def _leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        require_real_determinants(self._trained.system, "A list of determinants")
        readout = self._trained.readout()
        keys, vector = readout.vector
        order = np.argsort(-np.abs(vector).round(12), kind="stable")[:count]
        scale = np.sign(vector[order[:1]]) * (1 - readout.leak) ** 0.5
        rows = determinants.to_outcomes(keys[order], self._trained.space[0])
        return scale * vector[order], rows


def _irrep(trained: Trained) -> int:
    readout = trained.readout()
    return irrep_of(trained.system, readout.vector) if readout.is_listed else NO_IRREP
