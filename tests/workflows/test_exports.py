"""What is written for other programs, read back with PySCF."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from pyscf.tools import fcidump, molden

import netket_irl as irl
from netket_irl.errors import InputError, IRLWarning, UnsupportedError

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"


def test_an_fcidump_holds_the_integrals_and_the_irrep(tmp_path):
    molecule = irl.Molecule(WATER, charge=1, spin=1, frozen_core=1, irrep="B2")
    molecule.to_fcidump(path := tmp_path / "water.fcidump")
    read = fcidump.read(str(path), molpro_orbsym=False, verbose=False)
    assert (read["NELEC"], read["MS2"], read["ISYM"]) == (7, 1, 3)
    solver = fci.direct_spin1_symm.FCI()
    energy, _ = solver.kernel(
        *(read["H1"], read["H2"], 6, (4, 3)),
        ecore=read["ECORE"],
        orbsym=np.array(read["ORBSYM"]) - 1,
        wfnsym=read["ISYM"] - 1,
    )
    assert energy == pytest.approx(irl.solve(molecule).energy, abs=1e-8)
    again = irl.Molecule.from_fcidump(path)
    assert again.two_body == pytest.approx(molecule.two_body, abs=1e-14)
    with pytest.raises(InputError, match="would overwrite"):
        again.to_fcidump(path)


def test_an_fcidump_says_which_pin_it_cannot_hold(tmp_path):
    with pytest.warns(IRLWarning, match="pinned total spin"):
        irl.Molecule(WATER, total_spin=1).to_fcidump(tmp_path / "triplet")


@pytest.mark.parametrize(
    "options",
    [
        {"atom": WATER, "basis": "cc-pvdz", "symmetry": True},
        {"atom": WATER + "; ghost-H 0 0 2", "basis": "6-31g*", "cart": True},
        {"atom": "H 0 0 0; I 0 0 1.6", "basis": "lanl2dz", "ecp": {"I": "lanl2dz"}},
    ],
)
@pytest.mark.slow
def test_a_molden_file_holds_the_density(options, tmp_path):
    cas = mcscf.CASCI(gto.M(**options, verbose=0).RHF().run(), 5, 6).run()
    irl.solve(cas, accuracy=1e-10).save(tmp_path / "saved")
    irl.load(tmp_path / "saved").to_molden(path := tmp_path / "natural.molden")
    mol, _, columns, occupations, *_ = molden.load(str(path))
    assert mol.nao == cas.mol.nao and occupations.sum() == pytest.approx(
        cas.mol.nelectron, abs=1e-3
    )
    assert mol.intor("int1e_ovlp") == pytest.approx(cas.mol.intor("int1e_ovlp"))
    assert columns * occupations @ columns.T == pytest.approx(cas.make_rdm1(), abs=1e-4)


def test_integrals_have_no_molden_file(tmp_path):
    given = irl.Molecule("H 0 0 0; H 0 0 1")
    result = irl.solve(irl.Molecule.from_integrals(given.one_body, given.two_body, 2))
    with pytest.raises(UnsupportedError, match="basis functions"):
        result.to_molden(tmp_path / "none.molden")
    assert result.trial_state(1).orbitals == pytest.approx(np.eye(2))


@pytest.mark.parametrize("spin", [0, 2])
def test_a_trial_state_has_the_energy_in_its_own_orbitals(spin):
    molecule = irl.Molecule(WATER, spin=spin, frozen_core=1)
    result = irl.solve(molecule, accuracy=1e-8)
    trial, numbers = result.trial_state(), molecule.n_electrons
    vector = np.zeros(result.shape)
    rows, columns = (
        fci.cistring.strs2addr(6, count, (1 << filled).sum(axis=1))
        for count, filled in zip(numbers, (trial.alpha, trial.beta))
    )
    vector[rows, columns] = trial.coefficients
    cas = mcscf.CASCI(gto.M(atom=WATER, spin=spin, verbose=0).RHF(), 6, numbers)
    one_body, constant = cas.get_h1eff(trial.orbitals)
    tensors = one_body, cas.get_h2eff(trial.orbitals)
    energy = constant + fci.direct_spin1.energy(*tensors, vector, 6, numbers)
    assert trial.n_core == 1 and energy == pytest.approx(result.energy, abs=1e-7)
    assert result.trial_state(3).coefficients == pytest.approx(trial.coefficients[:3])
    assert f"energy={result.energy:.10f}" in repr(result)
    assert "accuracy 1e-08 met" in repr(result)
