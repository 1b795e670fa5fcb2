"""An operator on a set of basis states, as a sparse symmetric matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from netket_irl.fock import determinants, kernels, residues
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.sector import Sector
from netket_irl.fock.threads import chunks, threaded_map
from netket_irl.limits import require_memory

# Below this many bytes, handing a product to threads costs more than it saves.
THREADED_BYTES = 6_000_000
# Fixed, so that the rounding does not depend on the number of cores.
PRODUCT_PARTS = 4
# A piece of a listed matrix has this many rows, or fewer if its buffer would pass
# BUFFER_ENTRIES.
FEWEST_ROWS, MOST_ROWS, BUFFER_ENTRIES = 16, 256, 2_000_000
# Of more pieces than this, a few are built first, to foresee the memory.
UNCHECKED_PIECES, TRIAL_PIECES = 64, 8
# The lowest determinants that stand for a typical excitation.
N_TYPICAL = 64
# Random determinants that stand for a sector's rows. Rows of up to this many elements
# for each orbital are a lattice's, and are listed faster than buckets are built.
N_TYPICAL_ROWS, SPARSE_ROW = 8, 4
# Determinants in one thread's task, where each costs only nanoseconds.
LIGHT_TASK = 65_536


class LowerRows(NamedTuple):
    """Consecutive rows of a strictly lower triangle, in compressed form."""

    first: int
    ends: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @property
    def n_bytes(self) -> int:
        """The memory that the entries take."""
        return self.columns.nbytes + self.values.nbytes


Piece = TypeVar("Piece", LowerRows, residues.Buckets)


@dataclass(frozen=True, eq=False)
class SetMatrix:
    """``H - offset`` on the basis states `keys`.

    The offset is the lowest diagonal element. Without it, total energies of
    hundreds of hartree would drown differences of 1e-14.

    The rest is stored in one of two ways: `lower` lists the elements, which suits a
    small or a very sparse matrix, and `buckets` suit a large one. These act on
    determinants, whose coefficients in their basis states have the sizes `overlaps`.
    """

    keys: np.ndarray
    offset: float
    diagonal: np.ndarray
    lower: Sequence[LowerRows] = ()
    buckets: Sequence[residues.Buckets] = ()
    overlaps: np.ndarray | float = 1.0

    @classmethod
    def from_integrals(
        cls, integrals: Integrals, sector: Sector, keys: np.ndarray
    ) -> "SetMatrix":
        """List the elements, by looking each state's excitations up in a hash table."""
        words = determinants.to_words(keys)
        tables, slots = integrals.excitations, hash_table(words)[0]
        width = integrals.max_connections(sector.n_particles)
        diagonal = np.empty(len(keys))

        def build(rows: slice) -> LowerRows:
            *lower, own = kernels.lower_rows(
                tables, words, slots, rows.start, rows.stop, sector.spin_parity, width
            )
            diagonal[rows] = own + kernels.diagonal(tables, words[rows])
            return LowerRows(rows.start, *lower)

        n_rows = max(FEWEST_ROWS, min(MOST_ROWS, BUFFER_ENTRIES // (width + 1)))
        lower = _built(
            [partial(build, x) for x in chunks(len(keys), n_rows)], len(keys)
        )
        lowest = float(diagonal.min())
        return cls(keys, lowest + integrals.constant, diagonal - lowest, lower)

    @classmethod
    def from_residues(
        cls, integrals: Integrals, sector: Sector, keys: np.ndarray
    ) -> "SetMatrix":
        """The same matrix in buckets, built many times faster on a selected set."""
        if sum(sector.n_particles) < 2 or is_sparse(integrals, sector):
            return cls.from_integrals(integrals, sector, keys)
        buckets = _built(residues.bucket_builders(integrals, sector, keys), len(keys))
        diagonal = _electronic_energies(integrals, keys)
        lowest = float(diagonal.min())
        offset = lowest + integrals.constant
        return cls(keys, offset, diagonal - lowest, (), buckets, sector.overlaps(keys))

    @classmethod
    def spin_squared(cls, sector: Sector, keys: np.ndarray) -> "SetMatrix":
        """The matrix of ``S^2``."""
        operator = Integrals.spin_squared(sector.n_orbitals, sum(sector.n_particles))
        return cls.from_integrals(operator, sector, keys)

    @classmethod
    def from_sparse(cls, keys: np.ndarray, matrix: scipy.sparse.sparray) -> "SetMatrix":
        """Wrap a real symmetric SciPy matrix."""
        diagonal = matrix.diagonal()
        lower = scipy.sparse.tril(matrix, -1, format="csr")
        ends, columns = lower.indptr.astype(np.int64), lower.indices.astype(np.uint32)
        rows = LowerRows(0, ends, columns, lower.data)
        return cls(keys, float(diagonal.min()), diagonal - diagonal.min(), [rows])

    @cached_property
    def scale(self) -> float:
        """A typical excitation energy. It grows with H, and ignores a constant."""
        squares = 2 * sum(float(rows.values @ rows.values) for rows in self.lower)
        if self.buckets:
            # On average, the image of random signs has the same sum of squares.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], len(self.keys))
            squares = float(np.sum((self @ signs - self.diagonal * signs) ** 2))
        coupling = (squares / len(self.keys)) ** 0.5
        lowest = np.sort(self.diagonal)[:N_TYPICAL]
        return coupling + float(lowest.mean()) / 2 or 1.0

    @cached_property
    def n_bytes(self) -> int:
        """The memory that the elements off the diagonal take."""
        return sum(piece.n_bytes for piece in self.lower or self.buckets)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        given = np.ascontiguousarray(vector * self.overlaps, float)
        pieces = self.lower or self.buckets
        add = kernels.add_symmetric_product if self.lower else residues.add_product
        n_parts = PRODUCT_PARTS if self.n_bytes >= THREADED_BYTES else 1

        def apply(part: int) -> np.ndarray:
            out = np.zeros(len(vector))
            for piece in pieces[part::n_parts]:
                add(*piece, given, out)
            return out * self.overlaps

        return sum(threaded_map(apply, range(n_parts)), self.diagonal * vector)

    def quotient(self, vector: np.ndarray) -> float:
        """The Rayleigh quotient, measured from the offset."""
        return float(vector @ (self @ vector) / (vector @ vector))


def _built(builders: list[Callable[[], Piece]], n_states: int) -> list[Piece]:
    if len(builders) > UNCHECKED_PIECES:
        few = builders[:: len(builders) // TRIAL_PIECES]
        sizes = threaded_map(lambda build: build().n_bytes, few)
        require_memory(
            np.mean(sizes) * len(builders),
            f"The Hamiltonian on {n_states} determinants",
            "Lower n_parameters, or use an active space.",
        )
    return threaded_map(lambda build: build(), builders)


def _electronic_energies(integrals: Integrals, keys: np.ndarray) -> np.ndarray:
    tables = integrals.excitations
    parts = threaded_map(
        lambda rows: kernels.diagonal(tables, determinants.to_words(keys[rows])),
        chunks(len(keys), LIGHT_TASK),
    )
    return np.concatenate([np.zeros(0), *parts])


def diagonal(integrals: Integrals, keys: np.ndarray) -> np.ndarray:
    """The energies of single determinants."""
    return _electronic_energies(integrals, keys) + integrals.constant


def row_length(integrals: Integrals, sector: Sector) -> float:
    """About how many elements a row of the whole sector has."""
    random, n = np.random.default_rng(0), sector.n_orbitals
    alpha, beta = (
        random.permuted(np.tile(np.arange(n) < count, (N_TYPICAL_ROWS, 1)), axis=1)
        for count in sector.n_particles
    )
    words = determinants.to_words(determinants.from_outcomes(alpha + 2 * beta))
    width = integrals.max_connections(sector.n_particles)
    _, elements = kernels.screened_image(
        integrals.excitations, words, np.ones(len(words)), 0.0, width, 0, 0, 1
    )
    return len(elements) / len(words)


def is_sparse(integrals: Integrals, sector: Sector) -> bool:
    """Whether the rows are as short as a lattice's."""
    return row_length(integrals, sector) <= SPARSE_ROW * sector.n_orbitals


def hash_table(words: np.ndarray, room: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """A look-up table for the kernels, and each determinant's first position."""
    slots = np.full(1 << (room * len(words)).bit_length(), -1, np.int32)
    return slots, kernels.fill_table(slots, words)
