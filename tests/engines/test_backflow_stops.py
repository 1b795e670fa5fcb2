"""A backflow's run that is stopped, short of time, too large, or not what was asked."""

import signal
from itertools import islice

import netket as nk
import numpy as np
import pytest
from spinor_cases import lattice

import netket_irl as irl
from netket_irl.engines.backflow import engine as backflow
from netket_irl.engines.backflow import launch as backflow_launch
from netket_irl.engines.backflow import race as backflow_race
from netket_irl.engines.backflow.costs import Costs
from netket_irl.errors import InputError, IRLError, TooLargeError, UnfinishedError

RING = nk.graph.Chain(4)
# Its ground state is a triplet, which the first start cannot reach.
HUND = lattice(nk.graph.Graph([(p, q) for p in range(3) for q in range(p)]), (2, 2))


def levels(operator):
    return np.linalg.eigvalsh(operator.to_dense())


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell starts its background jobs with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def stop_at(monkeypatch, module, name, call):
    """Send Ctrl-C before one call of a function."""
    function, calls = getattr(module, name), iter(range(1, 1000))

    def stopping(*given):
        if next(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return function(*given)

    monkeypatch.setattr(module, name, stopping)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stop", [(backflow_race, "_scored", 2), (backflow, "measure", 1)]
)
def test_a_stopped_run_resumes_to_the_ground_state(stop, tmp_path, monkeypatch):
    stop_at(monkeypatch, *stop)
    wishes = {"model": "backflow", "steps": 30, "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        irl.solve(HUND, **wishes)
    saved = irl.load(tmp_path / "run")
    is_racing = stop[0] is backflow_race
    assert ("stopped in the race" in saved.model_reason) == is_racing
    assert saved.driver.step_count > 0 or saved.converged
    result = irl.solve(HUND, resume=tmp_path / "run", **wishes)
    assert result.energy == pytest.approx(levels(HUND)[0], abs=1e-6)
    assert "stopped" not in result.model_reason


@pytest.mark.slow
def test_a_stop_between_two_projections_keeps_the_first(tmp_path, monkeypatch):
    monkeypatch.setattr(backflow, "FEW_STATES", 0)
    monkeypatch.setattr(backflow, "UNTIMED_IMAGES", 8)
    monkeypatch.setattr(backflow, "SECTOR_ROUNDS", (2,))
    monkeypatch.setattr("netket_irl.engines.backflow.symmetry.MOST_WEIGHT", np.inf)
    monkeypatch.setattr("netket_irl.engines.backflow.training.DEFAULT_STEPS", 3)
    stop_at(monkeypatch, backflow, "next_sectors", 2)
    operator = lattice(RING, (2, 2))
    wishes = {"model": "backflow", "graph": RING, "steps": 3}
    with pytest.raises(KeyboardInterrupt):
        irl.solve(operator, checkpoint=tmp_path / "run", **wishes)
    assert irl.load(tmp_path / "run").state.model.form.images.shape[0] == 4
    result = irl.solve(operator, resume=tmp_path / "run", **wishes)
    assert result.state.model.form.images.shape[0] == 8


def test_a_time_that_cannot_be_kept_is_refused_before_any_sample(monkeypatch):
    monkeypatch.setattr(Costs, "of", lambda *_: Costs(1e-3, 1.0))
    monkeypatch.delattr(backflow_launch, "burnt_in")
    with pytest.raises(InputError, match="needs about 6... s.*Raise max_time"):
        irl.solve(lattice(RING, (2,)), max_time=1000)


def test_an_oversized_network_is_refused():
    with pytest.raises(TooLargeError, match="Lower n_parameters"):
        irl.solve(lattice(RING, (2,)), 10**14, model="backflow")


@pytest.mark.slow
def test_states_that_end_out_of_order_are_sorted_with_their_files(
    tmp_path, monkeypatch
):
    def first_only(*given):
        yield next(entrants(*given))

    entrants = backflow_launch.entrants
    monkeypatch.setattr(backflow_launch, "entrants", first_only)
    found = irl.solve_states(
        HUND, 2, model="backflow", steps=30, checkpoint=tmp_path / "run"
    )
    assert "trained as state 1" in found[0].model_reason
    np.testing.assert_allclose([x.energy for x in found], levels(HUND)[:2], atol=1e-6)
    again = irl.solve_states(HUND, 2, steps=30, resume=tmp_path / "run")
    np.testing.assert_allclose([x.energy for x in again], levels(HUND)[:2], atol=1e-6)


@pytest.mark.slow
def test_a_collapsed_state_is_refused_and_kept(tmp_path):
    """Two states fill the space, so a third has nowhere to go."""
    dimer = lattice(nk.graph.Chain(2, pbc=False), (1,))
    with pytest.raises(IRLError, match="State 2 has collapsed") as caught:
        irl.solve_states(dimer, 3, steps=10, checkpoint=tmp_path / "run")
    kept = vars(caught.value).get("results") or [
        irl.Result(x.driver) for x in caught.value.trained
    ]
    np.testing.assert_allclose([x.energy for x in kept[:2]], [-1, 1], atol=1e-6)
    assert irl.load(tmp_path / "run.2").driver.step_count == kept[2].driver.step_count


@pytest.mark.slow
def test_an_eigenstate_above_the_lowest_level_is_refused(monkeypatch):
    entrants = backflow_launch.entrants
    monkeypatch.setattr(backflow_launch, "entrants", lambda *x: islice(entrants(*x), 1))
    with pytest.raises(UnfinishedError, match="converged on a level .* too high"):
        irl.solve(HUND, model="backflow", steps=30)


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [(3, 2), (2,)])
def test_the_level_of_a_pinned_momentum_is_that_of_its_sector(numbers):
    """Under a flux, so that opposite momenta differ."""
    operator = lattice(RING, numbers, phase=0.3)
    wishes = {"graph": RING, "momentum": np.pi / 2, "steps": 60}
    result = irl.solve(operator, **wishes)
    assert result.converged and min(abs(levels(operator) - result.energy)) < 1e-5
