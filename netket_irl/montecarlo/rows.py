"""The rows of an operator, from its own kernels or from ``get_conn_padded``."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import netket as nk
import numpy as np
import scipy.sparse

from netket_irl.errors import UnsupportedError
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double
from netket_irl.montecarlo.hops import CANCELLED, ListedHops
from netket_irl.montecarlo.twins import UpdatingTwin

# Configurations per device that an operator expands at once; the padding is large.
OPERATOR_BLOCK = 256
# SplitMix64's multipliers, with a shift that folds the high bits into the low ones.
HASH_MULTIPLIERS, HASH_SHIFT = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB), np.uint64(31)


@dataclass(frozen=True)
class Connections:
    """Some rows of an operator, as a sparse matrix over distinct configurations.

    Attributes:
        configurations: The rows, and all that they connect to, once each. An array,
            or anything whose slices are.
        own: For each row, its place in `configurations`.
        row: For each matrix element, its row.
        column: For each matrix element, its place in `configurations`.
        element: The non-zero matrix elements. One pair may occur more than once.
    """

    configurations: Any
    own: np.ndarray
    row: np.ndarray
    column: np.ndarray
    element: np.ndarray

    @classmethod
    def of(cls, operator: Any, rows: np.ndarray) -> "Connections":
        """Expand each of `rows` by a Numba or JAX operator."""
        reached, origins, elements = [rows], [], []
        for start, targets, values in _padded_blocks(operator, rows):
            kept = np.flatnonzero(values)
            targets = targets.reshape(-1, rows.shape[1]).take(kept, axis=0)
            reached.append(targets.astype(rows.dtype, copy=False))
            origins.append(start + kept // max(values.shape[1], 1))
            elements.append(values.take(kept))
        configurations, place = distinct(np.concatenate(reached))
        return cls(
            configurations,
            place[: len(rows)],
            np.concatenate(origins),
            place[len(rows) :],
            np.concatenate(elements),
        )

    @property
    def n_amplitudes(self) -> int:
        """How many its local energies take."""
        return len(self.configurations)

    @property
    def bases(self) -> np.ndarray:
        """For each of `configurations`, the place of a row that reaches it."""
        bases = np.arange(len(self.configurations))
        bases[self.column] = self.own[self.row]
        bases[self.own] = self.own
        return bases

    def evaluated(self, psi: Any) -> np.ndarray:
        """``log psi`` on `configurations`, by updates from the rows if `psi` can."""
        if isinstance(psi, UpdatingTwin):
            return psi.log_psi(self.configurations, self.bases)
        return psi.log_psi(self.configurations)

    def select(self, rows: np.ndarray, capacity: int = 0) -> "Connections":
        """The part that belongs to up to `capacity` rows, given in ascending order."""
        chosen = np.zeros(len(self.own), bool)
        chosen[rows] = True
        kept = np.flatnonzero(chosen[self.row])
        needed = np.zeros(len(self.configurations), bool)
        needed[self.own[rows]] = needed[self.column[kept]] = True
        place = np.cumsum(needed) - 1
        return Connections(
            self.configurations[needed],
            place[self.own[rows]],
            (np.cumsum(chosen) - 1)[self.row[kept]],
            place[self.column[kept]],
            self.element[kept],
        )

    def local_energies(self, log_psi: np.ndarray) -> np.ndarray:
        """``(H psi) / psi`` on the rows, from the logarithms on `configurations`."""
        log_psi = double(log_psi)
        terms = self.element * np.exp(
            log_psi[self.column] - log_psi[self.own][self.row]
        )
        total = np.bincount(self.row, terms.real, len(self.own)).astype(terms.dtype)
        if terms.dtype.kind == "c":
            total.imag = np.bincount(self.row, terms.imag, len(self.own))
        return total

    def local_energies_and_noise(self, log_psi: np.ndarray) -> tuple[np.ndarray, ...]:
        """The local energies, and for each an estimate of the variance of its draw."""
        return self.local_energies(log_psi), np.zeros(len(self.own))

    @property
    def counted(self) -> np.ndarray:
        """Each element as it counts in a sum."""
        return self.element

    def local(self, psi: Any, n_heaviest: int = 0) -> "Local":
        """What a state has on these rows, and its heaviest configurations near them."""
        logs, heaviest = self.evaluated(psi), np.zeros(0, int)
        if count := min(n_heaviest, len(logs)):
            top = np.argpartition(-logs.real, count - 1)[:count]
            heaviest = top[np.argsort(-logs.real[top])]
        energy, noise = self.local_energies_and_noise(logs)
        return Local(
            double(logs[self.own]), energy, noise, self.configurations[heaviest]
        )

    def map(
        self, function: Callable, psi: Any, rng: np.random.Generator, *given: Any
    ) -> Sequence[np.ndarray]:
        """What ``function(hops, *given)`` makes of :class:`Hops`, for each row."""
        count, elements = len(self.own), double(self.counted)
        is_own = self.column == self.own[self.row]
        diagonal = np.bincount(self.row[is_own], elements[is_own].real, count)
        matrix = scipy.sparse.csr_array(
            (np.where(is_own, 0, elements), (self.row, self.column)),
            (count, len(self.configurations)),
        )
        sizes = abs(matrix.data)
        matrix.data[sizes <= CANCELLED * sizes.max(initial=0)] = 0
        matrix.eliminate_zeros()
        logs, x = double(self.evaluated(psi)), self.configurations
        own = x[self.own], logs[self.own], diagonal, matrix.data, logs[matrix.indices]
        hops = ListedHops(*own, matrix.indptr, matrix.indices, self.own, x, rng)
        return function(hops, *given)


class Local(NamedTuple):
    """For each row ``log psi``, the local energy and the variance of its draw.

    Attributes:
        heaviest: Configurations that the rows reach, heaviest first.
    """

    log_psi: np.ndarray
    energy: np.ndarray
    noise: np.ndarray
    heaviest: np.ndarray


class RowSource(Protocol):
    """Lists the rows of one operator. If it cannot draw, they are always exact.

    Attributes:
        padded: The same rows from a pytree with ``get_conn_padded``, if there is one.
    """

    can_draw: bool

    @property
    def padded(self) -> Any: ...

    def rows(self, x: np.ndarray, cutoffs: Any = 0, rng: Any = None, /) -> Connections:
        """Elements below a row's cutoff are drawn, without bias in what is linear."""

    def cutoff_for(self, x: np.ndarray, count: int, /) -> float:
        """The cutoff at which rows like these keep `count` elements; 0 is exact."""

    def nearby(self, x: np.ndarray, count: int, /) -> np.ndarray:
        """About `count` configurations near these, linked or not, if it knows any."""


