"""The accelerator's path, forced on a CPU if need be, against the plain one."""

import tracemalloc
from contextlib import contextmanager, suppress
from unittest import mock

import jax
import netket as nk
import numpy as np
import pytest
from general_cases import Layer, flat, lowest_energy, rbm, run
from lattice_cases import lattice_of
from spinor_cases import lattice, shaken

import netket_irl as irl
from netket_irl.errors import TooLargeError
from netket_irl.models import SpinorBackflow
from netket_irl.models.spinor.device import SingleSpinor
from netket_irl.montecarlo import devices, reading
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.device_rows import rows_for
from netket_irl.montecarlo.reading import OutOfTime, RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.refinement import projection
from netket_irl.refinement.sampled import SampledRefinement
from netket_irl.tangent import arrays, jacobian

slow = pytest.mark.slow


@contextmanager
def path(is_accelerated):
    with (
        mock.patch.object(devices, "on_cpu", lambda: not is_accelerated),
        mock.patch.object(reading, "DEVICE_ROWS", 256),
    ):
        yield


def spins(graph, model, n_samples=128, field=1.0):
    space = nk.hilbert.Spin(0.5, graph.n_nodes)
    sampler = nk.sampler.MetropolisLocal(space, n_chains=64)
    options = {"n_samples": n_samples, "n_discard_per_chain": 0, "sampler_seed": 0}
    state = nk.vqs.MCState(sampler, model, seed=0, **options)
    return nk.operator.IsingJax(space, graph, h=field, J=-1.0), state


def fermions(name):
    graph = nk.graph.Chain(8)
    operator = lattice(graph, (3, 3))
    if name == "spinor":
        model = SpinorBackflow.for_problem(operator, graph, n_hidden=4)
        sampler = irl.sampler.MetropolisSwap(operator, n_chains=64)
    elif name == "product":
        model = irl.models.FermionicBackflow.for_molecule(operator, 1100)
        sampler = nk.sampler.MetropolisFermionHop(model.hilbert, graph=graph)
    else:
        model = irl.models.FermionicARNN(operator.hilbert)
        sampler = irl.sampler.ARDirectSampler(model.hilbert)
    options = {"n_samples": 256, "n_discard_per_chain": 0, "sampler_seed": 0}
    return operator.to_jax_operator(), nk.vqs.MCState(sampler, model, seed=0, **options)


def summed(model):
    operator, state = spins(nk.graph.Chain(6), model)
    return operator, nk.vqs.FullSumState(state.hilbert, model, seed=0)


# Each with the share of its change to which the two paths agree.
PROBLEMS = {
    "wide": (lambda: spins(nk.graph.Chain(14), rbm()), 1e-6),
    "tall": (lambda: spins(nk.graph.Chain(14), Layer("holomorphic")), 1e-6),
    "phases": (lambda: spins(nk.graph.Chain(14), Layer("mixed")), 1e-6),
    "peaked": (lambda: spins(nk.graph.Chain(9), rbm(), 256, 0.3), 1e-5),
    "summed": (lambda: summed(rbm()), 1e-5),
    "spinor": (lambda: fermions("spinor"), 0.02),
    "product": (lambda: fermions("product"), 0.02),
    "arnn": (lambda: fermions("arnn"), 1e-5),
}
QUICK = "wide", "summed"


def change_in(n_steps, operator, state):
    before = flat(state.parameters)
    method = "sampled" if isinstance(state, nk.vqs.MCState) else "auto"
    log = run(operator, state, n_steps, method=method, adaptive_samples=False)[1]
    return flat(state.parameters) - before, np.array(log["Energy"]["Mean"])


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=slow) for x in PROBLEMS]
)
def test_seeded_steps_are_those_of_the_plain_path(name):
    build, tolerance = PROBLEMS[name]
    found = []
    for is_accelerated in (False, True):
        with path(is_accelerated):
            found.append(change_in(1 if tolerance > 1e-3 else 5, *build()))
    (plain, energies), (forced, others) = found
    assert np.linalg.norm(forced - plain) < tolerance * np.linalg.norm(plain)
    np.testing.assert_allclose(others, energies, rtol=tolerance / 100)


