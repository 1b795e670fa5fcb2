"""A NetKet graph: whether it fits a Hamiltonian, and its form in a file."""

from typing import Any

import netket as nk
import numpy as np
from netket.utils.group import Identity, PGSymmetry, PointGroup

from netket_irl._netket_private import default_point_group
from netket_irl.errors import InputError
from netket_irl.hamiltonian.lattice import ROUNDING


def require_fitting(graph: Any, hopping: np.ndarray) -> None:
    """Either may have bonds that the other lacks, such as longer ones, but not both."""
    if not isinstance(graph, nk.graph.AbstractGraph):
        raise InputError(
            "graph must be one of NetKet's, such as nk.graph.Square(4), got "
            f"{type(graph).__name__}."
        )
    fix = "Give the graph that the Hamiltonian was built on, or leave it out."
    if graph.n_nodes != len(hopping):
        raise InputError(
            f"The graph has {graph.n_nodes} nodes, but the Hamiltonian has "
            f"{len(hopping)} sites. {fix}"
        )
    is_hop = np.triu(np.abs(hopping) > ROUNDING * np.abs(hopping).max(), 1)
    hops = set(map(tuple, np.argwhere(is_hop).tolist()))
    edges = {(min(edge), max(edge)) for edge in graph.edges() if edge[0] != edge[1]}
    if edges - hops and hops - edges:
        raise InputError(
            f"The graph does not fit: nothing hops on its edge {min(edges - hops)}, "
            f"and it lacks the bond {min(hops - edges)}. {fix}"
        )


def graph_to_dict(graph: Any) -> dict[str, Any] | None:
    """Its coloured edges, and a lattice's cell and point group, as plain arrays."""
    if graph is None:
        return None
    edges = np.array(graph.edges(return_color=True), int).reshape(-1, 3)
    stored: dict[str, Any] = {"edges": edges}
    if isinstance(graph, nk.graph.Lattice):
        names = "basis_vectors", "extent", "pbc", "site_offsets"
        stored |= {name: np.asarray(getattr(graph, name)) for name in names}
        if (group := default_point_group(graph)) is not None:
            stored |= {"turns": group.matrices(), "shifts": group.translations()}
    return stored


def graph_from_dict(stored: dict[str, Any], n_nodes: int) -> Any:
    """The graph that :func:`graph_to_dict` described."""
    edges = list(map(tuple, stored["edges"].tolist()))
    if "extent" not in stored:
        return nk.graph.Graph(edges, n_nodes)
    if stored["extent"].prod(dtype=float) * len(stored["site_offsets"]) != n_nodes:
        raise ValueError("its graph has another size than its Hamiltonian")
    group, ndim = None, len(stored["extent"])
    if "turns" in stored:
        elements = [
            Identity() if np.allclose(x.affine_matrix, np.eye(ndim + 1)) else x
            for x in map(PGSymmetry, stored["turns"], stored["shifts"])
        ]
        group = PointGroup(elements, ndim=ndim, unit_cell=stored["basis_vectors"])
    graph = nk.graph.Lattice(
        stored["basis_vectors"],
        stored["extent"],
        pbc=stored["pbc"].tolist(),
        site_offsets=stored["site_offsets"],
        point_group=group,
        custom_edges=[],
    )
    # A lattice's constructor takes rules for its edges, and a graph's the edges.
    nk.graph.Graph.__init__(graph, edges, n_nodes)
    return graph


def is_same_graph(first: Any, second: Any) -> bool:
    """Whether two graphs, either of which may be ``None``, are stored alike."""
    ours, theirs = (graph_to_dict(graph) or {} for graph in (first, second))
    return ours.keys() == theirs.keys() and all(
        x.shape == theirs[name].shape and np.allclose(x, theirs[name])
        for name, x in ours.items()
    )