def rows_of(operator: Any) -> RowSource:
    """The operator's own ``row_source`` if it has one, and else NetKet's rows."""
    if not isinstance(operator, nk.operator.DiscreteOperator):
        raise UnsupportedError(
            "This needs an operator with matrix elements, but got a "
            f"{type(operator).__name__}. Use state.expect for it."
        )
    return getattr(operator, "row_source", None) or PaddedRows(operator)


@dataclass
class PaddedRows:
    """The :class:`RowSource` of any Numba or JAX operator."""

    operator: Any
    can_draw = False

    @property
    def padded(self) -> Any:
        is_jax = isinstance(self.operator, nk.operator.DiscreteJaxOperator)
        return self.operator if is_jax else None

    def rows(self, x: np.ndarray, cutoffs: Any = 0, rng: Any = None) -> Connections:
        return Connections.of(self.operator, x)

    def cutoff_for(self, x: np.ndarray, count: int) -> float:
        return 0.0

    def nearby(self, x: np.ndarray, count: int) -> np.ndarray:
        return x[:0]


def diagonal(operator: Any, rows: np.ndarray) -> np.ndarray:
    """The operator's diagonal element on each of `rows`."""
    parts = []
    for start, targets, values in _padded_blocks(operator, rows):
        is_own = (targets == rows[start : start + len(values), None]).all(axis=-1)
        parts.append(np.where(is_own, values, 0).sum(axis=1))
    return np.concatenate(parts)


def _padded_blocks(
    operator: Any, rows: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each block of rows: its start, and what ``get_conn_padded`` gives."""
    size = OPERATOR_BLOCK * devices.device_count()
    for start in range(0, len(rows), size):
        count = min(size, len(rows) - start)
        # One shape for Numba operators too, since they call compiled helpers.
        block = devices.pad_rows(rows[start : start + count], size)
        if isinstance(operator, nk.operator.DiscreteJaxOperator):
            targets, values = _expand(operator, block)
        else:
            targets, values = operator.get_conn_padded(block)
        yield start, np.asarray(targets)[:count], np.asarray(values)[:count]


def distinct(configurations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each configuration once, and the place among them of each one given.

    They are told apart by a 64-bit hash, which sorts far faster than they do.
    """
    raw = np.ascontiguousarray(configurations).view(np.uint8)
    words = np.zeros((len(raw), -(-raw.shape[1] // 8) * 8), np.uint8)
    words[:, : raw.shape[1]] = raw
    keys = np.zeros(len(raw), np.uint64)
    for word in words.view(np.uint64).T:
        keys ^= word
        for multiplier in HASH_MULTIPLIERS:
            keys ^= keys >> HASH_SHIFT
            keys *= np.uint64(multiplier)
        keys ^= keys >> HASH_SHIFT
    unique, place = np.unique(keys, return_inverse=True)
    representative = np.empty(len(unique), int)
    representative[place] = np.arange(len(place))
    return configurations.take(representative, axis=0), place


@jax.jit
def _expand(operator: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    targets, values = operator.get_conn_padded(devices.split(x))
    return devices.replicate(targets), devices.replicate(values)
