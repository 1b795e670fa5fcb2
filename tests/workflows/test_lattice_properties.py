"""A lattice's averaged, paired and projected properties, against dense algebra."""

from functools import cache

import lattice_errors
import netket as nk
import numpy as np
import pytest
from lattice_cases import annihilators, fock_matrix, fock_vector, listed_states
from spinor_cases import lattice, shaken

import netket_irl as irl
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian.from_netket import as_system
from netket_irl.properties.symmetry import ONE_BODY, TWO_BODY, LatticeSymmetry

RING, LADDER = nk.graph.Chain(6), nk.graph.Grid([3, 2], pbc=[True, False])


def level_of(operator):
    """The lowest energy, and all of its states on all occupations."""
    x = listed_states(operator.hilbert)
    places = x @ 2 ** np.arange(x.shape[1])[::-1]
    matrix = fock_matrix(operator).tocsr()[places][:, places].toarray()
    levels, vectors = np.linalg.eigh(matrix)
    states = np.zeros((np.sum(levels < levels[0] + 1e-8), 2 ** x.shape[1]), complex)
    states[:, places] = vectors.T[: len(states)]
    return levels[0], states


def gram(operators, states):
    """``<A+_p A_q>``, averaged over the states."""
    images = np.array([(x @ states.T).ravel() for x in operators])
    return images.conj() @ images.T / len(states)


def pairs_of(form, states):
    c, n = annihilators(2 * len(form)), len(form)
    singlets = [
        sum(f * (c[n + p] @ c[r] - c[p] @ c[n + r]) / 2 for r, f in enumerate(row))
        for p, row in enumerate(form)
    ]
    return gram(singlets, states)


def with_twist(operator, twist):
    """On the ring's last bond alone."""
    terms = dict(operator.operators)
    for a, b in (5, 0), (11, 6):
        terms[(a, 1), (b, 0)] *= twist
        terms[(b, 1), (a, 0)] *= np.conj(twist)
    return nk.operator.FermionOperator2nd(operator.hilbert, *zip(*terms.items()))


@pytest.mark.parametrize("twist", [1.0, -1.0])
def test_a_degenerate_level_shows_its_mean_and_raw_one_of_its_states(twist):
    operator = with_twist(lattice(RING, (3, 2)), twist)
    result, states = irl.solve(operator, graph=RING), level_of(operator)[1]
    c = annihilators(12)
    assert result.degeneracy == len(states) == 2
    one_body = gram(c[:6], states) + gram(c[6:], states)
    np.testing.assert_allclose(result.rdm1(), one_body.real, atol=1e-6)
    doubles = gram([c[p] @ c[6 + q] for p, q in np.ndindex(6, 6)], states)
    expected = doubles.real.reshape((6,) * 4).swapaxes(1, 2)
    np.testing.assert_allclose(result.rdm2(by_spin=True)[1], expected, atol=1e-6)
    form = np.roll(np.eye(6), 1, 0) * np.r_[np.ones(5), twist]
    expected = pairs_of(form + form.T, states).real
    np.testing.assert_allclose(result.pair_correlations("s"), expected, atol=1e-6)
    assert np.ptp(result.orbital_entropies()) < 1e-9
    assert result.spin_correlations_error().max() < 1e-6
    own = fock_vector(result.state)[None]
    one_body = gram(c[:6], own) + gram(c[6:], own)
    np.testing.assert_allclose(result.rdm1(raw=True), one_body.real, atol=1e-6)
    assert result.spin_correlations_error(raw=True).max() > 0.01


