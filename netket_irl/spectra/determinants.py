"""The probe's states on determinants, sector by sector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netket_irl.errors import UnsupportedError
from netket_irl.fock import determinants, symmetry
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import SetMatrix, row_length
from netket_irl.fock.sector import N_IRREPS, Sector
from netket_irl.fock.threads import chunks
from netket_irl.hamiltonian.system import System
from netket_irl.montecarlo.clock import Clock
from netket_irl.selected_ci import selection
from netket_irl.selected_ci.eigenstates import Constraints, SparseState
from netket_irl.selected_ci.selection import SetSolution
from netket_irl.spectra.peaks import NO_WEIGHT, Response
from netket_irl.spectra.probes import Probes
from netket_irl.spectra.whole import LARGEST_DENSE, in_whole_sectors

# Sectors of up to so many elements are listed whole.
MOST_ELEMENTS = 5e6
# Larger ones keep a symmetry that rounded coordinates break by up to this much.
NEARLY = 1e-4
# The residual of a whole sector's state, in units of the matrix's scale.
EXACT = 1e-12
ROWS_AT_ONCE = 4096


class Images(NamedTuple):
    """``[label, determinant]``, on sorted keys."""

    keys: np.ndarray
    rows: np.ndarray

    def on(self, keys: np.ndarray) -> np.ndarray:
        """The same on other determinants."""
        position, present = determinants.find(self.keys, keys)
        return self.rows[:, position] * present


@dataclass(frozen=True)
class InitialState:
    """A network's `vector` only names the state, which is solved again on each set."""

    integrals: Integrals
    sector: Sector
    constraints: Constraints
    vector: SparseState
    is_small: bool

    @classmethod
    def of(cls, system: System, vector: SparseState) -> "InitialState":
        """In the irrep that holds most of it."""
        integrals = system.integrals
        for tolerance in (symmetry.EXACT, NEARLY):
            labels = symmetry.obeyed(integrals, system.orbital_irreps, tolerance)
            sector = Sector(integrals.n_orbitals, system.n_electrons, True, labels)
            irreps = sector.irreps_of(vector.keys)
            irrep = int(np.bincount(irreps, vector.vector**2).argmax())
            sector = replace(sector, irrep=irrep)
            n_elements = sector.size * row_length(integrals, sector)
            if is_small := sector.size <= LARGEST_DENSE or n_elements <= MOST_ELEMENTS:
                break
        own = SparseState(*(x[irreps == irrep] for x in vector))
        return cls(integrals, sector, Constraints(system.total_spin), own, is_small)

    def on(self, keys: np.ndarray, guess: SparseState, tolerance: float) -> SetSolution:
        """The eigenstate on these determinants."""
        matrix = SetMatrix.from_residues(self.integrals, self.sector, keys)
        search = self.integrals, self.sector, self.constraints, guess, tolerance, matrix
        found, own = selection.solve_on(*search, is_search=False), self.vector.on(keys)
        if not found or (own @ found.pair.vector) ** 2 < own @ own / 2:
            raise UnsupportedError(
                "This state is far from the lowest of its spin and abelian irrep, from "
                "which a spectrum starts. Train that one, with an accuracy."
            )
        return found

    def images(self, probe: Probes, state: SparseState) -> dict[Sector, Images]:
        """For each sector that the probe reaches, and without the elastic line."""
        n, parts, found = self.sector.n_orbitals, [], {}
        for rows in chunks(len(state.keys), ROWS_AT_ONCE):
            x = determinants.to_occupations(state.keys[rows], n, True)
            y, values, pieces = probe.applied(x, state.vector[rows])
            parts.append((determinants.from_occupations(y, n), values, pieces))
        reached, values, pieces = map(np.concatenate, zip(*parts))
        keys, place = np.unique(np.append(reached, state.keys), return_inverse=True)
        images = probe.summed(values, pieces, place[: len(values)], size=len(keys))
        own, floor = place[len(values) :], NO_WEIGHT * np.linalg.norm(images) ** 2
        images[:, own] -= np.outer(images[:, own] @ state.vector, state.vector)
        counts, shape = np.bitwise_count(determinants.to_strings(keys)), (n + 1,) * 2
        kinds = N_IRREPS * np.ravel_multi_index(tuple(counts), shape)
        kinds += self.sector.irreps_of(keys)
        for kind in np.unique(kinds).tolist():
            numbers, irrep = divmod(kind // N_IRREPS, n + 1), kind % N_IRREPS
            if np.linalg.norm(starts := images[:, kinds == kind]) ** 2 > floor:
                final = replace(self.sector, n_particles=numbers, irrep=irrep)
                found[final] = Images(keys[kinds == kind], starts)
        return found

    def whole(self, probe: Probes, clock: Clock) -> Response:
        """The spectrum, if the sectors are small."""
        exact, sectors = self.on(self.sector.all_keys(), self.vector, EXACT), []
        for final, images in self.images(probe, exact.state).items():
            matrix = SetMatrix.from_residues(self.integrals, final, final.all_keys())
            sectors.append((shifted(matrix, exact.ritz_value), images.on(matrix.keys)))
        return in_whole_sectors(sectors, len(probe.labels), clock)


def shifted(matrix: SetMatrix, energy: float) -> Callable:
    """The product with ``H - energy``, for complex vectors too."""

    def product(v: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(v):
            return product(v.real) + 1j * product(v.imag)
        return matrix @ v + (matrix.offset - energy) * v

    return product
