"""The compiled Slater-Condon loops, on the words of :mod:`determinants`.

They share one file because Numba's disk cache notices a change only in the file of
the function that it stores, not in those of the functions that it calls. The sizes of
stored models were derived from their sums, so the order of the terms must stay.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from netket_irl.fock.determinants import HALF_BITS
from netket_irl.fock.integrals import Excitations
from netket_irl.fock.jit import compiled, vectorised

Array = np.ndarray
ALPHA, BETA = 0, 1


@intrinsic
def _count_bits(context: Any, word: Any) -> Any:
    return numba.int64(numba.int64), lambda _, builder, __, args: builder.ctpop(args[0])


@compiled
def _lowest_bit(word: int) -> int:
    return _count_bits((word & -word) - 1)  # type: ignore[call-arg]


@compiled
def _sign(word: int) -> int:
    return 1 - 2 * (_count_bits(word) & 1)  # type: ignore[call-arg]


@compiled
def _hash(alpha: int, beta: int) -> int:
    mixed = alpha * 0x1E3779B97F4A7C15 + beta * 0x2545F4914F6CDD1D
    return ((mixed ^ (mixed >> HALF_BITS)) * 0x3F58476D1CE4E5B9) >> HALF_BITS


@compiled
def _slot(slots: Array, words: Array, alpha: int, beta: int) -> int:
    """Where the hash table holds a determinant's position, or else has room for it."""
    mask = len(slots) - 1
    slot = _hash(alpha, beta) & mask
    while slots[slot] >= 0 and (
        words[slots[slot], ALPHA] != alpha or words[slots[slot], BETA] != beta
    ):
        slot = (slot + 1) & mask
    return slot


@compiled
def fill_table(slots: Array, words: Array) -> Array:
    """Enter determinants into a table of -1s. Returns each one's first position."""
    first = np.empty(len(words), np.int32)
    for position in range(len(words)):
        slot = _slot(slots, words, words[position, ALPHA], words[position, BETA])
        if slots[slot] < 0:
            slots[slot] = position
        first[position] = slots[slot]
    return first


@compiled
def _name(alpha: int, beta: int, parity: int, shift: int) -> tuple[int, int, float]:
    """The basis state that holds a determinant, and its coefficient there."""
    if not parity or alpha == beta:
        return alpha, beta, 1.0
    if beta << shift < alpha << shift:
        return alpha, beta, 0.5**0.5
    return beta, alpha, parity * 0.5**0.5


@compiled
def _element(
    tables: Excitations, spin: int, i: int, p: int, alpha: int, beta: int
) -> float:
    """``h[p, i]`` plus the field of other electrons on one of the given spin."""
    value = tables.one_body[p, i]
    for other in range(2):
        rest = beta if other else alpha
        while rest:
            j = _lowest_bit(rest)
            rest &= rest - 1
            value += tables.direct[i, p, j]
            if other == spin:
                value -= tables.exchange[i, p, j]
    return value


@compiled
def _connect(
    tables: Excitations,
    alpha: int,
    beta: int,
    cutoff: float,
    found: Array,
    values: Array,
) -> int:
    """List the other determinants with a matrix element above `cutoff`.

    An entry is written always and counted if valid, since a branch would mispredict.
    """
    start, targets, doubles = tables.start, tables.targets, tables.value
    single_bound = tables.single_bound
    n, count = len(single_bound), np.uint64(0)
    for spin in range(2):
        own, other = (beta, alpha) if spin else (alpha, beta)
        here, there = np.uint64(spin), np.uint64(1 - spin)
        rest = own
        while rest:
            i = _lowest_bit(rest)
            rest &= rest - 1
            emptied, below_i = own ^ (1 << i), (1 << i) - 1
            left = (other, emptied) if spin else (emptied, other)
            for p in range(n):
                if single_bound[i, p] > cutoff and not own & (1 << p):
                    value = _element(tables, spin, i, p, left[0], left[1])
                    found[count, here], found[count, there] = emptied | (1 << p), other
                    values[count] = value * _sign(emptied & (((1 << p) - 1) ^ below_i))
                    count += np.uint64(abs(value) > cutoff)
            partners = rest
            while partners:
                j = _lowest_bit(partners)
                partners &= partners - 1
                base, between = emptied ^ (1 << j), below_i ^ ((1 << j) - 1)
                for entry in range(start[n * i + j], start[n * i + j + 1]):
                    value = doubles[entry]
                    if abs(value) <= cutoff:
                        break
                    first, second = 1 << targets[entry, 0], 1 << targets[entry, 1]
                    found[count, here] = base | first | second
                    found[count, there] = other
                    crossed = between ^ (first - 1) ^ (second - 1)
                    values[count] = value * _sign(base & crossed)
                    count += np.uint64(own & (first | second) == 0)
            partners = 0 if spin else beta
            while partners:
                j = _lowest_bit(partners)
                partners &= partners - 1
                base, below_j, pair = beta ^ (1 << j), (1 << j) - 1, n * (n + i) + j
                for entry in range(start[pair], start[pair + 1]):
                    value = doubles[entry]
                    if abs(value) <= cutoff:
                        break
                    first, second = 1 << targets[entry, 0], 1 << targets[entry, 1]
                    found[count, ALPHA] = emptied | first
                    found[count, BETA] = base | second
                    crossed = emptied & (below_i ^ (first - 1))
                    crossed ^= base & (below_j ^ (second - 1))
                    values[count] = value * _sign(crossed)
                    count += np.uint64((alpha & first) | (beta & second) == 0)
    return np.int64(count)  # type: ignore[return-value]


