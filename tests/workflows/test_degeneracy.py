"""Degenerate levels, linear labels, and each state's own natural cut."""

import json

import netket as nk
import numpy as np
import pytest
from pyscf import fci, gto

import netket_irl as irl
from netket_irl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
IMIDOGEN = "N 0 0 0; H 0 0 1.04"


def triangle(height, **options):
    return irl.Molecule(f"H 0 0 0; H 1 0 0; H 0.5 {height} 0", spin=1, **options)


@pytest.mark.parametrize("height", [3**0.5 / 2, 0.866])
@pytest.mark.parametrize("accuracy", [None, 1e-6])
def test_a_degenerate_levels_dipole_covers_both_components(height, accuracy):
    result = irl.solve(triangle(height), accuracy=accuracy)
    assert result.degeneracy == result.to_dict()["degeneracy"] == 2
    # The level's dipoles lie on a circle in the plane.
    radius = np.linalg.norm(result.dipole())
    assert radius > 0.5
    expected = [2 * radius, 2 * radius, 0]
    assert result.dipole_error() == pytest.approx(expected, abs=1e-2)


def test_a_pin_or_a_real_distortion_leaves_one_state():
    for molecule in triangle(0.866, irrep="A1"), triangle(0.88):
        result = irl.solve(molecule)
        assert result.degeneracy == 1 and not result.dipole_error().any()


def test_an_excited_level_counts_the_states_below_and_above():
    found = irl.solve_states(irl.Molecule("Li 0 0 0; H 0 0 1.6"), 5)
    assert [x.degeneracy for x in found] == [1, 1, 1, 2, 2]
    assert [x.linear_label for x in found] == ["Sigma+"] * 3 + ["Pi"] * 2


def test_several_spins_in_one_level_widen_the_error_of_the_spin():
    result = irl.solve(irl.Molecule("H 0 0 0; H 0 0 9"))
    assert result.degeneracy == 2 and result.s2_error == pytest.approx(2)


def test_a_level_too_large_to_list_is_unknown_and_so_are_its_properties():
    """Without repulsion, 3 + 3 fermions on a complete graph of 5 have 36 states."""
    graph = nk.graph.Graph([(p, q) for p in range(5) for q in range(p)])
    space = nk.hilbert.SpinOrbitalFermions(5, s=1 / 2, n_fermions_per_spin=(3, 3))
    result = irl.solve(nk.operator.FermiHubbardJax(space, graph, t=1.0, U=0.0))
    assert result.degeneracy is None and result.rdm1_error().min() > 2


def test_cut_sets_show_a_pi_level_as_two_mirror_images(no_whole_sectors):
    hydroxyl = irl.Molecule("O 0 0 0; H 0 0 0.97", "6-31g", spin=1, frozen_core=True)
    result = irl.solve(hydroxyl, accuracy=1e-3)
    assert (result.degeneracy, result.linear_label) == (2, "Pi")
    # The unpaired electron may sit in either pi orbital, which leaves the dipole.
    assert result.rdm1_error().max() > 0.9 and result.dipole_error().max() < 0.1


@pytest.mark.parametrize(
    ("geometry", "options", "label"),
    [
        (IMIDOGEN, {"irrep": "A1", "total_spin": 0}, "Delta"),
        (IMIDOGEN, {"irrep": "Sigma+", "total_spin": 0}, "Sigma+"),
        (IMIDOGEN, {}, "Sigma-"),
        ("O 0 0 0; O 0.7 0.7 0.7", {"spin": 2}, "Sigma_g-"),
        ("N 0 0 0; N 0 0 1.1", {"charge": 1, "spin": 1, "irrep": "B3u"}, "Pi_u"),
        ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", {}, None),
    ],
)
def test_a_linear_molecule_prints_its_own_label(geometry, options, label):
    result = irl.solve(irl.Molecule(geometry, frozen_core=True, **options))
    assert result.linear_label == label and (label or "") in repr(result)


def test_the_command_prints_the_label_and_the_degeneracy(capsys):
    main(["run", IMIDOGEN, "--total-spin", "0"])
    lines = {x[:14].strip(): x[14:] for x in capsys.readouterr().out.splitlines()}
    assert lines["Irrep"].endswith("(Delta)") and lines["Degeneracy"].startswith("2;")
    main(["states", IMIDOGEN, "--total-spin", "0", "1", "--irrep", "A1", "A2"])
    assert "A1 (Delta)" in (table := capsys.readouterr().out) and "(Sigma-)" in table


def test_each_state_has_its_own_natural_cut(capsys):
    geometry, options = "H 0 0 0; H 0 0 0.74", "--natural-orbitals 9 --states 2 --json"
    main(["run", geometry, "--basis", "aug-cc-pvdz", *options.split()])
    states = json.loads(capsys.readouterr().out)["states"]
    mean_field = gto.M(atom=geometry, basis="aug-cc-pvdz", verbose=0).RHF().run()
    exact = fci.FCI(mean_field, singlet=False).kernel(nroots=2)[0]
    ours = [x["energy"] + x["truncation_correction"] for x in states]
    assert ours == pytest.approx(exact, abs=2e-3)
    assert states[0]["truncation_correction"] != states[1]["truncation_correction"]
