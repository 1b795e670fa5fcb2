"""Small random lattices and molecules, with all their levels by dense algebra.

Nothing here calls the package's own algebra. A basis state is ``(alpha string, beta
string)`` in PySCF's order and with its signs, which are also NetKet's.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from math import comb
from typing import Any

import netket as nk
import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from pyscf import gto
from scipy.spatial.transform import Rotation

import netket_irl as irl


@cache
def strings(n: int, count: int) -> list[int]:
    """The ways to place `count` fermions on `n` sites, as ascending bit patterns."""
    return sorted(sum(1 << p for p in x) for x in combinations(range(n), count))


@cache
def _moves(n: int, count: int) -> np.ndarray:
    """Columns of ``p, q, target, source, sign`` for each element of ``p+ q``."""
    address, found = {x: k for k, x in enumerate(strings(n, count))}, []
    for source, k in address.items():
        for p, q in np.ndindex(n, n):
            if source >> q & 1 and not (rest := source ^ 1 << q) >> p & 1:
                passed = (rest % (1 << p)).bit_count() + (rest % (1 << q)).bit_count()
                found.append((p, q, address[rest | 1 << p], k, (-1) ** passed))
    return np.array(found, int).reshape(-1, 5).T


@dataclass(frozen=True)
class Basis:
    """The determinants of `n` orbitals, with a number of fermions for each spin."""

    n: int
    numbers: tuple[int, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(comb(self.n, x) for x in self.numbers)

    @cached_property
    def configurations(self) -> np.ndarray:
        """A row of NetKet's occupations for each basis state."""
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        own = [np.array(strings(self.n, x))[k] for x, k in zip(self.numbers, places)]
        bits = [x[:, None] >> np.arange(self.n) & 1 for x in own]
        return np.hstack(bits).astype(np.int8)

    def one_body(self, matrix: np.ndarray, spin: int | None = None) -> Any:
        """``sum matrix[p, q] p+ q``, for one spin or all."""
        if spin is None:
            return sum(self.one_body(matrix, x) for x in range(len(self.numbers)))
        p, q, target, source, sign = _moves(self.n, self.numbers[spin])
        factors = [sparse.eye_array(x) for x in self.shape]
        entries = matrix[p, q] * sign, (target, source)
        factors[spin] = sparse.csr_array(entries, shape=factors[spin].shape)
        factors[spin].eliminate_zeros()
        return sparse.kron(*factors, "csr") if len(factors) > 1 else factors[0]

    def hamiltonian(self, one: np.ndarray, two: np.ndarray, constant: float = 0) -> Any:
        """Of ``h[p, q]`` and ``(pq|rs)``."""
        total = self.one_body(one - np.einsum("prrq->pq", two) / 2)
        for p, q in zip(*np.nonzero(np.abs(two).sum(axis=(2, 3)))):
            total = total + self._move(p, q) @ self.one_body(two[p, q] / 2)
        return total + constant * sparse.eye_array(total.shape[0])

    @cached_property
    def spin_squared(self) -> Any:
        alpha, beta = self.numbers
        flips = sum(
            self._move(p, q, 0) @ self._move(q, p, 1)
            for p, q in np.ndindex(self.n, self.n)
        )
        plain = (alpha - beta) ** 2 / 4 + (alpha + beta) / 2
        return plain * sparse.eye_array(flips.shape[0]) - flips

    def density(self, vector: np.ndarray) -> np.ndarray:
        """``<p+ q>``, summed over spins."""
        pairs = np.ndindex(self.n, self.n)
        values = [np.vdot(vector, self._move(p, q) @ vector) for p, q in pairs]
        return np.reshape(values, (self.n, self.n))

    def irreps(self, labels: Any) -> np.ndarray:
        """Of each basis state, from PySCF's numbers for the orbitals' irreps."""
        own = self.configurations * np.tile(labels, len(self.numbers))
        return np.bitwise_xor.reduce(own, axis=1)

    def amplitudes(self, state: Any) -> np.ndarray:
        """A NetKet state as a unit vector."""
        logs = np.asarray(state.log_value(self.configurations))
        vector = np.exp(logs - logs.real.max())
        return vector / np.linalg.norm(vector)

    def _move(self, p: int, q: int, spin: int | None = None) -> Any:
        matrix = np.zeros((self.n, self.n))
        matrix[p, q] = 1
        return self.one_body(matrix, spin)