@compiled
def _own_energy(tables: Excitations, alpha: int, beta: int) -> float:
    total = 0.0
    while alpha:
        i = _lowest_bit(alpha)
        alpha &= alpha - 1
        total += _element(tables, ALPHA, i, i, alpha, beta)
    while beta:
        i = _lowest_bit(beta)
        beta &= beta - 1
        total += _element(tables, BETA, i, i, 0, beta)
    return total


@compiled
def diagonal(tables: Excitations, words: Array) -> Array:
    """``<x|H|x>`` without the constant."""
    result = np.empty(len(words))
    for row in range(len(words)):
        result[row] = _own_energy(tables, words[row, ALPHA], words[row, BETA])
    return result


@compiled
def lower_rows(
    tables: Excitations,
    words: Array,
    slots: Array,
    first: int,
    last: int,
    parity: int,
    width: int,
) -> tuple[Array, Array, Array, Array]:
    """Rows of the matrix on sorted basis states, left of the diagonal.

    Returns the rows' ends, columns and values, and each basis state's coupling to
    its own spin flip, which belongs on the diagonal. A column may repeat.
    """
    found, elements = np.empty((width + 1, 2), np.int64), np.empty(width + 1)
    ends, own = np.zeros(last - first + 1, np.int64), np.zeros(last - first)
    columns = np.empty((last - first) * width, np.uint32)
    values = np.empty((last - first) * width)
    count, shift = 0, tables.order_shift
    for row in range(first, last):
        alpha, beta = words[row, ALPHA], words[row, BETA]
        row_norm = 0.5**0.5 if parity and alpha == beta else 1.0
        for entry in range(_connect(tables, alpha, beta, 0.0, found, elements)):
            a, b, value = found[entry, ALPHA], found[entry, BETA], elements[entry]
            is_flipped = (parity != 0) & (a << shift < b << shift)
            a, b = (b, a) if is_flipped else (a, b)
            if (b << shift > beta << shift) | ((b == beta) & (a > alpha)):
                continue
            column = slots[_slot(slots, words, a, b)]
            if column < 0:
                continue
            if parity:
                value *= row_norm * (2**0.5 if a == b else 1.0)
                value *= parity if is_flipped else 1
            if column == row:
                own[row - first] += value
            else:
                columns[count], values[count] = column, value
                count += 1
        ends[row - first + 1] = count
    return ends, columns[:count].copy(), values[:count].copy(), own


@vectorised
def add_symmetric_product(
    first: int, ends: Array, columns: Array, values: Array, vector: Array, out: Array
) -> None:
    """``out += (L + L.T) @ vector`` for rows of ``L`` that begin at `first`."""
    for row in range(len(ends) - 1):
        total, own = 0.0, vector[first + row]
        for entry in range(np.uint64(ends[row]), np.uint64(ends[row + 1])):
            total += values[entry] * vector[columns[entry]]
            out[columns[entry]] += values[entry] * own
        out[first + row] += total


