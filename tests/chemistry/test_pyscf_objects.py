import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, mcscf, qmmm, scf
from references import Exact

import netket_irl as irl
from netket_irl.errors import InputError, IRLWarning, SCFError, UnsupportedError
from netket_irl.workflows.compare import fci_energy

pytestmark = pytest.mark.filterwarnings("error::netket_irl.errors.IRLWarning")
WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
HYDRIDE = "Li 0 0 0; H 0 0 1.6"


def mole(geometry=WATER, **options):
    return gto.M(atom=geometry, verbose=0, **options)


def determinant_energy(source):
    single = irl.Molecule.from_pyscf(source, active_space=(2, 1))
    return Exact(single).ground()[0]


def in_a_field():
    solver = mole().RHF()
    core = solver.get_hcore() + 0.02 * solver.mol.intor("int1e_r")[2]
    return solver.set(get_hcore=lambda *_: core)


def with_own_integrals():
    return mole().RHF().set(_eri=0.9 * mole().intor("int2e", aosym="s8"))


def with_short_range():
    mol = mole()
    mol.omega = 0.7
    return mol.RHF()


def with_less_exchange():
    solver = mole().RHF()

    def potential(mol, density, *_):
        coulomb, exchange = solver.get_jk(mol, density)
        return coulomb - 0.45 * exchange

    return solver.set(get_veff=potential)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mole().RHF().x2c(),
        lambda: mole().UHF(),
        lambda: mole(nucmod="G", cart=True).RHF().newton(),
        lambda: mole(basis="gth-szv", pseudo="gth-pade").RHF(),
        lambda: qmmm.mm_charge(mole().RHF(), [(0, 0, 3)], [0.5]),
        in_a_field,
        with_own_integrals,
        with_short_range,
    ],
)
def test_a_changed_hamiltonian_carries_over_without_a_word(make):
    solved = make().run(conv_tol=1e-11)
    assert determinant_energy(solved) == pytest.approx(solved.e_tot, abs=1e-8)


@pytest.mark.parametrize("kind", ["PCM", "ddCOSMO"])
@pytest.mark.parametrize("method", [scf.RHF, scf.UHF])
def test_a_solvent_carries_over_as_a_fixed_field(kind, method):
    solved = getattr(method(mole(HYDRIDE)), kind)().run(conv_tol=1e-11)
    with pytest.warns(IRLWarning, match="fixed reaction field"):
        assert determinant_energy(solved) == pytest.approx(solved.e_tot, abs=1e-8)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: mole().RHF().density_fit(), "density fitting"),
        (lambda: mole(charge=1, spin=1).UHF(), "beta orbitals"),
        (lambda: scf.addons.smearing(mole().RHF(), sigma=0.2), "fractional"),
    ],
)
def test_what_is_left_out_is_named(make, words):
    with pytest.warns(IRLWarning, match=words):
        irl.Molecule.from_pyscf(make().run())


def test_a_term_that_the_integrals_lack_is_refused_but_other_orbitals_are_not():
    solved = with_less_exchange().run()
    with pytest.raises(UnsupportedError, match="not in get_hcore"):
        irl.Molecule.from_pyscf(solved)
    assert irl.Molecule.from_pyscf(mcscf.CASCI(solved, 2, 2)).n_orbitals == 2
    solved = mole(HYDRIDE).RHF().run()
    expected = fci.FCI(solved).kernel()[0]
    solved.mo_coeff = solved.mo_coeff[:, [0, 2, 1, 3, 4, 5]]
    assert fci_energy(irl.Molecule.from_pyscf(solved)) == pytest.approx(expected)


def test_kohn_sham_orbitals_leave_the_exact_energy_as_it_is():
    molecule = irl.Molecule.from_pyscf(mole(HYDRIDE).RKS(xc="lda").run())
    expected = fci.FCI(mole(HYDRIDE).RHF().run()).kernel()[0]
    assert Exact(molecule).ground()[0] == pytest.approx(expected, abs=1e-9)


def test_a_mean_fields_own_electron_numbers_and_model_are_obeyed():
    solved = mole().ROHF().set(nelec=(6, 4)).run()
    assert irl.Molecule.from_pyscf(solved).n_electrons == (6, 4)
    model, repulsion = gto.M(verbose=0), np.zeros((2,) * 4)
    model.nelectron, model.incore_anyway = 2, True
    repulsion[0, 0, 0, 0] = repulsion[1, 1, 1, 1] = 3
    dimer = scf.RHF(model).set(_eri=ao2mo.restore(8, repulsion, 2))
    dimer.get_hcore, dimer.get_ovlp = lambda *_: np.eye(2) - 1, lambda *_: np.eye(2)
    assert Exact(irl.Molecule.from_pyscf(dimer)).ground()[0] == pytest.approx(-1)


