"""What the sampled step does differently as a system grows."""

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from flax import serialization
from general_cases import flat, ising, run

import netket_irl as irl
from netket_irl.errors import InputError
from netket_irl.tangent.sampled import allowance, pace, safeguard

RING = ising(20)
N_SAMPLES = 512


class Product(nn.Module):
    """``exp(a sum x)``, and a peak of some height where all spins are down."""

    start: float = 0.0

    @nn.compact
    def __call__(self, x):
        tilt = self.param("tilt", lambda _: jnp.array(self.start, float))
        height = self.param("height", lambda _: jnp.array(0.0))
        return tilt * x.sum(axis=-1, dtype=float) + height * (x < 0).all(axis=-1)


def free_spins(size, field_z):
    hilbert, spin = nk.hilbert.Spin(0.5, size), nk.operator.spin
    terms = (
        spin.sigmax(hilbert, i) + field_z * spin.sigmaz(hilbert, i) for i in range(size)
    )
    return -sum(terms)


def product_energy(size, field_z, tilt):
    return -size * (1 / np.cosh(2 * tilt) + field_z * np.tanh(2 * tilt))


def state_of(hamiltonian=RING, model=None, n_samples=N_SAMPLES, **sampling):
    sampler = nk.sampler.MetropolisLocal(hamiltonian.hilbert, **sampling)
    model = model or nk.models.RBM(alpha=1)
    return nk.vqs.MCState(sampler, model, n_samples=n_samples, seed=0, sampler_seed=0)


@pytest.mark.parametrize("is_drawn", [False, True])
def test_part_of_the_samples_is_the_start_of_every_chain(is_drawn):
    state, whole = state_of(), np.asarray(state_of().samples)
    if is_drawn:
        state.sample()
    part = allowance.draw(state, 2)
    np.testing.assert_array_equal(part, whole[:, :16])
    np.testing.assert_array_equal(state.sampler_state.σ, part[:, -1])
    assert state.samples.shape == whole.shape


def test_many_short_chains_are_not_cut():
    state = state_of(n_chains=256)
    assert allowance.draw(state, 1).shape[:2] == (256, 2)


def test_the_samples_grow_to_the_users_and_observables_get_all():
    state, seen, means = state_of(), [], []
    driver = irl.driver.VMC_IRL(RING, variational_state=state)

    def watch(step, log, driver):
        seen.append((state.n_samples, state.samples.size // 20))
        means.append(state.expect(RING).mean)
        return True

    log = nk.logging.RuntimeLog()
    driver.run(60, log, {"H": RING}, callback=watch, show_progress=False)
    used = log["IRL"]["n_samples"].values
    assert used[0] == 128 and used[-1] == N_SAMPLES and (np.diff(used) >= 0).all()
    assert set(seen) == {(N_SAMPLES, N_SAMPLES)}
    np.testing.assert_allclose(log["H"].Mean, means)
    modes = np.pi * (np.arange(20) + 0.5) / 20
    assert log["H"].Mean[-5:].mean() == pytest.approx(-2 * np.sin(modes).sum(), 2e-3)


def test_the_saving_can_be_turned_off():
    _, log = run(RING, state_of(), 1, adaptive_samples=False)
    assert log["IRL"]["n_samples"].values[0] == N_SAMPLES
    assert log["Energy"].Mean[0] == pytest.approx(state_of().expect(RING).mean)
    with pytest.raises(InputError, match="adaptive_samples"):
        run(RING, state_of(), 1, adaptive_samples="no")


def test_a_resumed_driver_and_the_preconditioner_save_alike():
    whole, _ = run(RING, state_of(), 4)
    begun, _ = run(RING, state_of(), 2)
    template = irl.driver.VMC_IRL(RING, variational_state=state_of())
    resumed = serialization.from_bytes(template, serialization.to_bytes(begun))
    resumed.run(2, show_progress=False)
    step, sgd = irl.optimizer.IRL(RING), nk.optimizer.Sgd(1.0)
    stock = nk.driver.VMC(RING, sgd, variational_state=state_of(), preconditioner=step)
    stock.run(4, show_progress=False)
    assert begun.report["n_samples"] < N_SAMPLES
    expected = flat(whole.state.parameters)
    np.testing.assert_array_equal(flat(resumed.state.parameters), expected)
    np.testing.assert_allclose(flat(stock.state.parameters), expected, atol=1e-6)


def test_no_plateau_is_declared_on_part_of_the_samples():
    driver = irl.driver.VMC_IRL(RING, variational_state=state_of())
    rule = irl.driver.PlateauStopping(window=2, tolerance=100.0)
    driver.run(99, callback=rule, show_progress=False)
    assert rule.has_stopped and driver.report["n_samples"] == N_SAMPLES


@pytest.mark.slow
def test_a_large_system_needs_no_more_steps_than_its_parts():
    # The ground state is 2.5 away, which would be ten steps of a small system.
    size, field = 100, 0.5
    hamiltonian = free_spins(size, field)
    driver, _ = run(hamiltonian, state_of(hamiltonian, Product()), 6)
    tilt = float(driver.state.parameters["tilt"])
    exact = -size * np.hypot(1, field)
    assert product_energy(size, field, tilt) == pytest.approx(exact, abs=1e-2)


@pytest.mark.slow
def test_an_interpolating_fit_does_not_keep_overshooting(monkeypatch):
    square = nk.graph.Square(6)
    hilbert = nk.hilbert.Spin(0.5, 36, total_sz=0)
    hamiltonian = nk.operator.Heisenberg(hilbert, square)
    sampler = nk.sampler.MetropolisExchange(hilbert, graph=square, n_chains=128)

    def last_energies():
        seeds = {"seed": 0, "sampler_seed": 0}
        state = nk.vqs.MCState(sampler, nk.models.RBM(), n_samples=128, **seeds)
        return run(hamiltonian, state, 80)[1]["Energy"].Mean[-30:]

    cooled = last_energies()
    monkeypatch.setattr(pace, "MAX_COOLING", 1.0)
    assert cooled.mean() < last_energies().mean() - 1


@pytest.mark.slow
def test_a_run_whose_chains_fall_into_a_false_peak_goes_back(monkeypatch):
    monkeypatch.setattr(safeguard, "FALLBACK_STEPS", 2)
    state = state_of(model=Product())
    driver, _ = run(RING, state, 4, adaptive_samples=False)
    before = driver.energy
    # As if the steps had raised the peak, unseen.
    memory = driver._step.memory()
    memory["origin"][0] = memory["target"][0] = 30.0
    driver._step.restore(memory)
    state.parameters = state.parameters | {"height": jnp.array(30.0)}
    chains = state.sampler_state
    state.sampler_state = chains.replace(σ=chains.σ.at[:4].set(-1))
    log = nk.logging.RuntimeLog()
    driver.run(safeguard.LOST_STEPS + 1, log, show_progress=False)
    assert log["Energy"].Mean[0] > before.mean + 5
    assert log["IRL"]["undone"].values.any() and state.parameters["height"] == 0
    assert abs(driver.energy.mean - before.mean) < 1
