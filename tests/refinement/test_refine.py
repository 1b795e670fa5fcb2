"""``refine`` against dense algebra."""

import json

import jax
import netket as nk
import netket.experimental as nkx
import numpy as np
import pytest
from backflow_cases import hydrogens, shaken
from backflow_cases import state_of as backflow_state
from refine_cases import (
    EXCHANGE,
    KINDS,
    SPINS,
    Table,
    dense_energies,
    deviations,
    spoilt,
    state_of,
    variables_of,
)
from spinor_cases import lattice

import netket_irl as irl
from netket_irl.errors import InputError, IRLWarning, UnsupportedError
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.refinement import projection
from netket_irl.refinement.sampled import SampledRefinement


def refined(state, operator, target=0.08, **options):
    """The target ends it, so no clock decides."""
    options |= {"target_error": target, "show_progress": False}
    return irl.refine(state, operator, 3000, **options)


def after_rows(state, operator, seed, n_rows):
    reader = RowReader(rows_of(operator), amplitudes_of(state), seed, np.inf)
    work = SampledRefinement(state, operator, reader, 0.0)
    work.run(n_rows)
    return work.result()


def vector_of(state):
    logs = amplitudes_of(state).log_psi(np.asarray(state.hilbert.all_states()))
    return np.exp(logs - logs.real.max())