@pytest.mark.parametrize(("twist", "field"), [(np.exp(0.7j), 0.0), (1.0, 0.3)])
def test_the_mean_keeps_a_single_ground_state_and_evens_out_noise(twist, field):
    """A mirror keeps a flux with time reversed, and a field only about its site."""
    operator = with_twist(lattice(RING, (3, 3)), twist)
    operator += nk.operator.FermionOperator2nd(operator.hilbert, ["0^ 0"], [field])
    states, c = level_of(operator)[1], annihilators(12)
    symmetry, exact = LatticeSymmetry(as_system(operator)), gram(c[:6], states)
    np.testing.assert_allclose(symmetry.averaged(exact, ONE_BODY), exact, atol=1e-9)
    doubles = gram([c[p] @ c[6 + q] for p, q in np.ndindex(6, 6)], states)
    doubles = doubles.reshape((6,) * 4).swapaxes(1, 2)
    np.testing.assert_allclose(symmetry.averaged(doubles, TWO_BODY), doubles, atol=1e-9)
    pairs = pairs_of(np.eye(6), states)
    np.testing.assert_allclose(
        symmetry.averaged_pairs(pairs, np.eye(6)), pairs, atol=1e-9
    )
    found = np.diag(symmetry.averaged(np.diag(np.arange(6.0)), ONE_BODY))
    np.testing.assert_allclose(found, [0, 3, 3, 3, 3, 3] if field else [2.5] * 6)
    assert symmetry.flips_spins == (not field)


@pytest.mark.parametrize("numbers", [(3, 2), (3, 3)])
def test_a_small_backflow_counts_its_level_only_if_it_lies_there(numbers):
    operator = lattice(RING, numbers)
    result = irl.solve(operator, graph=RING, model="backflow", steps=5)
    assert result.degeneracy == len(level_of(operator)[1])
    result.state.parameters = shaken(result.state.model, 3.0)
    assert result.degeneracy is None


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"accuracy": 1e-3}, {"n_parameters": 3000}])
def test_a_listed_lattices_errors_hold_and_are_not_wide(options):
    name = "open 5×2, 5+5, U=4"
    given = options | {"graph": lattice_errors.CASES[name][0], "model": "arnn"}
    result = irl.solve(lattice_errors.operator_of(name), **given)
    true, stated = np.transpose(
        lattice_errors.judged(name, result, lattice_errors.exact(name))["errors"]
    )
    assert np.mean(true <= 2 * stated) > 0.95 and (true < 4 * stated).all()
    assert np.median(stated) < 12 * np.median(true)


@cache
def attractive():
    operator = lattice(LADDER, (2, 2), -6.0)
    return operator, irl.solve(operator, graph=LADDER, model="backflow", steps=2)


def test_pair_correlations_are_the_states_with_any_form():
    operator, sampled = attractive()
    exact = irl.solve(operator, graph=LADDER)
    steps = LADDER.positions[:, None] - LADDER.positions
    wave = np.where(steps[..., 0], 1.0, -1.0)
    wave *= LADDER.distances() == 1
    other = np.random.default_rng(0).normal(size=(6, 12)).view(complex)
    for form, matrix in ("on-site", np.eye(6)), ("d", wave), (other, other):
        for result in (exact, sampled):
            expected = pairs_of(matrix, fock_vector(result.state)[None])
            errors = result.pair_correlations_error(form, raw=True)
            found = result.pair_correlations(form, raw=True)
            assert (abs(found - expected) < 5 * errors + 1e-6).all()
            assert errors.max() < 0.1 * abs(expected).max()
        expected = pairs_of(matrix, level_of(operator)[1])
        np.testing.assert_allclose(exact.pair_correlations(form), expected, atol=1e-5)
        momenta, values, _ = exact.structure_factor("pair", form=form)
        summed = [(np.exp(1j * steps @ k) * expected).sum().real / 6 for k in momenta]
        np.testing.assert_allclose(values, summed, atol=1e-4)
    assert len(sampled.plot_correlations(form="d").axes) == 15
    for form in ("p", np.eye(5), np.zeros((6, 6))):
        with pytest.raises(InputError, match="form must be"):
            exact.pair_correlations(form)
    with pytest.raises(InputError, match="Only pairs"):
        exact.structure_factor("spin", form="d")
    with pytest.raises(UnsupportedError, match="two dimensions"):
        irl.solve(lattice(RING, (1, 1)), graph=RING).pair_correlations("d")


