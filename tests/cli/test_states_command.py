"""``netket-irl states``, against PySCF's FCI."""

import json

import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from references import chain

from netket_irl.cli import exchange, main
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
    assert (
        main(["run", *options, "--spin", "2", "--accuracy", "1e-12", "--compare"]) == 0
    )
    lines = {x[:14].strip(): x[14:] for x in capsys.readouterr().out.splitlines()}
    energy = lines["Energy"].split()[0]
    assert "estimated" in lines["Cut orbitals"] and len(energy.partition(".")[2]) == 13
    assert float(energy) == pytest.approx(float(lines["FCI"].split()[0]), abs=1e-8)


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
    assert text.count("+- 0.0000") == n_rows and "Not solved, S = 1: " in text


def ladder(capsys, *words):
    assert main(["states", *words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_two_site_model_has_its_exact_coupling(capsys, tmp_path):
    path = tmp_path / "dimer"
    rows = "1 1 1 1 1", "1 2 2 2 2", "-0.05 2 1 0 0", "0 0 0 0 0\n"
    path.write_text("\n".join(["&FCI NORB=2,NELEC=2,MS2=0 /", *rows]))
    found = ladder(capsys, str(path), "--total-spin", "0", "1")["exchange"]
    singlet = (1 - (1 + 16 * 0.05**2) ** 0.5) / 2
    assert (found["j"], found["j_error"]) == pytest.approx((singlet / 2, 0), abs=1e-9)
    assert main(["states", str(path), "--total-spin", "0", "1"]) == 0
    line = f"J = {219474.63 * singlet / 2:.2f} +- 0.00 cm^-1, with H = -2 J S1.S2"
    assert line in capsys.readouterr().out


@pytest.mark.slow
def test_a_broken_bond_has_its_ladder_in_the_high_spins_orbitals(capsys):
    atoms, spins = "N 0 0 0; N 0 0 3", range(4)
    options = "--basis 6-31g --active-space 6 6 --total-spin 0 1 2 3"
    found = ladder(capsys, atoms, *options.split())
    solved = gto.M(atom=atoms, basis="6-31g", spin=6, verbose=0).ROHF().run()
    casci = mcscf.CASCI(solved, 6, (3, 3))
    matrix = fci.direct_spin1.pspace(casci.get_h1eff()[0], casci.get_h2eff(), 6, 6)[1]
    levels = np.linalg.eigvalsh(matrix)[:4]
    assert [row["asked_spin"] for row in found["states"]] == list(spins)
    gaps = [row["gap"] for row in found["states"]]
    assert gaps == pytest.approx(levels - levels[0], abs=1e-7)
    (slope, _), covariance = np.polyfit([s * (s + 1) for s in spins], gaps, 1, cov=True)
    fit = found["exchange"]["j"], found["exchange"]["j_error"]
    assert fit == pytest.approx((-slope, covariance[0, 0] ** 0.5), rel=1e-3)


def test_levels_out_of_order_are_no_ladder():
    assert exchange.fitted({0: (0, 0), 1: (-1, 0), 2: (3, 0)}) is None
    noisy = exchange.fitted({0: (0, 3), 1: (2, 4)})
    assert (noisy["j"], noisy["j_error"]) == pytest.approx((-1, 2.5))


def test_a_pinned_excited_state_gets_its_own_natural_orbitals(capsys):
    atoms = "H 0 0 0; H 0 0 0.74"
    options = "--basis 6-31++g --natural-orbitals 3 --total-spin 0 --irrep Ag B1u B2u"
    found = ladder(capsys, atoms, *options.split())
    solved = gto.M(atom=atoms, basis="6-31++g", symmetry="D2h", verbose=0).RHF().run()
    solver = fci.FCI(solved, singlet=True)
    lower, upper = (solver.kernel(wfnsym=x)[0] for x in ("Ag", "B1u"))
    row = found["states"][1]
    assert row["gap"] + row["gap_truncation"] == pytest.approx(upper - lower, abs=1e-3)
    assert [row["asked_irrep"] for row in found["unsolved"]] == ["B2u"]