@pytest.mark.parametrize("kind", KINDS)
def test_a_full_sum_has_the_energies_of_dense_algebra(kind):
    operator, psi = spoilt(kind)
    energy, _, fixed, ground = dense_energies(operator.to_dense(), psi)
    state = nk.vqs.FullSumState(SPINS, Table(), variables=variables_of(SPINS, psi))
    found = irl.refine(state, operator, show_progress=False)
    means = [x.mean for x in (found.network, found.lanczos, found.fixed_node)]
    assert means == pytest.approx([energy, ground, fixed], abs=1e-8)
    assert found.is_exact == (kind == "positive") and found.has_exact_distance
    assert found.distance == pytest.approx([energy - ground] * 2, abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_give_those_energies_and_hold_the_distance(kind):
    operator, psi = spoilt(kind)
    exact, matrix = dense_energies(operator.to_dense(), psi), operator.to_dense()
    found = refined(state_of(EXCHANGE, psi), operator)
    assert abs(deviations(found, exact)).max() < 4 and found.fixed_node
    variance = np.linalg.norm(matrix @ psi) ** 2 - exact[0] ** 2
    assert found.network.variance == pytest.approx(variance, rel=0.3)
    assert found.is_exact == found.has_exact_distance == (kind == "positive")
    assert 0 < found.distance[0] < exact[0] - exact[3] < found.distance[1]
    assert ("the most is unknown" in str(found)) != found.is_exact
    again = irl.Refined.from_dict(json.loads(json.dumps(found.to_dict())))
    assert str(again) == str(found)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_energies_are_unbiased_and_their_bars_calibrated(kind):
    operator, psi = spoilt(kind)
    exact, state = dense_energies(operator.to_dense(), psi), state_of(EXCHANGE, psi)
    runs = [after_rows(state, operator, seed, 75_000) for seed in range(40)]
    found = np.array([deviations(x, exact) for x in runs])
    assert (abs(found.mean(axis=0)) < 0.55).all()
    assert (abs(np.log(found.std(axis=0))) < 0.4).all()
    assert sum(x.is_exact for x in runs) >= 36 * (kind == "positive")


@pytest.mark.slow
def test_a_slow_mode_does_not_hide_from_the_projections_bar():
    """A magnetised guide, where the two lowest levels nearly meet."""
    spins = nk.hilbert.Spin(0.5, 10)
    operator = nk.operator.Ising(spins, nk.graph.Chain(10), h=0.85, J=-1.0)
    levels, vectors = np.linalg.eigh(operator.to_dense())
    psi = abs(vectors[:, 0] + 0.25 * vectors[:, 1])
    state = state_of(nk.sampler.MetropolisLocal(spins, n_chains=32), psi)
    runs = [after_rows(state, operator, seed, 100_000).fixed_node for seed in range(24)]
    found = np.array([(x.mean - levels[0]) / x.error_of_mean for x in runs])
    assert np.mean(found**2) ** 0.5 < 1.4


def test_a_seed_fixes_the_result_and_the_state_is_left_alone():
    operator, psi = spoilt("signs")
    state = state_of(EXCHANGE, psi)
    samples, chains = state.samples, state.sampler_state
    first, again, other = (after_rows(state, operator, k, 0) for k in (0, 0, 1))
    assert first.to_dict() == again.to_dict() != other.to_dict()
    assert state.samples is samples and state.sampler_state is chains
    assert first.fixed_node is None and "Fixed node    none: it needs" in str(first)


def test_stray_phases_do_not_hide_a_positive_ground_state():
    operator, psi = spoilt("positive")
    psi = psi * np.exp(0.2j * np.random.default_rng(1).normal(size=len(psi)))
    ground = np.linalg.eigvalsh(operator.to_dense())[0]
    found = refined(state_of(EXCHANGE, psi), operator)
    assert found.is_exact
    assert abs(found.fixed_node.mean - ground) < 4 * found.fixed_node.error_of_mean


def test_walkers_that_cannot_move_claim_nothing():
    classical = nk.operator.spin.sigmaz(SPINS, 0) @ nk.operator.spin.sigmaz(SPINS, 1)
    found = refined(state_of(EXCHANGE, spoilt("positive")[1]), classical, 1.0)
    assert not found.is_exact and not found.has_exact_distance


@pytest.mark.slow
@pytest.mark.parametrize("has_zeros", [False, True])
def test_a_molecules_long_rows_do_not_bias_the_step(has_zeros):
    molecule = hydrogens(8)
    state, operator = backflow_state(molecule), molecule.hamiltonian
    state.parameters = shaken(state.parameters, 0.02)
    psi, matrix = vector_of(state), operator.to_sparse()
    if has_zeros:
        psi[abs(psi) < np.quantile(abs(psi), 0.8)] = 0
        state = state_of(state.sampler, psi)
    span = np.linalg.qr(np.c_[psi, matrix @ psi])[0]
    small = span.T.conj() @ (matrix @ span)
    exact = small[0, 0].real, np.linalg.eigvalsh(small)[0]
    runs = [after_rows(state, operator, seed, 30_000) for seed in range(6)]
    assert all(("too long" in str(x)) != has_zeros for x in runs)
    assert abs(np.mean([deviations(x, exact) for x in runs], axis=0)).max() < 1.5
    gains = [x.network.mean - x.lanczos.mean for x in runs]
    assert np.mean(gains) == pytest.approx(exact[0] - exact[1], rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["direct", "numpy", "tempering", "one chain"])
def test_bosons_and_other_samplers(kind):
    space, model = nk.hilbert.Fock(2, 5, n_particles=4), nk.models.RBM()
    operator = nk.operator.BoseHubbard(space, nk.graph.Chain(5), U=3.0)
    if kind == "direct":
        space = nk.hilbert.Spin(0.5, 6)
        operator = nk.operator.Ising(space, nk.graph.Chain(6), h=1.5)
        model = nk.models.ARNNDense(space, 1, 2, kernel_init=jax.nn.initializers.zeros)
    sampler = {
        "direct": lambda: nk.sampler.ARDirectSampler(space),
        "numpy": lambda: nk.sampler.MetropolisHamiltonianNumpy(space, operator),
        "tempering": lambda: nk.sampler.ParallelTemperingHamiltonian(
            space, operator, n_replicas=2
        ),
        "one chain": lambda: nk.sampler.MetropolisHamiltonian(
            space, operator, n_chains=1
        ),
    }[kind]()
    state = nk.vqs.MCState(sampler, model, n_samples=512, chunk_size=128, seed=0)
    before = np.array(getattr(state.sampler_state, "σ", 0))
    found = refined(state, operator, 0.1)
    exact = dense_energies(operator.to_dense(), vector_of(state))
    assert found.is_exact and abs(deviations(found, exact)).max() < 4
    np.testing.assert_array_equal(getattr(state.sampler_state, "σ", 0), before)


def test_ctrl_c_returns_what_is_known(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(projection.Population, "advance", interrupt)
    operator, psi = spoilt("signs")
    found = refined(state_of(EXCHANGE, psi), operator)
    assert found.lanczos.mean < found.network.mean and found.fixed_node is None
    assert "Fixed node    none: interrupted" in str(found)


def test_too_little_time_gives_no_figures(capsys):
    operator, psi = spoilt("signs")
    with pytest.warns(IRLWarning, match="too short for an honest error bar"):
        found = irl.refine(state_of(EXCHANGE, psi), operator, 1e-9)
    assert found.network is found.distance is None and not found.is_exact


def test_what_cannot_be_refined_is_refused():
    operator, psi = spoilt("signs")
    state = state_of(EXCHANGE, psi)
    for options in ({"max_time": 0}, {"target_error": np.nan}, {"seed": 0.5}):
        with pytest.raises(InputError, match=next(iter(options))):
            irl.refine(state, operator, **options)
    lowering = nk.operator.spin.sigmam(SPINS, 0) @ nk.operator.spin.sigmap(SPINS, 1)
    line = nkx.hilbert.Particle(N=1, geometry=nkx.geometry.Cell(d=1, L=1.0, pbc=True))
    free = nk.vqs.MCState(nk.sampler.MetropolisGaussian(line), nk.models.Gaussian())
    for given, words in [
        ((operator, state), "a state and then"),
        ((state, lowering), "Hermitian"),
        ((free, nk.operator.KineticEnergy(line, 1.0)), "continuous space"),
    ]:
        with pytest.raises(UnsupportedError, match=words):
            irl.refine(*given)


@pytest.mark.slow
@pytest.mark.parametrize("is_open", [True, False])
def test_solve_judges_an_accuracy_by_the_distance(is_open, tmp_path):
    """An open chain has no sign problem, but the network may have wrong signs."""
    graph = nk.graph.Chain(8, pbc=not is_open)
    operator = lattice(graph, (3, 3) if is_open else (4, 3))
    ground = nk.exact.lanczos_ed(operator)[0]
    wishes = {"model": "backflow", "steps": 6, "max_time": 3000, "graph": graph}
    with pytest.warns(IRLWarning, match="was not met: the network lies"):
        result = irl.solve(operator, accuracy=1e-4, **wishes)
    found, distance = result.refined, result.energy - ground
    assert result.accuracy_met is False and found.network.mean == result.energy
    noise = 4 * result.energy_error
    assert found.distance[0] - noise < distance < found.distance[1] + noise
    assert found.is_within(10.0) is (True if found.is_exact else None)
    result.save(tmp_path / "saved")
    reopened = irl.load(tmp_path / "saved")
    assert reopened.to_dict()["refined"] == found.to_dict()
    reopened.driver.run(1, show_progress=False)
    assert reopened.refined is reopened.accuracy_met is None
