"""Lattice models, written out as a NetKet user would."""

import netket as nk
import numpy as np


def lattice_operator(graph, numbers, u=0.0, v=0.0, phase=0.0, field=0.0, constant=0.0):
    """Hopping ``-exp(i phase)`` along each edge, and a `field` on site 0."""
    n = graph.n_nodes
    if len(numbers) == 1:
        space, blocks = nk.hilbert.SpinOrbitalFermions(n, n_fermions=numbers[0]), (0,)
    else:
        space = nk.hilbert.SpinOrbitalFermions(n, s=0.5, n_fermions_per_spin=numbers)
        blocks = 0, n
    t = -np.exp(1j * phase) if phase else -1.0
    terms = [(f"{a}^ {a}", field) for a in blocks]
    for i, j in graph.edges():
        for a in blocks:
            terms += [(f"{i + a}^ {j + a}", t), (f"{j + a}^ {i + a}", np.conj(t))]
            terms += [(f"{i + a}^ {i + a} {j + b}^ {j + b}", v) for b in blocks]
    terms += [(f"{i}^ {i} {i + b}^ {i + b}", u) for i in range(n) for b in blocks[1:]]
    names, weights = zip(*((name, x) for name, x in terms if x))
    return nk.operator.FermionOperator2nd(space, names, weights, constant=constant)
