"""What a physicist reads from a result, against Jordan and Wigner's matrices."""

from functools import cache

import netket as nk
import numpy as np
import pytest
from lattice_cases import annihilators, fock_matrix, fock_vector, lattice_operator

import netket_irl as irl
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.fock.ci_array import keys_at
from netket_irl.fock.determinants import to_occupations
from netket_irl.properties import correlations

GRAPH = nk.graph.Grid([2, 3], pbc=False)
HUBBARD = lattice_operator(GRAPH, (3, 2), u=4.0, v=0.5, field=0.7)
RAW = {"raw": True}


@cache
def solved(model):
    options = {"accuracy": 1e-8} if model == "arnn" else {"steps": 2}
    return irl.solve(HUBBARD, graph=GRAPH, model=model, **options)


def exact_correlations(vector, n):
    c = annihilators(2 * n)
    up, down = (np.array([x.T @ (x @ vector) for x in y]) for y in (c[:n], c[n:]))
    raised = np.array([c[p].T @ (c[n + p] @ vector) for p in range(n)])
    lowered = np.array([c[n + p].T @ (c[p] @ vector) for p in range(n)])

    def gram(x):
        return (x.conj() @ x.T).real

    spin = gram(up - down) / 4 + (gram(raised) + gram(lowered)) / 2
    counts = ((up + down) @ vector.conj()).real
    return spin, gram(up + down) - np.outer(counts, counts), gram(up + down)


def require_within_errors(result, vector, largest_error):
    plain = RAW | {"connected": False}
    found = [
        (result.spin_correlations(**RAW), result.spin_correlations_error(**RAW)),
        (result.charge_correlations(**RAW), result.charge_correlations_error(**RAW)),
        (
            result.charge_correlations(**plain),
            result.charge_correlations_error(**plain),
        ),
    ]
    expected = exact_correlations(vector, result.molecule.n_orbitals)
    for (values, errors), exact in zip(found, expected):
        assert (np.abs(values - exact) <= 5 * errors + 1e-6).all()
        assert errors.max() <= largest_error
    return expected


@pytest.mark.parametrize(("model", "largest_error"), [("arnn", 0), ("backflow", 0.05)])
def test_correlations_and_structure_factors_are_the_states(model, largest_error):
    result = solved(model)
    exact = require_within_errors(result, fock_vector(result.state), largest_error)
    apart = GRAPH.positions[:, None] - GRAPH.positions
    for kind, matrix in zip(("spin", "charge"), exact):
        momenta, values, errors = result.structure_factor(kind, **RAW)
        expected = [(np.cos(apart @ k) * matrix).sum() / 6 for k in momenta]
        assert (np.abs(values - expected) <= 5 * errors + 1e-5).all()
    np.testing.assert_allclose(momenta[4], [np.pi, 2 * np.pi / 3])
    single = result.structure_factor("charge", momenta[4], **RAW)
    assert single.values == pytest.approx(values[4])


def test_drawn_exchanges_have_no_bias_and_more_samples_less_noise(monkeypatch):
    result = solved("backflow")
    before = result.charge_correlations_error(**RAW).mean()
    count = result.state.n_samples
    monkeypatch.setattr(correlations, "EXCHANGES_PER_SITE", 0.3)
    result.state.n_samples = 16384
    require_within_errors(result, fock_vector(result.state), 0.03)
    assert result.charge_correlations_error(**RAW).mean() < 0.7 * before
    result.state.n_samples = count


