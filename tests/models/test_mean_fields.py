"""Mean fields against dense algebra, gap equations and PySCF from a known order."""

import tracemalloc
from functools import reduce
from itertools import product

import numpy as np
import pytest
from pyscf import ao2mo, gto, lo, scf
from scipy.optimize import brentq

import netket_irl as irl
from netket_irl.errors import InputError
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.lattice import LatticeModel
from netket_irl.mean_fields import starts


def torus(width, height, kind="square", twist=0.0):
    """Hopping between shuffled sites, and their ``x`` and ``y``."""
    sites = list(np.ndindex(width, height))
    sites = [sites[i] for i in np.random.default_rng(5).permutation(len(sites))]
    hopping = np.zeros((len(sites),) * 2, complex if twist else float)
    for (x, y), (dx, dy) in product(sites, [(1, 0), (0, 1), (1, 1)]):
        if dx * dy and kind != "triangular" or dx and (x + y) % 2 and kind == "brick":
            continue
        to = sites.index(((x + dx) % width, (y + dy) % height))
        hopping[to, sites.index((x, y))] = -np.exp(1j * twist * dx) if twist else -1
    return hopping + hopping.conj().T, *np.transpose(sites)


def model(hopping, numbers, u, v=0.0):
    return LatticeModel(
        hopping, u * np.eye(len(hopping)) + v * (hopping != 0), 0.0, numbers
    )


def found(hopping, numbers, u, v=0.0, **options):
    return starts(model(hopping, numbers, u, v), numbers, **options)


def dense(lattice):
    identity = np.eye(len(lattice.hopping))
    two_body = np.einsum("pr,pq,rs->pqrs", lattice.repulsion, identity, identity)
    return Integrals(lattice.hopping, two_body, lattice.constant)


def pyscf_energy(integrals, numbers, up, down, method=scf.UHF):
    """From these occupations of the orbitals."""
    n, molecule = integrals.n_orbitals, gto.M(verbose=0)
    molecule.nelectron, molecule.spin = sum(numbers), numbers[0] - numbers[1]
    molecule.incore_anyway, molecule.nao = True, n
    field = method(molecule)
    field.get_hcore, field.get_ovlp = (
        lambda *_: integrals.one_body,
        lambda *_: np.eye(n),
    )
    field._eri, field.chkfile = ao2mo.restore(8, integrals.two_body, n), None
    field.max_cycle = 300
    energy = field.kernel(np.array([np.diag(up), np.diag(down)], float))
    assert field.converged
    return energy + integrals.constant


def densities(start):
    return np.array([part @ part.conj().T for part in start.orbitals])


def moments(start):
    return np.diag(np.subtract(*densities(start))).real


def gap_equation(hopping, u):
    """The energy of the antiferromagnet on a half-filled bipartite lattice."""
    levels = np.linalg.eigvalsh(hopping)
    gap = brentq(lambda x: u / 2 * np.mean(1 / np.hypot(levels, x)) - 1, 1e-9, u)
    return len(levels) * (u / 4 + gap**2 / u) - np.hypot(levels, gap).sum()


def hydrogens(places):
    molecule = gto.M(atom=[("H", x) for x in places], basis="sto-6g", unit="bohr")
    local = lo.orth_ao(molecule, "lowdin", pre_orth_ao=None)
    two_body = ao2mo.restore(1, ao2mo.kernel(molecule, local), len(local))
    one_body = local.T @ scf.hf.get_hcore(molecule) @ local
    return Integrals(one_body, two_body, molecule.energy_nuc())


def shuffled(integrals):
    order = np.random.default_rng(2).permutation(integrals.n_orbitals)
    one_body = integrals.one_body[np.ix_(order, order)]
    two_body = integrals.two_body[np.ix_(order, order, order, order)]
    return Integrals(one_body, two_body, integrals.constant)


