"""The Jacobian of one block, transposed and squared without being formed."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import blas

from netket_irl.fock.threads import threaded_map
from netket_irl.models.arnn.dense import Block, slopes

# Below this many parameters, handing a Gram matrix to threads costs more than it saves.
THREADED_SIZE = 500


class PrefixRows:
    """Prefixes, each with up to four linear functions of the block's outputs.

    Args:
        inputs: ``(prefixes, inputs)``, of zeros and ones.
        live: ``(prefixes, 4)``; which of the functions are in use.
    """

    def __init__(self, inputs: np.ndarray, live: np.ndarray) -> None:
        self.inputs, self.live = inputs, live
        self.prefix = np.nonzero(live)[0]

    @cached_property
    def input_overlaps(self) -> np.ndarray:
        """How many inputs each two rows have in common."""
        own = self.inputs[self.prefix].astype(np.float32)
        return own @ own.T.copy()

    @cached_property
    def sharing(self) -> list[list[np.ndarray]]:
        """For inputs ``a >= b``, the rows in which both are 1."""
        active = self.inputs[self.prefix].T > 0
        return [
            [np.flatnonzero(active[a] & active[b]) for b in range(a + 1)]
            for a in range(len(active))
        ]


def reflections(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal frames, one a unit vector, and a mask of the row along it.

    A coordinate in which the unit vector is zero stays an axis of the frame, so the
    other rows of the allowed outcomes span the directions across the vector.
    """
    along = np.arange(4) == np.abs(units).argmax(axis=1)[:, None]
    normal = units + along * np.sign(units)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    return np.eye(4) - 2 * normal[:, :, None] * normal[:, None, :], along


def moved(block: Block, change: np.ndarray) -> Block:
    """A block with a flat change added: the hidden weights, then output by output."""
    hidden, count = block.hidden.copy(), len(change) - block.output.size
    hidden[block.connected] += change[:count]
    return Block(
        hidden, block.output + change[count:].reshape(4, -1).T, block.connected
    )


class BlockJacobian:
    """The derivative of ``functions @ outputs`` by a block's parameters.

    Args:
        block: Where to linearise.
        rows: The prefixes.
        activations: The block's hidden activations on them.
        functions: ``(prefixes, 4, 4)``, zero in rows that are not live.
    """

    def __init__(
        self,
        block: Block,
        rows: PrefixRows,
        activations: np.ndarray,
        functions: np.ndarray,
    ) -> None:
        self.block, self.rows, self.functions = block, rows, functions
        self._features = np.hstack([activations, np.ones((len(activations), 1))])
        self._slopes = slopes(activations)
        self._weights = np.ascontiguousarray(block.output[:-1].T)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """``J.T @ values``, for values of shape ``(prefixes, 4)``."""
        outputs = np.einsum("nr,nrc->nc", values, self.functions)
        hidden = self.rows.inputs.T @ ((outputs @ self._weights) * self._slopes)
        output = outputs.T @ self._features
        return np.concatenate([hidden[self.block.connected], output.ravel()])

    @cached_property
    def is_wide(self) -> bool:
        """Whether :meth:`row_gram` applies, and is the smaller Gram matrix."""
        is_dense = bool(self.block.connected.all())
        return is_dense and len(self.rows.prefix) < self.block.size

    def _row_fields(self) -> np.ndarray:
        fields = self.functions[self.rows.live] @ self._weights
        fields *= self._slopes[self.rows.prefix]
        return fields

    def row_gram(self, dtype: Any) -> np.ndarray:
        """``J J.T``. Each layer's rows are outer products, so its part factorises."""
        fields = self._row_fields().astype(dtype, copy=False)
        functions = self.functions[self.rows.live].astype(dtype, copy=False)
        features = self._features[self.rows.prefix].astype(dtype, copy=False)
        gram = fields @ fields.T
        gram *= self.rows.input_overlaps
        second = features @ features.T
        second *= functions @ functions.T.copy()
        gram += second
        return gram

    def parameter_gram(self, dtype: Any) -> np.ndarray:
        """The lower triangle of ``J.T J``.

        Few inputs of a prefix are 1, so each pair of inputs meets in few rows.
        """
        fan = self.block.connected.sum(axis=1)
        ends = np.append(0, np.cumsum(fan))
        features, fields = self._features, self._row_fields()
        n_features, sharing = features.shape[1], self.rows.sharing
        metric = self.functions.transpose(0, 2, 1) @ self.functions
        features, fields, metric, weights, gains = (
            array.astype(dtype, copy=False)
            for array in (features, fields, metric, self._weights, self._slopes)
        )
        gram: np.ndarray = np.zeros((self.block.size,) * 2, dtype)
        last = gram[ends[-1] :]

        def fill_input(a: int) -> None:
            own = slice(ends[a], ends[a + 1])
            for b, shared in enumerate(sharing[a]):
                both = fields[shared, : max(fan[a], fan[b])]
                gram[own, ends[b] : ends[b + 1]] = (
                    both[:, : fan[a]].T @ both[:, : fan[b]]
                )
            where = np.flatnonzero(self.rows.inputs[:, a])
            mixed = metric[where].reshape(-1, 4) @ weights[:, : fan[a]]
            mixed = mixed.reshape(len(where), 4, fan[a])
            mixed *= gains[where, None, : fan[a]]
            product = features[where].T @ mixed.reshape(len(where), 4 * fan[a])
            product = product.reshape(n_features, 4, fan[a]).transpose(1, 0, 2)
            last[:, own] = product.reshape(len(last), fan[a])

        def fill_output(c: int) -> None:
            square = last[:, ends[-1] :].reshape(4, n_features, 4, n_features)
            for other in range(c + 1):
                where = np.flatnonzero(metric[:, c, other])
                both = features[where]
                square[c, :, other] = (both * metric[where, c, other, None]).T @ both

        jobs = [partial(fill_output, c) for c in range(4)]
        jobs += [partial(fill_input, a) for a in range(len(fan))]
        if len(gram) >= THREADED_SIZE:
            threaded_map(lambda job: job(), jobs)
        else:
            for job in jobs:
                job()
        return gram

    def least_squares(self, factor: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The damped solution of ``J x = values``, given a Gram matrix's factor."""
        trsv = blas.strsv if factor.dtype == np.float32 else blas.dtrsv
        is_tall = len(factor) == self.block.size
        right = self.transposed(values) if is_tall else values[self.rows.live]
        solution = trsv(factor, trsv(factor, right, trans=1)).astype(float, copy=False)
        if is_tall:
            return solution
        spread = np.zeros(values.shape)
        spread[self.rows.live] = solution
        return self.transposed(spread)
