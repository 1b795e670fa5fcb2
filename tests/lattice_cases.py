"""Lattice models, written out as a NetKet user would."""

from functools import cache, partial, reduce
from itertools import combinations, product
from operator import matmul

import netket as nk
import numpy as np
from scipy.sparse import identity, kron

from netket_irl.hamiltonian.from_netket import as_system
from netket_irl.montecarlo.amplitudes import amplitudes_of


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


def listed_states(space):
    """Every configuration, without the compilation that NetKet takes to list them."""
    n, numbers = space.n_orbitals, space.n_fermions_per_spin
    parts = ([np.isin(range(n), x) for x in combinations(range(n), k)] for k in numbers)
    return np.array([np.concatenate(x) for x in product(*parts)], np.int8)


def fock_vector(state):
    """The normalised state on all occupations, the first mode the highest bit."""
    x = listed_states(state.hilbert)
    vector = np.zeros(2 ** x.shape[1], complex)
    logs = np.asarray(amplitudes_of(state).log_psi(x))
    vector[x @ 2 ** np.arange(x.shape[1])[::-1]] = np.exp(logs - logs.real.max())
    return vector / np.linalg.norm(vector)


@cache
def annihilators(n_modes):
    """Jordan and Wigner's sparse matrices."""
    join = partial(kron, format="csr")
    string, lower = np.diag([1.0, -1.0]), np.eye(2, k=1)
    return [
        reduce(join, [string] * k + [lower] + [np.eye(2)] * (n_modes - k - 1))
        for k in range(n_modes)
    ]


def fock_matrix(operator):
    """A ``FermionOperator2nd`` in the basis of :func:`fock_vector`."""
    c = annihilators(operator.hilbert.size)
    unit = identity(c[0].shape[0])
    return sum(
        weight * reduce(matmul, [c[k].T if up else c[k] for k, up in term], unit)
        for term, weight in operator.operators.items()
    )


def lattice_of(operator):
    return as_system(operator).lattice