def test_an_attraction_is_paired_and_reopens(tmp_path):
    operator, result = attractive()
    result.save(tmp_path / "saved")
    again = irl.load(tmp_path / "saved")
    assert again.state.model.form == result.state.model.form
    assert result.state.model.form.n_paired == 4
    assert again.energy == result.energy < level_of(operator)[0] + 0.02


def test_the_honeycombs_default_momenta_hold_its_neel_peak():
    graph = nk.graph.Honeycomb([2, 2])
    result = irl.solve(lattice(graph, (4, 4), 8.0), graph=graph)
    signs = (-1) ** graph.basis_coords[:, -1]
    momenta, values, _ = result.structure_factor("spin")
    # At the next zone's centre the sublattices differ by a third of a turn.
    peak = 0.75 * signs @ result.spin_correlations() @ signs / 8
    assert len(momenta) == 36 and values.max() == pytest.approx(peak, abs=1e-6)
    assert values[:4].max() < 0.8 * peak


@pytest.mark.slow
def test_a_poor_networks_properties_are_projected_and_their_errors_hold():
    operator, c = lattice(RING, (3, 3)), annihilators(12)
    molecule = irl.solve(operator, graph=RING).molecule
    orbitals = np.kron(np.eye(2), np.linalg.eigh(molecule.one_body)[1][:, :3])
    model = irl.models.SpinorBackflow.for_problem(molecule, orbitals=orbitals)
    variables = {"params": shaken(model, 0.0)}
    variables["params"]["jastrow"][2, 0] = -1.0
    sampler = irl.sampler.MetropolisSwap(molecule)
    state = nk.vqs.MCState(sampler, model, variables=variables, sampler_seed=0)
    driver = irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
    driver.continue_from(1000)
    result, states = irl.Result(driver), level_of(operator)[1]
    numbers = [c[p].T @ c[p] + c[6 + p].T @ c[6 + p] for p in range(6)]
    for name, exact in {
        "rdm1": gram(c[:6], states) + gram(c[6:], states),
        "charge_correlations": gram(numbers, states) - 1,
        "pair_correlations": pairs_of(np.eye(6), states),
    }.items():
        own, best = (abs(getattr(result, name)(raw=x) - exact) for x in (True, False))
        errors = getattr(result, f"{name}_error")()
        assert best.max() < 0.5 * own.max() and (best < 2.5 * errors + 1e-9).all()
        assert own.max() > 4 * getattr(result, f"{name}_error")(raw=True).max()


@pytest.mark.parametrize(
    "terms", [{"0^ 0": 0.4, "6^ 6": -0.4}, {"0^ 1": 0.5, "1^ 0": 0.5, "8^ 8": 0.3}]
)
def test_terms_that_depend_on_the_spin_are_solved_and_saved(terms, tmp_path):
    plain, path = lattice(RING, (2, 2)), tmp_path / "saved"
    operator = plain + nk.operator.FermionOperator2nd(
        plain.hilbert, *zip(*terms.items())
    )
    irl.solve(operator, graph=RING, steps=30, checkpoint=path)
    result, (energy, states), c = irl.load(path), level_of(operator), annihilators(12)
    assert result.energy == pytest.approx(energy, abs=1e-4)
    expected = [gram(x, states) for x in (c[:6], c[6:])]
    errors = result.rdm1_error(by_spin=True)
    assert (abs(result.rdm1(by_spin=True) - expected) < 5 * errors + 1e-3).all()
    assert abs(expected[0] - expected[1]).max() > 10 * errors.max()
    with pytest.raises(irl.errors.CheckpointError, match="another Hamiltonian"):
        irl.solve(plain, graph=RING, resume=path)
    with pytest.raises(UnsupportedError, match="depend on the spin"):
        irl.solve(operator, total_spin=0)
