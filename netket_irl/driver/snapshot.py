"""Tells whether arrays, or an operator, still have the values that they once had."""

from typing import Any

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import scipy.sparse

from netket_irl.driver import fingerprint
from netket_irl.hamiltonian.owner import system_of
from netket_irl.operators.configurations import representatives
from netket_irl.step import PyTree

FERMION_TERMS = nk.operator.FermionOperator2ndJax | nk.operator.FermionOperator2ndNumba


class Snapshot:
    """The values of a tree at one time. JAX's arrays cannot change, so need no copy."""

    def __init__(self, tree: PyTree) -> None:
        leaves = jax.tree.leaves(tree)
        self._leaves = [x if isinstance(x, jax.Array) else np.array(x) for x in leaves]

    def matches(self, tree: PyTree) -> bool:
        """Whether `tree` holds exactly these values."""
        leaves = jax.tree.leaves(tree)
        return len(leaves) == len(self._leaves) and all(
            map(_is_equal, leaves, self._leaves)
        )


def _is_equal(now: Any, then: Any) -> bool:
    if now is then:
        return True
    if any(
        isinstance(x, jax.Array) and not x.is_fully_addressable for x in (now, then)
    ):
        return bool(jnp.array_equal(now, then, equal_nan=True))
    now, then = np.asarray(now), np.asarray(then)
    # NetKet pads an operator's tables with NaN.
    return np.array_equal(now, then, equal_nan=now.dtype.kind in "fc")


class OperatorSnapshot:
    """An operator, and what defined it at one time. NetKet changes some in place.

    Attributes:
        operator: The operator itself.
    """

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self._probes: dict[Any, np.ndarray] = {}
        self._snapshot = Snapshot(self._definition(operator))

    @property
    def is_unchanged(self) -> bool:
        """Whether the operator is still what it was."""
        return self._snapshot.matches(self._definition(self.operator))

    def _definition(self, operator: Any) -> list:
        """Arrays that change with the operator, and are cheap to get at every step."""
        if system_of(operator) is not None:
            return []
        if isinstance(operator, FERMION_TERMS):
            # As a tree it would build its tables, which a collected copy makes idle.
            terms = operator.operators
            return [hash(tuple(terms)), np.array(list(terms.values()))]
        if isinstance(getattr(operator, "parent", None), nk.operator.AbstractOperator):
            return self._definition(operator.parent)
        if _is_made_of_operators(operator):
            names = ("coefficients", "coefficient")
            weights = [getattr(operator, name, None) for name in names]
            return [weights, *map(self._definition, operator.operators)]
        leaves = jax.tree.leaves(operator)
        if not any(leaf is operator for leaf in leaves):
            return leaves
        return self._opaque_definition(operator)

    def _opaque_definition(self, operator: Any) -> list:
        """For an operator that is no JAX tree."""
        if isinstance(operator, nk.operator.PauliStringsNumba):
            return [np.asarray(operator.operators), operator.weights]
        if isinstance(operator, nk.operator.LocalOperatorNumba):
            blocks = [np.ravel(_dense(block)) for block in operator.operators]
            sites = hash(tuple(map(tuple, operator.acting_on)))
            return [sites, np.concatenate([[operator.constant], *blocks])]
        if not hasattr(operator, "get_conn_padded"):
            return []
        hilbert = operator.hilbert
        if hilbert not in self._probes:
            rows = representatives(hilbert, fingerprint.N_PROBES)
            self._probes[hilbert] = (
                fingerprint.probes(hilbert) if rows is None else rows
            )
        return [fingerprint.response(operator, None, self._probes[hilbert])]


def _is_made_of_operators(operator: Any) -> bool:
    parts: Any = getattr(operator, "operators", None)
    is_listed = isinstance(parts, tuple | list) and len(parts) > 0
    return is_listed and hasattr(parts[0], "hilbert")


def _dense(block: Any) -> np.ndarray:
    return block.toarray() if scipy.sparse.issparse(block) else block
