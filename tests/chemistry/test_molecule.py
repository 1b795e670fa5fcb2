import netket as nk
import numpy as np
import openfermion
import pytest
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump
from references import REFERENCE, SKEW_H4, Exact, builtin, chain

import netket_irl as irl
from netket_irl.errors import InputError, SCFError, TooLargeError
from netket_irl.limits import MAX_ORBITALS

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"


@pytest.mark.parametrize("name", ["H2", "LiH", "H2O", "NH3", "CH4", "N2", "Li2O"])
def test_the_first_determinant_has_the_published_hartree_fock_energy(name):
    molecule = builtin(name)
    filled = slice(molecule.n_electrons[0])
    h, g = molecule.one_body[filled, filled], molecule.two_body[(filled,) * 4]
    energy = 2 * np.trace(h) + 2 * np.einsum("iijj", g) - np.einsum("ijji", g)
    assert energy + molecule.constant == pytest.approx(REFERENCE[name]["hf"], abs=1e-7)
    assert energy + molecule.constant == pytest.approx(molecule.hf_energy, abs=1e-10)


@pytest.mark.parametrize(
    "geometry, charge, spin",
    [(SKEW_H4, 0, 0), (SKEW_H4, 1, 1), (chain(2, 0.74), 0, 2), ("He", 0, 0)],
)
def test_the_netket_operator_is_pyscfs_matrix_with_alpha_first(geometry, charge, spin):
    molecule = irl.Molecule(geometry, charge=charge, spin=spin)
    exact = Exact(molecule)
    order = np.asarray(molecule.hilbert.states_to_numbers(exact.configurations))
    ours = molecule.hamiltonian.to_sparse().toarray()[np.ix_(order, order)]
    np.testing.assert_allclose(ours, exact.dense(), atol=1e-13)


def test_tiny_integrals_reach_openfermion_and_netket():
    hopping = np.kron([[0, 3e-12], [3e-12, 0]], np.eye(2))
    source = openfermion.InteractionOperator(0.0, hopping, np.zeros((4,) * 4))
    molecule = irl.Molecule.from_openfermion(source, n_electrons=2)
    np.testing.assert_array_equal(molecule.to_openfermion().one_body_tensor, hopping)
    lowest = np.linalg.eigvalsh(molecule.hamiltonian.to_sparse().toarray())[0]
    assert lowest == pytest.approx(-6e-12, rel=1e-9, abs=0)


def test_the_openfermion_operator_has_the_same_ground_state_and_reads_back():
    molecule = irl.Molecule(SKEW_H4)
    operator = molecule.to_openfermion()
    sparse = openfermion.get_sparse_operator(operator)
    lowest = openfermion.jw_get_ground_state_at_particle_number(sparse, 4)[0]
    assert lowest == pytest.approx(Exact(molecule).ground()[0], abs=1e-7)
    again = irl.Molecule.from_openfermion(operator, n_electrons=4)
    np.testing.assert_allclose(again.two_body, molecule.two_body, atol=1e-14)


@pytest.mark.slow
def test_the_hamiltonian_works_with_netkets_own_tools():
    molecule = irl.Molecule(chain(2, 0.74), basis="6-31g")
    hamiltonian, level = molecule.hamiltonian, Exact(molecule).ground()[0]
    assert nk.exact.lanczos_ed(hamiltonian)[0] == pytest.approx(level, abs=1e-10)
    assert nk.exact.full_ed(hamiltonian + hamiltonian)[0] == pytest.approx(2 * level)
    state = nk.vqs.FullSumState(molecule.hilbert, nk.models.RBM(), seed=0)
    before = state.expect(hamiltonian).mean
    driver = nk.driver.VMC(hamiltonian, nk.optimizer.Sgd(0.1), variational_state=state)
    driver.run(20, show_progress=False)
    assert level < state.expect(hamiltonian).mean < before - 0.1


