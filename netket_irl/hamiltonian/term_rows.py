"""Exact rows of any fermion operator, on any number of modes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from netket_irl.fock.threads import chunks
from netket_irl.hamiltonian.terms import Terms
from netket_irl.montecarlo.rows import Connections

# Pairs of a row and a term that are tested at once, so that they stay in the cache.
TESTS_AT_ONCE = 2**20


class _Table(NamedTuple):
    """Products, padded to one length with a last mode that is always empty.

    A row has an element of a product if each of its `modes` is as `wanted`. That is
    its weight, times the parity of the row's fermions before each of those modes.
    """

    modes: np.ndarray
    wanted: np.ndarray
    weights: np.ndarray

    def acts_on(self, filled: Any) -> Any:
        """``[product, row]``, from ``[mode, row]``."""
        acts = np.ones((len(self.modes), filled.shape[1]), bool)
        for modes, wanted in zip(self.modes.T, self.wanted.T):
            acts = acts & (filled[modes] == wanted[:, None])
        return acts


class PaddedTerms(NamedTuple):
    """The rows within compiled code, with a slot for the diagonal and each move."""

    diagonal: _Table
    moves: _Table

    @property
    def max_conn_size(self) -> int:
        """The slots of a row."""
        return 1 + len(self.moves.modes)

    def get_conn_padded(self, x: Any) -> tuple[Any, Any]:
        """As NetKet's operators have it."""
        filled, modes = jnp.pad(x.T > 0, ((0, 1), (0, 0))), self.moves.modes
        before = (jnp.cumsum(filled, axis=0, dtype=np.int32) - filled).at[-1].set(0)
        signs = 1 - 2 * (before[modes].sum(axis=1) % 2)
        elements = self.moves.weights[:, None] * signs * self.moves.acts_on(filled)
        diagonal = self.diagonal.weights @ self.diagonal.acts_on(filled)
        flips = (modes[:, :, None] == jnp.arange(x.shape[1])).sum(axis=1) % 2 == 1
        targets = (x[:, None] > 0) ^ jnp.pad(flips, ((1, 0), (0, 0)))
        return targets, jnp.concatenate([diagonal[None], elements]).T


class TermRows:
    """The :class:`RowSource` of terms in normal order, on `n_modes` modes.

    Attributes:
        width: The most elements that a row can have.
    """

    can_draw = False

    def __init__(self, listed: Sequence[Terms], n_modes: int) -> None:
        table = _tabulated(listed, n_modes)
        # A configuration's hash is the XOR of its fermions' keys, so that of a target
        # is known before the target is built.
        self._keys = np.random.default_rng(0).integers(2**63, size=n_modes + 1)
        self._keys[-1] = 0
        changes = np.bitwise_xor.reduce(self._keys[table.modes], axis=1)
        self._changes = changes[changes != 0]
        self._diagonal, self._moves = (
            _trimmed(table, kept, n_modes) for kept in (changes == 0, changes != 0)
        )
        self.width = 1 + len(self._changes)

    @cached_property
    def padded(self) -> PaddedTerms:
        return jax.tree.map(jnp.asarray, PaddedTerms(self._diagonal, self._moves))

    def rows(self, x: np.ndarray, cutoffs: Any = 0, rng: Any = None) -> Connections:
        """Row by row, the diagonal elements and then the others."""
        filled = np.pad(x.T > 0, ((0, 1), (0, 0)))
        n_terms = len(self._diagonal.modes) + self.width
        diagonal, pairs = [], []
        for part in chunks(len(x), max(TESTS_AT_ONCE // n_terms, 1)):
            some = np.ascontiguousarray(filled[:, part])
            diagonal.append(self._diagonal.weights @ self._diagonal.acts_on(some))
            acts = np.flatnonzero(self._moves.acts_on(some).T)
            pairs.append(part.start * len(self._changes) + acts)
        row, term = np.divmod(np.concatenate(pairs), max(len(self._changes), 1))
        parity = np.logical_xor.accumulate(filled) ^ filled
        parity[-1] = False
        is_odd = np.zeros(len(row), bool)
        for modes in self._moves.modes.T:
            is_odd ^= parity[modes[term], row]
        elements = self._moves.weights[term] * (1 - 2 * is_odd.view(np.int8))
        targets, place = self._distinct(x, row, term)
        return Connections(
            targets,
            place[: len(x)],
            np.append(np.arange(len(x)), row),
            place,
            np.concatenate([*diagonal, elements]),
        )

    def _distinct(
        self, x: np.ndarray, row: np.ndarray, term: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their targets once each, and the place of each among them."""
        own = np.bitwise_xor.reduce(self._keys[:-1] * (x > 0), axis=1)
        keys = np.append(own, own[row] ^ self._changes[term])
        unique, place = np.unique(keys, return_inverse=True)
        entry = np.empty(len(unique), int)
        entry[place] = np.arange(len(place))
        targets = x.take(np.append(np.arange(len(x)), row)[entry], axis=0)
        moved = np.flatnonzero(entry >= len(x))
        for modes in self._moves.modes[term[entry[moved] - len(x)]].T:
            is_mode = modes < x.shape[1]
            at = moved[is_mode], modes[is_mode]
            targets[at] = 1 - targets[at]
        return targets, place

    def cutoff_for(self, x: np.ndarray, count: int) -> float:
        return 0.0

    def nearby(self, x: np.ndarray, count: int) -> np.ndarray:
        return x[:0]


def _tabulated(listed: Sequence[Terms], n_modes: int) -> _Table:
    length = max((len(terms.daggers) for terms in listed), default=0)
    parts = [(np.zeros((0, length), int), np.zeros((0, length), bool), np.zeros(0))]
    for daggers, modes, weights in listed:
        modes, weights = modes[weights != 0], weights[weights != 0]
        first, second = np.triu_indices(len(daggers), 1)
        # Each factor also passes the modes that those on its left have changed.
        signs = (-1) ** (modes[:, first] < modes[:, second]).sum(axis=1)
        wanted = (modes[:, :, None] == modes[:, None, : sum(daggers)]).any(axis=2)
        padding = (0, 0), (0, length - len(daggers))
        padded = np.pad(modes, padding, constant_values=n_modes)
        parts.append((padded, np.pad(wanted, padding), signs * weights))
    modes, wanted, weights = map(np.concatenate, zip(*parts))
    return _Table(modes, wanted, weights if weights.imag.any() else weights.real)


def _trimmed(table: _Table, kept: np.ndarray, n_modes: int) -> _Table:
    used = np.ix_(kept, (table.modes[kept] < n_modes).any(axis=0))
    return _Table(table.modes[used], table.wanted[used], table.weights[kept])
