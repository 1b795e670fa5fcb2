"""Density and transition matrices of vectors on determinants.

``<bra|p+ r+ s q|ket>`` is the overlap of what is left of the two vectors once
``r p`` and ``s q`` have removed electrons, so only determinants that leave the same
remainder meet. The remainders of one spin are taken one at a time, which bounds the
memory, and those of the other spin are matched in a hash table.
"""

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.jit import compiled
from netket_irl.fock.threads import threaded_map

ONE = np.uint64(1)
# 2**64 over the golden ratio: the product spreads similar words over its high bits.
SCATTER = np.uint64(0x9E3779B97F4A7C15)


def one_body_density(
    keys: np.ndarray, vector: np.ndarray, n: int, bra: np.ndarray | None = None
) -> np.ndarray:
    """``<bra|p+ q|vector>`` for alpha and for beta, of shape ``(2, n, n)``.

    Both vectors are on the distinct determinants `keys`, which share their numbers
    of alpha and beta electrons. `bra` defaults to `vector`.
    """
    alpha, beta = determinants.to_strings(keys)
    return np.array(
        threaded_map(
            lambda spins: _overlaps(*spins, 0, 1, n, vector, bra),
            [(beta, alpha), (alpha, beta)],
        )
    )


def two_body_density_by_spin(
    keys: np.ndarray, vector: np.ndarray, n: int, bra: np.ndarray | None = None
) -> np.ndarray:
    """``<bra|p+ r+ s q|vector>``, indexed ``[spins, p, q, r, s]`` as in PySCF.

    The spins of ``pq`` and ``rs`` are alpha-alpha, alpha-beta and beta-beta.
    """
    alpha, beta = determinants.to_strings(keys)
    blocks = np.empty((3, n, n, n, n))

    def fill(index: int) -> None:
        if index == 1:
            block = _overlaps(alpha, beta, 1, 1, n, vector, bra).reshape(n, n, n, n)
        else:
            spins = (beta, alpha) if index == 0 else (alpha, beta)
            block = _overlaps(*spins, 0, 2, n, vector, bra).reshape(n, n, n, n)
            # Each pair was removed in one order only.
            block = block - block.transpose(1, 0, 2, 3)
            block = block - block.transpose(0, 1, 3, 2)
        blocks[index] = block.transpose(0, 2, 1, 3)

    threaded_map(fill, [1, 0, 2])
    return blocks


def two_body_density(
    keys: np.ndarray, vector: np.ndarray, n: int, bra: np.ndarray | None = None
) -> np.ndarray:
    """:func:`two_body_density_by_spin`, summed over spins."""
    return spin_summed(two_body_density_by_spin(keys, vector, n, bra))


def spin_summed(blocks: np.ndarray) -> np.ndarray:
    """The sum of the three two-body blocks and the beta-alpha one that they imply."""
    return blocks.sum(axis=0) + blocks[1].transpose(2, 3, 0, 1)


def _overlaps(
    outer: np.ndarray,
    inner: np.ndarray,
    n_outer: int,
    n_inner: int,
    n: int,
    ket: np.ndarray,
    bra: np.ndarray | None,
) -> np.ndarray:
    """``[bra's removal, ket's removal]``, for so many electrons out of each string.

    A removal is numbered by its orbitals as digits, the outer one first.
    """
    result = np.zeros((n ** (n_outer + n_inner),) * 2)
    order = np.argsort(outer, kind="stable")
    strings, first = np.unique(outer[order], return_index=True)
    rest, removal, sign, source = _remove(strings, n_outer, n)
    by_rest = np.argsort(rest, kind="stable")
    groups = np.append(np.unique(rest[by_rest], return_index=True)[1], len(rest))
    bounds = np.append(first, len(outer))
    _accumulate(
        groups,
        bounds[source[by_rest]],
        bounds[source[by_rest] + 1],
        removal[by_rest] * n**n_inner,
        sign[by_rest],
        inner[order],
        np.asarray(ket if bra is None else bra, float)[order],
        np.asarray(ket, float)[order],
        n_inner,
        n,
        result,
    )
    return result