def test_units_lists_and_strings_agree_and_no_file_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = irl.Molecule("H 0 0 0; H 0 0 0.52917721092")
    listed = irl.Molecule([("H", (0, 0, 0)), ("H", (0, 0, 1))], unit="bohr")
    np.testing.assert_allclose(text.two_body, listed.two_body, atol=1e-12)
    assert text.hamiltonian.max_conn_size > 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options, active",
    [({"frozen_core": True}, (6, 8)), ({"active_space": (4, 4)}, (4, 4))],
)
def test_active_spaces_match_casci_from_a_geometry_and_from_a_file(
    options, active, tmp_path
):
    mean_field = gto.M(atom=WATER, verbose=0).RHF().run(conv_tol=1e-13)
    expected = mcscf.CASCI(mean_field, *active).kernel()[0]
    assert Exact(irl.Molecule(WATER, **options)).ground()[0] == pytest.approx(
        expected, abs=1e-7
    )
    # Files often list their orbitals by irrep, not by energy.
    shuffled = mean_field.mo_coeff[:, [0, 1, 3, 5, 4, 2, 6]]
    fcidump.from_mo(mean_field.mol, str(tmp_path / "dump"), shuffled)
    read = irl.Molecule.from_fcidump(tmp_path / "dump", active_space=active[::-1])
    assert Exact(read).ground()[0] == pytest.approx(expected, abs=1e-8)


def test_splitting_a_degenerate_shell_is_refused():
    with pytest.raises(InputError, match="degenerate"):
        irl.Molecule.builtin("N2", active_space=(2, 2))


@pytest.mark.parametrize("kind", ["mole", "rhf", "uhf", "unrun", "named basis"])
def test_pseudopotentials_carry_over(kind):
    geometry = "Na 0 0 0; H 0 0 1.9"
    mol = gto.M(atom=geometry, basis="lanl2dz", ecp={"Na": "lanl2dz"}, verbose=0)
    sources = {
        "mole": mol,
        "rhf": mol.RHF().run(),
        "uhf": mol.UHF().run(),
        "unrun": mol.RHF(),
    }
    if kind in sources:
        molecule = irl.Molecule.from_pyscf(sources[kind])
    else:
        molecule = irl.Molecule(geometry, basis="lanl2dz")
    expected = fci.FCI(sources["rhf"]).kernel()[0]
    assert Exact(molecule).ground()[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "geometry, options, words",
    [
        ("O2", {}, "formula"),
        ("Zz 0 0 0; H 0 0 1", {}, "Zz"),
        ("H 0 0 0; H 0 0 0", {}, "coincide"),
        ("H 0 0 0; H 0 0 __import__('os').getpid()", {}, "number"),
        (WATER, {"basis": "sto-99g"}, "knows no basis"),
        (WATER, {"basis": "H S\n 1+1 1.0"}, "must be a name"),
        (WATER, {"spin": 1}, "must be even"),
        (WATER, {"spin": 6}, "at most 4"),
        (WATER, {"charge": 10}, "0 electrons"),
        (WATER, {"charge": 0.5}, "integer"),
        (WATER, {"frozen_core": 6}, "frozen_core"),
        (WATER, {"active_space": (3, 4)}, "whole orbitals"),
        (WATER, {"active_space": (4, 9)}, "2 to 4"),
        (WATER, {"irrep": "Ag"}, "A1, A2, B1, B2"),
        (WATER, {"total_spin": 0.5}, "0, 1, 2"),
    ],
)
def test_bad_input_names_its_cause(geometry, options, words):
    with pytest.raises(InputError, match=words):
        irl.Molecule(geometry, **options)


def test_a_file_named_like_a_basis_is_not_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sto-3g").write_text("H S\n 1.0 1.0\n")
    assert irl.Molecule.builtin("H2").hf_energy == pytest.approx(REFERENCE["H2"]["hf"])


def test_too_many_orbitals_are_refused_before_hartree_fock(monkeypatch):
    monkeypatch.delattr(scf, "RHF")
    with pytest.raises(TooLargeError, match=f"{MAX_ORBITALS} spatial orbitals"):
        irl.Molecule(WATER, basis="cc-pvqz")


def test_an_unconverged_mean_field_is_refused(monkeypatch):
    with pytest.raises(SCFError):
        irl.Molecule.from_pyscf(gto.M(atom=WATER, verbose=0).RHF().run(max_cycle=1))
    monkeypatch.setattr(
        scf.hf.SCF, "check_convergence", lambda *_: False, raising=False
    )
    monkeypatch.setattr(scf.hf.RHF, "newton", lambda solver: solver)
    with pytest.raises(SCFError, match="did not converge"):
        irl.Molecule(SKEW_H4)
