"""Small problems of every kind, with exact energies from PySCF."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from pyscf import fci, gto, lib, mcscf, scf

import netket_irl as irl

EV_ANGSTROM, PPP_HOPPING, PPP_REPULSION = 14.397, 2.4, 11.13
# Residuals: to rank the irreps, and for the answer.
ROUGH, CLOSE = 3e-4, 1e-7


class Case(NamedTuple):
    """How to build a problem, and the accuracy to ask of it."""

    family: str
    name: str
    build: Callable[[], irl.Molecule]
    accuracy: float
    total_spin: float | None = None
    irrep: str | None = None


def lattice(hopping: np.ndarray, repulsion: np.ndarray, electrons: Any) -> irl.Molecule:
    """Hopping, and a repulsion between the charges of sites."""
    two_body = np.zeros((len(hopping),) * 4)
    np.einsum("ppqq->pq", two_body)[:] = repulsion
    return irl.Molecule.from_integrals(hopping, two_body, electrons)


def bonds(shape: str, n: int) -> np.ndarray:
    """The adjacency of a chain, a ring, a ladder, or a frustrated zigzag ladder."""
    first, second = np.ogrid[:n, :n]
    apart = np.abs(first - second)
    rung = (apart == 1) & (np.minimum(first, second) % 2 == 0)
    return (
        1.0
        * {
            "chain": apart == 1,
            "ring": (apart == 1) | (apart == n - 1),
            "ladder": (apart == 2) | rung,
            "zigzag": (apart == 1) | (apart == 2),
        }[shape]
    )


def hubbard(shape: str, n: int, u: float, v: float, electrons: Any) -> irl.Molecule:
    links = bonds(shape, n)
    return lattice(-links, u * np.eye(n) + v * links, electrons)


def ppp(shape: str, n: int, scale: float, alternation: float, electrons: Any) -> Any:
    """A polyene or an annulene in eV, with Ohno's repulsion times `scale`."""
    angles = 2 * np.pi * np.arange(n) / n
    if shape == "ring":
        places = 0.7 / np.sin(np.pi / n) * np.c_[np.cos(angles), np.sin(angles)]
    else:
        places = np.c_[1.21 * np.arange(n), 0.7 * (np.arange(n) % 2)]
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    repulsion = scale * EV_ANGSTROM / np.hypot(distances, EV_ANGSTROM / PPP_REPULSION)
    signs = (-1.0) ** np.minimum(*np.ogrid[:n, :n])
    hopping = -PPP_HOPPING * bonds(shape, n) * (1 + alternation * signs)
    nuclei = repulsion.sum(axis=1) - np.diag(repulsion)
    return lattice(hopping - np.diag(nuclei), repulsion, electrons)


def impurity(count: int, n: int, u: float, mixing: float, electrons: Any) -> Any:
    """Anderson impurities, each coupled to every level of one bath."""
    hopping = np.diag(np.r_[[-u / 2] * count, np.linspace(-1, 1, n - count)])
    for site in range(count):
        phases = np.cos(site * np.arange(n - count))
        hopping[site, count:] = hopping[count:, site] = mixing * phases / n**0.5
    return lattice(hopping, np.diag(u * (np.arange(n) < count)), electrons)


def molecule(geometry: str, basis: str, **options: Any) -> irl.Molecule:
    return irl.Molecule(geometry, basis, **options)


@cache
def high_spin_field(geometry: str, basis: str, spin: int) -> Any:
    mol = gto.M(atom=geometry, basis=basis, spin=spin, symmetry=True, verbose=0)
    mol.symmetry = {"Dooh": "D2h", "Coov": "C2v"}[mol.groupname]
    return scf.ROHF(mol.build()).newton().run()


def metal(geometry: str, spin: int, n: int, electrons: Any, **pins: Any) -> Any:
    """An active space in the orbitals of a high-spin field."""
    field = high_spin_field(geometry, "def2-svp", spin)
    return irl.Molecule.from_pyscf(mcscf.CASCI(field, n, electrons), **pins)