def test_rows_whose_elements_cancel_match_the_dense_matrix():
    space = nk.hilbert.Spin(0.5, 5)
    flip = [nk.operator.spin.sigmax(space, k) for k in range(5)]
    turn = [nk.operator.spin.sigmay(space, k) for k in range(5)]
    field = nk.operator.spin.sigmaz(space, 4)
    # The last two terms reach what the third does, and cancel it on half of the rows.
    operator = flip[0] @ flip[1] + turn[0] @ turn[1] + flip[2] + field
    operator = (operator - flip[2] @ field).to_jax_operator()
    state = nk.vqs.FullSumState(space, Layer("holomorphic"), seed=0)
    x, psi, matrix = (
        np.asarray(space.all_states()),
        state.to_array(),
        operator.to_dense(),
    )
    with path(True):
        amplitudes = amplitudes_of(state)
        rows = rows_for(rows_of(operator), amplitudes, x, 12)
        found = rows.local(amplitudes)
        (counts,) = rows.map(n_hops, amplitudes, np.random.default_rng(0))
        heaviest = rows_for(rows_of(operator), amplitudes, x, 32).local(amplitudes, 5)
    np.testing.assert_allclose(found.energy, matrix @ psi / psi, atol=1e-12)
    assert counts.tolist() == (matrix * (1 - np.eye(32)) != 0).sum(axis=1).tolist()
    np.testing.assert_array_equal(heaviest.heaviest, x[np.argsort(-abs(psi))[:5]])


def n_hops(hops):
    return (hops.summed(hops.xp.ones(hops.element.shape)),)


def spinor_of(name):
    shape, numbers, phase = {
        "holes": ([24], (14, 13), 0.0),
        "flux": ([30], (13,), 0.3),
        "open": ([6, 4], (9, 8), 0.0),
        "deep": ([40], (9, 9), 0.0),
        "paired": ([8], (3, 2), 0.0),
    }[name]
    graph = nk.graph.Grid(shape, pbc=name != "open")
    operator, n = lattice(graph, numbers, phase=phase), graph.n_nodes
    orbitals = np.random.default_rng(1).normal(size=(n * len(numbers), sum(numbers)))
    options = {"orbitals": orbitals, "n_hidden": 3, "own_weights": name == "open"}
    if name == "paired":
        options |= {"orbitals": None, "pairing": True}
    options["n_layers"] = 2 if name == "deep" else 1
    model = SpinorBackflow.for_problem(operator, graph, **options)
    characters = [1, 1j if phase else -0.5]
    return operator, model.projected([range(n), np.roll(range(n), 1)], characters)