@compiled
def _doubled(found: Array, values: Array, count: int) -> tuple[Array, Array]:
    """Buffers of twice the size, with the first `count` entries kept."""
    words, elements = np.empty((2 * len(found), 2), np.int64), np.empty(2 * len(found))
    for k in range(count):
        words[k, ALPHA], words[k, BETA] = found[k, ALPHA], found[k, BETA]
        elements[k] = values[k]
    return words, elements


@compiled
def screened_image(
    tables: Excitations,
    words: Array,
    vector: Array,
    cutoff: float,
    width: int,
    parity: int,
    part: int,
    n_parts: int,
) -> tuple[Array, Array]:
    """The off-diagonal terms of ``H @ vector`` above `cutoff`, not yet summed.

    They are given on basis states. Those fall into `n_parts` parts, a power of two,
    and only one part is kept.
    """
    row_found, row_values = np.empty((width + 1, 2), np.int64), np.empty(width + 1)
    found, values = np.empty((2 * width + 2, 2), np.int64), np.empty(2 * width + 2)
    count = 0
    for row in range(len(words)):
        if vector[row] == 0:
            continue
        if count + width >= len(found):
            found, values = _doubled(found, values, count)
        alpha, beta = words[row, ALPHA], words[row, BETA]
        least = cutoff / abs(vector[row])
        for entry in range(_connect(tables, alpha, beta, least, row_found, row_values)):
            a, b = row_found[entry, ALPHA], row_found[entry, BETA]
            a, b, overlap = _name(a, b, parity, tables.order_shift)
            found[count, ALPHA], found[count, BETA] = a, b
            values[count] = row_values[entry] * vector[row] * overlap
            # The strings are exchanged, so that a part fills a hash table evenly.
            count += _hash(b, a) & (n_parts - 1) == part
    return found[:count].copy(), values[:count].copy()


@compiled
def split_rows(
    tables: Excitations,
    rows: Array,
    words: Array,
    slots: Array,
    vector: Array,
    uniform: Array,
    n_drawn: int,
    width: int,
    power: int,
) -> tuple[Array, Array, Array, Array, Array]:
    """Split each row of H at the edge of a set of determinants.

    Inside, the terms ``H[row, x] * vector[x]`` are summed, and so are their squares.
    Outside, `n_drawn` entries are drawn in proportion to ``|H|**power``, for a power
    of 1 or 2. Returns the two sums, the determinants drawn, their elements, and the
    sum of ``|H|**power`` over the outside.
    """
    found, elements = np.empty((width + 1, 2), np.int64), np.empty(width + 1)
    positions, odds = np.empty(width + 1, np.int32), np.empty(width + 1)
    inside, squares = np.zeros(len(rows)), np.zeros(len(rows))
    drawn = np.empty((len(rows), n_drawn, 2), np.int64)
    chosen, totals = np.zeros((len(rows), n_drawn)), np.zeros(len(rows))
    for row in range(len(rows)):
        alpha, beta = rows[row, ALPHA], rows[row, BETA]
        count = _connect(tables, alpha, beta, 0.0, found, elements)
        # First looks alone, which the processor can overlap. Most find an empty slot.
        for entry in range(count):
            slot = _hash(found[entry, ALPHA], found[entry, BETA]) & (len(slots) - 1)
            positions[entry] = slots[slot]
        for entry in range(count):
            if positions[entry] >= 0:
                slot = _slot(slots, words, found[entry, ALPHA], found[entry, BETA])
                positions[entry] = slots[slot]
        total = 0.0
        for entry in range(count):
            if positions[entry] >= 0:
                term = elements[entry] * vector[positions[entry]]
                inside[row] += term
                squares[row] += term * term
            else:
                size = abs(elements[entry])
                total += size * size if power == 2 else size
            odds[entry] = total
        totals[row], entry = total, 0
        for draw in range(n_drawn):
            drawn[row, draw, ALPHA], drawn[row, draw, BETA] = alpha, beta
            while (
                entry < count and odds[entry] <= (draw + uniform[row]) * total / n_drawn
            ):
                entry += 1
            if entry < count:
                drawn[row, draw, ALPHA] = found[entry, ALPHA]
                drawn[row, draw, BETA] = found[entry, BETA]
                chosen[row, draw] = elements[entry]
    return inside, squares, drawn, chosen, totals


