"""Second-order theory for any state of a few inner orbitals, in the outer ones.

The state may be open-shell or excited. The denominators are its own orbital energies,
apart for taking an electron out and putting one in, so that none comes near zero. For
a closed-shell determinant this is MP2.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from pyscf import ao2mo, lib

from netket_irl.chemistry.mean_field import Orbitals, coulomb_and_exchange
from netket_irl.chemistry.whole_group import WholeGroup
from netket_irl.fock import determinants
from netket_irl.fock.density import one_body_density, two_body_density
from netket_irl.limits import require_memory

# In megabytes, for the buffers of PySCF's transformation.
BUFFER = 1000
# An orbital with fewer electrons or holes has no energy of its own for them, and gets
# a far one, in hartree.
VACANT, FAR = 1e-4, 2.0
# In hartree. A state above the threshold of ionisation could have smaller gaps.
LEAST_GAP = 0.05
# A state is cut to the determinants whose excitations make so many terms.
MOST_TERMS = 1_000_000
# Arrays of the size of the integrals that exist at once.
N_COPIES = 5

einsum = partial(np.einsum, optimize=True)


class Partition:
    """The integrals from the inner orbitals, which follow a core, to later ones."""

    def __init__(
        self,
        orbitals: Orbitals,
        inner: slice,
        group: WholeGroup,
        potential: Any = 0.0,
    ) -> None:
        self.solver, self.size = orbitals.mean_field, inner.stop - inner.start
        core, self.columns = np.hsplit(orbitals.coefficients, [inner.start])
        self.group = group.within(np.eye(len(orbitals.energies))[:, inner])
        pair, n = [self.columns, self.columns[:, : self.size]], self.columns.shape[1]
        require_memory(
            8 * N_COPIES * (n * self.size) ** 2,
            "Choosing natural orbitals for these states",
            "Freeze the core, or use a smaller basis.",
        )
        stored = getattr(self.solver, "_eri", None)
        self.two_body = ao2mo.general(
            self.solver.mol if stored is None else stored,
            2 * pair,
            compact=False,
            max_memory=BUFFER,
        ).reshape(n, self.size, n, self.size)
        bare = self.columns.T @ (self.solver.get_hcore() + potential) @ self.columns
        self.one_body = bare + self.field(2 * core @ core.T)

    def field(self, density: np.ndarray) -> np.ndarray:
        """The mean field of a density over the basis."""
        coulomb, exchange = coulomb_and_exchange(self.solver, density)
        return self.columns.T @ (coulomb - exchange / 2) @ self.columns


class Perturbed:
    """The part of a state that lies in the inner orbitals, and what excites it."""

    def __init__(self, parts: Partition, keys: np.ndarray, vector: np.ndarray) -> None:
        self._parts, n = parts, parts.size
        keys, vector = _leading(keys, vector, n)
        self._pairs = two_body_density(keys, vector, n)
        self._removals = _removals(keys, vector, n)
        own, inner = one_body_density(keys, vector, n).sum(axis=0), parts.columns[:, :n]
        # Averaged, so that the components of a level get the same denominators.
        self._density = parts.group.averaged(own)
        self.fock = parts.one_body + parts.field(inner @ self._density @ inner.T)
        binding = own @ parts.one_body[:n, :n]
        binding += einsum("prst,qrst->pq", self._pairs, parts.two_body[:n, :, :n])
        binding = parts.group.averaged(binding + binding.T) / 2
        holes = 2 * np.eye(n) - self._density
        self._out = _levels(binding, self._density, -FAR)
        self._in = _levels(2 * self.fock[:n, :n] - binding, holes, FAR)

    def within(self, columns: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy and density in the outer orbitals that `columns` span."""
        n = self._parts.size
        if not columns.size:
            return 0.0, np.zeros((len(columns),) * 2)
        levels, turn = np.linalg.eigh(columns.T @ self.fock[n:, n:] @ columns)
        turn = columns @ turn
        gaps = np.maximum(levels[:, None] - self._out[0], LEAST_GAP)
        energy, density = map(
            sum, zip(self._one_outer(turn, gaps), self._two_outer(turn, gaps))
        )
        return float(energy), turn @ density @ turn.T

    def _two_outer(self, turn: np.ndarray, gaps: np.ndarray) -> tuple[Any, Any]:
        n, out = self._parts.size, self._out[1]
        integrals = _turned(self._parts.two_body[n:, :, n:], turn, out, turn, out)
        doubles = integrals / np.add.outer(gaps, gaps)
        weighted = lib.einsum(
            "arbs,prqs->apbq", doubles, _turned(self._pairs, *[out] * 4)
        )
        density = np.tensordot(weighted, doubles, ((1, 2, 3), (1, 2, 3)))
        return -np.vdot(weighted, integrals) / 2, density

    def _one_outer(self, turn: np.ndarray, gaps: np.ndarray) -> tuple[Any, Any]:
        n, (lost, out), (gained, into) = self._parts.size, self._out, self._in
        integrals = np.tensordot(turn, self._parts.two_body[n:, :, :n], (0, 0))
        same, inner_gaps = np.eye(len(gaps)), np.maximum(gained[:, None] - lost, 0)
        doubles = _turned(integrals, same, out, into, out) / np.add.outer(
            gaps, inner_gaps
        )
        doubles = _turned(doubles, same, out.T, into.T, out.T)
        singles = turn.T @ self.fock[n:, :n] @ out / gaps @ out.T
        # The doubles' mean field is part of the Fock matrix already.
        singles -= einsum("aprq,rq->ap", doubles, self._density)
        singles += einsum("aqrp,rq->ap", doubles, self._density) / 2
        coupling, amplitudes = (
            self._removals @ np.c_[one, two.reshape(len(one), -1)].T
            for one, two in [
                (turn.T @ self._parts.one_body[n:, :n], integrals),
                (singles, doubles),
            ]
        )
        return -np.vdot(coupling, amplitudes), amplitudes.T @ amplitudes


