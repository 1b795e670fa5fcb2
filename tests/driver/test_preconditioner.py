"""The IRL preconditioner under NetKet's own driver."""

import flax.linen as nn
import netket as nk
import numpy as np
import optax
import pytest
from general_cases import ISING, RBM, exact_energy, flat, ising, run, sampled_state

import netket_irl as irl
from netket_irl.errors import InputError, IRLWarning

STATES = {
    "sampled": lambda: sampled_state(ISING),
    "full_sum": lambda: nk.vqs.FullSumState(ISING.hilbert, RBM, seed=0),
}


WHOLE = nk.optimizer.Sgd(1.0)
pytestmark = pytest.mark.filterwarnings("error::netket_irl.errors.IRLWarning")


def run_stock(state, preconditioner, n_steps, optimizer=WHOLE):
    nk.driver.VMC(
        ISING,
        optimizer,
        variational_state=state,
        preconditioner=preconditioner,
    ).run(n_steps, show_progress=False)


@pytest.mark.parametrize("options", [{}, {"diag_shift": 0.3}])
@pytest.mark.parametrize("kind", STATES)
def test_it_takes_the_steps_of_the_driver(kind, options):
    ours, stock = STATES[kind](), STATES[kind]()
    start = exact_energy(ISING, stock)
    driver, _ = run(ISING, ours, 4, **options)
    preconditioner = irl.optimizer.IRL(ISING, **options)
    run_stock(stock, preconditioner, 4)
    np.testing.assert_allclose(flat(stock.parameters), flat(ours.parameters), atol=1e-7)
    assert preconditioner.report == pytest.approx(driver.report, rel=1e-5, abs=1e-8)
    assert exact_energy(ISING, stock) < start - 0.1


@pytest.mark.parametrize(
    "options", [{"method": "x"}, {"diag_shift": -1}, {"eigensolver": "x"}]
)
def test_a_bad_option_is_refused_at_once(options):
    with pytest.raises(InputError, match=next(iter(options))):
        irl.optimizer.IRL(ISING, **options)


def test_a_hamiltonian_on_another_space_is_refused():
    with pytest.raises(InputError, match="space"):
        run_stock(sampled_state(ISING), irl.optimizer.IRL(ising(4)), 1)


def trained(optimizer, n_steps):
    """The state, and whether it has the energy that the last step reported."""
    state, step = STATES["full_sum"](), irl.optimizer.IRL(ISING)
    run_stock(state, step, n_steps, optimizer)
    return state, step.report["energy"] == pytest.approx(exact_energy(ISING, state))


@pytest.mark.parametrize(
    "rate", [1e-3, 0.3, 20.0, optax.linear_schedule(0.05, 0.01, 10**9)]
)
def test_a_learning_rate_costs_two_steps_at_most(rate):
    state, is_whole = trained(optax.sgd(rate), 6)
    whole, _ = trained(WHOLE, 3)
    assert is_whole and exact_energy(ISING, state) < exact_energy(ISING, whole)


@pytest.mark.parametrize("rate", [1e-5, 1e-7])
def test_a_rate_is_found_though_its_moves_are_lost_in_rounding(rate):
    model = nk.models.RBM(param_dtype=np.float32)
    slow, whole = (nk.vqs.FullSumState(ISING.hilbert, model, seed=0) for _ in "ab")
    for state in (slow, whole):
        state.init_parameters(nn.initializers.normal(0.3), seed=0)
    run_stock(slow, irl.optimizer.IRL(ISING), 9, optax.sgd(rate))
    run_stock(whole, irl.optimizer.IRL(ISING), 3)
    assert exact_energy(ISING, slow) < exact_energy(ISING, whole)


def test_a_shift_that_is_set_between_steps_is_obeyed():
    by_hand, scheduled = STATES["full_sum"](), STATES["full_sum"]()
    step, shifts = irl.optimizer.IRL(ISING), [0.9, 0.3]
    for step.diag_shift in shifts:
        run_stock(by_hand, step, 1)
    run_stock(scheduled, irl.optimizer.IRL(ISING, diag_shift=shifts.__getitem__), 2)
    np.testing.assert_allclose(flat(by_hand.parameters), flat(scheduled.parameters))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.01),
        optax.sgd(0.01, momentum=0.9),
        optax.chain(optax.clip_by_global_norm(2.0), optax.sgd(0.01)),
    ],
    ids=["adam", "momentum", "clipped"],
)
def test_any_other_optimizer_draws_one_early_warning(optimizer):
    with pytest.warns(IRLWarning, match="constant learning rate") as caught:
        state, _ = trained(optimizer, 5)
    assert len(caught) == 1
    assert exact_energy(ISING, state) < exact_energy(ISING, STATES["full_sum"]())


def test_an_array_that_the_optimizer_freezes_leaves_the_step():
    labels = {"Dense": {"kernel": "free", "bias": "held"}, "visible_bias": "held"}
    parts = {"free": optax.sgd(0.01), "held": optax.set_to_zero()}
    state, is_whole = trained(optax.multi_transform(parts, labels), 4)
    start = STATES["full_sum"]().parameters["visible_bias"]
    assert is_whole and (state.parameters["visible_bias"] == start).all()


def test_a_driver_with_another_operator_is_refused():
    with pytest.raises(InputError, match="has another"):
        run_stock(sampled_state(ISING), irl.optimizer.IRL(ising(8, field=2.0)), 1)
