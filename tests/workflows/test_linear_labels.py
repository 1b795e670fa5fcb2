"""Sigma, Pi and Delta states, against PySCF's FCI in the linear groups."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf

import netket_irl as irl
from netket_irl.chemistry.linear import label_of, read_label
from netket_irl.errors import CheckpointError, InputError, IRLWarning, UnsupportedError
from netket_irl.workflows.compare import fci_energy

OXYGEN, IMIDOGEN = "O 0 0 0; O 0.5 0.7 0.85", "N 0 0 0; H 1.04 0 0"
LITHIUM_HYDRIDE = "Li 0 0 0; H 0 0 1.6"


def reference(atom, wfnsym, count=1):
    mol = gto.M(atom=atom, spin=2, symmetry=True, verbose=0)
    solver = fci.addons.fix_spin_(fci.FCI(mol.RHF().run()), ss=0)
    solver.wfnsym, solver.nroots = wfnsym, count
    return solver.kernel(nelec=(mol.nelectron // 2,) * 2)[0]


@pytest.mark.parametrize(
    ("atom", "label", "name"),
    [
        (OXYGEN, "A1g", "A1g"),
        (OXYGEN, "E2gx", "E2gx"),
        (OXYGEN, "Pi_u", "E1ux"),
        (IMIDOGEN, "Σ+", "A1"),
        (IMIDOGEN, "E2y", "E2y"),
    ],
)
@pytest.mark.slow
def test_a_label_picks_its_state(atom, label, name):
    molecule = irl.Molecule(atom, spin=0, irrep=label, total_spin=0)
    result, exact = irl.solve(molecule), reference(atom, name)
    assert (result.energy, result.irrep) == (pytest.approx(exact, abs=1e-7), name)
    assert fci_energy(molecule) == pytest.approx(exact, abs=1e-7)


@pytest.mark.slow
def test_the_label_lasts_through_natural_orbitals_and_a_file(tmp_path):
    molecule = irl.Molecule(IMIDOGEN, irrep="Sigma+", total_spin=0)
    results = irl.solve_states(molecule, 2, accuracy=1e-6)
    exact = reference(IMIDOGEN, "A1", 2)
    assert [x.energy for x in results] == pytest.approx(exact, abs=1e-6)
    results[0].save(tmp_path / "sigma")
    again = irl.load(tmp_path / "sigma")
    assert (again.energy, again.irrep) == (pytest.approx(exact[0], abs=1e-6), "A1")
    with pytest.raises(CheckpointError, match="another Hamiltonian or state"):
        abelian = irl.Molecule(IMIDOGEN, irrep="A1", total_spin=0)
        irl.solve(abelian, resume=tmp_path / "sigma")
    assert irl.solve(again.molecule).energy == pytest.approx(exact[0], abs=1e-6)


def test_an_abelian_name_still_means_the_abelian_irrep():
    result = irl.solve(irl.Molecule(IMIDOGEN, irrep="A1", total_spin=0))
    assert result.energy == pytest.approx(reference(IMIDOGEN, "E2x"), abs=1e-7)


@pytest.mark.parametrize("name", ["A1g", "A2u", "E1gy", "E1ux", "E2uy", "E3x", "E4gx"])
def test_a_name_is_read_as_pyscf_subduces_it(name):
    from pyscf import symm

    group, subgroup = ("Dooh", "D2h") if set(name) & set("gu") else ("Coov", "C2v")
    abelian = symm.irrep_id2name(subgroup, symm.irrep_name2id(group, name) % 10)
    assert read_label(name)[1] == abelian and label_of(*read_label(name)) == name


@pytest.mark.parametrize(
    ("atom", "options", "words"),
    [
        ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", {"irrep": "Pi"}, "this is none"),
        (OXYGEN, {"irrep": "Sigma+"}, "g or u"),
        (
            LITHIUM_HYDRIDE,
            {"irrep": "E1x", "active_space": (2, 3)},
            "splits the degenerate",
        ),
        ("H 0 0 0; H 0 0 1", {"irrep": "E2gx"}, "0 at most"),
    ],
)
def test_an_impossible_label_is_refused(atom, options, words):
    with pytest.raises(InputError, match=words):
        irl.solve(irl.Molecule(atom, **options))


def test_what_cannot_keep_to_the_label_refuses_it():
    molecule = irl.Molecule(LITHIUM_HYDRIDE, irrep="Pi")
    with pytest.raises(UnsupportedError, match="Only solve"):
        irl.models.FermionicARNN.for_molecule(molecule)
    with pytest.raises(UnsupportedError, match="pinned irrep"):
        irl.solve(molecule, model="backflow")


BENT = "Si 0 0 0; H 0 1.3 {r}; H 0 -1.3 {r}"


def test_a_scan_says_where_it_warns_and_where_the_state_changes():
    with pytest.warns(IRLWarning, match="At r = 0.25: The lowest state is a triplet"):
        rows = irl.scan(BENT, [1.1, 1.05, 0.25], frozen_core=True)
    assert [row["change"] for row in rows[:2]] == [None, None]
    assert rows[2]["change"].startswith("singlet to triplet, A1 to B")
    assert "triplet" in rows[2]["warnings"] and rows[0]["warnings"] is None


def test_a_scan_sees_an_ionic_bond_turn_covalent():
    rows = irl.scan("Li 0 0 0; H 0 0 {r}", [1.5, 1.7, 5.0], total_spin=0)
    assert rows[1]["change"] is None and "electrons have moved" in rows[2]["change"]


def test_a_casci_scanner_stays_on_its_state():
    first, second = (gto.M(atom=BENT.format(r=r), verbose=0) for r in (1.1, 0.25))
    cas = mcscf.CASCI(first.RHF().run(), 6, 6)
    cas.fcisolver = irl.PySCFSolver()
    scanner = cas.as_scanner()
    scanner(first)
    with pytest.warns(IRLWarning, match="stays on the spin and irrep"):
        energy = scanner(second)
    levels = mcscf.CASCI(second.RHF(), 6, 6).fix_spin_(ss=0)
    levels.fcisolver.nroots = 4
    assert energy == pytest.approx(levels.kernel(scanner.mo_coeff)[0][0], abs=1e-6)
    assert scanner.ci.s2 == pytest.approx(0, abs=1e-6)


def test_a_cas_objects_irrep_has_its_name():
    mol = gto.M(atom=BENT.format(r=0.7), spin=2, symmetry=True, verbose=0)
    cas = mcscf.CASCI(mol.RHF().run(), 4, 4)
    cas.fcisolver = irl.PySCFSolver(mol)
    cas.fcisolver.wfnsym = "B1"
    assert cas.run().ci.irrep == "B1" and np.isclose(cas.ci.s2, 2)