@compiled
def _next_entry(running: Array, low: int, high: int, point: float) -> int:
    """The last entry from `low` to before `high` that starts at or below `point`."""
    count = high - low
    while count > 1:
        half = count >> 1
        low += half * (running[low + half] <= point)
        count -= half
    return low


@compiled
def _draw_row(
    tables: Excitations,
    running: Array,
    alpha: int,
    beta: int,
    cutoff: float,
    gap: float,
    found: Array,
    values: Array,
    count: int,
) -> int:
    """Append a row's off-diagonal elements from `count` on, and return the new count.

    Those below `cutoff` are laid end to end by size, and one is taken wherever a
    ruler has a mark. The marks are `cutoff` apart, and the first is at `gap`.
    """
    n, targets = len(tables.single_bound), tables.targets
    for kind in range(3):
        # Both electrons are alpha, both beta, or one of each.
        spin, is_mixed = kind & 1, kind == 2
        own, other = (beta, alpha) if spin else (alpha, beta)
        rest = own
        while rest:
            i = _lowest_bit(rest)
            rest &= rest - 1
            emptied, below_i = own ^ (1 << i), (1 << i) - 1
            left = (other, emptied) if spin else (emptied, other)
            for p in range(0 if is_mixed else n):
                if tables.single_bound[i, p] == 0 or own & (1 << p):
                    continue
                value = _element(tables, spin, i, p, left[0], left[1])
                if abs(value) < cutoff:
                    gap -= abs(value)
                    if gap >= 0:
                        continue
                    gap += cutoff
                found[count, spin], found[count, 1 - spin] = emptied | (1 << p), other
                values[count] = value * _sign(emptied & (((1 << p) - 1) ^ below_i))
                count += value != 0
            partners = other if is_mixed else rest
            while partners:
                j = _lowest_bit(partners)
                partners &= partners - 1
                pair, below_j = n * (n * is_mixed + i) + j, (1 << j) - 1
                entry = np.int64(tables.start[pair])
                end = np.int64(tables.start[pair + 1])
                while entry < end:
                    taken = entry
                    if abs(tables.value[entry]) < cutoff:
                        point = running[entry] + gap
                        if point >= running[end]:
                            gap = point - running[end]
                            break
                        taken = _next_entry(running, entry, end, point)
                        gap = point + cutoff - running[taken + 1]
                    entry = taken + 1
                    first, second = 1 << targets[taken, 0], 1 << targets[taken, 1]
                    if is_mixed:
                        base = other ^ (1 << j)
                        moved, stayed = emptied | first, base | second
                        crossed = emptied & (below_i ^ (first - 1))
                        crossed ^= base & (below_j ^ (second - 1))
                        blocked = (own & first) | (other & second)
                    else:
                        base = emptied ^ (1 << j)
                        moved, stayed = base | first | second, other
                        crossed = base & (
                            below_i ^ below_j ^ (first - 1) ^ (second - 1)
                        )
                        blocked = own & (first | second)
                    found[count, spin], found[count, 1 - spin] = moved, stayed
                    values[count] = tables.value[taken] * _sign(crossed)
                    count += blocked == 0
    return count


@compiled
def draw_rows(
    tables: Excitations,
    running: Array,
    rows: Array,
    cutoffs: Array,
    uniform: Array,
    width: int,
) -> tuple[Array, Array, Array]:
    """Rows in which an element is kept with the chance ``min(1, |H| / cutoff)``.

    `running` is the cumulative size of the tables' values, so the time goes with the
    elements kept. Returns the rows' lengths, determinants and exact elements, each
    row's diagonal first and without the constant.
    """
    sizes, count = np.empty(len(rows), np.int64), np.int64(0)
    found, values = np.empty((2 * width + 2, 2), np.int64), np.empty(2 * width + 2)
    for row in range(len(rows)):
        if count + width >= len(values):
            found, values = _doubled(found, values, count)
        alpha, beta, cutoff = rows[row, ALPHA], rows[row, BETA], cutoffs[row]
        found[count, ALPHA], found[count, BETA] = alpha, beta
        values[count] = _own_energy(tables, alpha, beta)
        gap = cutoff * uniform[row]
        end = _draw_row(
            tables, running, alpha, beta, cutoff, gap, found, values, count + 1
        )
        sizes[row], count = end - count, end
    return sizes, found[:count], values[:count]
