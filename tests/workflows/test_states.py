"""The right state, excited states, properties and the PySCF solver."""

import json
import warnings

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from references import REFERENCE, SQUARE_H4, Exact, builtin, chain

import netket_irl as irl
from netket_irl.cli import main
from netket_irl.engines.arnn import training
from netket_irl.errors import InputError, IRLWarning, UnsupportedError

pytestmark = pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "geometry, options, energy, s2",
    [
        (chain(3, 1.0), {"spin": 1}, -1.56835186, 0.75),
        (chain(2, 0.7414), {"spin": 2}, -0.53247901, 2),
        (chain(2, 0.7414), {"total_spin": 1}, -0.53247901, 2),
        (chain(2, 0.7414), {"irrep": "b1u"}, -0.53247901, 2),
        (SQUARE_H4, {}, -1.96951217, 0),
        (chain(6, 1.0), {"active_space": (4, 5)}, -3.19810304, 0),
        ("N", {"spin": 1}, -53.71901016, 3.75),
        ("N", {"spin": 1, "total_spin": 0.5}, -53.59565461, 0.75),
        ("N 0 0 0; N 0 0 3.0", {}, -107.43849085, 0),
    ],
)
def test_the_lowest_state_is_found_in_whichever_sector(geometry, options, energy, s2):
    molecule = irl.Molecule(geometry, **options)
    result = irl.solve(molecule)
    assert result.converged and result.s2 == pytest.approx(s2, abs=1e-7)
    assert result.energy == pytest.approx(energy, abs=1e-8)
    assert Exact(molecule).energy(result.state) == pytest.approx(energy, abs=1e-8)


@pytest.mark.parametrize(
    "geometry, options, surprises",
    [
        ("N", {"spin": 1}, ["irrep Au", "quartet"]),
        ("O 0 0 0; O 0 0 1.2", {}, ["irrep B1g", "triplet"]),
        ("O 0 0 0; O 0 0 1.2", {"spin": 2}, []),
        ("O 0 0 0; H 0 0 1", {"spin": 1}, []),
    ],
)
def test_an_unexpected_irrep_or_spin_warns(geometry, options, surprises):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IRLWarning)
        irl.models.FermionicARNN.for_molecule(irl.Molecule(geometry, **options))
    messages = [str(x.message) for x in caught if x.category is IRLWarning]
    assert len(messages) == len(surprises)
    assert all(words in message for words, message in zip(surprises, messages))


def test_sectors_too_large_to_solve_are_probed_rightly():
    # Triplet methylene, which Hartree-Fock takes for a closed shell.
    molecule = irl.Molecule("C 0 0 0; H 0 1 0.42; H 0 -1 0.42", "6-31g", frozen_core=1)
    with pytest.warns(IRLWarning, match="triplet"):
        sector = irl.models.FermionicARNN.for_molecule(molecule).layout.sector
    assert sector.size > 5000 and sector.spin_parity == -1 and sector.irrep != 0


def test_a_spin_that_the_pinned_irrep_lacks_is_refused():
    with pytest.raises(InputError, match="Only 0 states"):
        irl.solve(irl.Molecule(chain(2, 0.74), irrep="Ag", total_spin=1))


@pytest.mark.slow
@pytest.mark.parametrize("name, count", [("LiH", 5), ("H2O", 3)])
def test_the_lowest_states_match_fci_and_are_orthogonal(name, count):
    molecule = builtin(name)
    exact, results = Exact(molecule), irl.solve_states(molecule, count)
    levels = np.linalg.eigvalsh(exact.dense())[:count]
    for energies in (
        [x.energy for x in results],
        [exact.energy(x.state) for x in results],
    ):
        np.testing.assert_allclose(energies, levels, rtol=0, atol=1e-10)
    vectors = np.array([exact.amplitudes(result.state) for result in results])
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(count), atol=1e-7)


@pytest.mark.parametrize("charge, core", [(0, 0), (1, 1)])
def test_properties_match_pyscf(charge, core):
    geometry = "O 0.1 0 0; H 0 0.76 0.59; H 0 -0.8 0.7"
    mol = gto.M(atom=geometry, charge=charge, spin=charge, verbose=0)
    mean_field = scf.RHF(mol).run(conv_tol=1e-12)
    result = irl.solve(irl.Molecule.from_pyscf(mean_field, frozen_core=core))
    space = result.molecule.n_orbitals, result.molecule.n_electrons
    casci = mcscf.CASCI(mean_field, *space)
    casci.fcisolver.pspace_size = 500
    casci.kernel()
    one, two = casci.fcisolver.make_rdm12(casci.ci, *space)
    close = {"atol": 1e-7, "rtol": 0}
    np.testing.assert_allclose(result.rdm1(), one, **close)
    np.testing.assert_allclose(result.rdm2(), two, **close)
    spins = casci.fcisolver.make_rdm1s(casci.ci, *space)
    np.testing.assert_allclose(result.rdm1(by_spin=True), spins, **close)
    np.testing.assert_allclose(
        result.natural_occupations(), np.linalg.eigvalsh(one)[::-1], **close
    )
    dipole = scf.hf.dip_moment(mol, casci.make_rdm1(), verbose=0)
    np.testing.assert_allclose(result.dipole(), dipole, atol=1e-6)
    assert result.s2 == pytest.approx(fci.spin_square(casci.ci, *space)[0], abs=1e-9)

    ci = casci.ci * np.sign(casci.ci.flat[np.abs(casci.ci).argmax()])
    leading = result.leading_determinants(6)
    largest = np.sort(np.abs(ci).ravel())[::-1][:6]
    np.testing.assert_allclose([abs(x) for _, x in leading], largest, **close)
    for name, amplitude in leading:
        strings = [
            sum(1 << p for p, c in enumerate(name) if c in x) for x in ("2a", "2b")
        ]
        address = [
            fci.cistring.str2addr(space[0], k, s) for k, s in zip(space[1], strings)
        ]
        assert amplitude == pytest.approx(ci[tuple(address)], abs=1e-7)


