"""The operators whose spectra are taken, as one table of terms."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import netket as nk
import numpy as np
import scipy.sparse

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian.terms import Terms, collected, terms_of
from netket_irl.limits import require_memory

NAMES = "removal", "addition", "spin", "charge", "dipole"
# Relative to an operator's largest weight: what a rotation leaves of a zero.
NEGLIGIBLE = 1e-13
BYTES_PER_TERM = 500
FEWER = "Use fewer operators, or a smaller system."

# The weight of each term, named by its modes and their values after and before.
Weights = dict[tuple, complex]


@dataclass(frozen=True)
class Probes:
    """A term changes a few modes. A *piece* is a sum of terms on the same sites.

    Attributes:
        modes: ``[term, factor]``, padded by repeats. So are the next three.
        after: The modes' values once the term has acted.
        before: Those that it needs.
        is_odd: Whether the factor passes the fermions before its mode.
        weights: ``[term]``.
        turns: ``[term]``, the sign of taking its factors in the other order.
        pieces: ``[term]``, the piece that holds it.
        sites: ``[piece]``, its first site.
        coefficients: ``[label, piece]``.
        labels: What a spectrum calls its operators.
        lattice: The periodic one whose momenta they are, if any.
    """

    modes: np.ndarray
    after: np.ndarray
    before: np.ndarray
    is_odd: np.ndarray
    weights: np.ndarray
    turns: np.ndarray
    pieces: np.ndarray
    sites: np.ndarray
    coefficients: np.ndarray
    labels: np.ndarray
    lattice: Any = None

    @cached_property
    def is_diagonal(self) -> np.ndarray:
        """For each term."""
        return (self.after == self.before).all(axis=1)

    @cached_property
    def transposed(self) -> "Probes":
        """Its rows are this one's columns."""
        weights = self.weights * self.turns
        return replace(self, after=self.before, before=self.after, weights=weights)

    def reaches(self, y: np.ndarray) -> np.ndarray:
        """``[row, term]``: whether the term has an element in the row."""
        pairs = zip(self.modes.T, self.after.T.astype(y.dtype))
        return np.all([y.take(modes, axis=1) == value for modes, value in pairs], 0)

    def sources(
        self, y: np.ndarray, row: np.ndarray, term: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For some such pairs, the configuration ``x`` and ``<y|term|x>``."""
        x, is_odd = y.take(row, axis=0), np.zeros(len(row), bool)
        below = np.logical_xor.accumulate(y > 0, axis=1) ^ (y > 0)
        for modes, before, passes in zip(self.modes.T, self.before.T, self.is_odd.T):
            x[np.arange(len(x)), modes[term]] = before[term]
            is_odd ^= below[row, modes[term]] & passes[term]
        return x, self.weights[term] * (1 - 2 * is_odd)

    def applied(self, x: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terms' images of a vector: configurations, amplitudes and pieces."""
        row, term = np.nonzero(self.transposed.reaches(x))
        y, elements = self.transposed.sources(x, row, term)
        return y, elements * psi[row], self.pieces[term]

    def summed(self, values: np.ndarray, *places: np.ndarray, size: int) -> np.ndarray:
        """``[label, place]``, from the values of some pieces at some places."""
        require_memory(64.0 * size * len(self.labels), "The probe's states", FEWER)
        shape = len(self.sites), size
        return self.coefficients @ scipy.sparse.csc_array((values, places), shape)


def probe_of(
    given: Any, hilbert: Any, graph: Any, species: int, orbitals: Any, dipoles: Any
) -> Probes:
    """That of a name or of NetKet's operators.

    Args:
        orbitals: The space's, as columns over those of the probe, if they differ.
        dipoles: ``[axis, p, q]`` in the space's orbitals, if there are any.
    """
    is_fermionic = isinstance(hilbert, nk.hilbert.SpinOrbitalFermions)
    name = given if isinstance(given, str) else None
    if name == "dipole":
        if dipoles is None:
            raise UnsupportedError(
                "The dipole needs a molecule with a geometry. Give operators instead."
            )
        pairs, n = np.argwhere(np.ones_like(dipoles[0])), hilbert.n_orbitals
        both = np.vstack([pairs, pairs + n])
        listed = [[Terms((1, 0), both, np.tile(x.ravel(), 2))] for x in dipoles]
        probe = _tabulated([_fermionic(x, None) for x in listed], hilbert)
        return replace(probe, labels=np.array(list("xyz")))
    if is_fermionic:
        listed = _named(name, hilbert, species) if name else list(map(terms_of, given))
        probe = _tabulated([_fermionic(x, orbitals) for x in listed], hilbert)
    else:
        operators = _on_sites(name, hilbert) if name else given
        probe = _tabulated(list(map(_local, operators)), hilbert)
    if not (name and isinstance(graph, nk.graph.Lattice) and all(graph.pbc)):
        return probe
    steps = np.indices(graph.extent).reshape(graph.ndim, -1).T / graph.extent
    momenta = 2 * np.pi * steps @ np.linalg.inv(graph.basis_vectors).T
    phases = momenta @ graph.positions.T * (-1 if name == "removal" else 1)
    waves = np.exp(1j * phases) / graph.n_nodes**0.5 @ probe.coefficients
    return replace(probe, coefficients=waves, labels=momenta, lattice=graph)


def _named(name: str, hilbert: Any, species: int) -> list[list[Terms]]:
    n, n_spins = hilbert.n_orbitals, hilbert.n_spin_subsectors
    if n_spins == 1 and (name == "spin" or species):
        raise UnsupportedError("These fermions have no spin. Ask for another probe.")
    modes = np.arange(n)[:, None, None] + n * np.arange(n_spins)[:, None]
    if name in ("removal", "addition"):
        daggers = (int(name == "addition"),)
        return [[Terms(daggers, x[[species]], np.ones(1))] for x in modes]
    spins = (n_spins - 1) / 2 - np.arange(n_spins)
    weights = spins if name == "spin" else np.ones(n_spins)
    return [[Terms((1, 0), np.hstack([x, x]), weights)] for x in modes]


def _on_sites(name: str, hilbert: Any) -> list[Any]:
    spin, boson = nk.operator.spin, nk.operator.boson
    known: dict[str, Any] = {}
    if isinstance(hilbert, nk.hilbert.Spin | nk.hilbert.Qubit):
        known = {"spin": lambda *x: 0.5 * spin.sigmaz(*x)}
    elif isinstance(hilbert, nk.hilbert.Fock):
        known = dict(removal=boson.destroy, addition=boson.create, charge=boson.number)
    if name not in known:
        raise UnsupportedError(
            f"The space {hilbert} has no {name!r} probe. Give a list of operators"
            + "".join(f", or {x!r}" for x in known)
            + "."
        )
    return [known[name](hilbert, site) for site in range(hilbert.size)]


def _local(operator: Any) -> Weights:
    """A constant is left out, since it only adds to the elastic line."""
    if isinstance(operator, nk.operator.SumOperator):
        total: Weights = defaultdict(complex)
        for part, factor in zip(operator.operators, np.asarray(operator.coefficients)):
            for term, weight in _local(part).items():
                total[term] += factor * weight
        return total
    operator = getattr(operator, "to_local_operator", operator.collect)()
    if not hasattr(operator, "acting_on"):
        raise UnsupportedError(
            f"A probe must list its terms, and a {type(operator).__name__} does not. "
            "Write it as a LocalOperator."
        )
    found, hilbert = {}, operator.hilbert
    for sites, matrix in zip(operator.acting_on, operator.operators):
        local = [np.asarray(hilbert.states_at_index(x)).tolist() for x in sites]
        states = [
            tuple(values[i] for values, i in zip(local, place))
            for place in np.ndindex(*map(len, local))
        ]
        matrix = scipy.sparse.coo_array(matrix)
        for i, j, weight in zip(*matrix.coords, matrix.data):
            found[tuple(sites), states[i], states[j]] = weight
    return found


def _fermionic(listed: list[Terms], orbitals: np.ndarray | None) -> Weights:
    found = {}
    if orbitals is not None:
        listed = [_turned(terms, orbitals) for terms in listed]
    for daggers, rows, weights in collected(listed):
        for modes, weight in zip(rows.tolist(), weights):
            filled, emptied = modes[: sum(daggers)], modes[sum(daggers) :]
            values = (tuple(int(x in own) for x in modes) for own in (filled, emptied))
            # Each factor also passes the modes that those on its left have changed.
            sign = (-1) ** sum(left < right for left, right in combinations(modes, 2))
            found[tuple(modes), *values] = sign * weight
    return found


def _turned(terms: Terms, orbitals: np.ndarray) -> Terms:
    (daggers, modes, weights), n = terms, len(orbitals)
    size = BYTES_PER_TERM * len(modes) * float(n) ** len(daggers)
    require_memory(size, "The probe in the network's orbitals", "Use fewer factors.")
    for factor in range(len(daggers)):
        spins, old = np.divmod(modes[:, factor], n)
        term, new = np.nonzero(orbitals[old])
        modes, weights = modes[term], weights[term] * orbitals[old[term], new]
        modes[:, factor] = spins[term] * n + new
    return Terms(daggers, modes, weights)


def _tabulated(operators: list[Weights], hilbert: Any) -> Probes:
    """Operators share the pieces in which they differ only by a factor."""
    is_fermionic = isinstance(hilbert, nk.hilbert.SpinOrbitalFermions)
    n_sites = hilbert.n_orbitals if is_fermionic else hilbert.size
    known: dict[tuple, int] = {}
    sites: list[int] = []
    entries, terms = [], []
    for label, operator in enumerate(operators):
        if not np.isfinite(sizes := np.abs(list(operator.values()))).all():
            raise InputError("A weight of the probe is not finite. Correct it.")
        by_sites, floor = defaultdict(list), NEGLIGIBLE * sizes.max(initial=0)
        for term, weight in sorted(operator.items()):
            if term[0] and abs(weight) > floor:
                by_sites[frozenset(x % n_sites for x in term[0])].append((term, weight))
        for support, own in by_sites.items():
            unit = max((weight for _, weight in own), key=abs)
            key = tuple((term, np.round(weight / unit, 12)) for term, weight in own)
            if key not in known:
                known[key] = len(sites)
                terms += [(*term, weight / unit, len(sites)) for term, weight in own]
                sites.append(min(support))
            entries.append((label, known[key], unit))
    if not terms:
        raise InputError("The probe is a constant, so it has no spectrum.")
    *table, weights, pieces = zip(*terms)
    lengths = np.array(list(map(len, table[0])))
    padded = (
        np.array([x + x[-1:] * (lengths.max() - len(x)) for x in rows])
        for rows in table
    )
    modes, after, before = padded
    is_odd = (np.arange(lengths.max()) < lengths[:, None]) & is_fermionic
    swaps = [sum(a != b for a, b in combinations(x, 2)) for x in table[0]]
    rows, columns, units = zip(*entries)
    coefficients = np.zeros((len(operators), len(sites)), complex)
    coefficients[rows, columns] = units
    return Probes(
        *(modes, after, before, is_odd, real_if_so(np.array(weights))),
        (-1) ** (np.array(swaps) * is_fermionic),
        *(np.array(pieces), np.array(sites), real_if_so(coefficients)),
        np.arange(len(operators)),
    )


def real_if_so(array: np.ndarray) -> np.ndarray:
    return array if array.imag.any() else array.real