@pytest.mark.parametrize(
    "name",
    [
        "holes",
        *(pytest.param(x, marks=slow) for x in ("flux", "open", "deep", "paired")),
    ],
)
def test_the_spinors_updates_give_the_hosts_energies_and_chains(name, monkeypatch):
    operator, model = spinor_of(name)
    variables, source = {"params": shaken(model, 0.03)}, lattice_of(operator).row_source
    # Some moves then fit the rank, and the others are evaluated afresh.
    rank = SingleSpinor(model.form).rank
    monkeypatch.setattr(SingleSpinor, "rank", rank * 3 // 4)
    found = []
    for is_accelerated in (False, True):
        with path(is_accelerated):
            sampler = irl.sampler.MetropolisSwap(operator, n_chains=8, sweep_size=20)
            options = {"n_samples": 16, "n_discard_per_chain": 0, "sampler_seed": 0}
            state = nk.vqs.MCState(sampler, model, variables=variables, **options)
            x = np.asarray(state.samples).reshape(16, -1)
            found.append((x, RowReader(source, amplitudes_of(state)).local(x)))
    (x, plain), (y, forced) = found
    np.testing.assert_array_equal(x, y)
    assert (x[::2] != x[1::2]).any()
    np.testing.assert_allclose(np.exp(forced.log_psi - plain.log_psi), 1, atol=2e-3)
    np.testing.assert_allclose(forced.energy, plain.energy, rtol=2e-3)


def test_a_gram_matrix_of_eleven_bits_gives_the_same_step(monkeypatch):
    def coarse(matrix, is_wide):
        assert matrix.dtype == np.float32
        bits = np.asarray(matrix).view(np.uint32) & np.uint32(0xFFFFE000)
        return whole(jax.numpy.asarray(bits.view(np.float32)), is_wide)

    def change():
        return change_in(1, *spins(nk.graph.Chain(24), rbm(alpha=2), 1024))[0]

    with path(True):
        with mock.patch.object(jacobian, "SINGLE_SIZE", np.inf):
            exact, whole = change(), arrays.gram
        monkeypatch.setattr(arrays, "gram", coarse)
        assert 0 < np.linalg.norm(change() - exact) < 0.03 * np.linalg.norm(exact)


@pytest.mark.parametrize("name", ["wide", pytest.param("spinor", marks=slow)])
def test_a_run_resumes_exactly_and_compiles_nothing_after_three_steps(name, tmp_path):
    compiled = []

    def note(event, seconds, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    def driver():
        operator, state = PROBLEMS[name][0]()
        return irl.driver.VMC_IRL(operator, variational_state=state)

    with path(True):
        whole, resumed = driver(), driver()
        whole.run(3, checkpoint=tmp_path / "run.ckpt", show_progress=False)
        jax.monitoring.register_event_duration_secs_listener(note)
        whole.run(12, show_progress=False)
        late = list(compiled)
        jax.jit(lambda x: x + 1)(0)
        assert not late and compiled
        resumed.load_checkpoint(tmp_path / "run.ckpt")
        resumed.run(12, show_progress=False)
    np.testing.assert_array_equal(*(flat(x.state.parameters) for x in (whole, resumed)))


@slow
def test_a_step_on_eight_by_eight_spins_holds_under_eight_megabytes_in_numpy():
    with path(True):
        operator, state = spins(nk.graph.Square(8), rbm(), 2048, 3.0)
        driver = run(operator, state, 2)[0]
        tracemalloc.start()
        driver.run(1, show_progress=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert driver.report["accepted"] and 1e5 < peak < 8e6


@slow
def test_walkers_on_the_device_find_the_ground_state(monkeypatch):
    monkeypatch.setattr(projection, "DEVICE_WALKERS", 256)
    with path(True):
        operator, state = spins(nk.graph.Chain(10), rbm(), 512)
        run(operator, state, 6)
        monkeypatch.setattr("netket_irl.montecarlo.rows.Connections.of", None)
        reader = RowReader(rows_of(operator), amplitudes_of(state))
        work = SampledRefinement(state, operator, reader, 0.0)
        with suppress(OutOfTime):
            work.run(400_000)
    monkeypatch.undo()
    found, psi = work.result(), np.asarray(state.to_array())
    for stats, exact in (
        (found.network, psi @ operator.to_sparse() @ psi),
        (found.fixed_node, lowest_energy(operator)),
    ):
        assert stats.mean == pytest.approx(exact, abs=4 * stats.error_of_mean)
    assert found.is_exact and found.distance[0] > 0


@slow
def test_a_spectrum_is_that_of_the_plain_path():
    graph, found = nk.graph.Chain(8), []
    operator, state = spins(graph, rbm(), 512, 2.0)
    run(operator, state, 20)
    options = {"max_time": 1e4, "n_samples": 4000, "show_progress": False}
    for is_accelerated in (False, True):
        with path(is_accelerated):
            found.append(
                irl.spectrum(state, "spin", operator=operator, graph=graph, **options)
            )
    (pole, error), (other, its_error) = (
        (x.poles[0][x.weights[0].argmax()], x.poles_error[0][x.weights[0].argmax()])
        for x in found
    )
    assert abs(other - pole) < 3 * np.hypot(error, its_error) < 0.01 * pole


def test_a_full_device_gives_our_error_and_keeps_the_run(tmp_path, monkeypatch):
    def full(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    def fill(step, log, driver):
        monkeypatch.setattr(arrays, "gram", full)
        return True

    with path(True):
        operator, state = PROBLEMS["wide"][0]()
        driver = irl.driver.VMC_IRL(operator, variational_state=state)
        with pytest.raises(TooLargeError, match="ran out of memory.*chunk_size"):
            driver.run(5, callback=fill, checkpoint=tmp_path / "a", show_progress=False)
        kept = flat(state.parameters)
        state.init_parameters()
        driver.load_checkpoint(tmp_path / "a")
    assert driver.step_count == 1
    np.testing.assert_array_equal(flat(state.parameters), kept)
