"""Spectra by dense algebra, from NetKet's and PySCF's matrices alone."""

from typing import Any

import netket as nk
import numpy as np
import scipy.sparse.linalg
from pyscf import fci

Lines = tuple[np.ndarray, np.ndarray]


def levels_of(poles: np.ndarray, weights: np.ndarray, floor: float = 1e-11) -> Lines:
    """Each level once, if it has weight."""
    level = np.cumsum(np.diff(poles, prepend=-np.inf) > 1e-9) - 1
    summed = np.bincount(level, weights)
    first = np.unique(level, return_index=True)[1]
    return poles[first][summed > floor], summed[summed > floor]


def of_vectors(matrix: Any, energy: float, vectors: np.ndarray) -> list[Lines]:
    levels, states = np.linalg.eigh(matrix)
    return [levels_of(levels - energy, x) for x in abs(vectors @ states.conj()) ** 2]


def dense_lines(hamiltonian: Any, probes: list, space: Any) -> list[Lines]:
    """The operators are on an unconstrained space; `space` is the ground state's."""
    matrix = scipy.sparse.csr_array(hamiltonian.to_sparse(), copy=True)
    own = np.asarray(hamiltonian.hilbert.states_to_numbers(space.all_states()))
    levels, states = np.linalg.eigh(matrix[own][:, own].toarray())
    assert levels[1] - levels[0] > 1e-6, "The ground state is degenerate."
    psi = np.zeros(matrix.shape[0], states.dtype)
    psi[own] = states[:, 0]
    vectors = np.array([x @ psi for x in probes])
    vectors = vectors - np.outer(vectors @ psi.conj(), psi)
    parts = scipy.sparse.csgraph.connected_components(abs(matrix) > 0)[1]
    kept = np.flatnonzero(np.isin(parts, parts[abs(vectors).max(axis=0) > 1e-13]))
    return of_vectors(matrix[kept][:, kept].toarray(), levels[0], vectors[:, kept])


def lanczos_lines(hamiltonian: Any, probes: list, space: Any) -> list[Lines]:
    """The same from 150 orthogonalised steps, which converge the strong, low lines."""
    matrix = scipy.sparse.csr_array(hamiltonian.to_sparse(), copy=True)
    own = np.asarray(hamiltonian.hilbert.states_to_numbers(space.all_states()))
    levels, states = scipy.sparse.linalg.eigsh(matrix[own][:, own], 2, which="SA")
    assert np.ptp(levels) > 1e-6, "The ground state is degenerate."
    psi, found = np.zeros(matrix.shape[0], states.dtype), []
    psi[own] = states[:, levels.argmin()]
    parts = scipy.sparse.csgraph.connected_components(abs(matrix) > 0)[1]
    for probe in probes:
        start = probe @ psi - np.vdot(psi, probe @ psi) * psi
        kept = np.flatnonzero(np.isin(parts, parts[abs(start) > 1e-9]))
        block, vector = matrix[kept][:, kept], start[kept]
        basis = np.zeros((min(150, len(kept)), len(kept)), complex)
        for j in range(len(basis)):
            for _ in range(2):
                vector = vector - (basis[:j] @ vector.conj()).conj() @ basis[:j]
            basis[j] = vector / np.linalg.norm(vector)
            vector = block @ basis[j]
        small, start = basis.conj() @ (block @ basis.T), basis.conj() @ start[kept]
        found += of_vectors(small, levels.min(), start[None])
    return found


def ladders(space: Any) -> list:
    """The annihilator of each mode."""
    build = nk.operator.FermionOperator2ndNumba
    return [build(space, [[(mode, 0)]], [1.0]) for mode in range(space.size)]


def fermion_model(space: Any, graph: Any, repulsion: float, hop: complex = -1.0) -> Any:
    """Hubbard's on any space, or without spin a repulsion between neighbours."""
    n, edges = graph.n_nodes, graph.edges()
    # A ring's last bond runs the same way round as the others.
    bonds = [(p, q) if abs(p - q) < n - 1 else (q, p) for p, q in map(sorted, edges)]
    terms = {}
    for p, q in ((p + s, q + s) for p, q in bonds for s in range(0, space.size, n)):
        terms |= {f"{p}^ {q}": hop, f"{q}^ {p}": hop.conjugate()}
    pairs = [(r, r + n) for r in range(n)] if space.size > n else edges
    terms |= {f"{p}^ {p} {q}^ {q}": repulsion for p, q in pairs}
    return nk.operator.FermionOperator2ndNumba(space, list(terms), list(terms.values()))


def named_probes(name: str, space: Any, graph: Any, momenta: Any) -> list:
    """Sparse matrices on an unconstrained space: of the sites, or of any momenta."""
    n = graph.n_nodes
    if isinstance(space, nk.hilbert.Spin):
        sites = [nk.operator.spin.sigmaz(space, r).to_sparse() / 2 for r in range(n)]
    else:
        c = [x.to_sparse() for x in ladders(space)]
        counts = [x.T @ x for x in c]
        sites = {
            "removal": lambda r: c[r],
            "addition": lambda r: c[r].T,
            "charge": lambda r: sum(counts[r::n]),
            "spin": lambda r: (counts[r] - counts[r + n]) / 2,
        }[name]
        sites = list(map(sites, range(n)))
    if np.ndim(momenta) < 2:
        return sites
    waves = np.exp((-1j if name == "removal" else 1j) * momenta @ graph.positions.T)
    return [sum(w * x for w, x in zip(row, sites)) / n**0.5 for row in waves]


def fci_matrix(h: np.ndarray, g: np.ndarray, numbers: tuple[int, int]) -> np.ndarray:
    n = len(h)
    size = np.prod([fci.cistring.num_strings(n, k) for k in numbers])
    order, matrix = fci.direct_spin1.pspace(h, g, n, numbers, np=size)
    return matrix[np.ix_(np.argsort(order), np.argsort(order))]


def molecular_lines(
    h: np.ndarray, g: np.ndarray, numbers: Any, name: str, dipoles: Any, beta: bool
) -> list[Lines]:
    """For each orbital or axis."""
    n, final = len(h), list(numbers)
    levels, states = np.linalg.eigh(fci_matrix(h, g, numbers))
    assert levels[1] - levels[0] > 1e-6, "The ground state is degenerate."
    psi = states[:, 0].reshape(fci.cistring.num_strings(n, numbers[0]), -1)
    if name in ("removal", "addition"):
        final[beta] += 1 if name == "addition" else -1
        act = getattr(
            fci.addons, f"{'cre' if name == 'addition' else 'des'}_{'ab'[beta]}"
        )
        vectors = np.array([act(psi, n, numbers, p).ravel() for p in range(n)])
    else:
        matrices = dipoles if name == "dipole" else map(np.diag, np.eye(n))
        up, down = (0.5, -0.5) if name == "spin" else (1, 1)
        vectors = np.array(
            [
                fci.direct_uhf.contract_1e((up * x, down * x), psi, n, numbers).ravel()
                for x in matrices
            ]
        )
        vectors -= np.outer(vectors @ psi.ravel(), psi.ravel())
    return of_vectors(fci_matrix(h, g, tuple(final)), levels[0], vectors)
