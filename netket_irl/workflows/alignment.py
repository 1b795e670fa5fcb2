"""Finds a saved run's orbitals among those that its caller gives today.

Two Hartree-Fock runs differ in their orbitals' signs, and within degenerate sets.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import polar

from netket_irl.hamiltonian.system import CALLER, LATTICE, System
from netket_irl.properties.transitions import SAME_INTEGRALS, turned_back

# As parts of the largest term: what two mean fields leave, and what rounding does.
SAME_FIELD, SAME_TERMS = 1e-7, 1e-10
# In angstrom.
SAME_PLACE = 1e-8
# Parts of the largest term: levels this close may mix, and a link this weak is noise.
SAME_LEVEL, NO_LINK = 1e-4, 1e-5


def rotation_to(saved: System, given: System) -> np.ndarray | None:
    """The saved orbitals as columns over the given; ``None`` for another problem."""
    n = given.integrals.n_orbitals
    if (saved.integrals.n_orbitals, saved.n_electrons) != (n, given.n_electrons):
        return None
    if given.origin.get(LATTICE) or saved.origin.get(LATTICE):
        is_same = _agree(_terms(saved), _terms(given), SAME_TERMS)
        return np.eye(n) if is_same else None
    if not _has_same_atoms(saved, given):
        return None
    fitting = (
        x
        for x in _rotations(saved, given)
        if _agree(_tensors(saved, x), _tensors(given, None), SAME_FIELD)
    )
    return next(fitting, None)


def _agree(first: list, second: list, share: float) -> bool:
    largest = max(np.abs(x).max() for x in first[1:])
    tolerance = min(share * largest, SAME_INTEGRALS)
    return all(
        np.shape(x) == np.shape(y) and np.allclose(x, y, rtol=1e-14, atol=tolerance)
        for x, y in zip(first, second)
    )


def _terms(system: System) -> list:
    own = system.integrals
    if lattice := system.lattice:
        return [own.constant, lattice.by_spin, lattice.repulsion]
    return [own.constant, own.one_body, own.two_body]


def _tensors(system: System, rotation: np.ndarray | None) -> list:
    """A pinned irrep means the same only among orbitals with the same labels."""
    own, labels = system.integrals, np.diag(system.orbital_irreps)
    tensors = own.one_body, own.two_body, labels * (system.irrep is not None)
    return [own.constant, *(turned_back(x, rotation, x.ndim) for x in tensors)]


def _has_same_atoms(saved: System, given: System) -> bool:
    """A molecule that is turned or moved keeps its integrals, but not its dipole."""
    first, second = (x.origin.get("atoms", ()) for x in (saved, given))
    return not (first and second) or (
        [name for name, _ in first] == [name for name, _ in second]
        and all(
            np.allclose(x[1], y[1], rtol=0, atol=SAME_PLACE)
            for x, y in zip(first, second)
        )
    )


def _rotations(saved: System, given: System) -> Iterator[np.ndarray]:
    n = given.integrals.n_orbitals
    if all("orbitals" in x.origin for x in (saved, given)):
        old, new = (
            x.origin["orbitals"][:, x.origin["n_core"] :][:, :n] for x in (saved, given)
        )
        if old.shape == new.shape:
            yield polar(np.linalg.lstsq(new, old)[0])[0]
        return
    yield (caller := saved.origin.get(CALLER, np.eye(n)))
    # Sites keep their meaning for a graph.
    if given.graph is None and saved.graph is None:
        old, new = _joined(saved, caller), _joined(given, None)
        yield _matched(old, new, [np.array([p]) for p in range(n)]) @ caller
        (levels, first), (_, second) = (
            np.linalg.eigh(np.einsum("pqrr->pq", x) + np.einsum("prrq->pq", x))
            for x in (old, new)
        )
        steps = np.flatnonzero(np.diff(levels) > SAME_LEVEL * np.abs(levels).max())
        old, new = turned_back(old, first.T, 4), turned_back(new, second.T, 4)
        sets = np.split(np.arange(n), steps + 1)
        yield second @ _matched(old, new, sets) @ first.T @ caller


def _joined(system: System, rotation: np.ndarray | None) -> np.ndarray:
    """One tensor of four indices that turns as all of the problem does."""
    _, one_body, two_body, labels = _tensors(system, rotation)
    return two_body + np.multiply.outer(one_body + labels, np.eye(len(labels)))


def _matched(old: np.ndarray, new: np.ndarray, sets: list[np.ndarray]) -> np.ndarray:
    """A rotation within each set of orbitals, read off its links to the earlier ones.

    An orbital with no such link is taken as it is, since a symmetry leaves it free.
    """
    rotation, done = np.eye(len(old)), list[int]()
    while sets:
        earlier = [np.array(done, int)] * 3
        links = [old[np.ix_(x, *earlier)].reshape(len(x), -1) for x in sets]
        strengths = [np.linalg.eigvalsh(x @ x.T)[0] for x in links]
        best = int(np.argmax(strengths))
        if strengths[best] < (NO_LINK * np.abs(old).max()) ** 2:
            done.append(sets[0][0])
            sets = [x for x in (sets[0][1:], *sets[1:]) if len(x)]
            continue
        own, known = sets.pop(best), rotation[:, done]
        theirs = turned_back(new[own], known.T, 3).reshape(len(own), -1)
        rotation[np.ix_(own, own)] = polar(theirs @ links[best].T)[0]
        done += own.tolist()
    return rotation
