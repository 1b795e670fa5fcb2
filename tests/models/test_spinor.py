"""The spinor backflow's twin against its module, and both against NetKet."""

from functools import cache

import jax
import netket as nk
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from lattice_cases import annihilators, lattice_of, listed_states
from spinor_cases import lattice, shaken

import netket_irl as irl
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.mean_fields import starts
from netket_irl.mean_fields.pairing import paired
from netket_irl.models import SpinorBackflow
from netket_irl.models.spinor import kernel
from netket_irl.models.spinor.sites import SiteCouplings

RING, SQUARE = nk.graph.Chain(6), nk.graph.Square(6)
OPEN = nk.graph.Grid([3, 2], pbc=False)
DEEP_PAIRS = {"pairing": True, "n_layers": 2}


def built(graph, numbers, phase=0.0, **options):
    operator, rng = lattice(graph, numbers, phase=phase), np.random.default_rng(1)
    orbitals = rng.normal(size=(operator.hilbert.size, sum(numbers)))
    return operator, SpinorBackflow.for_problem(
        operator, graph, orbitals=orbitals, **options
    )


@cache
def case(name):
    if name == "open":
        operator, model = built(OPEN, (3, 2), n_hidden=3)
        return operator, model.projected([range(6), range(5, -1, -1)], [1, -0.5])
    if name == "holes":
        operator, model = built(OPEN, (5, 4), n_hidden=3)
        return operator, model.projected([range(6), range(5, -1, -1)], [1, -0.5])
    if name == "flux":
        operator, model = built(RING, (3,), 0.3, n_hidden=2, free_orbitals=False)
        return operator, model.projected([range(6), np.roll(range(6), 1)], [1, 1j])
    if name == "paired":
        graph = nk.graph.Grid([8, 6])
        operator = lattice(graph, (20, 20))
        return operator, SpinorBackflow.for_problem(operator, graph, **DEEP_PAIRS)
    if name == "paired holes":
        operator = lattice(OPEN, (5, 4), -4.0)
        model = SpinorBackflow.for_problem(operator, OPEN, n_hidden=3, **DEEP_PAIRS)
        return operator, model.projected([range(6), range(5, -1, -1)], [1, -0.5])
    if name == "paired flux":
        operator = lattice(RING, (2, 3), -4.0, 0.3)
        return operator, SpinorBackflow.for_problem(operator, n_hidden=3, **DEEP_PAIRS)
    return built(nk.graph.Grid([11, 6]), (18, 17), n_hidden=34)


def configurations(space, count):
    rng, n = np.random.default_rng(0), space.n_orbitals
    numbers = space.n_fermions_per_spin if space.spin else (space.n_fermions,)
    rows = [np.tile(np.arange(n) < k, (count, 1)) for k in numbers]
    return np.hstack([rng.permuted(x, axis=1) for x in rows]).astype(np.int8)


NAMES = ["holes", "large", "paired"]
SLOW = "open", "flux", "paired holes", "paired flux"
NAMES += [pytest.param(name, marks=pytest.mark.slow) for name in SLOW]


@pytest.mark.parametrize("name", NAMES)
def test_the_twin_has_the_modules_amplitudes_afresh_and_by_updates(name):
    operator, model = case(name)
    parameters = shaken(model, 0.03)
    links = lattice_of(operator).row_source.rows(configurations(model.hilbert, 2))
    x, twin = links.configurations[:], model.on_host(parameters)
    expected = model.apply({"params": parameters}, x)
    for bases in (None, links.bases, np.arange(len(x))):
        ratios = np.exp(twin.log_psi(x, bases) - expected)
        assert np.median(abs(ratios - 1)) < 1e-4 and abs(ratios - 1).max() < 0.03