def levels(
    basis: Basis,
    hamiltonian: Any,
    total_spin: float | None = None,
    inside: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """All energies and vectors (columns) of one spin, on the basis states `inside`."""
    size = hamiltonian.shape[0]
    span = np.eye(size)[:, slice(None) if inside is None else inside]
    if total_spin is not None:
        squares, vectors = scipy.linalg.eigh(span.T @ (basis.spin_squared @ span))
        span = span @ vectors[:, abs(squares - total_spin * (total_spin + 1)) < 0.1]
    values, vectors = np.linalg.eigh(span.T @ (hamiltonian @ span))
    return values, span @ vectors


@dataclass(frozen=True)
class Lattice:
    """``sum hopping[p, q] p+ q``, and ``repulsion[p, q]`` for each pair."""

    shape: str
    hopping: np.ndarray
    repulsion: np.ndarray
    numbers: tuple[int, ...]

    @cached_property
    def basis(self) -> Basis:
        return Basis(len(self.hopping), self.numbers)

    @property
    def two_body(self) -> np.ndarray:
        two_body = np.zeros((len(self.hopping),) * 4)
        np.einsum("ppqq->pq", two_body)[:] = self.repulsion
        return two_body

    @cached_property
    def matrix(self) -> Any:
        return self.basis.hamiltonian(self.hopping, self.two_body)

    def shuffled(self, order: np.ndarray) -> "Lattice":
        """The same model, whose site ``k`` is this one's ``order[k]``."""
        own = np.ix_(order, order)
        return replace(self, hopping=self.hopping[own], repulsion=self.repulsion[own])

    def operator(self) -> nk.operator.FermionOperator2nd:
        n, blocks = len(self.hopping), np.eye(len(self.numbers))
        hops = np.kron(blocks, self.hopping)
        pairs = np.triu(np.kron(np.ones_like(blocks), self.repulsion), 1)
        terms: list = [((p, 1), (q, 0)) for p, q in np.argwhere(hops).tolist()]
        terms += [
            ((p, 1), (p, 0), (q, 1), (q, 0)) for p, q in np.argwhere(pairs).tolist()
        ]
        filling: dict = {"s": 1 / 2, "n_fermions_per_spin": self.numbers}
        if len(self.numbers) == 1:
            filling = {"n_fermions": self.numbers[0]}
        space = nk.hilbert.SpinOrbitalFermions(n, **filling)
        weights = [*hops[hops != 0], *pairs[pairs != 0]]
        return nk.operator.FermionOperator2nd(space, terms, weights)

    def molecule(self, **pins: Any) -> irl.Molecule:
        given = self.hopping, self.two_body, self.numbers
        return irl.Molecule.from_integrals(*given, **pins)


def pick(random: np.random.Generator, *options: Any) -> Any:
    """One of the options."""
    return options[random.integers(len(options))]


def between(random: np.random.Generator, low: float, high: float) -> float:
    """Each decade is as likely as any other."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def bonds(random: np.random.Generator, shape: str, n: int) -> np.ndarray:
    """An upper triangle of ones. Most shapes have symmetries that no label shows."""
    first, second = np.ogrid[:n, :n]
    apart, half = second - first, n // 2
    ring = (apart == 1) | (apart == n - 1)
    rungs = (apart == 1) & (first % 2 == 0)
    linked = {
        "chain": apart == 1,
        "ring": ring,
        "ladder": (apart == 2) | rungs,
        "prism": (apart == 2) | (apart == n - 2) | rungs,
        "zigzag": ring | (apart == 2) | (apart == n - 2),
        "star": first == 0,
        "wheel": (first == 0) | (apart == 1) | (first == 1) & (second == n - 1),
        "bipartite": (first < half) & (second >= half),
        "complete": apart > 0,
        "random": (random.random((n, n)) < 0.5) | (first == 0) & (second == 1),
    }[shape]
    return 1.0 * (linked & (apart > 0))


SHAPES = ("chain", "ring", "ladder", "prism", "zigzag", "star", "wheel", "complete")


def random_lattice(
    random: np.random.Generator,
    n: int,
    numbers: tuple[int, ...] | None = None,
    shape: str | None = None,
    flux: float = 0.0,
) -> Lattice:
    """Any graph and filling, both signs of t and U, and at times V and potentials.

    A `flux` is the phase of each hop towards a lower site.
    """
    shape = shape or pick(random, *SHAPES, "bipartite", *["random"] * 3)
    links = bonds(random, shape, n)
    hops = links * pick(random, -1, -1, 1) * (np.exp(1j * flux) if flux else 1)
    if random.random() < 0.2:
        hops = hops * random.normal(size=(n, n))
    potentials = pick(random, 0, 0, 0, 0.01, 1) * random.normal(size=n)
    u = pick(random, 1, 1, 1, -0.3) * between(random, 0.3, 40)
    v = u * pick(random, 0, 0, random.uniform(-0.3, 0.7))
    if numbers is None:
        alpha = int(random.integers(1, n))
        beta = pick(random, alpha, alpha, alpha - 1, int(random.integers(0, n + 1)))
        numbers = alpha, beta
    if len(numbers) == 1:
        u, v = 0.0, u / 4
    return Lattice(
        shape,
        hops + hops.conj().T + np.diag(potentials),
        u * np.eye(n) + v * (links + links.T),
        numbers,
    )


def random_atoms(random: np.random.Generator) -> tuple[list, dict[str, Any]]:
    """A tiny molecule, often a symmetric or a stretched one, and its options."""
    r, count = between(random, 0.75, 2.2), int(random.integers(3, 7))
    turns = 2 * np.pi * np.arange(count) / count
    radius = r / 2 / np.sin(np.pi / count)
    heavy, angle = (
        pick(random, "Li", "Be", "B", "C", "N", "O"),
        between(random, 0.7, 1.5),
    )
    side = r * np.array([0, np.sin(angle), np.cos(angle)])
    cloud = np.array(list(np.ndindex(2, 2, 2)))[random.permutation(8)[:count]]
    names, places = pick(
        random,
        ("H" * count, radius * np.c_[np.cos(turns), np.sin(turns), 0 * turns]),
        ("H" * count, np.outer(np.arange(count), [0, 0, r])),
        ("H" * count, r * (cloud + random.uniform(-0.15, 0.15, (count, 3)))),
        ("HHHH", r / 8**0.5 * (1 - 2 * np.vstack([np.eye(3), np.ones(3)]))),
        ((heavy, "H"), [[0, 0, 0], [0, 0, r + 0.2]]),
        ((heavy, "H", "H"), [[0, 0, 0], side, side * [1, -1, 1]]),
    )
    charge = pick(random, 0, 0, 0, 1)
    valence = sum(map(gto.charge, names))
    has_core = names[0] != "H"
    spin = (valence - charge) % 2
    options = {"charge": charge, "spin": spin, "frozen_core": int(has_core)}
    if valence - charge - 2 * has_core < 2:
        options |= {"charge": 0, "spin": valence % 2}
    return list(zip(names, np.array(places, float).tolist())), options


def turned(atoms: list, random: np.random.Generator) -> tuple[list, np.ndarray]:
    """The atoms in another order and orientation, and the rotation's matrix."""
    matrix = Rotation.from_quat(random.normal(size=4)).as_matrix()
    moved = [(name, (matrix @ place).tolist()) for name, place in atoms]
    return [moved[k] for k in random.permutation(len(atoms))], matrix
