"""The symmetries of a lattice or of local orbitals, and each site's neighbours."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import igraph
import netket as nk
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path

from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.from_netket import as_system
from netket_irl.hamiltonian.lattice import LatticeModel
from netket_irl.models.backflow.neighbours import PATH_DECAY, REACH, TIE_DECIMALS

# Couplings that differ by less than this share of the largest are equal. Local orbitals
# are symmetric no further, and a wrong tie costs accuracy, never correctness.
EQUAL = 1e-5
# Enough for the 1,152 symmetries of a 12 x 12 torus.
MOST_SYMMETRIES = 2400
# Five shells of a square lattice. Even at a low filling, further ones add mostly noise.
MOST_NEIGHBOURS = 21


@dataclass(frozen=True, eq=False)
class SiteCouplings:
    """What a model needs to know of a Hamiltonian.

    Attributes:
        hopping: With its signs or phases; of a molecule, in an even mean field.
        exchange: The size of the exchange integrals; 0 on a lattice.
        repulsion: Between densities.
        n_fermions: For each spin.
        source: What the mean fields are found from.
    """

    hopping: np.ndarray
    exchange: np.ndarray
    repulsion: np.ndarray
    n_fermions: tuple[int, ...]
    source: Integrals | LatticeModel

    @classmethod
    def of(cls, problem: Any, graph: Any = None) -> "SiteCouplings":
        """Of a molecule, its ``System``, or a fermion operator."""
        lattice = problem if isinstance(problem, LatticeModel) else None
        lattice = lattice or getattr(problem, "lattice", None)
        if lattice := lattice or (system := as_system(problem)).lattice:
            lattice = lattice if graph is None else replace(lattice, graph=graph)
            hopping, numbers = lattice.hopping, lattice.n_fermions
            return cls(
                hopping, 0 * lattice.repulsion, lattice.repulsion, numbers, lattice
            )
        integrals, numbers = system.integrals, system.n_electrons
        g, filling = integrals.two_body, sum(numbers) / integrals.n_orbitals
        field = np.einsum("pqjj->pq", g) - np.einsum("pjjq->pq", g) / 2
        exchange, repulsion = abs(np.einsum("pqqp->pq", g)), np.einsum("ppqq->pq", g)
        hopping = integrals.one_body + filling * field
        return cls(hopping, exchange, repulsion, numbers, integrals)

    @property
    def n_sites(self) -> int:
        """The number of sites, or of spatial orbitals."""
        return len(self.hopping)

    @property
    def is_lattice(self) -> bool:
        """Whether the Hamiltonian is only hopping and a repulsion."""
        return isinstance(self.source, LatticeModel)

    @property
    def spin_field(self) -> np.ndarray:
        """What the first spin adds to the hopping, and the second takes away."""
        field = getattr(self.source, "spin_field", None)
        return np.zeros(self.hopping.shape) if field is None else field

    @cached_property
    def links(self) -> np.ndarray:
        """How strongly each two sites are linked."""
        sizes = abs(self.hopping) + abs(self.spin_field) + self.exchange
        return sizes * (1 - np.eye(self.n_sites))

    @cached_property
    def phases(self) -> np.ndarray:
        """Those that a fermion gathers between two sites, so that a tied weight means
        the same in any gauge, and across a twisted boundary."""
        paths = _paths(-self.hopping * (1 - np.eye(self.n_sites)))
        paths = np.where(abs(paths) > EQUAL * _paths(self.links), paths, 1)
        return paths / abs(paths)

    @cached_property
    def pair_classes(self) -> np.ndarray:
        """``[site, site]``: a label, equal for pairs that a symmetry relates."""
        pairs = np.arange(self.n_sites**2).reshape(self.n_sites, -1)
        moved = [pairs.T, *(pairs[np.ix_(g, g)] for g in self._generators)]
        return _orbits(np.reshape(moved, (len(moved), -1))).reshape(pairs.shape)

    @cached_property
    def site_classes(self) -> np.ndarray:
        """A label, equal for sites that a translation relates."""
        return _orbits(self.translations)

    def owners(self, classes: np.ndarray) -> np.ndarray:
        """Classes of sites, or of their modes if a field tells the spins apart."""
        if not (field := self.spin_field).any():
            return classes
        has_hops = np.count_nonzero(field) > np.count_nonzero(field.diagonal())
        signs = np.sign(field.diagonal().real * (not has_hops) + has_hops)
        labels = 3 * np.tile(classes, 2) + np.r_[signs, -signs]
        return np.unique(labels, return_inverse=True)[1]

    @cached_property
    def symmetries(self) -> np.ndarray:
        """``[element, site]``: permutations that keep the couplings' sizes.

        Of a very large group, only the simplest. The identity comes first.
        """
        return _closure(self._generators, self.n_sites)

    @cached_property
    def translations(self) -> np.ndarray:
        """An abelian group of those that move every site equally far."""
        identity = np.arange(self.n_sites)
        if self._cells is not None:
            steps = self._cells[1]
            own = np.flatnonzero(self._cells[0] == self._cells[0][0])
            found = [steps == steps[0, p] for p in own]
            moves = [x.argmax(axis=1) for x in found if x.any(axis=1).all()]
            return np.array([g for g in moves if _keeps(g, self._colours)])
        bonds = self.links > self.links.max() / 2
        apart = shortest_path(bonds.astype(float), unweighted=True)
        lengths = apart[identity, self.symmetries]
        is_even = (lengths == lengths[:, :1]).all(axis=1)
        order = np.argsort(lengths[is_even, 0], kind="stable")
        group = identity[None]
        chosen: list[np.ndarray] = []
        for g in self.symmetries[is_even][order]:
            if g[0] not in group[:, 0] and (g[group] == group[:, g]).all():
                larger = _closure([*chosen, g], self.n_sites)
                if (larger[1:] != identity).all():
                    group, chosen = larger, [*chosen, g]
        return group

    @property
    def point_group(self) -> np.ndarray:
        """The symmetries about the first site; all, if there are no translations."""
        group = self.symmetries
        if len(group) == MOST_SYMMETRIES:
            return group[:1]
        if len(self.translations) == 1:
            return group
        group = group[group[:, 0] == 0]
        # Those that map translations to translations; a 4 x 4 torus has others too.
        known = {g.tobytes() for g in self.translations}
        images = (g[self.translations[:, np.argsort(g)]] for g in group)
        return group[[all(x.tobytes() in known for x in moved) for moved in images]]

    @property
    def spin_flips(self) -> np.ndarray:
        """``[element, mode]``: the identity, and the exchange of the two spins."""
        n = self.n_sites
        return (np.arange(2 * n) + np.array([[0], [n]])) % (2 * n)

    def exact(self, group: np.ndarray) -> np.ndarray:
        """Those of the elements that keep the hopping's phases and any field too."""
        matrices = self.hopping, self.spin_field
        colours = [_levels(part) for x in matrices for part in (x.real, x.imag)]
        return np.array([g for g in group if all(_keeps(g, x) for x in colours)])

    def neighbours(self, wanted: float | None = None) -> np.ndarray:
        """``[site, :]``: itself and whole shells, in one order of displacements.

        They are about as many as `wanted`, or as the filling calls for. One that lies
        beyond an open boundary is -1.
        """
        n = self.n_sites
        kinds, steps = self._cells or (self.site_classes, self._steps())
        far = -np.log(abs(_paths(self.links)) + np.finfo(float).eps)
        np.fill_diagonal(far, -1)
        fermions = sum(self.n_fermions)
        carriers = min(fermions, n * len(self.n_fermions) - fermions) or fermions
        wanted = wanted or min(max(REACH * n / carriers, REACH + 1), MOST_NEIGHBOURS)
        ranked, counts = [], []
        for kind in range(kinds.max() + 1):
            own = kinds == kind
            nearest = np.full(steps.max() + 1, np.inf)
            np.minimum.at(nearest, steps[own], far[own].round(TIE_DECIMALS))
            order = np.argsort(nearest, kind="stable")[: np.isfinite(nearest).sum()]
            ends = 1 + np.flatnonzero(np.diff(nearest[order], append=np.inf))
            ends = np.minimum(ends, MOST_NEIGHBOURS)[::-1]
            counts.append(ends[np.argmin(abs(ends - wanted))])
            ranked.append(order)
        near = np.full((n, max(counts)), -1)
        for site, kind in enumerate(kinds):
            is_there = steps[site] == ranked[kind][: counts[kind], None]
            near[site, : counts[kind]] = np.where(
                is_there.any(1), is_there.argmax(1), -1
            )
        return near

    def _steps(self) -> np.ndarray:
        """``[site, site]``: the second, once the first is moved to its class's head."""
        group = self.translations
        return group[group.argmin(axis=0)]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray] | None:
        """From a graph: each site's place in its cell, and a label for each step."""
        graph = getattr(self.source, "graph", None)
        if not isinstance(graph, nk.graph.Lattice) or graph.n_nodes != self.n_sites:
            return None
        coordinates = np.asarray(graph.basis_coords)
        steps = coordinates[None] - coordinates[:, None]
        steps[..., :-1] = np.where(
            graph.pbc, steps[..., :-1] % graph.extent, steps[..., :-1]
        )
        labels = np.unique(
            steps.reshape(self.n_sites**2, -1), axis=0, return_inverse=True
        )
        return coordinates[:, -1], labels[1].reshape(self.n_sites, -1)

    @cached_property
    def _colours(self) -> np.ndarray:
        """A label for each site's and each pair's couplings."""
        energies = np.diag(self.hopping.diagonal().real)
        # Weights are tied if a symmetry keeps a field, or reverses all of it.
        field = self.spin_field.diagonal().real
        couplings = self.links + energies, self.repulsion, np.outer(field, field)
        parts = [_levels(x).ravel() for x in couplings]
        labels = np.unique(parts, axis=1, return_inverse=True)[1]
        return labels.reshape(self.n_sites, -1)

    @cached_property
    def _generators(self) -> list[np.ndarray]:
        """Each pair becomes a vertex, since igraph colours only those."""
        n, colours = self.n_sites, self._colours
        commonest = np.bincount(colours.ravel()).argmax()
        p, q = np.nonzero(np.triu(colours != commonest, 1))
        edges = np.c_[np.r_[p, q], np.tile(n + np.arange(len(p)), 2)]
        labels = np.r_[colours.diagonal(), colours[p, q] + colours.max() + 1]
        graph = igraph.Graph(n + len(p), edges.tolist())
        return [
            np.array(g[:n]) for g in graph.automorphism_group(color=labels.tolist())
        ]