@compiled
def _remove(
    strings: np.ndarray, count: int, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Every way to take 0, 1 or 2 electrons out of strings with equally many.

    Returns what is left, the removal's number, its sign and the string's position.
    """
    filled, n_filled = np.empty(n + 1, np.int64), 0
    if len(strings):
        n_filled = _list_filled(strings[0], n, filled)
    size = len(strings) * (1, n_filled, n_filled * (n_filled - 1) // 2)[count]
    rest, removal = np.empty(size, np.uint64), np.zeros(size, np.int64)
    sign, source = np.ones(size), np.empty(size, np.int64)
    if count == 0:
        return strings, removal, sign, np.arange(size)
    entry = 0
    for position, string in enumerate(strings):
        if _list_filled(string, n, filled) != n_filled:
            raise ValueError("The determinants differ in their electron numbers.")
        for i in range(n_filled):
            left = string ^ (ONE << np.uint64(filled[i]))
            if count == 1:
                rest[entry], removal[entry] = left, filled[i]
                sign[entry], source[entry] = 1 - 2 * (i & 1), position
                entry += 1
                continue
            for j in range(i):
                rest[entry] = left ^ (ONE << np.uint64(filled[j]))
                removal[entry] = filled[i] * n + filled[j]
                sign[entry], source[entry] = 1 - 2 * ((i + j) & 1), position
                entry += 1
    return rest, removal, sign, source


@compiled
def _list_filled(string: np.uint64, n: int, filled: np.ndarray) -> int:
    count = 0
    for orbital in range(n):
        filled[count] = orbital
        count += np.int64((string >> np.uint64(orbital)) & ONE)  # type: ignore[assignment]
    return count


@compiled
def _accumulate(
    groups: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    outer_removal: np.ndarray,
    outer_sign: np.ndarray,
    inner: np.ndarray,
    bra: np.ndarray,
    ket: np.ndarray,
    n_inner: int,
    n: int,
    result: np.ndarray,
) -> None:
    """Add up the groups, each a few runs of determinants with one outer remainder."""
    columns = np.empty(len(result), np.uint64)
    bras, kets = np.empty(len(result)), np.empty(len(result))
    for group in range(len(groups) - 1):
        size = 0
        for run in range(groups[group], groups[group + 1]):
            size += stops[run] - starts[run]
        members, runs, size = np.empty(size, np.int64), np.empty(size, np.int64), 0
        for run in range(groups[group], groups[group + 1]):
            for member in range(starts[run], stops[run]):
                members[size], runs[size] = member, run
                size += 1
        rest, removal, sign, source = _remove(inner[members], n_inner, n)
        heads, following = _chains_of_equals(rest)
        for entry in heads:
            length = 0
            while entry >= 0:
                member, run = members[source[entry]], runs[source[entry]]
                columns[length] = outer_removal[run] + removal[entry]
                bras[length] = outer_sign[run] * sign[entry] * bra[member]
                kets[length] = outer_sign[run] * sign[entry] * ket[member]
                length += 1
                entry = following[entry]
            for i in range(length):
                row, weight = columns[i], bras[i]
                if weight != 0:
                    for j in range(length):
                        result[row, columns[j]] += weight * kets[j]


@compiled
def _chains_of_equals(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Linked lists of the positions of equal words: heads, and links that end in -1."""
    bits = 1
    while 1 << bits < 2 * len(words):
        bits += 1
    heads, following = np.full(1 << bits, -1), np.empty(len(words), np.int64)
    for position, word in enumerate(words):
        slot = np.int64((word * SCATTER) >> np.uint64(64 - bits))
        while heads[slot] >= 0 and words[heads[slot]] != word:
            slot = (slot + 1) & (len(heads) - 1)
        following[position], heads[slot] = heads[slot], position
    return heads, following