def _turned(tensor: np.ndarray, *turns: np.ndarray) -> np.ndarray:
    for turn in turns:
        tensor = np.tensordot(tensor, turn, (0, 0))
    return tensor


def _levels(energy: np.ndarray, weight: np.ndarray, far: float) -> tuple[Any, Any]:
    """Orbital energies and orbitals, by the extended theorem of Koopmans."""
    values, vectors = np.linalg.eigh(weight)
    scale = vectors / np.sqrt(abs(values) + VACANT) @ vectors.T
    return np.linalg.eigh(scale @ (energy + VACANT * far * np.eye(len(values))) @ scale)


def _leading(keys: np.ndarray, vector: np.ndarray, n: int) -> tuple[Any, Any]:
    alpha, beta = determinants.to_strings(keys)
    inside = np.flatnonzero(alpha | beta <= determinants.orbital_bits(n).sum())
    count = int(np.bitwise_count(alpha[0]) + np.bitwise_count(beta[0]))
    most = MOST_TERMS // (count**2 * (n + 1 - count // 2)) + 1
    kept = np.sort(inside[np.argsort(-abs(vector[inside]))[:most]])
    keys = determinants.from_strings(alpha[kept], beta[kept], n)
    order = np.argsort(keys)
    return keys[order], vector[kept][order] / np.linalg.norm(vector[kept])


def _removals(keys: np.ndarray, vector: np.ndarray, n: int) -> scipy.sparse.csr_array:
    """The state after each ``p``, and then after each ``r+ q p``, as columns."""
    strings = np.stack(determinants.to_strings(keys), axis=1)
    once, first, _, _, p = _flipped(strings, vector, n, True)
    twice, second, source, spin, q = _flipped(once, first, n, True)
    refilled, third, step, own_spin, r = _flipped(twice, second, n, False)
    kept = own_spin == spin[step]
    columns = n + (p[source][step] * n + r) * n + q[step]
    alpha, beta = np.vstack([once, refilled[kept]]).T
    rows = np.unique(determinants.from_strings(alpha, beta, n), return_inverse=True)[1]
    return scipy.sparse.csr_array(
        (np.r_[first, third[kept]], (rows, np.r_[p, columns[kept]])),
        (rows.max() + 1, n + n**3),
    )


def _flipped(
    strings: np.ndarray, values: np.ndarray, n: int, is_filled: bool
) -> tuple[np.ndarray, ...]:
    """Each way to remove or add an electron: the result, source, spin and orbital."""
    bits = determinants.orbital_bits(n)
    source, spin, orbital = np.nonzero((strings[..., None] & bits > 0) == is_filled)
    after, rows = strings[source], np.arange(len(source))
    passed = np.bitwise_count(after[rows, spin] & bits[orbital] - np.uint64(1))
    passed = passed + spin * np.bitwise_count(after[:, 0])
    after[rows, spin] ^= bits[orbital]
    return after, values[source] * (-1.0) ** passed, source, spin, orbital