def cases(seed: int) -> Iterator[Case]:
    """A fixed number of each family, with couplings and sizes drawn at random."""
    random = np.random.default_rng(seed)

    def pick(*options: Any) -> Any:
        return options[random.integers(len(options))]

    def between(low: float, high: float) -> float:
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    def filling(n: int) -> tuple[int, int]:
        return pick(*[((n + 1) // 2, n // 2)] * 3, (n // 2, n // 2 - 1), (4, 4))

    def case(family: str, build: Callable, *arguments: Any, **options: Any) -> Case:
        name = " ".join(map(str, [build.__name__, *arguments, *options.items()]))
        pins = options.get("total_spin"), options.get("irrep")
        job = partial(build, *arguments, **options)
        return Case(family, name, job, pick(1e-3, 1e-3, 1e-4, 1e-4, 1e-5), *pins)

    shapes, sizes = ("chain", "ring", "ladder", "zigzag"), (8, 9, 9, 10, 10, 10)
    for n in [*random.choice(sizes, 29).tolist(), 11, 11, 12]:
        u = between(0.5, 500) * pick(1, 1, 1, 1, -0.1)
        yield case("Hubbard", hubbard, pick(*shapes), n, u, 0, filling(n))
    for n in [*random.choice(sizes, 28).tolist(), 12, 12]:
        u = between(2, 40)
        v = round(u * between(0.35, 0.9), 2)
        shape = pick("chain", "ring", "ring", "ladder")
        yield case("extended Hubbard", hubbard, shape, n, u, v, filling(n))
    for n in random.choice(sizes, 20).tolist():
        model = pick("chain", "ring"), n, between(0.3, 20), pick(0, 0.07, 0.2)
        yield case("PPP", ppp, *model, filling(n))
    for n in random.choice(sizes, 20).tolist():
        model = pick(1, 2), n, between(0.5, 100), between(0.1, 1.5)
        yield case("impurity", impurity, *model, filling(n))

    diatomics = [("N", "N", 1.1, 10), ("C", "C", 1.24, 8), ("O", "O", 1.21, 12)]
    diatomics += [("B", "N", 1.28, 8), ("C", "N", 1.17, 9), ("N", "O", 1.15, 11)]
    for _ in range(14):
        first, second, length, count = pick(*diatomics)
        geometry = f"{first} 0 0 0; {second} 0 0 {length * between(1, 2.5):.2f}"
        options = {"spin": count % 2, "active_space": (count, pick(8, 11))}
        yield case("molecule", molecule, geometry, "6-31g", **options)
    for _ in range(6):
        y, z = np.array([0.757, 0.586]) * between(1, 3)
        geometry = f"{pick('O', 'C')} 0 0 0; H 0 {y:.2f} {z:.2f}; H 0 {-y:.2f} {z:.2f}"
        yield case("molecule", molecule, geometry, "6-31g", frozen_core=1)
    for n in (8, 8, 8, 9, 9, 10):
        spacing = between(1, 4)
        geometry = "; ".join(f"H 0 0 {k * spacing:.2f}" for k in range(n))
        yield case("molecule", molecule, geometry, "sto-3g", spin=n % 2)

    metals = [("Cr", "O", 1.62, 4, 10, (5, 5)), ("V", "N", 1.57, 2, 10, (5, 5))]
    metals += [("Fe", "O", 1.62, 4, 10, (6, 6)), ("Mn", "H", 1.73, 6, 10, (4, 4))]
    for first, second, length, *space in metals:
        geometry = f"{first} 0 0 0; {second} 0 0 {length * between(0.95, 1.3):.2f}"
        for total_spin in (None, 0, 1, 2, 3):
            yield case("metal", metal, geometry, *space, total_spin=total_spin)
        yield case("metal", metal, geometry, *space, irrep=pick("A1", "A2", "B1"))
    dimer = f"Cr 0 0 0; Cr 0 0 {between(1.6, 2.4)}", 12, 12, (6, 6)
    yield case("metal", metal, *dimer, total_spin=pick(1, 2))
    yield case("metal", metal, *dimer, total_spin=0, irrep="Ag")


def exact_energy(case: Case) -> float:
    """The lowest level under the case's pins, from random starts."""
    problem = case.build()
    h, g = np.array(problem.one_body), np.array(problem.two_body)
    n, electrons = problem.n_orbitals, problem.n_electrons
    if case.total_spin:
        # With the spins aligned, only higher multiplets are left to be lifted away.
        most = round(sum(electrons) / 2 + case.total_spin)
        electrons = most, sum(electrons) - most
    diagonal = fci.direct_spin1.make_hdiag(h, g, n, electrons).ravel()
    is_lattice = np.count_nonzero(g) == np.count_nonzero(np.einsum("ppqq->pq", g))
    if is_lattice:
        product = _lattice_product(h, diagonal, electrons)
        return _lowest(product, diagonal, np.ones(len(diagonal), bool), CLOSE)
    system = problem._system
    labels = np.array(system.orbital_irreps)
    absorbed = fci.direct_spin1.absorb_h1e(h, g, n, electrons, 0.5)
    alpha, beta = (
        np.bitwise_xor.reduce(labels[fci.cistring.gen_occslst(range(n), k)], axis=1)
        for k in electrons
    )
    irreps = (alpha[:, None] ^ beta).ravel()
    links = tuple(
        fci.cistring.gen_linkstr_index_trilidx(range(n), k) for k in electrons
    )

    def lifted(x: np.ndarray, irrep: int) -> np.ndarray:
        x = x.reshape(len(alpha), -1)
        image = fci.direct_spin1_symm.contract_2e(
            absorbed, x, n, electrons, links, labels, irrep
        )
        if (s := case.total_spin) is not None:
            image = image + 0.2 * (
                fci.spin_op.contract_ss(x, n, electrons) - s * (s + 1) * x
            )
        return np.asarray(image).ravel()

    wanted = [system.irrep] if case.irrep else np.unique(irreps).tolist()
    solvers = [
        partial(_lowest, partial(lifted, irrep=x), diagonal, irreps == x)
        for x in wanted
    ]
    rough = [solve(ROUGH) for solve in solvers]
    return problem.constant + min(
        solve(CLOSE) for solve, x in zip(solvers, rough) if x < min(rough) + 100 * ROUGH
    )


def _lattice_product(h: np.ndarray, diagonal: np.ndarray, electrons: Any) -> Callable:
    def hops(count: int) -> scipy.sparse.csr_array:
        links = fci.cistring.gen_linkstr_index(range(len(h)), count)
        p, q, target, sign = links.reshape(-1, 4).T
        source = np.arange(len(links)).repeat(links.shape[1])
        matrix = scipy.sparse.csr_array((h[p, q] * sign * (p != q), (target, source)))
        matrix.eliminate_zeros()
        return matrix

    alpha, beta = map(hops, electrons)

    def product(x: np.ndarray) -> np.ndarray:
        array = x.reshape(alpha.shape[0], -1)
        return (alpha @ array + (beta @ array.T).T).ravel() + diagonal * x

    return product


def _lowest(
    product: Callable, diagonal: np.ndarray, inside: np.ndarray, residual: float
) -> float:
    """By PySCF's Davidson solver, from a random start, on the determinants `inside`."""

    def restricted(vectors: list[np.ndarray]) -> list[np.ndarray]:
        full = np.zeros((len(vectors), len(inside)))
        full[:, inside] = vectors
        return [product(x)[inside] for x in full]

    scaling = 1 / (diagonal[inside] - diagonal[inside].min() + 0.5)
    start = np.random.default_rng(0).standard_normal(len(scaling)) * scaling**2
    converged, values, _ = lib.davidson1(
        restricted,
        start,
        lambda r, *_: r * scaling,
        tol=residual,
        tol_residual=residual,
        lindep=1e-20,
        max_cycle=5000,
        max_space=60,
        verbose=0,
    )
    if not converged[0]:
        raise AssertionError("the reference did not converge")
    return float(values[0])