@pytest.mark.parametrize("name", NAMES)
def test_the_twin_has_the_modules_gradients(name):
    _, model = case(name)
    parameters, x = shaken(model, 0.03), configurations(model.hilbert, 3)
    rng = np.random.default_rng(2)
    found = model.on_host(parameters).gradients(x)
    found, start = found[0] + 1j * found[1:].sum(axis=0), 0
    slope = jax.jit(
        lambda v: jax.jvp(lambda p: model.apply({"params": p}, x), (parameters,), (v,))[
            1
        ]
    )
    for leaf, shape in sorted(model.form.shapes.items()):
        change = {k: 0 * v for k, v in parameters.items()}
        change[leaf] = rng.normal(size=shape)
        ours = found[:, start : start + change[leaf].size] @ change[leaf].ravel()
        expected = slope(change)
        np.testing.assert_allclose(ours, expected, atol=2e-3 * abs(expected).max())
        start += change[leaf].size
    assert start == model.n_parameters


@pytest.mark.parametrize("name", NAMES)
def test_a_chains_updates_keep_to_the_amplitudes(name):
    operator, model = case(name)
    variables, sampler = (
        {"params": shaken(model, 0.03)},
        irl.sampler.MetropolisSwap(operator, n_chains=4),
    )
    (x, logs), state = sampler.sample(
        model, variables, chain_length=5, return_log_probabilities=True
    )
    x = np.asarray(x).reshape(20, -1)
    afresh = model.on_host(variables["params"]).log_psi(x, np.arange(20))
    np.testing.assert_allclose(np.ravel(logs), 2 * afresh.real, atol=5e-3)
    assert 0.02 < state.acceptance < 0.6


def test_updates_from_a_nearly_singular_matrix_with_fair_pivots_are_right():
    operator, model = built(nk.graph.Chain(28), (14,), n_hidden=2, free_orbitals=True)
    links = lattice_of(operator).row_source.rows(np.tile(np.int8([1, 0]), (1, 14)))
    parameters = {name: np.zeros(shape) for name, shape in model.form.shapes.items()}
    rng = np.random.default_rng(0)
    for _ in range(20):
        orbitals, null = rng.normal(size=(28, 14)), rng.normal(size=14)
        # The last pivot is the least singular value over the null vector's last entry.
        null[-1] = 3e-4
        orbitals[::2] -= np.outer(orbitals[::2] @ null, null) / (null @ null)
        parameters["orbitals"] = orbitals - np.asarray(model.form.start)
        parameters["orbitals"] /= model.form.orbital_scale
        rows = [orbitals[x > 0] for x in links.configurations[:]]
        expected = np.linalg.det(rows)
        found = np.exp(links.evaluated(model.on_host(parameters)))
        np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


def test_a_link_that_rounding_led_to_a_zero_is_taken_back(monkeypatch):
    operator, model = built(OPEN, (2, 2), n_hidden=3)
    model = model.projected([range(6), range(5, -1, -1)], [1, -1])
    twin, x = model.on_host(shaken(model)), configurations(model.hilbert, 2)
    symmetric, walk = np.tile([1, 0, 0, 0, 0, 1], 2), kernel.walk

    def misled(tables, work, x, swaps, bars, visited, logs, taken):
        walk(tables, work, x, swaps, bars, visited, logs, taken)
        visited[0, 1] = visited[1, 0] = symmetric

    monkeypatch.setattr(kernel, "walk", misled)
    swaps = np.tile(np.int16([0, 1, 0, 0]), (2, 2, 1, 1))
    visited, logs, _ = twin.walk(x, swaps, np.full((2, 2, 1), -np.inf))
    assert (visited[0, 1] == visited[0, 0]).all() and (visited[1, 0] == x[1]).all()
    assert logs.min() > twin.log_psi(symmetric[None]).real + 5


@pytest.mark.parametrize("is_compiled", [True, False])
def test_samples_follow_the_squared_amplitudes(is_compiled):
    operator, model = case("open")
    variables, states = {"params": shaken(model)}, model.hilbert.all_states()
    chances = np.exp(2 * model.on_host(variables["params"]).log_psi(states).real)
    if not is_compiled:
        model, variables = (
            nk.models.LogStateVector(model.hilbert, float),
            {"params": {"logstate": np.log(chances) / 2}},
        )
    sampler = irl.sampler.MetropolisSwap(operator, sweep_size=60)
    x = sampler.sample(model, variables, chain_length=110)[0][:, 10:]
    counts = np.bincount(np.ravel(operator.hilbert.states_to_numbers(x)), None, 300)
    expected = counts.sum() * chances / chances.sum()
    common = expected > 5
    assert 0.6 < np.mean((counts - expected)[common] ** 2 / expected[common]) < 1.8


