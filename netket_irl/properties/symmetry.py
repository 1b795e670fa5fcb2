"""The mean of a lattice's property over the symmetries of its Hamiltonian.

An element permutes the sites, and may also change their gauge, as a translation does
across a twisted boundary, or reverse time, as a mirror does under a flux.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from netket_irl.hamiltonian.system import System
from netket_irl.models.spinor.sites import MOST_SYMMETRIES, SiteCouplings

# Of the largest coupling: a permutation that changes one by more is no symmetry.
ASYMMETRY = 1e-9
# A group that is too large to list is reached by so many means over a part of it.
PASSES = 6
# For each index of a tensor: 1 creates a fermion there, and -1 takes one out.
ONE_BODY, TWO_BODY, NEUTRAL = (1, -1), (1, -1, 1, -1), (0, 0)


class Element(NamedTuple):
    """``hopping[g p, g q] = phases[p] reversed(hopping[p, q]) conj(phases[q])``."""

    sites: np.ndarray
    phases: np.ndarray
    reverses_time: bool

    def reversed(self, x: np.ndarray) -> np.ndarray:
        return x.conj() if self.reverses_time else x

    def factors(self, charges: Sequence[int]) -> list[np.ndarray]:
        """The phases that each index gains."""
        ones = np.ones(len(self.sites))
        return [(ones, self.phases, self.phases.conj())[x] for x in charges]

    def keeps(self, places: tuple, couplings: np.ndarray, charges: Sequence) -> bool:
        """`places` are those of the couplings that are not 0."""
        own, moved = couplings[places], couplings[tuple(self.sites[x] for x in places)]
        factors = [x[at] for x, at in zip(self.factors(charges), places)]
        change = abs(moved - self.reversed(own) * np.prod(factors, axis=0))
        return bool(change.max(initial=0) <= ASYMMETRY * abs(own).max(initial=0))


class LatticeSymmetry:
    """That of a system's sites. Without a system, nothing is averaged."""

    def __init__(self, system: System | None = None) -> None:
        self._system = system

    @property
    def is_used(self) -> bool:
        """Whether the state is a lattice's, with no momentum or irrep pinned."""
        return self._system is not None

    @property
    def flips_spins(self) -> bool:
        """Whether the two spins are alike."""
        if (system := self._system) is None or len(system.n_electrons) == 1:
            return False
        has_field = system.lattice and system.lattice.spin_field is not None
        return system.n_electrons[0] == system.n_electrons[1] and not has_field

    def averaged(self, tensor: np.ndarray, charges: Sequence[int]) -> np.ndarray:
        """Over its last indices, of which each has one of the `charges`."""
        return self._mean(tensor, charges, self._elements)

    def averaged_pairs(self, tensor: np.ndarray, form: np.ndarray) -> np.ndarray:
        """``<pair+_p pair_q>``, over the elements that keep the pairs' form factor."""
        kept, norms = [], (abs(form) ** 2).sum(axis=1)
        for g in self._elements:
            turned = g.reversed(form.conj()) * np.outer(g.phases, g.phases)
            moved = form[np.ix_(g.sites, g.sites)].conj()
            overlaps = (turned * moved.conj()).sum(axis=1)
            phases = np.where(norms > 0, np.sign(overlaps), 1)
            if np.allclose(turned, phases[:, None] * moved, atol=1e-9 * norms.max()):
                kept.append(g._replace(phases=phases))
        return self._mean(tensor, ONE_BODY, kept)

    def _mean(
        self, tensor: np.ndarray, charges: Sequence[int], elements: list[Element]
    ) -> np.ndarray:
        if len(elements) < 2:
            return tensor
        is_whole = len(self._permutations) < MOST_SYMMETRIES
        for _ in range(1 if is_whole else PASSES):
            tensor = _mean_over(tensor, charges, elements)
        return tensor

    @cached_property
    def _permutations(self) -> np.ndarray:
        return SiteCouplings.of(self._system).symmetries

    @cached_property
    def _elements(self) -> list[Element]:
        if (system := self._system) is None:
            return []
        hopping, lattice = system.integrals.one_body, system.lattice
        couplings: list[tuple] = [(hopping, ONE_BODY)]
        if lattice is None:
            couplings.append((system.integrals.two_body, TWO_BODY))
        else:
            couplings.append((lattice.repulsion, NEUTRAL))
            if lattice.spin_field is not None:
                couplings.append((lattice.spin_field, ONE_BODY))
        checks = [(np.nonzero(x), x, charges) for x, charges in couplings]
        return [
            g
            for reverses in (False, True)[: 1 + np.iscomplexobj(hopping)]
            for g in _gauged(self._permutations, hopping, reverses)
            if all(g.keeps(*check) for check in checks)
        ]


def _gauged(maps: np.ndarray, hopping: np.ndarray, reverses: bool) -> Iterator[Element]:
    """Each permutation, with the phases that keep the hopping on a spanning tree."""
    is_bond = abs(hopping) > ASYMMETRY * abs(hopping).max()
    phases = np.ones(maps.shape, hopping.dtype)
    parts = connected_components(is_bond, directed=False)[1]
    for root in np.unique(parts, return_index=True)[1]:
        order, parents = breadth_first_order(is_bond, root, directed=False)
        for q, p in zip(order[1:], parents[order[1:]]):
            own = hopping[q, p] if reverses else hopping[p, q]
            turn = np.sign(hopping[maps[:, p], maps[:, q]] / own)
            phases[:, q] = phases[:, p] * turn.conj()
    return (Element(*pair, reverses) for pair in zip(maps, phases))


def _mean_over(
    tensor: np.ndarray, charges: Sequence[int], elements: list[Element]
) -> np.ndarray:
    """Only one site of each orbit is averaged for. The others' values are images."""
    kind = np.result_type(tensor, *(g.phases for g in elements[:1] if any(charges)))
    mean, is_done = np.empty(tensor.shape, kind), np.zeros(tensor.shape[-1], bool)

    def slab(g: Element, p: int) -> tuple[tuple, np.ndarray]:
        """Where an element takes the entries that begin with `p`, and their phases."""
        first, *others = g.factors(charges)
        places = np.ix_([g.sites[p]], *[g.sites] * len(others))
        return (..., *places), reduce(np.multiply.outer, others, first[p, None])

    while not is_done.all():
        p, total = int(is_done.argmin()), np.zeros(())
        for g in elements:
            places, phases = slab(g, p)
            total = total + g.reversed(tensor[places] * phases) / len(elements)
        for g in elements:
            if not is_done[g.sites[p]]:
                places, phases = slab(g, p)
                mean[places] = g.reversed(total) * phases.conj()
                is_done[g.sites[p]] = True
    return mean