def _paths(steps: np.ndarray) -> np.ndarray:
    """The sum over all paths between each two sites."""
    scale = PATH_DECAY / (np.linalg.norm(abs(steps), 2) or 1.0)
    return np.linalg.inv(np.eye(len(steps)) - scale * steps)


def _levels(values: np.ndarray) -> np.ndarray:
    distinct, place = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=distinct[0]) > EQUAL * abs(values).max()
    return np.cumsum(is_new)[place].reshape(values.shape)


def _keeps(permutation: np.ndarray, colours: np.ndarray) -> bool:
    return np.array_equal(colours[np.ix_(permutation, permutation)], colours)


def _orbits(permutations: np.ndarray) -> np.ndarray:
    count, size = permutations.shape
    edges = np.tile(np.arange(size), count), permutations.ravel()
    matrix = coo_array((np.ones(count * size), edges), (size, size))
    return connected_components(matrix, directed=False)[1]


def _closure(generators: list[np.ndarray], n: int) -> np.ndarray:
    elements = [np.arange(n)]
    known = {elements[0].tobytes()}
    for element in elements:
        for product in (g[element] for g in generators):
            if product.tobytes() not in known and len(elements) < MOST_SYMMETRIES:
                known.add(product.tobytes())
                elements.append(product)
    return np.array(elements)