@pytest.mark.parametrize("kind", [float, pytest.param(complex, marks=pytest.mark.slow)])
def test_a_determinant_of_holes_is_that_of_the_given_orbitals(kind):
    operator, rng = lattice(RING, (5, 4)), np.random.default_rng(0)
    orbitals = rng.normal(size=(12, 18)).view(kind)[:, :9]
    model = SpinorBackflow.for_problem(operator, orbitals=orbitals, n_hidden=2)
    zeros = {name: np.zeros(shape) for name, shape in model.form.shapes.items()}
    states = np.asarray(operator.hilbert.all_states())
    expected = np.array([np.linalg.det(orbitals[x > 0]) for x in states])
    found = np.exp(model.on_host(zeros).log_psi(states))
    overlap = abs(np.vdot(found, expected)) / np.linalg.norm(found)
    assert model.form.start.shape == (12, 3)
    assert overlap == pytest.approx(np.linalg.norm(expected))


@pytest.mark.parametrize(
    ("numbers", "phase"),
    [((2, 2), 0), ((3, 2), 0), ((2, 3), 0), ((4, 3), 0), ((4, 4), 0)]
    + [pytest.param(x, 0.3, marks=pytest.mark.slow) for x in [(2, 1), (4, 4)]],
)
def test_a_paired_start_is_its_fields_bcs_state_with_these_numbers(numbers, phase):
    operator = lattice(RING, numbers, -4.0, phase)
    found = starts(lattice_of(operator), numbers)
    start = next(paired(found, 1.0, np.arange(6)[None]))
    model = SpinorBackflow.for_problem(operator, pairing=start, n_hidden=1)
    zeros = {name: np.zeros(shape) for name, shape in model.form.shapes.items()}
    x = listed_states(operator.hilbert)
    ours = np.exp(model.on_host(zeros).log_psi(x))

    c, counts = annihilators(12), np.indices((2,) * 12).reshape(2, 6, -1).sum(axis=1)
    pairs = sum(start.gap[p, p] * c[p].T @ c[6 + p].T for p in range(6))
    field = pairs + pairs.conj().T
    for spin, p, q in np.argwhere(abs(start.fock) > 1e-12):
        field = field + start.fock[spin, p, q] * c[6 * spin + p].T @ c[6 * spin + q]
    kept = np.flatnonzero(counts[0] - counts[1] == numbers[0] - numbers[1])
    field, count = field[kept][:, kept].tocsr(), counts[0][kept]

    def lowest(level):
        matrix = field - scipy.sparse.diags_array(2.0 * level * count)
        guess = np.random.default_rng(0).normal(size=len(kept))
        return scipy.sparse.linalg.eigsh(matrix, 2, which="SA", v0=guess)

    def excess(level):
        levels, vectors = lowest(level)
        return abs(vectors[:, levels.argmin()]) ** 2 @ count - numbers[0]

    # An unpaired fermion may have either of two momenta.
    levels, vectors = lowest(scipy.optimize.brentq(excess, -8, 8, xtol=1e-4))
    rows = np.searchsorted(kept, x @ 2 ** np.arange(12)[::-1])
    level = np.linalg.qr(vectors[rows][:, levels < levels.min() + 1e-8])[0]
    overlap = np.linalg.norm(ours.conj() @ level) / np.linalg.norm(ours)
    assert start.name == "on-site pairing" and overlap == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("numbers", "irrep"), [((2, 2), 4), ((3, 2), 4), ((3,), 4)])