@pytest.mark.parametrize(
    "symmetry", [pytest.param(False, marks=pytest.mark.slow), True]
)
def test_casscf_on_nitrogen_matches_pyscf_and_starts_warm(symmetry, monkeypatch):
    mol = gto.M(
        atom="N 0 0 0; N 0 0 1.1", basis="cc-pvdz", symmetry=symmetry, verbose=0
    )
    mean_field = mol.RHF().run()
    expected = mcscf.CASSCF(mean_field, 6, 6).run(conv_tol=1e-10)
    starts, original = [], training.sampled_state

    def recorded(model, seed, variables):
        starts.append(variables is not None)
        return original(model, seed, variables)

    monkeypatch.setattr(training, "sampled_state", recorded)
    ours = mcscf.CASSCF(mean_field, 6, 6)
    ours.fcisolver = irl.PySCFSolver(mol)
    ours.kernel()
    assert ours.converged and ours.e_tot == pytest.approx(expected.e_tot, abs=1e-7)
    assert len(starts) > 3 and all(starts[1:]) and not starts[0]
    np.testing.assert_allclose(ours.make_rdm1(), expected.make_rdm1(), atol=1e-3)


def test_casci_takes_several_roots_and_an_open_shell():
    mean_field = gto.M(atom=chain(3, 1.0), spin=1, verbose=0).ROHF().run()
    theirs, ours = (mcscf.CASCI(mean_field, 3, 3) for _ in range(2))
    ours.fcisolver = irl.PySCFSolver()
    theirs.fcisolver.nroots = ours.fcisolver.nroots = 2
    np.testing.assert_allclose(ours.kernel()[0], theirs.kernel()[0], atol=1e-10)


def test_a_files_isym_can_be_wrong_and_can_be_pinned(tmp_path):
    # Two orbitals of different irreps, whose exchange favours the open shell.
    rows = ["1 1 1 1 1", "1 2 2 2 2", "0.3 1 1 2 2", "0.1 1 2 1 2", "0.1 2 2 0 0"]
    path = tmp_path / "dump"
    header = "&FCI NORB=2,NELEC=2,MS2=0,ORBSYM=1,2,ISYM=1 /"
    path.write_text("\n".join([header, *rows, "0 0 0 0 0\n"]))
    with pytest.warns(IRLWarning, match="irrep 2, not the irrep 1"):
        free = irl.solve(irl.Molecule.from_fcidump(path))
    pinned = irl.solve(irl.Molecule.from_fcidump(path, irrep=1))
    assert (free.energy, pinned.energy) == pytest.approx((0.3, 1.1 - 0.02**0.5))
    with pytest.raises(UnsupportedError, match="dipole"):
        free.dipole()


FILES = [
    "block2_hubbard6.fcidump",
    "dice_o2_isym1.fcidump",
    "gci_c2_comments.fcidump",
    "hande_h2_complex.fcidump",
    "hande_h4_nocommas.fcidump",
    "molcas_h2o.fcidump",
    "molpro_rohf_doublet.fcidump",
    "molpro_uhf_doublet.fcidump",
    "neci_ne_lz.fcidump",
    "psi4_4e4o.fcidump",
    "pyci_lih_nelec0.fcidump",
    "qiskit_oh_spinorbital.fcidump",
    "H1-Li1_sto-3g_singlet_1.45.hdf5",
    "naqs_CH2_triplet.hdf5",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_users_files_give_their_energy_or_a_refusal(name, user_inputs, capsys):
    answers = json.loads((user_inputs / "expected.json").read_text())
    expected = (answers["fcidump"] | answers["hdf5"])[name]["e_lowest_sector"]
    status, output = (
        main(["run", str(user_inputs / name), "--json"]),
        capsys.readouterr(),
    )
    if expected is None:
        assert status == 1 and not output.out and output.err.count("\n") == 1
    else:
        assert json.loads(output.out)["energy"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in REFERENCE if x.startswith("N2_")])
def test_the_default_command_follows_the_nitrogen_curve(name, capsys):
    assert main(["run", name, "--json"]) == 0
    energy = json.loads(capsys.readouterr().out)["energy"]
    assert energy == pytest.approx(REFERENCE[name]["fci"], abs=1e-9)
