"""The parts of the general steps, against dense algebra."""

import netket as nk
import numpy as np
import pytest
from general_cases import KINDS, Layer, flat, ising, log_derivatives

from netket_irl.montecarlo.rows import Connections, distinct
from netket_irl.montecarlo.thinning import thin
from netket_irl.tangent.arrays import gram
from netket_irl.tangent.jacobian import (
    ImplicitJacobian,
    Rows,
    StoredJacobian,
    jacobian_mode,
)
from netket_irl.tangent.metric import Eigenbasis, LeastSquares
from netket_irl.tangent.network import Network
from netket_irl.tangent.sampled.batch import Batch, measure
from netket_irl.tangent.sampled.descent import fitted_noise


@pytest.mark.parametrize("kind", KINDS)
def test_jacobians_and_metrics_match_finite_differences(kind):
    random = np.random.default_rng(0)
    state = nk.vqs.FullSumState(nk.hilbert.Spin(0.5, 6), Layer(kind), seed=0)
    network = Network(state)
    size = len(network.theta)
    np.testing.assert_array_equal(
        flat(network.parameters(network.theta)), flat(state.parameters)
    )
    states = np.asarray(state.hilbert.all_states())
    all_slopes = log_derivatives(state, states)
    for n_rows in (5, 64):
        weights = random.dirichlet(np.ones(n_rows))
        x, slopes = states[:n_rows], all_slopes[:n_rows]
        rows = Rows(x, weights, network.log_psi(network.theta, x), 64)
        dense = np.sqrt(weights)[:, None] * (slopes - weights @ slopes)
        metric = (dense.conj().T @ dense).real
        v = random.normal(size=size)
        y = random.normal(size=n_rows) + 1j * random.normal(size=n_rows)
        gradient = (dense.conj().T @ y).real
        solution = np.linalg.solve(metric + 0.1 * np.eye(size), gradient)

        mode = jacobian_mode(network, rows)
        assert (mode == "holomorphic") == (kind == "holomorphic")
        stored = StoredJacobian.of(network, rows, mode)
        assert stored.is_wide == (n_rows == 5)
        assert gram(stored.matrix, stored.is_wide).size <= stored.matrix.size
        for jacobian in (stored, ImplicitJacobian(network, rows)):
            np.testing.assert_allclose(jacobian.apply(v), dense @ v, atol=1e-7)
            np.testing.assert_allclose(jacobian.adjoint(y), gradient, atol=1e-7)
            fit = LeastSquares(jacobian, size)
            fit.set_shift(0.1)
            np.testing.assert_allclose(fit(y), solution, atol=2e-3)
            basis = Eigenbasis(jacobian, stored)
            fitted = basis.adjoint(y) / (basis.values + 0.1)
            np.testing.assert_allclose(basis.change(fitted), solution, atol=1e-6)
            np.testing.assert_allclose(basis.apply(fitted), dense @ solution, atol=1e-6)


def test_local_energies_of_some_rows_match_the_dense_matrix():
    random = np.random.default_rng(0)
    hilbert = nk.hilbert.Spin(0.5, 9)
    strings = ["XYIIIIIII", "IIZIIIIIZ", "IIIIIIXXI", "IIIIIIYYI", "IIIIYIIII"]
    operator = nk.operator.PauliStringsJax(hilbert, strings, [1, 2, 3, 3, 5])
    log_psi = random.normal(size=512) + 1j * random.normal(size=512)
    log_psi[1] = -np.inf
    psi = np.exp(log_psi)
    expected = (operator.to_sparse() @ psi)[2:] / psi[2:]
    links = Connections.of(operator, np.asarray(hilbert.all_states())[2:])
    assert len(links.configurations) == 512
    for part, rows in ((links, slice(None)), (links.select([3, 400]), [3, 400])):
        values = log_psi[np.asarray(hilbert.states_to_numbers(part.configurations))]
        np.testing.assert_allclose(part.local_energies(values), expected[rows])


@pytest.mark.parametrize("dtype", [np.int8, np.float64])
def test_distinct_tells_apart_rows_that_differ_in_one_place(dtype):
    rows = np.where(np.random.default_rng(0).random((5000, 70)) < 0.02, 1, -1)
    unique, place = distinct(rows.astype(dtype))
    assert len(unique) == len(np.unique(rows, axis=0)) < len(rows)
    np.testing.assert_array_equal(unique[place], rows)


def test_thinning_keeps_heavy_rows_and_weighted_means():
    weights = np.random.default_rng(0).random(2000)
    weights[[7, 900]] = 300, 100
    weights /= weights.sum()
    picked, new = thin(weights, 100)
    assert len(picked) == 100
    np.testing.assert_allclose(new[np.isin(picked, [7, 900])], weights[[7, 900]])
    assert new @ picked == pytest.approx(weights @ np.arange(2000), abs=10)


def test_summing_the_core_leaves_the_energy_unbiased_and_less_noisy(monkeypatch):
    monkeypatch.setattr("netket_irl.tangent.sampled.batch.MIN_ROWS", 160)
    hamiltonian = ising(8)
    sampler = nk.sampler.ExactSampler(hamiltonian.hilbert)
    state = nk.vqs.MCState(sampler, Layer("real", 4), n_samples=128, seed=0)
    psi = np.asarray(state.to_array())
    network, core, plain, summed = Network(state), np.zeros(0), [], []
    for _ in range(200):
        state.reset()
        batch = measure(hamiltonian, state, network, core)
        core = batch.core
        assert len(batch.rows.weights) <= 160
        plain.append(batch.stats.mean)
        summed.append(batch.energy)
    error = np.std(summed) / len(summed) ** 0.5
    exact = psi @ hamiltonian.to_sparse() @ psi
    assert np.mean(summed) == pytest.approx(exact, abs=3 * error)
    assert np.std(summed) < 0.8 * np.std(plain)


@pytest.mark.parametrize("n_rows", [8, 100, 512])
def test_fitted_noise_is_the_share_of_the_rows_that_the_parameters_span(n_rows):
    state = nk.vqs.FullSumState(nk.hilbert.Spin(0.5, 9), Layer("real", 4), seed=0)
    network, random = Network(state), np.random.default_rng(0)
    x = random.permutation(np.asarray(state.hilbert.all_states()))[:n_rows]
    weights = np.full(n_rows, 1 / n_rows)
    rows = Rows(x, weights, network.log_psi(network.theta, x), 512)
    jacobian = StoredJacobian.of(network, rows, "real")
    fit = LeastSquares(jacobian, len(network.theta))
    fit.set_shift(1e-12)

    def noise(is_summed):
        local, flags = random.normal(size=n_rows), np.full(n_rows, is_summed)
        batch = Batch(None, n_rows, rows, local, None, None, x[:0], flags)
        return fitted_noise(batch, jacobian, fit)[0]

    expected = np.linalg.matrix_rank(jacobian.matrix) / n_rows
    assert np.mean([noise(False) for _ in range(200)]) == pytest.approx(expected, 0.1)
    assert noise(True) == 0