def test_the_dipole_ignores_a_common_origin():
    mol = mole(HYDRIDE)
    expected = mol.RHF().run().dip_moment(unit="au", verbose=0)
    mol.set_common_orig((0, 0, 1))
    origin = irl.Molecule.from_pyscf(mol, active_space=(2, 1))._system.origin
    found = origin["core_dipole"] - 2 * origin["dipole_integrals"][:, 0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_restored_mean_field_is_taken_only_if_it_is_self_consistent(tmp_path):
    def restored(geometry, **options):
        saved = mole().RHF().run(chkfile=str(tmp_path / "scf"), **options)
        return mole(geometry).RHF().update(saved.chkfile)

    expected = mole().RHF().run().e_tot
    assert determinant_energy(restored(WATER)) == pytest.approx(expected, abs=1e-8)
    with pytest.raises(SCFError):
        irl.Molecule.from_pyscf(restored(WATER, max_cycle=2))
    with pytest.raises(InputError, match="another geometry"):
        irl.Molecule.from_pyscf(restored(WATER.replace("0.59", "0.7")))


@pytest.mark.parametrize(
    "make",
    [
        lambda mf: mcscf.CASSCF(mf, 2, 2),
        lambda mf: mcscf.CASSCF(mf.density_fit().run(), 2, 2),
        lambda mf: mcscf.CASCI(mf, 3, (2, 0)),
        lambda mf: mcscf.CASCI(mf, 3, 2).set(
            mo_coeff=mf.mo_coeff[:, [0, 1, 5, 3, 2, 4]]
        ),
    ],
)
def test_a_cas_object_brings_its_active_space(make):
    cas = make(mole(HYDRIDE).RHF().run()).run()
    molecule = irl.Molecule.from_pyscf(cas)
    assert Exact(molecule).ground()[0] == pytest.approx(cas.e_tot, abs=1e-8)
    np.testing.assert_array_equal(molecule.orbitals, cas.mo_coeff)
    with pytest.raises(InputError, match="its own active space"):
        irl.Molecule.from_pyscf(cas, frozen_core=True)


def test_a_cas_object_brings_its_solvent():
    cas = mole(HYDRIDE).RHF().PCM().run().CASCI(2, 2).run()
    with pytest.warns(IRLWarning, match="fixed reaction field"):
        molecule = irl.Molecule.from_pyscf(cas)
    assert Exact(molecule).ground()[0] == pytest.approx(cas.e_tot, abs=1e-6)


def test_a_cas_object_without_its_reaction_field_is_refused():
    solved = mole(HYDRIDE).RHF().PCM().run()
    with pytest.raises(InputError, match="no reaction field"):
        irl.Molecule.from_pyscf(mcscf.casci.CASCI(solved, 2, 2))


def test_a_cas_object_whose_state_would_be_lost_is_refused():
    solved = mole(HYDRIDE).RHF().run()
    with pytest.raises(InputError, match="not converged"):
        irl.Molecule.from_pyscf(mcscf.CASSCF(solved, 2, 2))
    excited = mcscf.CASCI(solved, 2, 2).state_specific_(1).run()
    with pytest.raises(InputError, match=r"undo_state_specific.*\(mc, 2\)"):
        irl.solve(excited)
    excited.fcisolver = excited.fcisolver.undo_state_specific()
    assert irl.solve_states(excited, 2)[1].energy == pytest.approx(excited.e_tot)
    mixed = mcscf.CASCI(solved, 2, 2)
    solvers = [fci.direct_spin1.FCI().set(spin=spin) for spin in (0, 2)]
    mcscf.state_average_mix_(mixed, solvers, [0.5, 0.5]).run()
    with pytest.raises(InputError, match="mixes solvers"):
        irl.Molecule.from_pyscf(mixed)
    triplet = irl.Molecule.from_pyscf(mixed, total_spin=1)
    assert fci_energy(triplet) == pytest.approx(mixed.e_states[1])


@pytest.mark.parametrize("wfnsym, squared", [("B1", 0), ("A1", 2), (1, 2)])
def test_a_cas_object_brings_its_pins(wfnsym, squared):
    cas = mcscf.CASCI(mole(symmetry=True).RHF().run(), 4, 4)
    cas.fcisolver.wfnsym = wfnsym
    cas.fix_spin_(ss=squared, shift=1)
    spin = (squared > 0) * 2
    exact = mcscf.CASCI(cas._scf, 4, (2 + spin // 2, 2 - spin // 2))
    exact.fcisolver.wfnsym = wfnsym
    expected = exact.fix_spin_(ss=squared, shift=1).kernel()[0]
    found = irl.Molecule.from_pyscf(cas)._system.problem.lowest_states(1)[0]
    assert found.estimate == pytest.approx(expected, abs=1e-6)


def test_an_atoms_angular_momentum_is_refused():
    cas = mcscf.CASCI(mole("C", symmetry=True, spin=2).RHF().run(), 3, (1, 1))
    cas.fcisolver.wfnsym = "s+0"
    with pytest.raises(UnsupportedError, match="angular momentum.*irrep='Ag'"):
        irl.Molecule.from_pyscf(cas)
    assert irl.Molecule.from_pyscf(cas, irrep="Ag").n_orbitals == 3


@pytest.mark.parametrize(
    "atoms, wfnsym",
    [("O; O 1 1.2", "A1g"), ("O; O 1 1.2", "E2gy"), ("N; H 1 1.04", "A1")],
)
def test_a_linear_molecules_pin_is_kept(atoms, wfnsym):
    cas = mcscf.CASCI(mole(atoms, symmetry=True, spin=2).RHF().run(), 2, (1, 1))
    cas.fcisolver.wfnsym = wfnsym
    before, after = irl.solve(cas).energy, irl.solve(cas.run()).energy
    assert [before, after] == pytest.approx([cas.e_tot] * 2, abs=1e-8)


@pytest.mark.parametrize("kind", ["GHF", "X2C"])
def test_spinors_are_refused(kind):
    with pytest.raises(UnsupportedError, match="real spatial"):
        irl.Molecule.from_pyscf(getattr(mole("He"), kind)().run())


@pytest.mark.parametrize(
    ("geometry", "group", "names"),
    [
        ("O 0 0 0; H 0.76 0 0.59; H -0.76 0 0.59", "C2v", ["B1", "B2"]),
        (WATER, "C2", ["B"]),
        ("H .9 .5 0; H -.9 .5 0; H .9 -.5 0; H -.9 -.5 0", "D2h", ["B2u", "B3u"]),
        ("H 0 0 0; H 1 0 0", True, ["B1u"]),
    ],
)
def test_irreps_are_those_of_the_mole(geometry, group, names):
    mol = mole(geometry, symmetry=group, charge=1, spin=1)
    solver = fci.FCI(mol.ROHF().run())
    for name in names:
        expected = solver.kernel(wfnsym="A1u" if group is True else name)[0]
        pinned = irl.Molecule.from_pyscf(mol, irrep=name)
        assert fci_energy(pinned) == pytest.approx(expected, abs=1e-8)


def test_the_pins_of_our_own_solver_are_taken():
    solved = mole(symmetry=True).RHF().run()
    theirs, ours = mcscf.CASCI(solved, 4, (3, 1)), mcscf.CASCI(solved, 4, 4)
    ours.fcisolver = irl.PySCFSolver(solved.mol, total_spin=1)
    theirs.fcisolver.wfnsym = ours.fcisolver.wfnsym = "B2"
    found = fci_energy(irl.Molecule.from_pyscf(ours))
    assert found == pytest.approx(theirs.kernel()[0], abs=1e-8)


@pytest.mark.slow
def test_a_cell_is_taken_as_a_casci_at_the_gamma_point():
    from pyscf.pbc import gto as periodic

    atoms, box = "He 0 0 0; H 0 0 1.4; H 0 0.3 2.3", np.diag([3.5, 3.5, 3.9])
    options = {"basis": "gth-szv", "pseudo": "gth-pade", "precision": 1e-5}
    cell = periodic.M(atom=atoms, a=box, verbose=0, **options)
    solved = cell.RHF(exxdiv=None).density_fit().run()
    cas = mcscf.CASCI(solved, 2, 2).run()
    result = irl.solve(cas)
    assert result.energy == pytest.approx(cas.e_tot, abs=1e-8)
    assert result.to_dict()["dipole"] is None
    whole = mcscf.CASCI(cell.RHF().density_fit().run(), 3, 4)
    assert irl.Molecule.from_pyscf(whole).hf_energy == pytest.approx(solved.e_tot)
    for source in (cell, solved):
        with pytest.raises(UnsupportedError, match="Gamma point"):
            irl.Molecule.from_pyscf(source)