@pytest.mark.parametrize(
    ("side", "kind", "u", "twist"),
    [
        *[(side, "square", 8, 0) for side in (4, 6, 8)],
        *[(6, "square", u, 0) for u in (2, 30, 100)],
        *[(6, "brick", u, 0) for u in (4, 100)],
        (6, "square", 8, 0.3),
    ],
)
def test_half_filling_is_staggered(side, kind, u, twist):
    hopping, x, y = torus(side, side, kind, twist)
    best = found(hopping, (side**2 // 2,) * 2, u)[0]
    assert best.name == "staggered"
    assert best.energy == pytest.approx(gap_equation(hopping, u), abs=1e-6)
    assert np.ptp(moments(best) * (-1) ** (x + y)) < 1e-3


def test_the_largest_lattice_needs_no_tensor():
    hopping = torus(12, 12)[0]
    tracemalloc.start()
    best = found(hopping, (72, 72), 8)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert best.energy == pytest.approx(gap_equation(hopping, 8), abs=1e-6)
    assert peak < 144**4 / 2


@pytest.mark.parametrize("u", [-2, -8, -100])
def test_an_attraction_pairs(u):
    hopping = torus(6, 6)[0]
    best, *_, restricted = found(hopping, (18, 18), u)
    assert (best.name, restricted.name) == ("paired", "restricted")
    # Turning one spin's particles into holes makes the attraction a repulsion.
    assert best.energy == pytest.approx(gap_equation(hopping, -u) + 18 * u, abs=1e-6)


@pytest.mark.parametrize(
    ("shape", "k", "u", "v", "name", "guess"),
    [
        ((6, 6, "triangular"), 18, 8, 0, "striped", lambda x, y: (x % 2, 1 - x % 2)),
        ((4, 4), 8, 4, 2, "charge-ordered", lambda x, y: ((x + y) % 2,) * 2),
        ((4, 4), 8, 8, 1, "staggered", lambda x, y: ((x + y) % 2, (x + y + 1) % 2)),
        (
            (16, 4),
            28,
            4,
            0,
            "striped",
            lambda x, y: [
                7 / 16 + s * (-1) ** (x + y) * np.sin(np.pi * x / 8)
                for s in (0.4, -0.4)
            ],
        ),
    ],
)
def test_an_order_is_as_low_as_pyscf_gets_when_told_it(shape, k, u, v, name, guess):
    hopping, x, y = torus(*shape)
    lattice = model(hopping, (k, k), u, v)
    told = pyscf_energy(dense(lattice), (k, k), *guess(x, y))
    (ours,) = (start for start in starts(lattice, (k, k)) if start.name == name)
    # On the triangular lattice zigzags lie below the straight rows that PySCF is told.
    assert ours.energy < told + 1e-5
    settled = pyscf_energy(dense(lattice), (k, k), *map(np.diag, densities(ours)))
    assert ours.energy == pytest.approx(settled, abs=1e-5)


def test_stripes_are_named_by_the_direction_of_their_walls():
    hopping, x, y = torus(8, 8)
    listed = {start.name: start for start in found(hopping, (28, 28), 8)}
    for name, waves in [
        ("striped", {(3, 4), (5, 4), (4, 3), (4, 5)}),
        ("diagonally striped", {(3, 3), (5, 5), (3, 5), (5, 3)}),
    ]:
        picture = np.zeros((8, 8))
        picture[x, y] = moments(listed[name])
        assert divmod(np.abs(np.fft.fft2(picture)).argmax(), 8) in waves


def test_the_unit_of_energy_changes_nothing():
    hopping = torus(4, 4)[0]
    plain, small = (found(x * hopping, (7, 7), x * 8) for x in (1, 2.0**-14))
    assert [x.name for x in small] == [x.name for x in plain]
    assert [x.energy * 2**14 for x in small] == pytest.approx([x.energy for x in plain])


@pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
def test_stretched_nitrogen_is_two_opposed_quartets():
    molecule = irl.Molecule("N 0 0 0; N 0 0 2.5", "6-31g").with_orbitals("local")
    best = starts(molecule.hamiltonian.system.integrals, (7, 7))[0]
    atom = scf.UHF(gto.M(atom="N", basis="6-31g", spin=3, verbose=0)).kernel()
    assert best.name == "centres opposed"
    assert best.energy == pytest.approx(2 * atom, abs=5e-3)


def test_random_guesses_find_what_no_wave_does():
    hopping = torus(4, 8)[0]
    lattice = model(hopping, (14, 14), 4)
    best, *others = starts(lattice, (14, 14))
    assert best.name == "irregular" and best.energy < others[0].energy - 0.05
    settled = pyscf_energy(dense(lattice), (14, 14), *map(np.diag, densities(best)))
    assert best.energy == pytest.approx(settled, abs=1e-4)


def test_spinless_fermions_order_only_where_it_pays():
    hopping, x, y = torus(6, 6)
    (metal,) = found(hopping, (13,), 0, 1)
    waves = np.linalg.eigh(hopping)[1][:, :13]
    assert metal.name == "restricted" and metal.fock.shape == (1, 36, 36)
    assert densities(metal)[0] == pytest.approx(waves @ waves.T, abs=1e-6)
    crystal = found(hopping, (18,), 0, 3)[0]
    wave = (np.diag(densities(crystal)[0]) - 0.5) * (-1) ** (x + y)
    assert crystal.name == "charge-ordered" and abs(wave.mean()) > 0.4


def test_a_hydrogen_sheet_is_staggered():
    _, x, y = torus(4, 4)
    sheet = hydrogens(3.0 * np.transpose([x, y, 0 * x]))
    best = starts(sheet, (8, 8))[0]
    told = pyscf_energy(sheet, (8, 8), (x + y) % 2, (x + y + 1) % 2)
    assert (best.name, best.energy) == ("staggered", pytest.approx(told, abs=1e-6))


@pytest.mark.parametrize("numbers", [(3, 3), (4, 2), (2, 4)])
def test_the_restricted_field_is_pyscfs(numbers):
    chain = hydrogens([(0, 0, 1.6 * z) for z in range(6)])
    ordered = sorted(numbers, reverse=True)
    told = pyscf_energy(chain, ordered, *(np.full(6, k / 6) for k in ordered), scf.ROHF)
    (only,) = starts(chain, numbers, count=1)
    assert (only.name, only.energy) == ("restricted", pytest.approx(told, abs=1e-6))


def cluster(n_centres, size=3):
    """A row of half-filled shells under Hund's rule, with a full ligand between two."""
    n_magnetic, rng = n_centres * size, np.random.default_rng(0)
    centre = np.append(np.arange(n_magnetic) // size, -1 - np.arange(n_centres - 1))
    n = len(centre)
    one_body = np.diag(np.where(centre < 0, -1.2, -1.5))
    for bridge in range(n_centres - 1):
        near = np.isin(centre, (bridge, bridge + 1))
        one_body[n_magnetic + bridge, near] = rng.uniform(0.03, 0.08, 2 * size)
        one_body[np.ix_(centre == bridge, centre == bridge + 1)] = 0.03 * np.eye(size)
    one_body += (one_body - np.diag(np.diag(one_body))).T
    two_body = np.zeros((n,) * 4)
    for p, q in np.argwhere(centre[:, None] == centre):
        two_body[p, q, q, p] = two_body[p, q, p, q] = 0.04
        two_body[p, p, q, q] = 0.3 if centre[p] < 0 else 0.6 if p == q else 0.52
    up = (centre < 0) | (centre % 2 == 0)
    return Integrals(one_body, two_body, 0.0), up, (centre < 0) | ~up


@pytest.mark.parametrize("n_centres", [2, 3, 4])
def test_high_spin_centres_are_opposed(n_centres):
    integrals, up, down = cluster(n_centres)
    numbers = up.sum(), down.sum()
    best = starts(shuffled(integrals), numbers)[0]
    assert best.name == "centres opposed"
    told = pyscf_energy(integrals, numbers, up, down)
    assert best.energy == pytest.approx(told, abs=1e-6)


def test_the_irons_of_a_ferredoxin_are_opposed(user_inputs):
    molecule = irl.Molecule.from_fcidump(user_inputs / "fe2s2.fcidump")
    system = molecule.hamiltonian.system
    up, down = np.ones((2, 20))
    up[2:7] = down[13:18] = 0
    told = pyscf_energy(system.integrals, (15, 15), up, down)
    for integrals in (system.integrals, shuffled(system.integrals)):
        best = starts(integrals, (15, 15))[0]
        assert best.name == "centres opposed"
        assert best.energy == pytest.approx(told, abs=1e-6)


def fock_space(integrals, n_spins):
    """The Hamiltonian as a matrix, and the annihilators ``[spin, orbital]``."""
    n, lower, sign = integrals.n_orbitals, np.eye(2, k=1), np.diag([1, -1])
    modes = range(n * n_spins)
    factors = [[sign] * p + [lower] + [np.eye(2)] * (modes[-1] - p) for p in modes]
    c = np.array([reduce(np.kron, x) for x in factors])
    c = c.reshape(n_spins, n, *c.shape[1:])
    hops = sum(x.swapaxes(1, 2)[:, None] @ x for x in c)
    g = integrals.two_body
    matrix = np.tensordot(integrals.one_body - np.einsum("pqqs->ps", g) / 2, hops)
    matrix = matrix + (hops @ np.tensordot(g, hops)).sum(axis=(0, 1)) / 2
    return matrix + integrals.constant * np.eye(len(matrix)), c


def expectation(matrix, c, orbitals):
    state = np.eye(len(matrix))[0]
    for ladders, part in zip(c, orbitals):
        for orbital in part.T:
            state = np.tensordot(orbital, ladders, 1).T @ state
    return np.vdot(state, matrix @ state).real


def small_problem(kind):
    rng = np.random.default_rng(3)
    h, twist, v = rng.normal(size=(3, 3, 3))
    if kind == "complex":
        hopping = h + h.T + 1j * (twist - twist.T)
        return LatticeModel(hopping, v + v.T + 6 * np.eye(3), 0.7, (2, 1))
    if kind == "total spin":
        return Integrals.spin_squared(3, 3)
    g = rng.normal(size=(3,) * 4)
    g = g + g.transpose(2, 3, 0, 1)
    return Integrals(h + h.T, g + g.transpose(1, 0, 3, 2), 0.7)


@pytest.mark.parametrize("numbers", [(2, 1), (1, 1), (3, 0), (2,)])
@pytest.mark.parametrize("kind", ["complex", "fourfold", "total spin"])
def test_energies_and_fields_are_those_of_dense_algebra(kind, numbers):
    problem = small_problem(kind)
    matrix, c = fock_space(
        dense(problem) if kind == "complex" else problem, len(numbers)
    )
    listed = starts(problem, numbers)
    for start in [*listed, *(x.weakened(0.4) for x in listed)]:
        assert start.energy == pytest.approx(expectation(matrix, c, start.orbitals))
        for fock, part, k in zip(start.fock, start.orbitals, numbers, strict=True):
            lowest = np.linalg.eigvalsh(fock)[:k]
            assert fock @ part == pytest.approx(part * lowest, abs=1e-10)
    # Koopmans: the Fock matrix gives the cost of one more fermion in any empty orbital.
    start = listed[0]
    fock = start.field.fock(densities(start))[-1]
    rng = np.random.default_rng(0)
    extra = (np.eye(3) - densities(start)[-1]) @ rng.normal(size=3)
    extra /= np.linalg.norm(extra)
    more = *start.orbitals[:-1], np.column_stack([start.orbitals[-1], extra])
    cost = expectation(matrix, c, more) - start.energy
    assert np.vdot(extra, fock @ extra) == pytest.approx(cost)


def test_a_weaker_field_is_that_share_of_the_staggered_one():
    hopping = torus(4, 4)[0]
    full = found(hopping, (8, 8), 8)[0]
    weak, wave = full.weakened(0.25), np.diag(moments(full))
    expected = hopping + 4 * np.eye(16) + np.array([-wave, wave])
    assert weak.fock == pytest.approx(expected, abs=1e-3)
    assert weak.name == "staggered" and weak.energy > full.energy
    assert np.all(moments(weak) / moments(full) > 0.3)
    assert np.all(np.abs(moments(weak)) < np.abs(moments(full)))
    assert full.weakened(1).energy == full.energy
    assert full.weakened(0.5).weakened(0.5).fock == pytest.approx(weak.fock)


@pytest.mark.parametrize("u", [0, 8, -4])
@pytest.mark.parametrize("numbers", [(7, 7), (8, 6), (1, 0), (16, 16), (16, 3)])
def test_open_and_full_shells_give_distinct_kinds_in_order(numbers, u):
    hopping = torus(4, 4)[0]
    listed, again = (found(hopping, numbers, u, count=3, seed=4) for _ in range(2))
    names, energies = [x.name for x in listed], [x.energy for x in listed]
    assert len(set(names)) == len(names) <= 3 and names[-1] == "restricted"
    assert energies == sorted(energies)
    assert all(np.array_equal(a.fock, b.fock) for a, b in zip(listed, again))
    alpha, beta = densities(listed[-1])
    assert alpha @ beta == pytest.approx(beta)
    if not u:
        free = sum(np.linalg.eigvalsh(hopping)[:k].sum() for k in numbers)
        assert energies == pytest.approx([free])


def test_bad_arguments_are_refused():
    lattice = model(torus(3, 3)[0], (2, 2), 4)
    for numbers in [(10, 1), (-1, 1), (1, 1, 1), (), 4, (1.5, 1)]:
        with pytest.raises(InputError, match="n_fermions"):
            starts(lattice, numbers)
    with pytest.raises(InputError, match="count"):
        starts(lattice, (2, 2), count=0)
    with pytest.raises(InputError, match="LatticeModel, got ndarray"):
        starts(lattice.hopping, (2, 2))
    with pytest.raises(InputError, match="share"):
        starts(lattice, (2, 2))[0].weakened(float("nan"))
