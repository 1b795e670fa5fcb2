"""The compiled algebra at the spinor backflow's core: a determinant, or a Pfaffian.

Both keep a matrix `solved` for a reference, of which the new `rows` of `k` electrons
are mixtures. The amplitude's ratio then needs only a small `square`.

A determinant's `solved` is the orbitals times the inverse, and its square has size `k`.
A Pfaffian's is antisymmetric, over the modes and then a *slot* for each electron. By
Wick's theorem, the Pfaffian of its part on some modes and slots is the ratio for adding
those modes and taking out those electrons, so the square has size ``2 k``.

A *bare* reference has no electrons, and a Pfaffian's slots then hold the unpaired
orbitals. The arguments `t` and `s` are the tables and the work of :mod:`.kernel`.
"""

from functools import partial
from typing import Any

import numba
import numpy as np

from netket_irl.fock.jit import compiled
from netket_irl.models.spinor.vectors import (
    TILE,
    WIDTH,
    add_multiple,
    at,
    load,
    store,
    transpose,
    zeros,
)

# An update's matrix is near the identity, so a pivot of this size needs no search.
GOOD_PIVOT = 0.3
# Rows of a product that are summed at once.
ROWS = 4

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_OPTIONS["no_cfunc_wrapper"] = True
entry: Any = partial(compiled, **_OPTIONS)
# Wrappers for Python would double the time to compile.
_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True}
inner: Any = partial(numba.njit, **_OPTIONS, **_UNWRAPPED)


@inner
def size_of(x: Any) -> Any:
    return abs(x.real) + abs(x.imag)


@inner
def _swap_rows(square: Any, one: int, other: int, length: int) -> None:
    for v in range(0, length, WIDTH):
        row = load(square, one + v)
        store(square, one + v, load(square, other + v))
        store(square, other + v, row)


@inner
def _raise_pivot(square: Any, j: int, k: int, width: int) -> int:
    """Swap the row with the largest entry in column `j` into row `j`."""
    best, top = j, size_of(square[j * width + j])
    for i in range(j + 1, k):
        size = size_of(square[i * width + j])
        best, top = (i, size) if size > top else (best, top)
    _swap_rows(square, best * width, j * width, k)
    return best


@inner
def _pick(t: Any, s: Any, k: int) -> int:
    """Copy the changed columns of the changed rows to `square`, and give its size."""
    width = _whole(k)
    for i in range(k):
        row, out = at(s.rows, i * t.row_width), at(s.square, i * width)
        store(out, width - WIDTH, zeros(out))
        for j in range(k):
            out[j] = row[s.changed[j]]
    return k


@inner
def _determinant(s: Any, k: int, width: int, good_pivot: float) -> Any:
    square, total = s.square, s.values[0] * 0 + 1
    for j in range(k):
        if size_of(square[j * width + j]) < good_pivot:  # noqa: SIM102
            if _raise_pivot(square, j, k, width) != j:
                total = -total
        pivot = square[j * width + j]
        total *= pivot
        if pivot == 0:
            break
        scale = np.float32(-1) / pivot
        # Backwards, since the factors stand in the first vector.
        for v in range(width - WIDTH, j - WIDTH, -WIDTH):
            row = add_multiple(zeros(square), scale, load(square, j * width + v))
            for i in range((j + 1) * width, k * width, width):
                new = add_multiple(load(square, i + v), square[i + j], row)
                store(square, i + v, new)
    return total


@inner
def _invert(s: Any, k: int, width: int, least_pivot: float) -> bool:
    """Invert `square` in place by Gauss-Jordan, unless a pivot is too small."""
    square, column = s.square, s.update
    for j in range(k):
        s.swaps[j] = _raise_pivot(square, j, k, width)
        pivot = square[j * width + j]
        if not size_of(pivot) > least_pivot:
            return False
        for i in range(k):
            column[i], square[i * width + j] = -square[i * width + j], 0
        square[j * width + j], scale = 1, np.float32(1) / pivot
        for v in range(0, width, WIDTH):
            row = add_multiple(zeros(square), scale, load(square, j * width + v))
            for i in range(k):
                new = add_multiple(load(square, i * width + v), column[i], row)
                store(square, i * width + v, new)
            store(square, j * width + v, row)
    for j in range(k - 1, -1, -1):
        other = s.swaps[j]
        if other != j:
            for i in range(0, k * width, width):
                square[i + j], square[i + other] = square[i + other], square[i + j]
    return True


