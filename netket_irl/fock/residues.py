"""H on a large set, stored by what is left of each determinant without two electrons.

Two determinants couple only if they leave the same *residue*. If they leave it by
losing the pairs ``pq`` and ``rs``, that adds ``W[pq, rs]`` to their element, where
``W`` is the two-body operator with the one-body part shared among the pairs. So the
set is sorted once into one bucket for each residue, and a product reads ``W`` within
each bucket. No excitation that leaves the set is ever looked at, and the memory
follows the pairs of electrons, not the matrix elements.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from netket_irl.fock import determinants
from netket_irl.fock.integrals import Integrals
from netket_irl.fock.jit import compiled, vectorised
from netket_irl.fock.sector import Sector

Array = np.ndarray
# Removals in one piece of work: enough to dwarf a call, few enough to share out.
PIECE = 2_000_000


class Buckets(NamedTuple):
    """Residues that two or more determinants share.

    Attributes:
        elements: ``W``, by the places of two pairs.
        ends: Where each bucket ends.
        counts: How often each bucket counts, since it may stand for its spin flip.
        members: Twice the basis state's position, plus 1 for a negative sign.
        pairs: The place of the pair that each member lost.
    """

    elements: Array
    ends: Array
    counts: Array
    members: Array
    pairs: Array

    @property
    def n_bytes(self) -> int:
        """The memory that these buckets take of their own."""
        return sum(array.nbytes for array in self[1:])


class _Removals(NamedTuple):
    """For each string and way to remove electrons: what is left, from where, and how.

    `lost` is 0 for no electron, ``p`` for one, and ``n p + q`` for two. `odd` is 1
    for a way that changes the sign.
    """

    left: Array
    lost: Array
    odd: Array


def _removals(strings: Array, n_orbitals: int, n_removed: int) -> _Removals:
    bits = determinants.orbital_bits(n_orbitals)
    occupied = np.nonzero(strings[:, None] & bits)[1].reshape(len(strings), -1)
    choices = list(combinations(range(occupied.shape[1]), n_removed))
    ways = np.array(choices, int).reshape(len(choices), n_removed)
    left = np.repeat(strings[:, None], len(ways), axis=1)
    lost = np.zeros(left.shape, np.int16)
    for electron in ways.T:
        left ^= bits[occupied[:, electron]]
        lost = (n_orbitals * lost + occupied[:, electron]).astype(np.int16, order="C")
    numbers = np.unique(left, return_inverse=True)[1].astype(np.int32)
    return _Removals(numbers.reshape(left.shape), lost, ways.sum(axis=1) & 1)


def bucket_builders(
    integrals: Integrals, sector: Sector, keys: Array
) -> list[Callable[[], Buckets]]:
    """Independent pieces of work, which together sort a set into buckets."""
    n = sector.n_orbitals
    both = sector.determinants_of(keys)
    position = determinants.find(keys, sector.canonical(both))[0]
    members = (2 * position + (sector.overlaps(both) < 0)).astype(np.uint32)
    strings, numbers = zip(
        *(np.unique(x, return_inverse=True) for x in determinants.to_strings(both))
    )
    place, opposite_spin, same_spin = integrals.pair_elements(
        sum(sector.n_particles), sector.orbital_irreps
    )
    builders: list[Callable[[], Buckets]] = []

    def add(outer: int, n_removed: int, elements: Array) -> None:
        """Take `n_removed` electrons from one spin, and the rest from `outer`."""
        groups = _removals(strings[outer], n, 2 - n_removed)
        inner = _removals(strings[1 - outer], n, n_removed)
        if not (groups.left.size and inner.left.size):
            return
        by_string = np.argsort(numbers[outer], kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(numbers[outer])))
        partners = numbers[1 - outer][by_string].astype(np.int32)
        own = (starts, partners, members[by_string])
        order = np.argsort(groups.left, axis=None, kind="stable")
        string, way = np.divmod(order, groups.left.shape[1])
        lost = n * groups.lost.ravel()[order].astype(int)
        sources = np.stack([string, lost, groups.odd[way]], axis=1)
        bounds = np.append(0, np.cumsum(np.bincount(groups.left.ravel())))
        work = np.append(0, np.cumsum(np.diff(starts)[string]))[bounds] * len(inner.odd)
        cuts = np.append(
            np.unique(work[:-1] // PIECE, return_index=True)[1], len(work) - 1
        )
        # With a spin parity, beta pairs mirror alpha pairs, and mixed ones each other.
        is_doubled = bool(sector.spin_parity)
        mirrors = (is_doubled, is_doubled and n_removed == 1)
        shared = (sources, bounds, *own, *inner, int(inner.left.max()) + 1, place)

        def build(first: int, last: int) -> Buckets:
            room = int(work[last] - work[first])
            found = _sort_into_buckets(*shared, *mirrors, first, last, room)
            return Buckets(elements, *found)

        builders.extend(partial(build, *pair) for pair in zip(cuts, cuts[1:]))

    add(0, 1, opposite_spin)
    add(1, 2, same_spin)
    if not sector.spin_parity:
        add(0, 2, same_spin)
    return builders


@compiled
def _sort_into_buckets(
    sources: Array,
    bounds: Array,
    starts: Array,
    inner: Array,
    labels: Array,
    left: Array,
    lost: Array,
    odd: Array,
    n_left: int,
    place: Array,
    is_doubled: bool,
    is_mirrored: bool,
    first: int,
    last: int,
    room: int,
) -> tuple[Array, Array, Array, Array]:
    """A counting sort by the inner string's residue, for each of the outer one's."""
    ends, counts = np.zeros(room // 2 + 1, np.uint32), np.empty(room // 2, np.uint8)
    members, pairs = np.empty(room, np.uint32), np.empty(room, np.uint16)
    cursor, touched = np.zeros(n_left, np.int32), np.empty(n_left + 1, np.int32)
    residues, signed = np.empty(room, np.int32), np.empty(room, np.uint32)
    removed = np.empty(room, np.uint16)
    n_buckets, used = 0, 0
    for group in range(first, last):
        count, n_touched, highest = 0, 0, group if is_mirrored else n_left
        for k in range(bounds[group], bounds[group + 1]):
            string, offset, sign = sources[k, 0], sources[k, 1], sources[k, 2]
            for row in range(starts[string], starts[string + 1]):
                for way in range(len(odd)):
                    residues[count] = left[inner[row], way]
                    signed[count] = labels[row] ^ sign ^ odd[way]
                    removed[count] = place[offset + lost[inner[row], way]]
                    count += residues[count] <= highest
        for k in range(count):
            touched[n_touched] = residues[k]
            n_touched += cursor[residues[k]] == 0
            cursor[residues[k]] += 1
        for k in range(n_touched):
            size = cursor[touched[k]]
            cursor[touched[k]] = used if size > 1 else -1
            if size > 1:
                used += size
                counts[n_buckets] = 2 if is_doubled and touched[k] < highest else 1
                n_buckets += 1
                ends[n_buckets] = used
        for k in range(count):
            target = cursor[residues[k]]
            if target >= 0:
                members[target], pairs[target] = signed[k], removed[k]
                cursor[residues[k]] += 1
        for k in range(n_touched):
            cursor[touched[k]] = 0
    return (
        ends[: n_buckets + 1].copy(),
        counts[:n_buckets].copy(),
        members[:used].copy(),
        pairs[:used].copy(),
    )


@vectorised
def add_product(
    elements: Array,
    ends: Array,
    counts: Array,
    members: Array,
    pairs: Array,
    vector: Array,
    out: Array,
) -> None:
    """Add the buckets' part of ``H @ vector``, without the diagonal."""
    # Reading and writing in loops of their own lets the processor overlap the misses.
    given, image = np.empty(len(members)), np.zeros(len(members))
    one = np.uint64(1)
    for k in range(len(members)):
        given[k] = vector[members[k] >> one] * (1.0 - 2.0 * (members[k] & one))
    for bucket in range(len(counts)):
        first = np.uint64(ends[bucket])
        for i in range(first + one, np.uint64(ends[bucket + 1])):
            row, own, total = pairs[i], counts[bucket] * given[i], 0.0
            for j in range(first, i):
                element = elements[row, pairs[j]]
                total += element * given[j]
                image[j] += element * own
            image[i] = counts[bucket] * total
    for k in range(len(members)):
        out[members[k] >> one] += image[k] * (1.0 - 2.0 * (members[k] & one))
