"""A file resumes only its own problem, and no run destroys another's file."""

import json
from pathlib import Path

import netket as nk
import numpy as np
import pytest
from pyscf import gto
from random_problems import levels, random_lattice
from references import REFERENCE, builtin, new_driver, run

import netket_irl as irl
from netket_irl.errors import CheckpointError, InputError, IRLWarning

LITHIUM_HYDRIDE = "Li 0 0 0; H 0 0 1.6"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files():
    return sorted(path.name for path in Path().iterdir())


def test_a_new_run_moves_another_aside_with_its_excited_states():
    first = irl.solve_states(builtin("H2"), 2, checkpoint="run")
    for name in ("run.old1", "run.old2"):
        with pytest.warns(IRLWarning, match=f"is now {name}"):
            irl.solve(builtin("LiH"), checkpoint="run")
    assert files() == ["run", "run.old1", "run.old1.1", "run.old2"]
    again = irl.solve_states(builtin("H2"), 2, resume="run.old1")
    assert [x.energy for x in again] == [x.energy for x in first]
    assert irl.load("run").energy == pytest.approx(REFERENCE["LiH"]["fci"], abs=1e-9)


@pytest.mark.filterwarnings("error::netket_irl.errors.IRLWarning")
def test_a_run_replaces_its_own_file_and_no_other():
    driver = new_driver(builtin("H2"))
    run(driver, 2, checkpoint="run.ckpt")
    driver.save_checkpoint("run.ckpt")
    irl.load("run.ckpt").save("run.ckpt")
    irl.solve(builtin("H2"), resume="run.ckpt", checkpoint="run.ckpt")
    assert files() == ["run.ckpt"]
    with pytest.warns(IRLWarning, match="run.old1.ckpt"):
        new_driver(builtin("H2")).save_checkpoint("run.ckpt")


def test_a_path_that_holds_something_else_is_refused():
    Path("notes").write_text("a thesis")
    with pytest.raises(CheckpointError, match="something else"):
        irl.solve(builtin("H2"), checkpoint="notes")
    with pytest.raises(CheckpointError, match="something else"):
        irl.solve(builtin("H2")).save("notes")
    assert files() == ["notes"] and Path("notes").read_text() == "a thesis"


@pytest.mark.parametrize("as_integrals", [False, True])
@pytest.mark.parametrize("wishes", [{}, {"accuracy": 1e-7}])
def test_another_hartree_fock_of_the_same_molecule_resumes(as_integrals, wishes):
    """It differs in the orbitals' signs, and by a turn of the pi pair."""
    mean_field = gto.M(atom=LITHIUM_HYDRIDE, verbose=0).RHF().run()

    def molecule():
        own = irl.Molecule.from_pyscf(mean_field)
        given = own.one_body, own.two_body, own.n_electrons, own.constant
        return irl.Molecule.from_integrals(*given) if as_integrals else own

    saved = irl.solve(molecule(), checkpoint="run", **wishes)
    turn = np.diag([1.0, -1, -1, 1, 1, -1])
    turn[3:5, 3:5] = [[0.6, -0.8], [0.8, 0.6]]
    mean_field.mo_coeff = mean_field.mo_coeff @ turn
    result = irl.solve(molecule(), resume="run")
    assert result.energy == pytest.approx(saved.energy, abs=1e-12)
    np.testing.assert_allclose(result.rdm1(), turn.T @ saved.rdm1() @ turn, atol=1e-6)


def test_another_place_pin_or_level_is_refused():
    def hydride(geometry=LITHIUM_HYDRIDE, **pins):
        return irl.Molecule(geometry, frozen_core=True, **pins)

    irl.solve_states(hydride(), 2, checkpoint="free")
    irl.solve(hydride(total_spin=1), checkpoint="triplet")
    for molecule, path, words in [
        (hydride("Li 0 0 0; H 1.6 0 0"), "free", "another Hamiltonian"),
        (hydride("Li 0 0 1; H 0 0 2.6"), "free", "another Hamiltonian"),
        (hydride(total_spin=1), "free", "or state"),
        (hydride(irrep="B1"), "free", "or state"),
        (hydride(), "triplet", "or state"),
        (hydride(), "free.1", "holds state 1"),
    ]:
        with pytest.raises(CheckpointError, match=words):
            irl.solve(molecule, resume=path)