@inner
def _largest(square: Any, k: int, width: int) -> Any:
    top = np.float32(0)
    for i in range(0, k * width, width):
        for j in range(i, i + k):
            top = max(top, size_of(square[j]))
    return top


@inner
def _add_product(
    out: Any,
    left: Any,
    stride: int,
    step: int,
    right: Any,
    height: int,
    k: int,
    width: int,
) -> None:
    """``out += left @ right``, on whole groups of `ROWS` rows.

    `stride` and `step` lead to the next row and the next column of `left`.
    """
    for i in range(0, height, ROWS):
        factors = at(left, i * stride)
        for v in range(0, width, WIDTH):
            to = at(out, i * width + v)
            a, b = load(to, 0), load(to, width)
            c, d = load(to, 2 * width), load(to, 3 * width)
            for j in range(k):
                row, column = load(right, j * width + v), at(factors, j * step)
                a = add_multiple(a, column[0], row)
                b = add_multiple(b, column[stride], row)
                c = add_multiple(c, column[2 * stride], row)
                d = add_multiple(d, column[3 * stride], row)
            store(to, 0, a)
            store(to, width, b)
            store(to, 2 * width, c)
            store(to, 3 * width, d)


@inner
def clear(array: Any, length: int) -> None:
    """It runs over to a whole vector."""
    for v in range(0, length, WIDTH):
        store(array, v, zeros(array))


@inner
def copy(out: Any, given: Any, length: int) -> None:
    """It runs over to a whole vector."""
    for v in range(0, length, WIDTH):
        store(out, v, load(given, v))


@inner
def _whole(size: int) -> int:
    return (size + WIDTH - 1) // WIDTH * WIDTH


@inner
def _layout(t: Any, k: int, is_bare: int) -> tuple[int, int, int]:
    """A Pfaffian's slots, the step between its rows, and the place of the first slot.

    Each electron's slot follows its new row, so that most pivots are near 1.
    """
    return (t.n_unpaired, 1, k) if is_bare else (k, 2, 1)


@inner
def _pick_pairs(t: Any, s: Any, k: int, is_bare: int) -> int:
    """Put a Pfaffian's rows and slots in `picked`, fill `square`, and give its size.

    The transpose of some of them lets whole vectors of the square be summed at once.
    """
    n_slots, step, first = _layout(t, k, is_bare)
    size, span, rows, columns = k + n_slots, t.row_width, s.picked, s.update
    width, minus = _whole(size), np.float32(-1)
    n_columns = t.first_slot + (n_slots if is_bare else t.n_electrons)
    for e in range(k):
        copy(at(rows, step * e * span), at(s.rows, e * span), span)
    for e in range(n_slots):
        slot = at(s.solved, (t.first_slot + s.changed[e]) * span)
        copy(at(rows, (first + step * e) * span), slot, span)
    for v in range(0, width, WIDTH):
        for i in range(0, min(WIDTH, size - v), TILE):
            for j in range(0, n_columns, TILE):
                tile = at(rows, (v + i) * span + j)
                transpose(at(columns, j * WIDTH + i), WIDTH, tile, span)
        for e in range(k):
            near = at(t.near, s.changed_modes[e] * t.reach)
            amounts, row = at(s.amounts, e * t.amount_width), zeros(rows)
            for r in range(t.reach):
                row = add_multiple(row, amounts[r], load(columns, near[r] * WIDTH))
            store(s.square, step * e * width + v, add_multiple(zeros(rows), minus, row))
        for e in range(n_slots):
            row = load(columns, (t.first_slot + s.changed[e]) * WIDTH)
            row = add_multiple(zeros(rows), minus, row)
            store(s.square, (first + step * e) * width + v, row)
    return size


