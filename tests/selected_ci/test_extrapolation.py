"""The estimate of FCI, against dense algebra and PySCF."""

import numpy as np
import pytest
from references import REFERENCE, Exact, builtin, chain

import netket_irl as irl
from netket_irl.errors import IRLWarning
from netket_irl.fitted_ci import step
from netket_irl.fock import determinants
from netket_irl.selected_ci import extrapolation, selection
from netket_irl.selected_ci.eigenstates import Constraints
from netket_irl.selected_ci.extrapolation import Correction


def on_set(molecule, size):
    found, integrals = (
        molecule._system.problem.lowest_states(1)[0],
        molecule._system.integrals,
    )
    state, energy = found.solution.state, found.solution.ritz_value
    guess = selection.reselect(integrals, found.sector, state, energy, size)
    search = integrals, found.sector, Constraints()
    return *search, selection.solve_on(*search, guess, 1e-9)


@pytest.mark.parametrize("options", [{}, {"charge": 1, "spin": 1}])
def test_the_sampled_correction_is_the_full_sum_within_its_error_bars(options):
    molecule = irl.Molecule(chain(6, 1.1), **options)
    integrals, sector, _, solution = on_set(molecule, 30)
    exact = Exact(molecule)
    keys = determinants.from_occupations(exact.configurations, 6)
    own, amplitudes = sector.expand(*solution.state)
    position, is_inside = determinants.find(own, keys)
    matrix = exact.dense()
    couplings = (matrix @ (amplitudes[position] * is_inside))[~is_inside]
    gaps = np.diag(matrix)[~is_inside] - solution.ritz_value
    truth = (np.hypot(gaps / 2, couplings) - gaps / 2).sum()

    random = np.random.default_rng(0)
    draws = [
        extrapolation.second_order(integrals, sector, solution, random, 400)
        for _ in range(100)
    ]
    scores = np.array([(gain - truth) / error for gain, error in draws])
    assert abs(scores.mean()) < 0.35 and 0.55 <= (abs(scores) < 1).mean() <= 0.82


@pytest.mark.parametrize("name, size", [("NH3", 400), ("N2", 300), ("LiF", 1000)])
def test_the_estimate_covers_fci_and_beats_the_set(name, size):
    *_, solution = problem = on_set(builtin(name), size)
    found, truth = extrapolation.estimate(*problem), REFERENCE[name]["fci"]
    assert found.is_trusted and abs(found.value - truth) < 3 * found.error
    assert found.error < 0.3 * (solution.ritz_value - truth)


def test_points_on_a_line_lead_to_its_end():
    points = [(-1 + 1.2 * gain, Correction(gain, 0.0)) for gain in (1e-3, 3e-3, 8e-3)]
    assert extrapolation.extrapolated(points, 1.0).value == pytest.approx(-1, abs=1e-12)


@pytest.mark.slow
def test_a_set_far_from_fci_is_not_trusted_and_says_so(monkeypatch):
    monkeypatch.setattr(step, "set_size", lambda layout: 400)
    result = irl.solve(irl.Molecule(chain(12, 1.6)), 300, steps=1)
    with pytest.warns(IRLWarning, match="FAR from FCI"):
        assert not result.to_dict()["fci_estimate_trusted"]
