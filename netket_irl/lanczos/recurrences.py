"""The recurrences of spectral functions, which follow a start and never restart."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from netket_irl.lanczos.factorization import (
    ROUNDING,
    Matvec,
    Vector,
    checked_start,
    norm,
    remove_span,
)

# A vector that keeps this part of its length lay in the basis already.
DEPENDENT = 1e-9


def tridiagonal(matvec: Matvec, start: Vector) -> Iterator[tuple[float, float]]:
    """Each step's diagonal element and coupling, with only three vectors stored.

    It ends on an invariant subspace. Rounding repeats converged levels, and the copies
    share the level's weight.
    """
    vector, last, coupling, scale = checked_start(start), 0.0, 0.0, 0.0
    while True:
        image = matvec(vector) - coupling * last
        diagonal = float((vector.conj() @ image).real)
        image = image - diagonal * vector
        coupling = norm(image)
        yield diagonal, coupling
        scale = max(scale, abs(diagonal), coupling)
        if not coupling > ROUNDING * np.finfo(vector.dtype).eps * scale:
            return
        vector, last = image / coupling, vector


def poles(steps: Iterable[tuple[float, float]]) -> tuple[np.ndarray, ...]:
    """Of some such steps: the Ritz values, their shares of the start, and residuals."""
    diagonal, couplings = np.transpose(list(steps))
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(couplings[:-1], -1))
    return values, vectors[0] ** 2, abs(couplings[-1] * vectors[-1])


class BandRitz(NamedTuple):
    """Ritz pairs. Their vectors are the rows of ``mixing @ basis``."""

    values: np.ndarray
    residuals: np.ndarray
    mixing: np.ndarray
    basis: np.ndarray


def band(matvec: Matvec, starts: np.ndarray, m: int, every: int) -> Iterator[BandRitz]:
    """Band Lanczos from the rows of `starts`, on at most `m` stored NumPy vectors.

    It yields after `every` so many products, and at its end. Neither may be fewer than
    the starts. A vector that depends on the others narrows the band.
    """
    basis = np.zeros((m, starts.shape[1]), starts.dtype)
    small, queue, size = np.zeros((m, m), starts.dtype), deque(starts), 0
    while queue and size < m:
        near, length = slice(max(size - 2 * len(starts), 0), size), norm(queue[0])
        vector = remove_span(basis[:size], remove_span(basis[near], queue.popleft()))
        if is_new := norm(vector) > DEPENDENT * length:
            basis[size] = vector / norm(vector)
            queue.append(matvec(basis[size]))
            size += 1
            small[near.start : size, size - 1] = (
                basis[near.start : size] @ queue[-1].conj()
            ).conj()
        if size and (not queue or size == m or (is_new and size % every == 0)):
            values, vectors = np.linalg.eigh(small[:size, :size], "U")
            rests = np.reshape(
                [remove_span(basis[:size], x) for x in queue], (-1, basis.shape[1])
            )
            rests = np.linalg.qr(rests.T, "r") @ vectors[size - len(queue) :]
            residuals = np.linalg.norm(rests, axis=0)
            yield BandRitz(values, residuals, vectors.T, basis[:size])
