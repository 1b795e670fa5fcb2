"""Rows of a Hamiltonian, whole or with their small elements drawn without bias."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netket_irl.fock import kernels
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.jit import compiled
from netket_irl.fock.matrix import hash_table
from netket_irl.fock.packed import Packed
from netket_irl.fock.threads import chunks, threaded_map
from netket_irl.montecarlo.rows import Connections
from netket_irl.montecarlo.thinning import threshold

# Rows in one task of a thread: about a millisecond of work.
TASK = 64
# Rows differ little in length, so a few show what a cutoff does.
N_TRIAL_ROWS = 4


@dataclass(frozen=True)
class DrawnRows(Connections):
    """Rows over :class:`Packed` determinants, some of whose elements may be drawn.

    Attributes:
        ends: Row ``i`` has the elements from ``ends[i]`` to ``ends[i + 1]``. The first
            is the diagonal one.
        cutoffs: For each row. A smaller element was drawn, with the chance
            ``|element| / cutoff``. In a local energy it counts with the size of the
            cutoff, but `element` holds its exact value, so a plain sum is biased.
    """

    ends: np.ndarray
    cutoffs: np.ndarray

    @property
    def counted(self) -> np.ndarray:
        sizes = np.maximum(abs(self.element), self.cutoffs[self.row])
        sizes[self.ends[:-1]] = abs(self.element[self.ends[:-1]])
        return np.copysign(sizes, self.element)

    def select(self, rows: np.ndarray, capacity: int = 0) -> "DrawnRows":
        sizes = np.diff(self.ends)[rows]
        ends = np.append(0, np.cumsum(sizes))
        kept = np.arange(ends[-1]) + np.repeat(self.ends[rows] - ends[:-1], sizes)
        words = self.configurations.words.take(self.column[kept], axis=0)
        listed = replace(self.configurations, words=words)
        return _without_repeats(listed, ends, self.element[kept], self.cutoffs[rows])

    def local_energies(self, log_psi: np.ndarray) -> np.ndarray:
        return self.local_energies_and_noise(log_psi)[0]

    def local_energies_and_noise(self, log_psi: np.ndarray) -> tuple[np.ndarray, ...]:
        logs = np.asarray(log_psi, complex)
        local, noise = np.empty(len(self.own), complex), np.empty(len(self.own))

        def fill(part: slice) -> None:
            ends, cutoffs = self.ends[part.start : part.stop + 1], self.cutoffs[part]
            _sum_rows(
                ends, self.column, self.element, cutoffs, logs, local[part], noise[part]
            )

        threaded_map(fill, chunks(len(self.own), TASK))
        return (local if log_psi.dtype.kind == "c" else local.real), noise


class KernelRows:
    """Lists the rows of one Hamiltonian, for given numbers of electrons.

    Attributes:
        width: The most elements that a row can have.
    """

    can_draw, padded = True, None

    def __init__(self, integrals: Integrals, n_electrons: tuple[int, int]) -> None:
        self._integrals, self._n_electrons = integrals, n_electrons
        self.width = 1 + integrals.max_connections(n_electrons)

    @cached_property
    def _running_sizes(self) -> np.ndarray:
        return np.append(0, np.cumsum(abs(self._integrals.excitations.value)))

    def rows(
        self,
        configurations: np.ndarray,
        cutoffs: np.ndarray | float = 0.0,
        rng: np.random.Generator | None = None,
    ) -> DrawnRows:
        """The rows of `configurations`: exact, or drawn by `rng` below `cutoffs`."""
        packed = Packed.of(configurations)
        width = self._width_for(packed.words)
        tables, running = self._integrals.excitations, self._running_sizes
        limits = np.full(len(packed), cutoffs, float)
        uniform = rng.random(len(packed)) if limits.any() and rng else 0 * limits
        parts = threaded_map(
            lambda part: kernels.draw_rows(
                tables, running, packed.words[part], limits[part], uniform[part], width
            ),
            chunks(len(packed), TASK),
        )
        sizes, words, values = map(np.concatenate, zip(*parts))
        ends = np.append(0, np.cumsum(sizes))
        values[ends[:-1]] += self._integrals.constant
        return _without_repeats(replace(packed, words=words), ends, values, limits)

    def cutoff_for(self, configurations: np.ndarray, count: int) -> float:
        """The cutoff at which rows like these keep `count` elements; 0 if all fit."""
        exact = self.rows(configurations[:N_TRIAL_ROWS])
        sizes = abs(np.delete(exact.element, exact.ends[:-1]))
        return float(threshold(sizes, count * len(exact.own)))

    def nearby(self, configurations: np.ndarray, count: int) -> np.ndarray:
        """About `count` single excitations, of the first `configurations`.

        Unlike the rows they cross into other irreps, where a model may go astray.
        """
        n = self._integrals.n_orbitals
        each = sum(k * (n - k) for k in self._n_electrons)
        x = configurations[: 1 + count // max(each, 1)].reshape(-1, 2, n)
        row, spin, i, p = np.nonzero(x[:, :, :, None] > x[:, :, None, :])
        moved, every = x[row], np.arange(len(row))
        moved[every, spin, i], moved[every, spin, p] = 0, 1
        return moved.reshape(-1, 2 * n)

    def _width_for(self, words: np.ndarray) -> int:
        """A sampler may have left the sector, and the kernel checks no bounds."""
        counts = np.bitwise_count(words.view(np.uint64))
        if (counts == self._n_electrons).all():
            return self.width
        numbers = np.unique(counts, axis=0).tolist()
        return 1 + max(self._integrals.max_connections(pair) for pair in numbers)


def _without_repeats(
    listed: Packed, ends: np.ndarray, values: np.ndarray, cutoffs: np.ndarray
) -> DrawnRows:
    """From a determinant for each element."""
    _, column = hash_table(listed.words, room=2)
    distinct = replace(listed, words=_renumber(column, listed.words))
    row = np.repeat(np.arange(len(cutoffs), dtype=np.int32), np.diff(ends))
    return DrawnRows(distinct, column[ends[:-1]], row, column, values, ends, cutoffs)


@compiled
def _renumber(first: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Close up the repeats in `words`, and turn first positions into new places."""
    count = 0
    for entry in range(len(first)):
        if first[entry] == entry:
            words[count, 0], words[count, 1] = words[entry, 0], words[entry, 1]
            first[entry] = count
            count += 1
        else:
            first[entry] = first[first[entry]]
    return words[:count]


@compiled
def _sum_rows(
    ends: np.ndarray,
    column: np.ndarray,
    value: np.ndarray,
    cutoffs: np.ndarray,
    logs: np.ndarray,
    local: np.ndarray,
    noise: np.ndarray,
) -> None:
    for row in range(len(cutoffs)):
        own, cutoff = logs[column[ends[row]]], cutoffs[row]
        total, variance = complex(value[ends[row]]), 0.0
        for entry in range(ends[row] + 1, ends[row + 1]):
            change, size = logs[column[entry]] - own, abs(value[entry])
            weight = max(size, cutoff)
            term = np.copysign(weight, value[entry]) * np.exp(change.real)
            if size < cutoff:
                variance += term * term * (1 - size / cutoff)
            turn = abs(change.imag)
            # Real amplitudes need no sine, which would take most of the time.
            if turn * (turn - np.pi) == 0:
                total += term * (1 - 2 * (turn > 0))
            else:
                total += term * complex(np.cos(change.imag), np.sin(change.imag))
        local[row], noise[row] = total, variance