@pytest.mark.slow
def test_a_lattices_pin_must_be_that_of_its_file():
    ring = nk.graph.Chain(4)
    space = nk.hilbert.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(2, 1))
    operator = nk.operator.FermiHubbardJax(space, ring, t=1.0, U=4.0)
    wishes = {"graph": ring, "model": "backflow", "steps": 2}
    irl.solve(operator, momentum=np.pi, checkpoint="run", **wishes)
    for pin, words in ({}, "was pinned"), ({"momentum": 0.0}, "not pinned"):
        with pytest.raises(CheckpointError, match=words):
            irl.solve(operator, resume="run", **pin, **wishes)
    assert irl.solve(operator, momentum=np.pi, resume="run", **wishes).driver.step_count


@pytest.mark.filterwarnings("ignore:The lowest state is a")
def test_a_linear_labels_run_has_a_log_and_a_checkpoint():
    """The b state of NH, which is the second root of its irrep."""
    pins = {"irrep": "Sigma+", "total_spin": 0, "frozen_core": True}
    molecule = irl.Molecule("N 0 0 0; H 0 0 1.04", **pins)
    first = irl.solve(molecule, out="nh", checkpoint="nh.ckpt")
    saved = irl.load("nh.ckpt")
    assert (saved.energy, saved.irrep) == (first.energy, "A1")
    log = json.loads(Path("nh.log").read_text())
    assert log["IRL"]["energy"]["value"][-1] == pytest.approx(first.energy, abs=1e-10)
    before = files()
    again = irl.solve(molecule, resume="nh.ckpt", checkpoint="nh.ckpt")
    assert again.energy == pytest.approx(first.energy, abs=1e-12) and files() == before
    delta = irl.Molecule("N 0 0 0; H 0 0 1.04", **pins | {"irrep": "Delta"})
    with pytest.raises(CheckpointError, match="or state"):
        irl.solve(delta, resume="nh.ckpt")


@pytest.mark.parametrize("largest", [10, 20_000])
def test_a_bare_call_goes_on_to_the_default_accuracy(largest, monkeypatch):
    """Either no sector seems small enough, or the network turns out too small."""
    monkeypatch.setattr("netket_irl.engines.bare_call.LARGEST_EXACT_SECTOR", largest)
    sized = irl.models.FermionicARNN.for_molecule
    monkeypatch.setattr(
        irl.models.FermionicARNN,
        "for_molecule",
        lambda molecule, _, **options: sized(molecule, 200, **options),
    )
    exact, result = REFERENCE["NH3"]["fci"], irl.solve(builtin("NH3"))
    assert (result.accuracy, result.accuracy_met) == (1e-3, True)
    assert result.energy - exact < 1e-3
    short = irl.solve(builtin("NH3"), steps=5)
    assert short.accuracy is None and short.energy - exact > 1e-3


@pytest.mark.parametrize("total_spin", [0, 1, 2])
def test_solve_pins_a_lattices_spin(total_spin):
    lattice = random_lattice(np.random.default_rng(3), 5, (2, 2), "ring")
    found = irl.solve_states(lattice.operator(), 2, total_spin=total_spin)
    exact = levels(lattice.basis, lattice.matrix, total_spin)[0][:2]
    np.testing.assert_allclose([x.energy for x in found], exact, atol=1e-9)


def test_a_spin_that_contradicts_the_molecule_is_refused():
    with pytest.raises(InputError, match="contradicts"):
        irl.solve(irl.Molecule(LITHIUM_HYDRIDE, total_spin=0), total_spin=1)
    with pytest.raises(InputError, match="give total_spin to the Molecule"):
        irl.solve(irl.Molecule(LITHIUM_HYDRIDE, natural_orbitals=3), total_spin=1)
    molecule = irl.Molecule(LITHIUM_HYDRIDE, irrep="B1")
    assert irl.solve(molecule, total_spin=0).irrep == "B1"
