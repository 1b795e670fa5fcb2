"""Samples of another power than 2 never give an energy or a step."""

import netket as nk
import pytest
from general_cases import ISING, RBM

import netket_irl as irl
from netket_irl.errors import UnsupportedError
from netket_irl.montecarlo.energy import fresh_samples, sample_energy

SPACE = ISING.hilbert


def state_with(power):
    sampler = nk.sampler.ExactSampler(SPACE, machine_pow=power)
    return nk.vqs.MCState(sampler, RBM, n_samples=128, seed=0)


def with_preconditioner(state):
    step = irl.optimizer.IRL(ISING)
    return nk.driver.VMC(
        ISING, nk.optimizer.Sgd(1.0), variational_state=state, preconditioner=step
    )


def with_driver(state, **options):
    return irl.driver.VMC_IRL(ISING, variational_state=state, **options)


@pytest.mark.parametrize(
    "use",
    [
        lambda state: with_driver(state),
        lambda state: with_driver(state, method="full_sum").run(1, show_progress=False),
        lambda state: irl.optimizer.IRL(ISING)(state, state.parameters),
        lambda state: sample_energy(state, ISING),
        lambda state: fresh_samples(state, 4),
    ],
)
def test_another_power_is_refused(use):
    with pytest.raises(UnsupportedError, match="machine_pow=4"):
        use(state_with(4))


@pytest.mark.parametrize("make", [with_driver, with_preconditioner])
def test_so_is_one_that_comes_during_a_run(make):
    state = state_with(2)
    driver = make(state)
    driver.run(1, show_progress=False)
    state.sampler = state_with(1).sampler
    with pytest.raises(UnsupportedError, match="machine_pow=1"):
        driver.run(1, show_progress=False)


def test_a_direct_sampler_takes_its_power_from_the_model():
    model = nk.models.ARNNDense(SPACE, 1, 2, machine_pow=1)
    sampler = irl.sampler.ARDirectSampler(SPACE)
    with pytest.raises(UnsupportedError, match="model has machine_pow=1"):
        with_driver(nk.vqs.MCState(sampler, model))
    with pytest.raises(UnsupportedError, match="machine_pow=4"):
        nk.vqs.MCState(sampler.replace(machine_pow=4), model)