@pytest.mark.parametrize(
    "options",
    [
        {"accuracy": 1e-8},
        pytest.param({"model": "backflow", "steps": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_molecules_correlations_are_in_the_callers_orbitals(options):
    molecule = irl.Molecule("H 0 0 0; H 0 0 1.3; H 0 0 2.8; H 0 0 4.0")
    result = irl.solve(molecule, **options)
    assert result.given_molecule is not result.molecule
    array, vector = np.asarray(result).ravel(), np.zeros(256)
    x = to_occupations(keys_at(np.arange(36), 4, (2, 2)), 4, True)
    vector[x @ 2 ** np.arange(8)[::-1]] = array
    require_within_errors(result, vector, 0.1)
    assert len(result.plot_correlations().axes) == 4
    with pytest.raises(UnsupportedError, match="positions"):
        result.structure_factor("spin")


def test_a_reopened_result_plots_with_its_graph(tmp_path):
    solved("arnn").save(tmp_path / "saved")
    result = irl.load(tmp_path / "saved")
    figure = result.plot_correlations(tmp_path / "plot.png")
    (dots,) = figure.axes[2].collections
    np.testing.assert_allclose(dots.get_array(), result.structure_factor("spin").values)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    for arguments, words in [
        (("current",), "'charge' or 'pair'"),
        (("spin", [0, 0, 0]), "row of 2"),
    ]:
        with pytest.raises(InputError, match=words):
            result.structure_factor(*arguments)


@pytest.mark.parametrize(
    "model", [pytest.param("arnn", marks=pytest.mark.slow), "backflow"]
)
def test_expect_has_exact_local_values_without_netkets_rows(model, monkeypatch):
    state = solved(model).state
    terms = [
        "0^ 4",
        "1 1^ 8^ 11",
        "0^ 6^ 9 3",
        "2^ 8 10^ 4",
        "0^ 1 2^ 3 7^ 10",
        "0^ 6",
        "3",
    ]
    weights = [0.3 + 1j, -0.7, 1.1, 0.9j, 2.0, 5.0, 7.0]
    operator = nk.operator.FermionOperator2nd(state.hilbert, terms, weights, 0.25)
    monkeypatch.setattr(type(operator), "get_conn_padded", None)
    vector = fock_vector(state)
    at = np.asarray(state.samples).reshape(-1, 12) @ 2 ** np.arange(12)[::-1]
    summed = nk.operator.SumOperator(operator, solved(model).molecule.hamiltonian)
    for given, matrix in (
        (operator, fock_matrix(operator)),
        (summed, fock_matrix(operator) + fock_matrix(HUBBARD)),
    ):
        expected = ((matrix @ vector)[at] / vector[at]).mean()
        assert complex(state.expect(given).mean) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [(2,), (2, 1)])
def test_a_reopened_lattice_under_a_flux_gives_its_states_properties(numbers, tmp_path):
    ring, path = nk.graph.Chain(5), tmp_path / "saved"
    operator = lattice_operator(ring, numbers, 4.0, 1.0, phase=0.3, field=0.5)
    irl.solve(operator, graph=ring, steps=1, checkpoint=path)
    result = irl.solve(operator, graph=ring, steps=2, resume=path)
    vector = fock_vector(result.state)
    energy = np.vdot(vector, fock_matrix(operator) @ vector).real
    assert result.energy == pytest.approx(energy, abs=5 * result.energy_error + 1e-5)
    if len(numbers) == 2:
        require_within_errors(result, vector, 0.05)
    else:
        exact = exact_correlations(np.kron(vector, np.eye(32)[0]), 5)[1]
        distance = np.abs(result.charge_correlations(**RAW) - exact)
        assert (distance < 5 * result.charge_correlations_error(**RAW)).all()
        with pytest.raises(UnsupportedError, match="Spinless"):
            result.spin_correlations()
    hop = nk.operator.FermionOperator2nd(operator.hilbert, ["0^ 1"])
    exact, found = np.vdot(vector, fock_matrix(hop) @ vector), result.state.expect(hop)
    assert abs(exact.imag) > 0.02 and abs(found.mean - exact) < 5 * found.error_of_mean
    error = result.rdm1_error(by_spin=True)[0, 0, 1]
    assert (
        np.isreal(error) and abs(result.rdm1(by_spin=True)[0, 0, 1] - exact) < 5 * error
    )
    assert len(result.plot_correlations().axes) == 4 * len(numbers)
    for use in (result.rdm2, result.leading_determinants, lambda: np.asarray(result)):
        with pytest.raises(UnsupportedError, match="state.expect"):
            use()


@pytest.mark.slow
def test_free_fermions_on_81_sites_have_the_correlations_of_their_determinant():
    graph = nk.graph.Square(9)
    result = irl.solve(lattice_operator(graph, (5, 5)), graph=graph, steps=0)
    orbitals = np.linalg.eigh(result.molecule.one_body)[1][:, :5]
    density = orbitals @ orbitals.T
    charge = 2 * (np.diag(density.diagonal()) - density**2)
    for kind, matrix in ("charge", charge), ("spin", 0.75 * charge):
        momenta, values, errors = result.structure_factor(kind)
        expected = np.cos(momenta @ graph.positions.T) @ matrix[0]
        assert (np.abs(values - expected) < 5 * errors + 1e-3).all()
