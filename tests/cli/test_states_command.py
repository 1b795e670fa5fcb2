"""``netket-irl states``, against PySCF's FCI."""

import json

import pytest
from pyscf import fci, gto
from references import chain

from netket_irl.cli import main
from netket_irl.errors import TooLargeError
from netket_irl.workflows import ground_state

METHYLENE = "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"


def exact(spin, irrep):
    mol = gto.M(atom=METHYLENE, spin=spin, symmetry=True, verbose=0)
    solver = fci.addons.fix_spin_(fci.FCI(mol.RHF().run()), ss=spin * (spin + 2) / 4)
    return solver.kernel(wfnsym=irrep)[0]


def test_each_spin_and_irrep_gets_its_gap(capsys):
    pins = ["--total-spin", "0", "1", "--irrep", "A1", "B1"]
    assert main(["states", METHYLENE, *pins, "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["states"]
    levels = sorted((exact(s, x), s / 2, x) for s in (0, 2) for x in ("A1", "B1"))
    for row, (level, spin, irrep) in zip(rows, levels, strict=True):
        assert (row["asked_spin"], row["irrep"]) == (spin, irrep)
        gap = level - levels[0][0]
        assert row["gap_ev"] == pytest.approx(27.2114 * gap, abs=1e-4)
        assert row["gap_kcal_per_mol"] == pytest.approx(627.5095 * gap, abs=1e-3)


@pytest.mark.slow
def test_the_cut_is_shown_apart(capsys):
    options = [METHYLENE, "--basis", "6-31g", "--natural-orbitals", "8"]
    assert main(["states", *options, "--total-spin", "0", "1", "--compare"]) == 0
    header, triplet, singlet, *notes = capsys.readouterr().out.splitlines()
    assert "cut (eV)" in header and "estimates of FCI" in notes[0]
    assert triplet.split()[0] == "2.000" and singlet.split()[:2] == ["0.000", "A1"]
    assert main(["run", *options, "--spin", "2", "--accuracy", "1e-12"]) == 0
    lines = {x[:14].strip(): x[14:] for x in capsys.readouterr().out.splitlines()}
    energy = lines["Energy"].split()[0]
    assert "by MP2" in lines["Cut orbitals"] and len(energy.partition(".")[2]) == 13
    assert float(energy) == pytest.approx(float(triplet.split()[-1]), abs=1e-8)


def test_no_state_is_refused(capsys):
    assert main(["states", "H2"]) == 1
    assert "Name the states" in capsys.readouterr().err
    assert main(["states", "H2", "--total-spin", "1", "--irrep", "Ag"]) == 1
    assert "No state has S = 1 and irrep Ag" in capsys.readouterr().err


def test_an_empty_sector_is_named_among_the_others(capsys):
    pins = ["--total-spin", "0", "1", "--irrep", "Ag", "B1u", "B2u", "--json"]
    assert main(["states", "H 0 0 0; H 0 0 1", *pins]) == 0
    found = json.loads(capsys.readouterr().out)
    mean_field = gto.M(atom="H 0 0 0; H 0 0 1", verbose=0).RHF().run()
    levels = fci.FCI(mean_field).kernel(nroots=3)[0]
    assert [row["energy"] for row in found["states"]] == pytest.approx(levels)
    empty = {(row["asked_spin"], row["asked_irrep"]) for row in found["unsolved"]}
    assert empty == {(1, "Ag"), (0, "B2u"), (1, "B2u")}


@pytest.mark.parametrize(
    ("error", "status", "n_rows"),
    [
        (TooLargeError("Too big."), 1, 2),
        (MemoryError, 1, 1),
        (KeyboardInterrupt, 130, 1),
    ],
)
def test_solved_rows_outlast_a_failure(error, status, n_rows, monkeypatch, capsys):
    solve = ground_state.solve

    def failing(molecule, **options):
        if molecule.n_electrons == (3, 1):
            raise error
        return solve(molecule, **options)

    monkeypatch.setattr(ground_state, "solve", failing)
    assert main(["states", chain(4, 1.0), "--total-spin", "0", "1", "2"]) == status
    text = capsys.readouterr().out
    assert text.count("+-") == 1 + 2 * n_rows and "Not solved, S = 1: " in text
