"""A backflow with a pinned total spin, against PySCF's FCI and NetKet's matrices."""

import json

import netket as nk
import numpy as np
import pytest
from pyscf import fci
from pyscf.tools import fcidump
from spinor_cases import lattice, two_centres

import netket_irl as irl
from netket_irl.chemistry.molecule import system_of
from netket_irl.chemistry.problems import as_molecule
from netket_irl.cli import main
from netket_irl.errors import CheckpointError, UnfinishedError, UnsupportedError
from netket_irl.hamiltonian.spin_penalty import PenalisedHamiltonian
from netket_irl.tangent.sampled.steered import GROWTH, Steering

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*WARNING. Initializing")
TRIANGLE = nk.graph.Graph([(0, 1), (1, 2), (0, 2)])


def lowest_of_spin(one_body, two_body, spin):
    numbers = 3 + spin, 3 - spin
    energies, vectors = fci.direct_spin1.kernel(
        one_body, two_body, 6, numbers, nroots=6
    )
    if spin == 3:
        return float(np.min(energies))
    squares = np.array([fci.spin_square(x, 6, numbers)[0] for x in vectors])
    return energies[np.isclose(squares, spin * (spin + 1))][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "numbers, phase", [((1, 2), 0.3), ((2, 1), 0.0), ((1, 2), None)]
)
def test_the_penalty_lifts_each_higher_spin_and_nothing_else(numbers, phase):
    operator = lattice(nk.graph.Chain(4), numbers, phase=phase or 0.0)
    molecule = as_molecule(operator)
    if phase is None:
        given = molecule.one_body, molecule.two_body, numbers
        molecule = irl.Molecule.from_integrals(*given)
    plain = operator.to_sparse().toarray()
    change = PenalisedHamiltonian(system_of(molecule), 0.5).to_sparse() - plain
    # Twenty doublets, and four quartets with 15 / 4 - 3 / 4 more.
    expected = np.repeat([0, 1.5], [20, 4])
    np.testing.assert_allclose(np.linalg.eigvalsh(change), expected, atol=1e-10)
    np.testing.assert_allclose(change @ plain, plain @ change, atol=1e-10)


def test_the_penalty_grows_only_while_a_mixture_stays():
    steering, factors = Steering(2.0), []
    for excess in (3.0, 1.0, 0.9, 0.9, 0.05, 0.05):
        factors.append((steering := steering.after(excess, 1)).factor)
    assert factors == [2.0 * GROWTH**k for k in (0, 0, 1, 2, 2, 2)]


@pytest.mark.slow
def test_a_singlet_above_a_triplet_is_found_and_stays(tmp_path):
    operator, path = lattice(TRIANGLE, (2, 2)), tmp_path / "run"
    levels = np.linalg.eigvalsh(operator.to_dense())
    wishes = {"model": "backflow", "steps": 40, "max_time": 600}
    result = irl.solve(operator, total_spin=0, checkpoint=path, **wishes)
    assert levels[1] > levels[0] + 0.1 and result.refined is None
    again = irl.load(path)
    again.driver.run(3, show_progress=False)
    for each in (result, again):
        assert (each.energy, each.s2) == pytest.approx((levels[1], 0), abs=1e-5)
    with pytest.raises(CheckpointError, match="another Hamiltonian or state"):
        irl.solve(operator, resume=path)
    with pytest.raises(UnsupportedError, match="pins a total spin"):
        irl.refine(result.state, result.molecule.hamiltonian)


@pytest.mark.slow
def test_a_mixture_is_refused_and_goes_on_from_its_file(tmp_path):
    integrals, path = two_centres(0.02, 0.1), tmp_path / "run"
    molecule = irl.Molecule.from_integrals(*integrals, 6, total_spin=1)
    with pytest.raises(UnfinishedError, match="total_spin=1 needs 2") as caught:
        irl.solve(molecule, model="backflow", steps=0, checkpoint=path)
    assert caught.value.results[0].s2 > 2.2
    result = irl.solve(molecule, resume=path, steps=120, out=tmp_path / "log")
    assert result.molecule.n_electrons == (4, 2)
    assert result.s2 == pytest.approx(2, abs=0.01)
    level = lowest_of_spin(*integrals, 1)
    assert lowest_of_spin(*integrals, 3) < level - 0.01
    assert result.energy == pytest.approx(level, abs=1e-3)
    log = json.loads((tmp_path / "log.log").read_text())["IRL"]
    assert log["spin_excess"]["value"][0] > 0.2 > log["spin_excess"]["value"][-1]


@pytest.mark.slow
def test_the_default_steps_go_on_while_the_spin_is_mixed(monkeypatch):
    monkeypatch.setattr("netket_irl.engines.backflow.training.DEFAULT_STEPS", 5)
    monkeypatch.setattr("netket_irl.engines.backflow.launch.ROUNDS", (1,))
    result = irl.solve(
        lattice(nk.graph.Chain(6), (3, 3), 8.0), model="backflow", total_spin=0
    )
    assert 5 < result.driver.step_count <= 20 and result.s2 < 0.2


@pytest.mark.slow
def test_the_command_gives_a_ladder_and_its_coupling(tmp_path, capsys):
    integrals, path = two_centres(0.0, 0.1), str(tmp_path / "dimer.fcidump")
    fcidump.from_integrals(path, *integrals, 6, 6)
    options = "--total-spin 0 1 2 3 --model backflow --steps 100 --json"
    assert main(["states", path, *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [row["asked_spin"] for row in found["states"]] == [0, 1, 2, 3]
    levels = [lowest_of_spin(*integrals, spin) for spin in range(4)]
    np.testing.assert_allclose(
        [x["energy"] for x in found["states"]], levels, atol=1e-3
    )
    slope = np.polyfit([0, 2, 6, 12], levels, 1)[0]
    assert found["exchange"]["j"] == pytest.approx(-slope, rel=0.03)
