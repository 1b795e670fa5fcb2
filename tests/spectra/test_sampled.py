"""Sampled spectra against dense algebra, and what a call promises."""

from functools import cache

import jax
import netket as nk
import numpy as np
import pytest
from exact_spectra import dense_lines, fermion_model, named_probes
from spectral_errors import judged

import netket_irl as irl
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.montecarlo import clock
from netket_irl.montecarlo.rows import rows_of
from netket_irl.spectra import dressed, sampled

OPTIONS = {"max_time": 1e4, "n_samples": 6000, "show_progress": False}
RING, FREE = nk.graph.Chain(8), nk.hilbert.Spin(0.5, 8)
SPINS = nk.hilbert.Spin(0.5, 8, total_sz=0)
pytestmark = pytest.mark.filterwarnings(r"ignore:\s*WARNING:UserWarning")


def tabulated(operator, factor=lambda x: 1):
    """The ground state times a factor, with exact samples."""
    space = operator.hilbert
    psi = np.linalg.eigh(operator.to_dense())[1][:, 0]
    psi = psi * factor(np.asarray(space.all_states())) * np.sign(psi[0].real)
    logs = np.log(psi + 0j)
    model = nk.models.LogStateVector(space, param_dtype=complex)
    variables = {"params": {"logstate": jax.numpy.asarray(logs)}}
    return nk.vqs.MCState(nk.sampler.ExactSampler(space), model, variables=variables)


@cache
def weakly_ordered():
    """Too little order: the structure factor is a fifth low at pi."""
    operator = nk.operator.Heisenberg(SPINS, RING)
    state = tabulated(
        operator, lambda x: np.exp(-0.006 * (x @ (-1) ** np.arange(8)) ** 2)
    )
    return {"state": state, "operator": operator, "graph": RING}


def require_honest(found, exact, most):
    (pole, error, weight, doubt, is_line, *true), misses = judged(found, exact)
    assert is_line and abs(pole - true[0]) <= 3 * error + 1e-6 <= 3 * most
    assert abs(weight - true[1]) <= 3 * doubt <= 0.4 * weight
    assert (abs(misses) <= 3).mean() >= 0.85


def test_walkers_correct_a_states_order():
    found = irl.spectrum(
        probe="spin", **weakly_ordered(), **OPTIONS | {"n_samples": 30_000}
    )
    probes = named_probes("spin", FREE, RING, found.labels)
    exact = dense_lines(nk.operator.Heisenberg(FREE, RING), probes, SPINS)
    require_honest(found, exact, 0.1)
    psi = weakly_ordered()["state"].to_array()
    own = abs(psi) ** 2 @ (SPINS.all_states() @ (-1) ** np.arange(8)) ** 2 / 32
    assert own < 0.85 * exact[4][1].sum() and "corrected" in found.notes[0]
    assert (
        abs(found.weights[4].sum() - exact[4][1].sum()) < (exact[4][1].sum() - own) / 3
    )
    assert not len(found.poles[0])


def _pinned(space):
    return nk.operator.Heisenberg(space, RING) + 1.5 * nk.operator.spin.sigmaz(space, 0)


def test_a_pinning_field_couples_the_momenta():
    given = OPTIONS | {"operator": _pinned(SPINS), "graph": RING, "n_samples": 30_000}
    found = irl.spectrum(tabulated(_pinned(SPINS)), "spin", **given)
    probes = named_probes("spin", FREE, RING, found.labels)
    require_honest(found, dense_lines(_pinned(FREE), probes, SPINS), 0.1)


@pytest.mark.parametrize("numbers", [(2, 2), (3, 1)])
@pytest.mark.parametrize("seam", [0, 2, 0.01])
def test_a_twisted_seam_breaks_the_translations(numbers, seam):
    ring = nk.graph.Chain(5)
    space = nk.hilbert.SpinOrbitalFermions(5, s=1 / 2, n_fermions_per_spin=numbers)
    bond = nk.operator.FermionOperator2ndNumba(space, ["0^ 4", "4^ 0"], [seam] * 2)
    operator = fermion_model(space, ring, 4.0, -np.exp(0.2j)) + bond
    given = rows_of(operator), ring, space, np.asarray(space.all_states())[::7]
    assert sampled._keeps_momentum(*given) == (not seam)


def test_a_poor_state_gives_no_line():
    given = weakly_ordered()
    state = tabulated(
        given["operator"], lambda x: np.exp(0.9 * x[:, 0] + 0.5 * x[:, 3])
    )
    found = irl.spectrum(probe="spin", **given | {"state": state}, **OPTIONS)
    assert not found.lines() and "train it more" in found.notes[0]


