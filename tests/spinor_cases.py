"""Lattices for the spinor backflow, written with NetKet's own operators."""

import netket as nk
import numpy as np


def lattice(graph, numbers, repulsion=4.0, phase=0.0):
    """Hubbard's model, or without spin the t-V model. A hop upwards gains `phase`."""
    n, hop = graph.n_nodes, -np.exp(1j * phase) if phase else -1.0
    edges = [
        (p, q) if q - p <= n / 2 else (q, p) for p, q in map(sorted, graph.edges())
    ]
    if len(numbers) == 1:
        space, pairs = nk.hilbert.SpinOrbitalFermions(n, n_fermions=numbers[0]), edges
    else:
        space = nk.hilbert.SpinOrbitalFermions(n, s=0.5, n_fermions_per_spin=numbers)
        pairs = [(p, p + n) for p in range(n)]
    terms = {((p, 1), (p, 0), (q, 1), (q, 0)): repulsion for p, q in pairs}
    for p, q in [
        (p + first, q + first) for first in range(0, space.size, n) for p, q in edges
    ]:
        terms |= {((p, 1), (q, 0)): hop, ((q, 1), (p, 0)): np.conj(hop)}
    return nk.operator.FermionOperator2nd(space, list(terms), list(terms.values()))


def shaken(model, size=0.1):
    """Parameters of which none is 0."""
    rng = np.random.default_rng(0)
    return {
        name: (spread + size) * rng.normal(size=spread.shape)
        for name, spread in model.form.first_spreads.items()
    }


def two_centres(coupling, hop):
    """Three orbitals on each, held parallel by Hund's rule, and an exchange between."""
    centre = np.arange(6) // 3
    exchange = np.where(centre[:, None] == centre, 0.1, coupling) * (1 - np.eye(6))
    two_body = np.zeros((6,) * 4)
    np.einsum("pqqp->pq", two_body)[:] = np.einsum("pqpq->pq", two_body)[:] = exchange
    np.fill_diagonal(two_body, 1.0)
    return -hop * (np.eye(6, k=3) + np.eye(6, k=-3)), two_body