@inner
def _pfaffian(s: Any, size: int, good_pivot: float) -> Any:
    """By Parlett and Reid, below the diagonal and from the last pair upwards."""
    square, width, total = s.square, _whole(size), s.values[0] * 0 + 1
    for j in range(size - 2, -1, -2):
        upper, lower, best = at(square, j * width), at(square, (j + 1) * width), j
        top = size_of(lower[j])
        if top < good_pivot:
            for i in range(j):
                found = size_of(lower[i])
                best, top = (i, found) if found > top else (best, top)
        if best != j:
            total = -total
            other = at(square, best * width)
            for i in range(best):
                upper[i], other[i] = other[i], upper[i]
            for i in range(best + 1, j):
                upper[i], square[i * width + best] = (
                    -square[i * width + best],
                    -upper[i],
                )
            upper[best], lower[best], lower[j] = -upper[best], lower[j], lower[best]
        pivot = -lower[j]
        total *= pivot
        if pivot == 0:
            break
        scale = np.float32(1) / pivot
        for v in range(0, j, WIDTH):
            a = add_multiple(zeros(square), scale, load(upper, v))
            b = add_multiple(zeros(square), -scale, load(lower, v))
            for i in range(v + 1, j):
                new = add_multiple(load(square, i * width + v), lower[i], a)
                store(square, i * width + v, add_multiple(new, upper[i], b))
    return total


@inner
def ratio(t: Any, s: Any, k: int, is_bare: int) -> Any:
    """The factor on the reference's value, if `k` electrons take their new rows."""
    good_pivot = np.inf if is_bare else GOOD_PIVOT
    if t.first_slot:
        return _pfaffian(s, _pick_pairs(t, s, k, is_bare), good_pivot)
    return _determinant(s, _pick(t, s, k), _whole(k), good_pivot)


@inner
def _sweep(t: Any, s: Any, k: int, is_bare: int) -> None:
    """Add ``W^T Q^-1 W`` to a Pfaffian's `solved`, for the rows `W` of the square."""
    n_slots, step, _ = _layout(t, k, is_bare)
    size, span, inverse, rows = k + n_slots, t.row_width, s.square, s.picked
    width = _whole(size)
    # A symmetric part would grow with each update.
    for i in range(size):
        for j in range(i + 1):
            value = np.float32(0.5) * (inverse[i * width + j] - inverse[j * width + i])
            inverse[i * width + j], inverse[j * width + i] = value, -value
    # Each old electron's slot goes to its successor.
    for e in range(k):
        column = t.first_slot + s.changed[e]
        clear(at(s.solved, column * span), span)
        for i in range(size):
            rows[i * span + column] = 0
        rows[step * e * span + column] = -1
        for i in range(t.height):
            s.solved[i * span + column] = 0
    clear(s.update, (size + ROWS) * span)
    _add_product(s.update, inverse, width, np.int64(1), rows, size, size, span)
    _add_product(s.solved, rows, np.int64(1), span, s.update, t.height, size, span)


@inner
def update(t: Any, s: Any, k: int, is_bare: int, least_pivot: float) -> bool:
    """Make those rows the reference's, unless that is nearly singular."""
    size = _pick_pairs(t, s, k, is_bare) if t.first_slot else _pick(t, s, k)
    stride, width = _whole(size), t.row_width
    top = _largest(s.square, size, stride) if is_bare else 0.0
    if not _invert(s, size, stride, least_pivot):
        return False
    # One image of a likely configuration may be all but singular, yet have fair pivots.
    if top and top * _largest(s.square, size, stride) * least_pivot > 1:
        return False
    if t.first_slot:
        _sweep(t, s, k, is_bare)
        return True
    for e in range(k):
        s.rows[e * width + s.changed[e]] -= 1
    clear(s.update, (k + ROWS) * width)
    _add_product(s.update, s.square, stride, np.int64(1), s.rows, k, k, width)
    for mode in range(t.n_modes):
        row, out = at(s.solved, mode * width), at(s.picked, mode * k)
        for e in range(k):
            out[e] = -row[s.changed[e]]
    _add_product(s.solved, s.picked, k, np.int64(1), s.update, t.n_modes, k, width)
    return True


@inner
def row_slopes(t: Any, s: Any, e: int) -> None:
    """Write to `rows` the slopes of the log by one electron's mixture of the matrix.

    The image must just have been updated from bare.
    """
    k = t.n_electrons
    first = k if t.first_slot else 0
    width = _whole(first + t.n_unpaired)
    clear(s.rows, t.row_width)
    for column in range(t.n_unpaired):
        s.rows[t.first_slot + column] = s.square[(first + column) * width + e]
    for j in range(first):
        near = at(t.near, s.changed_modes[j] * t.reach)
        factor = np.float32(0.5) * s.square[j * width + e]
        for r in range(t.reach):
            s.rows[near[r]] += factor * s.amounts[j * t.amount_width + r]