@pytest.mark.parametrize("name", ["removal", "addition", "charge"])
def test_complex_fermions_keep_their_signs_and_momenta(name):
    ring, hop = nk.graph.Chain(5), -np.exp(0.2j)
    space = nk.hilbert.SpinOrbitalFermions(5, s=1 / 2, n_fermions_per_spin=(3, 1))
    free = nk.hilbert.SpinOrbitalFermions(5, s=1 / 2)
    given = {"operator": fermion_model(space, ring, 4.0, hop), "graph": ring}
    found = irl.spectrum(complex_state(space), name, **given, **OPTIONS)
    probes = named_probes(name, free, ring, found.labels)
    exact = dense_lines(fermion_model(free, ring, 4.0, hop), probes, space)
    assert "only sized" in found.notes[0]
    for own, (poles, weights) in zip(found.peaks, exact):
        assert own.weights.sum() == pytest.approx(weights.sum(), rel=0.1, abs=1e-6)
        if len(poles) and weights.max() > 0.1:
            heaviest = own.only(abs(own.poles - poles[weights.argmax()]).argmin())
            assert heaviest.poles == pytest.approx(poles[weights.argmax()], abs=0.03)
            assert abs(heaviest.weights - weights.max()) < 3 * heaviest.weights_error


@cache
def complex_state(space):
    return tabulated(fermion_model(space, nk.graph.Chain(5), 4.0, -np.exp(0.2j)))


@pytest.mark.slow
def test_operators_need_no_graph_and_may_leave_the_space():
    def probes(space):
        x = [nk.operator.spin.sigmax(space, r) for r in range(8)]
        return [sum(x), x[2] + x[3], sum((-1) ** r * x[r] for r in range(8))]

    given = weakly_ordered() | {"graph": None}
    found = irl.spectrum(
        probe=probes(SPINS), **given, **OPTIONS | {"n_samples": 20_000}
    )
    matrices = [x.to_sparse() for x in probes(FREE)]
    exact = dense_lines(nk.operator.Heisenberg(FREE, RING), matrices, SPINS)
    # The last is the total spin, whose weight in the network is all error.
    assert not len(exact[2][0]) and not found.resolved[2].any()
    require_honest(found, exact, 0.2)


@pytest.mark.slow
def test_a_seed_fixes_the_result_and_the_state_stays():
    state = nk.vqs.MCState(
        nk.sampler.MetropolisExchange(SPINS, graph=RING, n_chains=64),
        nk.models.RBM(),
        seed=0,
    )
    before = jax.tree.map(
        np.array, (state.parameters, state.samples, state.sampler_state.σ)
    )
    given = weakly_ordered() | OPTIONS | {"state": state, "n_samples": 1}
    first, same, other = (
        irl.spectrum(probe="spin", **given, seed=k) for k in (1, 1, 2)
    )
    assert first.to_dict() == same.to_dict() != other.to_dict()
    after = state.parameters, state.samples, state.sampler_state.σ
    assert jax.tree.all(jax.tree.map(np.array_equal, before, after))


@pytest.mark.parametrize("n_batches", [2, 8])
def test_ctrl_c_returns_what_is_known(n_batches, monkeypatch):
    calls, on = iter(range(10**6)), dressed.DressedStates.on

    def interrupted(self, x):
        if next(calls) == n_batches:
            raise KeyboardInterrupt
        return on(self, x)

    monkeypatch.setattr(dressed.DressedStates, "on", interrupted)
    found = irl.spectrum(probe="spin", **weakly_ordered(), **OPTIONS)
    assert "interrupted" in found.notes[-1] and next(calls) <= n_batches + 2
    assert sum(map(np.sum, found.weights)) == pytest.approx(2, rel=0.1)
    if n_batches == 2:
        assert not found.lines() and "No pole is resolved" in str(found)


def test_too_little_time_or_memory_is_refused(monkeypatch):
    given = weakly_ordered() | OPTIONS
    with monkeypatch.context() as patch:
        patch.setattr(clock.Clock, "left", property(lambda _: -1.0))
        with pytest.raises(InputError, match="Raise max_time"):
            irl.spectrum(probe="spin", **given | {"max_time": 1e-9})
    monkeypatch.setattr("netket_irl.limits.available_memory", lambda: 1000)
    with pytest.raises(irl.errors.TooLargeError, match="GB"):
        irl.spectrum(probe="spin", **given)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"probe": "Spin"}, InputError, "must be one of"),
        ({"probe": []}, InputError, "must be one of"),
        ({"probe": [nk.operator.spin.sigmaz(FREE, 0)]}, InputError, "operators on"),
        ({"probe": "removal"}, UnsupportedError, "no 'removal' probe"),
        ({"probe": "dipole"}, UnsupportedError, "needs a molecule"),
        ({"operator": None}, InputError, "operator="),
        ({"state": "psi"}, InputError, "takes a Result"),
        ({"graph": nk.graph.Chain(6)}, InputError, "each of the 8 sites"),
        ({"species": "beta"}, InputError, "species"),
        ({"n_lines": 3}, InputError, "listed state"),
        ({"max_time": 0}, InputError, "max_time"),
    ],
)
def test_bad_input_is_refused(change, error, words):
    with pytest.raises(error, match=words):
        irl.spectrum(**weakly_ordered() | OPTIONS | {"probe": "spin"} | change)
