"""An accuracy is claimed only for the lowest state, wherever that hides."""

import warnings

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, mcscf, scf
from random_problems import Lattice, bonds, levels
from scipy.sparse.linalg import LinearOperator, eigsh

import netket_irl as irl
from netket_irl.chemistry.molecule import system_of
from netket_irl.chemistry.states import TOO_CLOSE
from netket_irl.errors import IRLWarning
from netket_irl.fock.matrix import SetMatrix
from netket_irl.fock.sector import Sector
from netket_irl.selected_ci import search as search
from netket_irl.selected_ci.eigenstates import (
    Constraints,
    Projector,
    lowest_state_scaled,
)


def chain(n, u, v=0.0, is_ring=False, electrons=None, **pins):
    links = np.eye(n, k=1) + is_ring * np.eye(n, k=n - 1)
    links, two_body = links + links.T, np.zeros((n,) * 4)
    np.einsum("ppqq->pq", two_body)[:] = u * np.eye(n) + v * links
    return irl.Molecule.from_integrals(-links, two_body, electrons or n, **pins)


def exact_level(molecule, electrons=None):
    """By ARPACK from a random start, on PySCF's hopping and diagonal."""
    h, g, n = (
        np.array(molecule.one_body),
        np.array(molecule.two_body),
        molecule.n_orbitals,
    )
    space = n, electrons or molecule.n_electrons
    diagonal = fci.direct_spin1.make_hdiag(h, g, *space).ravel()
    links = [fci.cistring.gen_linkstr_index_trilidx(range(n), k) for k in space[1]]

    def product(x):
        return fci.direct_spin1.contract_1e(h, x, *space, links).ravel() + diagonal * x

    start = np.random.default_rng(0).standard_normal(len(diagonal))
    operator = LinearOperator((len(start),) * 2, product, dtype=float)
    return eigsh(operator, 1, which="SA", v0=start, ncv=50, tol=1e-10)[0][0]


def solved(molecule, **wishes):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = irl.solve(molecule, **wishes)
    return result, [str(x.message) for x in said if x.category is IRLWarning]


@pytest.fixture(scope="module")
def density_waves():
    molecule = chain(10, 8, 5, is_ring=True)
    return molecule, exact_level(molecule)


@pytest.mark.slow
@pytest.mark.parametrize("is_cut", [False, True])
def test_two_density_waves_are_both_found_and_mixed(density_waves, is_cut, request):
    if is_cut:
        request.getfixturevalue("no_whole_sectors")
    molecule, exact = density_waves
    result, said = solved(molecule, accuracy=1e-4)
    assert result.accuracy_met and not said
    assert 0 < result.energy - exact < 1e-4
    assert abs(result.fci_estimate - exact) < 3 * result.fci_estimate_error + 1e-9
    assert np.diag(result.rdm1()) == pytest.approx(1, abs=0.2)


def test_a_claim_is_withheld_while_a_rival_is_unsettled(monkeypatch):
    # No set within the parameters tells these two waves apart, and now it must.
    monkeypatch.setattr(search, "SLACK", 0)
    molecule = chain(14, 8, 12, is_ring=True)
    result, said = solved(molecule, model="arnn", accuracy=1e-2, n_parameters=10_000)
    assert result.energy - result.fci_estimate + 2 * result.fci_estimate_error < 1e-2
    assert TOO_CLOSE in said and result.accuracy_met is False


@pytest.mark.parametrize("in_sites", [True, False])
def test_a_gap_far_below_the_repulsion_is_resolved(in_sites):
    molecule = chain(8, 300)
    exact = exact_level(molecule)
    if not in_sites:
        levels, orbitals = np.linalg.eigh(molecule.one_body)
        two_body = ao2mo.full(np.array(molecule.two_body), orbitals)
        molecule = irl.Molecule.from_integrals(np.diag(levels), two_body, 8)
    result, said = solved(molecule, accuracy=1e-4)
    assert result.accuracy_met and not said
    assert 0 < result.energy - exact < 1e-4
    assert abs(result.fci_estimate - exact) < 2 * result.fci_estimate_error + 1e-9


def test_no_warning_names_a_triplet_where_liebs_theorem_gives_a_singlet():
    molecule = chain(10, 200)
    with warnings.catch_warnings():
        warnings.simplefilter("error", IRLWarning)
        model = irl.models.FermionicARNN.for_molecule(molecule, 2000)
    assert model.layout.sector.spin_parity == 1


def test_a_high_spin_is_found_where_the_lowest_determinants_are_closed_shells(
    no_whole_sectors,
):
    molecule = chain(10, -4, total_spin=4)
    result, _ = solved(molecule, accuracy=1e-3)
    assert result.accuracy_met and result.s2 == pytest.approx(20, abs=0.05)
    assert result.energy == pytest.approx(exact_level(molecule, (9, 1)), abs=1e-3)


@pytest.mark.slow
def test_the_lowest_triplet_of_the_chromium_dimer_is_found_in_its_irrep():
    mol = gto.M(atom="Cr 0 0 0; Cr 0 0 1.68", basis="def2-svp", spin=12, verbose=0)
    field = scf.ROHF(mol.build(symmetry="D2h"))
    field.irrep_nelec = dict.fromkeys(("B2g", "B3g", "B2u", "B3u"), (3, 2))
    field.irrep_nelec |= {"Ag": (8, 5), "B1u": (8, 5), "B1g": (1, 0), "Au": (1, 0)}
    molecule = irl.Molecule.from_pyscf(
        mcscf.CASCI(field.run(), 12, (6, 6)), total_spin=1
    )
    reference = mcscf.CASCI(field, 12, (7, 5))
    reference.fcisolver.set(wfnsym="B1u", nroots=2, max_cycle=200)
    exact = reference.kernel()[0][0]
    # The search on small sets, which shapes a model, and then the whole solve.
    assert molecule._system.problem.lowest_states(1)[0].estimate < exact + 0.02
    result, _ = solved(molecule, accuracy=5e-4)
    assert result.accuracy_met and result.irrep == "B1u"
    assert result.energy == pytest.approx(exact, abs=5e-4)


def prism():
    """Its lowest vector of D (H - E) D has another symmetry than H's, for a high E."""
    links = bonds(np.random.default_rng(0), "prism", 6)
    return Lattice("prism", -links - links.T, 4 * np.eye(6), (3, 3))


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_the_scaled_solver_keeps_the_lowest_state_from_any_start(tolerance):
    sector, molecule = Sector(6, (3, 3), spin_parity=-1), prism().molecule()
    integrals = system_of(molecule).integrals
    matrix = SetMatrix.from_integrals(integrals, sector, sector.all_keys())
    project = Projector(Constraints(), sector, matrix.keys)
    dense = np.array([matrix @ x for x in np.eye(sector.size)])
    values, vectors = np.linalg.eigh(dense)
    exact = levels(prism().basis, prism().matrix)[0][0]
    assert values[0] + matrix.offset == pytest.approx(exact, abs=1e-10)
    # Each excited eigenvector is the hardest start, as it has converged already.
    noise = np.random.default_rng(0).standard_normal((30, sector.size))
    for start in [*noise, *vectors.T[1:10]]:
        pair = lowest_state_scaled(matrix, start, project, tolerance=tolerance)
        assert pair.converged and pair.value == pytest.approx(values[0], abs=1e-5)


@pytest.mark.parametrize("wishes", [{}, {"accuracy": 1e-6}])
def test_the_prisms_ground_state_is_its_triplet(wishes):
    result, _ = solved(prism().molecule(), **wishes)
    assert result.energy == pytest.approx(-3.7898230717, abs=1e-6)
