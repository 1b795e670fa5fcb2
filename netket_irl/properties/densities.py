"""A result's density matrices, and the dipoles and transitions that follow."""

from collections.abc import Callable
from functools import partial

import numpy as np

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.fock import density
from netket_irl.hamiltonian.system import LATTICE
from netket_irl.properties.base import Properties
from netket_irl.properties.estimates import Estimates
from netket_irl.properties.fixed_state import require_real_determinants
from netket_irl.properties.symmetry import ONE_BODY, TWO_BODY
from netket_irl.properties.transitions import (
    require_same_molecule,
    spin_blocks,
    turned_back,
)

DEBYE_PER_AU = 2.541746473
# Over the amplitude that a Lanczos step or the noise shows a molecule to be missing:
# what one excitation may reach, and all that is missing.
UNMET, WHOLE = 0.5, 3.0


class Densities(Properties):
    """A part of ``Result``."""

    def rdm1(self, *, by_spin: bool = False, raw: bool = False) -> np.ndarray:
        """``<p+ q>`` in the active orbitals, summed over spin or as alpha and beta.

        A lattice's is averaged over the Hamiltonian's symmetries, unless a momentum or
        an irrep is pinned. A backflow's is projected, where that pays and is in reach.
        With `raw` it is the network's own, whose pattern may show stripes.
        """
        if projected := self._projected(by_spin, raw):
            return projected.value
        both = turned_back(self._fixed.readout.one_body, self._rotation, 2)
        return self._shown(both, by_spin, raw)

    def rdm2(self, *, by_spin: bool = False, raw: bool = False) -> np.ndarray:
        """``<p+ r+ s q>``, indexed ``[p, q, r, s]`` as in PySCF.

        It is summed over spins, or `by_spin` three blocks: alpha-alpha, alpha-beta
        and beta-beta. It is averaged as :meth:`rdm1` is, and never projected.
        """
        require_real_determinants(self._fixed.system, "rdm2")
        if by_spin:
            return self._averaged_two_body(
                spin_blocks(self._fixed, self._fixed, 2), raw
            )
        summed = turned_back(self._fixed.readout.two_body, self._rotation, 4)
        return self._averaged_two_body(summed, raw)

    def rdm1_error(self, *, by_spin: bool = False, raw: bool = False) -> np.ndarray:
        """How far each element of :meth:`rdm1` may be from exact.

        A backflow's joins the standard error of its samples with a calibrated estimate
        of the model's bias; with `raw` it is the former alone. An ARNN's is what the
        fit changed, a calibrated rule of thumb for the rest, and its range over a
        degenerate level. It is 0 for an exact, single state.
        """
        if projected := self._projected(by_spin, raw):
            return projected.error
        noise = self._noise(
            1,
            lambda x: self._shown(turned_back(x, self._rotation, 2), by_spin, raw),
            raw,
        )
        bias = self._bias(Densities, lambda x: x.rdm1(by_spin=by_spin, raw=raw))
        return self._fixed.doubt + np.hypot(noise, 0 if raw else self._unmet(1)) + bias

    def rdm2_error(self, *, by_spin: bool = False, raw: bool = False) -> np.ndarray:
        """The errors of :meth:`rdm2`, meant as :meth:`rdm1_error` is."""
        require_real_determinants(self._fixed.system, "rdm2")

        def shown(blocks: np.ndarray) -> np.ndarray:
            blocks = blocks if by_spin else density.spin_summed(blocks)
            return self._averaged_two_body(turned_back(blocks, self._rotation, 4), raw)

        bias = self._bias(Densities, lambda x: x.rdm2(by_spin=by_spin, raw=raw))
        noise = np.hypot(self._noise(2, shown, raw), 0 if raw else self._unmet(2))
        return 2 * self._fixed.doubt + noise + bias

    def transition_rdm1(
        self, other: "Densities", *, by_spin: bool = False
    ) -> np.ndarray:
        """``<self|p+ q|other>``. PySCF's ``trans_rdm1`` is its transpose.

        The overall sign is arbitrary, as that of each state is.
        """
        both = self._transition(other, 1)
        return both if by_spin else both.sum(axis=0)

    def transition_rdm2(
        self, other: "Densities", *, by_spin: bool = False
    ) -> np.ndarray:
        """``<self|p+ r+ s q|other>``, laid out as :meth:`rdm2` is."""
        blocks = self._transition(other, 2)
        return blocks if by_spin else density.spin_summed(blocks)

    def natural_occupations(self) -> np.ndarray:
        """The eigenvalues of the raw :meth:`rdm1`, the largest first."""
        return np.linalg.eigvalsh(self.rdm1(raw=True))[::-1]

    def dipole(self) -> np.ndarray:
        """The dipole moment in debye, about the origin, with nuclei and core."""
        return self.transition_dipole(self)

    def dipole_error(self) -> np.ndarray:
        """The errors of :meth:`dipole`, meant as :meth:`rdm1_error` is."""
        positions = DEBYE_PER_AU * self._positions
        widths = np.ptp(np.linalg.eigvalsh(positions), axis=1)
        noise = self._noise(1, partial(np.einsum, "xpq,spq->x", positions))
        bias = self._bias(Densities, lambda x: x.dipole(), unit=widths)
        return self._fixed.doubt * widths / 2 + noise + bias

    def transition_dipole(self, other: "Densities") -> np.ndarray:
        """``<self|dipole|other>`` in debye. Its overall sign is arbitrary."""
        positions = turned_back(self._positions, self._rotation, 2)
        matrix = self.rdm1() if other is self else self.transition_rdm1(other)
        # Nuclei and core count as far as the states overlap, which inexact ones do.
        count = sum(self._fixed.system.n_electrons)
        overlap = np.trace(matrix) / count if count else 1.0
        electrons = np.einsum("xpq,pq->x", positions, matrix)
        return DEBYE_PER_AU * (
            overlap * self._fixed.system.origin["core_dipole"] - electrons
        )

    def oscillator_strength(self, other: "Densities") -> float:
        """``2/3 (E_other - E_self) |<self|r|other>|^2``; negative for an emission."""
        moment = self.transition_dipole(other) / DEBYE_PER_AU
        gap = other._fixed.readout.energy.value - self._fixed.readout.energy.value
        return float(2 / 3 * gap * (moment @ moment))

    def _noise(self, rank: int, linear: Callable, raw: bool = False) -> np.ndarray:
        readout = self._fixed.readout
        return readout.error_of(rank, linear) * (1 if raw else readout.widening)

    def _unmet(self, rank: int, counts: np.ndarray | None = None) -> np.ndarray | float:
        """What a molecule's samples cannot show, since they seldom meet an element.

        That is the missing amplitude times the norm of the element's excitation, here
        taken for independent orbitals with these `counts` of electrons.
        """
        readout = self._fixed.readout
        if readout.is_listed or self._fixed.system.origin.get(LATTICE):
            return 0.0
        counts = self.rdm1(raw=True).diagonal() if counts is None else counts
        missing = readout.widening / readout.n_samples**0.5
        # An orbital that seems empty or full may hold all that is missing.
        least = min(WHOLE * missing, 0.5) ** 2
        filling = np.clip(counts / 2, least, 1 - least)
        chances = np.outer(1 - filling, filling)
        if rank == 2:
            chances = np.multiply.outer(*[chances + np.diag(filling**2)] * 2)
            chances = chances + chances.swapaxes(1, 3)
        # Reversed indices give the adjoint, which has the same element.
        return UNMET * missing * (chances + chances.T) ** 0.5

    def _projected(self, by_spin: bool, raw: bool) -> Estimates | None:
        found = None if raw else self._fixed.correlations.projected_one_body()
        return found and found.map(lambda x: self._shown(x, by_spin, raw))

    def _shown(self, both: np.ndarray, by_spin: bool, raw: bool) -> np.ndarray:
        """One-body matrices ``[..., spin, p, q]``, as they were asked for."""
        symmetry = self._fixed.symmetry
        if not by_spin:
            both = both.sum(axis=-3)
        elif symmetry.flips_spins and not raw:
            both = (both + np.flip(both, -3)) / 2
        return both if raw else symmetry.averaged(both, ONE_BODY)

    def _averaged_two_body(self, matrix: np.ndarray, raw: bool) -> np.ndarray:
        symmetry = self._fixed.symmetry
        if matrix.ndim == 5 and symmetry.flips_spins and not raw:
            matrix = (matrix + matrix[::-1].transpose(0, 3, 4, 1, 2)) / 2
        return matrix if raw else symmetry.averaged(matrix, TWO_BODY)

    @property
    def _rotation(self) -> np.ndarray | None:
        return self._fixed.rotation

    @property
    def _has_dipole(self) -> bool:
        return "dipole_integrals" in self._fixed.system.origin

    @property
    def _positions(self) -> np.ndarray:
        """The dipole integrals, in the network's orbitals."""
        if not self._has_dipole:
            raise UnsupportedError(
                "A dipole needs atoms and a basis, but this molecule came as integrals."
            )
        return self._fixed.system.origin["dipole_integrals"]

    def _occupation_errors(self) -> np.ndarray:
        """Those of the natural orbitals' occupations, with the orbitals held fixed."""
        readout = self._fixed.readout
        orbitals = np.linalg.eigh(readout.one_body.sum(axis=0))[1][:, ::-1]
        noise = self._noise(
            1, lambda x: (x.sum(0) @ orbitals * orbitals.conj()).sum(0).real
        )
        unmet = self._unmet(1, self.natural_occupations()) * np.eye(len(noise))
        noise = np.hypot(noise, unmet.diagonal())
        bias = self._bias(Densities, lambda x: x.natural_occupations(), is_linear=False)
        return self._fixed.doubt + noise + bias

    def _transition(self, ket: "Densities", rank: int) -> np.ndarray:
        require_real_determinants(self._fixed.system, "A transition")
        if not isinstance(ket, Densities):
            raise InputError(f"This takes a Result of solve, got {type(ket).__name__}.")
        require_same_molecule(self._fixed, ket._fixed)
        return spin_blocks(self._fixed, ket._fixed, rank)