def test_a_projection_is_netkets(numbers, irrep):
    # The last irrep has two dimensions, and so characters of 0.
    graph, space = nk.graph.Chain(4), lattice(nk.graph.Chain(4), numbers).hilbert
    model, group = built(graph, numbers, n_hidden=2)[1], graph.space_group()
    parameters, states = shaken(model), space.all_states()
    plain = np.exp(model.on_host(parameters).log_psi(states))
    projector = nk.symmetry.canonical_representation(space, group).projector(irrep)
    expected = projector.to_dense() @ plain
    projected = model.projected(group, group.character_table()[irrep])
    found = np.exp(projected.on_host(parameters).log_psi(states))
    found *= np.linalg.norm(expected) / np.linalg.norm(found)
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.slow
def test_a_projection_on_a_momentum_is_netkets():
    operator, model = built(RING, (2,), 0.3, n_hidden=2)
    group, parameters = RING.translation_group(), shaken(model)
    space, characters = operator.hilbert, group.character_table()
    irrep = np.argmax(abs(characters.imag).sum(axis=1))
    plain, found = (
        np.exp(x.on_host(parameters).log_psi(space.all_states()))
        for x in (model, model.projected(group, characters[irrep]))
    )
    projector = nk.symmetry.canonical_representation(space, group).projector(irrep)
    np.testing.assert_allclose(found / 6, projector.to_dense() @ plain, atol=1e-4)


@pytest.mark.parametrize("graph", [SQUARE, None])
def test_a_torus_has_whole_shells_in_one_order_with_or_without_its_graph(graph):
    sites = SiteCouplings.of(lattice(SQUARE, (18, 18)), graph)
    steps = (
        SQUARE.positions[sites.neighbours()] - SQUARE.positions[:, None] + 3
    ) % 6 - 3
    assert (steps == steps[0]).all() and len(sites.translations) == 36
    assert (steps[0] ** 2).sum(axis=1).tolist() == [0] + [1] * 4 + [2] * 4 + [4] * 4
    assert sites.pair_classes.max() + 1 == 10 and len(sites.symmetries) == 288


def test_a_cylinders_columns_share_their_order_and_have_weights_of_their_own():
    graph = nk.graph.Grid([5, 6], pbc=[False, True])
    sites = SiteCouplings.of(lattice(graph, (15, 15)), graph)
    near = sites.neighbours()
    steps = graph.positions[near] - graph.positions[:, None]
    steps[..., 1] %= 6
    assert ((steps == steps[12]).all(axis=2) == (near >= 0)).all()
    assert (near[0] < 0).sum() == 4
    np.testing.assert_array_equal(sites.site_classes, graph.positions[:, 0])


def test_tied_weights_mean_the_same_in_any_gauge():
    rng, energies = np.random.default_rng(0), []
    plain = lattice_of(lattice(RING, (2, 1)))
    orbitals, x = (
        rng.normal(size=(12, 3)),
        configurations(lattice(RING, (2, 1)).hilbert, 9),
    )
    for signs in (np.ones(6), np.array([1, -1, -1, 1, -1, 1])):
        hopping = plain.hopping * np.outer(signs, signs)
        gauged = type(plain)(hopping, plain.repulsion, 0.0, (2, 1), RING)
        turned = orbitals * np.tile(signs, 2)[:, None]
        model = SpinorBackflow.for_problem(gauged, orbitals=turned, free_orbitals=False)
        energies.append(model.on_host(shaken(model)).log_psi(x).real)
    np.testing.assert_allclose(*energies, atol=1e-3)


def test_bad_arguments_are_refused():
    operator, model = case("open")
    with pytest.raises(InputError, match="independent columns"):
        SpinorBackflow.for_problem(operator, orbitals=np.ones((12, 5)))
    with pytest.raises(InputError, match="n_layers"):
        SpinorBackflow.for_problem(operator, n_layers=3)
    with pytest.raises(InputError, match="True or False"):
        SpinorBackflow.for_problem(operator, pairing="d")
    with pytest.raises(UnsupportedError, match="both spins"):
        SpinorBackflow.for_problem(lattice(RING, (3,)), pairing=True)
    with pytest.raises(InputError, match="permutations of the 6 sites"):
        model.projected([[0, 0, 1, 2, 3, 4]], [1])
    with pytest.raises(UnsupportedError, match="complex model"):
        model.projected([range(6)], [1j])
    with pytest.raises(InputError, match="5 fermions in 12 modes"):
        model.on_host(shaken(model)).log_psi(np.ones((1, 12)))
