"""``refine``'s observables against dense algebra."""

import json
from functools import cache

import netket as nk
import numpy as np
import pytest
from refine_cases import EXCHANGE, RING, SPINS, Table, state_of, variables_of

import netket_irl as irl
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.refinement import lineage
from netket_irl.refinement.sampled import SampledRefinement

X, Z = nk.operator.spin.sigmax, nk.operator.spin.sigmaz


@cache
def overordered(second=0.0):
    """A ring's ground state with too much staggered order, and two observables."""
    operator = nk.operator.Heisenberg(SPINS, RING, [1, second], [True, False])
    moment = sum((-1) ** p * Z(SPINS, p) for p in range(10)) / 10
    flips = np.zeros((4, 4))
    flips[1, 2] = flips[2, 1] = 0.1
    far = [[p, (p + 3) % 10] for p in range(10)]
    obs = {"m2": (moment @ moment).collect()}
    obs["flips"] = nk.operator.LocalOperator(SPINS, [flips] * 10, far)
    ground = np.linalg.eigh(operator.to_dense())[1][:, 0]
    psi = ground * np.exp(0.7 * obs["m2"].to_dense().diagonal())
    return operator, obs, psi / np.linalg.norm(psi), ground


def mean(operator, vector):
    return float(vector @ operator.to_dense() @ vector / (vector @ vector))


def after_rows(n_rows, seed=0, second=0.0):
    operator, obs, psi, _ = overordered(second)
    state = state_of(EXCHANGE, psi)
    readers = {k: RowReader(rows_of(x), amplitudes_of(state)) for k, x in obs.items()}
    reader = RowReader(rows_of(operator), amplitudes_of(state), seed)
    work = SampledRefinement(state, operator, reader, 0.0, readers)
    work.run(n_rows)
    return work.result()


def deviation(stats, exact):
    return (stats.mean - exact) / stats.error_of_mean


def test_walkers_carry_a_diagonal_operator_and_another_is_extrapolated():
    _, obs, psi, ground = overordered()
    found = after_rows(300_000)
    for name, words in ("m2", "levelled off"), ("flips", "extrapolated"):
        ours, own, exact = (
            found.obs[name],
            mean(obs[name], psi),
            mean(obs[name], ground),
        )
        assert abs(deviation(ours.network, own)) < 4
        assert abs(deviation(ours.projected, exact)) < 3.5
        assert abs(ours.projected.mean - exact) < 0.3 * abs(own - exact)
        assert words in ours.note and ours.is_exact == (name == "m2")
    assert abs(deviation(found.obs["m2"].projected, mean(obs["m2"], psi))) > 10
    again = irl.Refined.from_dict(json.loads(json.dumps(found.to_dict())))
    assert str(again) == str(found) and "m2" in str(found)


@pytest.mark.slow
def test_the_carried_values_bars_are_honest_with_few_intervals_kept(monkeypatch):
    monkeypatch.setattr(lineage, "MOST_BYTES", 300_000)
    _, obs, _, ground = overordered()
    found = [after_rows(250_000, seed).obs["m2"].projected for seed in range(12)]
    deviations = np.array([deviation(x, mean(obs["m2"], ground)) for x in found])
    assert abs(deviations.mean()) < 1 and 0.4 < deviations.std() < 1.6


def test_fixed_signs_are_not_called_exact_and_widen_the_bar():
    _, obs, _, ground = overordered(0.3)
    found = after_rows(200_000, second=0.3).obs["m2"]
    shift = abs(found.projected.mean - found.network.mean)
    assert not found.is_exact and "not be exact" in found.note
    assert found.projected.error_of_mean > shift / 2
    assert abs(deviation(found.projected, mean(obs["m2"], ground))) < 2


def test_without_a_projection_the_lanczos_state_shows_the_way():
    operator, obs, psi, ground = overordered()
    span = np.linalg.qr(np.c_[psi, operator.to_dense() @ psi])[0]
    stepped = span @ np.linalg.eigh(span.T @ operator.to_dense() @ span)[1][:, 0]
    for name, found in after_rows(50_000).obs.items():
        shift = mean(obs[name], stepped) - mean(obs[name], psi)
        moved = found.projected.mean - found.network.mean
        assert "Lanczos step" in found.note and moved == pytest.approx(shift, rel=0.3)
        assert abs(deviation(found.projected, mean(obs[name], ground))) < 1


def test_a_full_sum_has_the_ground_states_values_and_bad_operators_are_refused():
    operator, obs, psi, ground = overordered(0.3)
    state = nk.vqs.FullSumState(SPINS, Table(), variables=variables_of(SPINS, psi))
    for name, found in irl.refine(state, operator, obs=obs).obs.items():
        expected = pytest.approx([mean(obs[name], x) for x in (psi, ground)], abs=1e-6)
        assert [found.network.mean, found.projected.mean] == expected
    raising = nk.operator.spin.sigmap(SPINS, 0) @ nk.operator.spin.sigmam(SPINS, 1)
    for given, words in [
        (obs["m2"], "must be a dict"),
        ({"m": np.eye(2)}, "must be a NetKet operator"),
        ({"m": Z(nk.hilbert.Spin(0.5, 10), 0)}, "the state's space"),
        ({"m": raising}, r"obs\['m'\] is refused.*Hermitian"),
        ({"m": X(SPINS, 0)}, "lead out of"),
    ]:
        with pytest.raises((InputError, UnsupportedError), match=words):
            irl.refine(state, operator, obs=given)
