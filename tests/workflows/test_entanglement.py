"""Entropies and mutual information, against partial traces of the whole Fock space."""

from itertools import combinations

import netket as nk
import numpy as np
import pytest
from lattice_cases import lattice_operator
from pyscf import fci
from scipy.special import entr

import netket_irl as irl
from netket_irl.fock.ci_array import keys_at
from netket_irl.fock.determinants import to_occupations
from netket_irl.properties import entanglement

CHAIN = "; ".join(f"H 0 {0.2 * k**2 % 0.7} {1.3 * k}" for k in range(6))


def entropy_of(configurations, vector, modes):
    """Those modes are moved to the front, and then the rest are traced out."""
    order = [*modes, *(x for x in range(configurations.shape[1]) if x not in modes)]
    x = configurations[:, order].astype(int)
    crossed = np.triu(np.greater.outer(order, order))
    signs = (-1) ** np.einsum("ki,ij,kj->k", x, crossed, x)
    tensor = np.zeros((2,) * len(order), complex)
    tensor[tuple(x.T)] = signs * vector / np.linalg.norm(vector)
    values = np.linalg.svd(tensor.reshape(2 ** len(modes), -1), compute_uv=False)
    return entr(values**2).sum()


def exact_values(configurations, vector, n):
    modes = np.arange(configurations.shape[1]).reshape(-1, n).T.tolist()
    single = np.array([entropy_of(configurations, vector, x) for x in modes])
    mutual = np.zeros((n, n))
    for p, q in combinations(range(n), 2):
        pair = entropy_of(configurations, vector, modes[p] + modes[q])
        mutual[p, q] = mutual[q, p] = single[p] + single[q] - pair
    return single, mutual


def of_array(array, molecule):
    n = molecule.n_orbitals
    keys = keys_at(np.arange(array.size), n, molecule.n_electrons)
    return exact_values(to_occupations(keys, n, True), array.ravel(), n)


def assert_within(result, exact, n_errors, rounding):
    found = [
        [getattr(result, name + end)(raw=True) for end in ("", "_error")]
        for name in ("orbital_entropies", "mutual_information")
    ]
    for (values, errors), expected in zip(found, exact):
        assert (abs(values - expected) <= n_errors * errors + rounding).all()
        assert errors.max() < 0.1 * expected.max()


@pytest.mark.parametrize("largest_turned", [0, 10**6])
@pytest.mark.parametrize("spin", [0, 2])
def test_a_network_in_natural_orbitals_answers_in_the_callers(
    spin, largest_turned, monkeypatch, tmp_path
):
    monkeypatch.setattr(entanglement, "LARGEST_TURNED", largest_turned)
    molecule = irl.Molecule(CHAIN, spin=spin).with_orbitals("local")
    result = irl.solve(molecule, model="arnn", accuracy=1e-9)
    assert not np.allclose(result.molecule.one_body, molecule.one_body)
    tensors = np.array(molecule.one_body), np.array(molecule.two_body)
    _, array = fci.direct_spin1.kernel(*tensors, 6, molecule.n_electrons, tol=1e-13)
    assert_within(result, of_array(array, molecule), 0, 2e-4)
    result.plot_entanglement(tmp_path / "entanglement.png")
    assert (tmp_path / "entanglement.png").stat().st_size > 1000


@pytest.mark.parametrize("numbers", [(3, 2), (3,)])
@pytest.mark.slow
def test_a_backflows_samples_give_them_within_their_errors(numbers):
    graph = nk.graph.Grid([2, 3], pbc=False)
    operator = lattice_operator(graph, numbers, u=4.0, v=0.5, field=0.7)
    result = irl.solve(operator, graph=graph, model="backflow", steps=2)
    every = np.asarray(operator.hilbert.all_states())
    assert_within(result, exact_values(every, result.state.to_array(), 6), 5, 1e-3)


@pytest.mark.slow
def test_a_backflow_in_local_orbitals_answers_in_the_callers():
    molecule = irl.Molecule(CHAIN)
    result = irl.solve(molecule, model="backflow", steps=10)
    single, mutual = of_array(np.asarray(result), molecule)
    assert result.mutual_information() == pytest.approx(mutual, abs=1e-4)
    errors = result.orbital_entropies_error(raw=True)
    assert (abs(result.orbital_entropies() - single) < 5 * errors).all()
    assert errors.max() < 0.1


@pytest.mark.parametrize("length", [1.1, 1.7])
def test_an_inexact_networks_errors_hold_fcis_values(length, no_whole_sectors):
    molecule = irl.Molecule(f"N 0 0 0; N 0 0 {length}", "6-31g", active_space=(10, 8))
    result = irl.solve(molecule, model="arnn", n_parameters=400)
    space = molecule.n_orbitals, molecule.n_electrons
    solver = fci.addons.fix_spin_(fci.direct_spin0.FCI(), ss=0)
    tensors = np.array(molecule.one_body), np.array(molecule.two_body)
    one, two = solver.make_rdm12(solver.kernel(*tensors, *space)[1], *space)
    for found, errors, exact in (
        (result.rdm1(), result.rdm1_error(), one),
        (result.rdm2(), result.rdm2_error(), two),
    ):
        assert errors.max() / 100 < abs(found - exact).max() < errors.min()
