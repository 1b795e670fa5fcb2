"""No output replaces an input or another output, and names stay text."""

import json
import os
from dataclasses import replace
from pathlib import Path

import matplotlib
import pytest

import netket_irl as irl
from netket_irl.chemistry.molecule import system_of
from netket_irl.cli import main, printing
from netket_irl.files import require_run_outputs
from netket_irl.hamiltonian.system import LATTICE

XYZ = "2 au\ncharge 1\nHe 0 0 0\nH 0 0 1.5\n"
LOG = json.dumps({"Energy": {"iters": [0, 1], "Mean": [-1.0, -2.0]}})


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        "run in.log --checkpoint ./sub/../in.log",
        "run in.log --checkpoint soft",
        "run soft --resume hard.1.mpack",
        "run in.log --out in",
        "run in.log --out hard --states 2",
        "run H2 --out a --checkpoint a.mpack",
        "run H2 --out a --checkpoint a.1.log --states 2",
        "run H2 --out in --resume in.log --checkpoint new",
        "run H2 --resume a --checkpoint a.1 --states 2",
        "scan H --values 1 --out twin",
        "plot in --out soft",
    ],
)
def test_nothing_is_overwritten(command, capsys):
    Path("in.log").write_text(XYZ)
    os.mkdir("sub")
    os.symlink("in.log", "soft")
    os.symlink("twin.csv", "twin.json")
    os.link("in.log", "hard.1.mpack")
    assert main(command.split()) == 1
    assert "would overwrite" in capsys.readouterr().err
    assert Path("in.log").read_text() == XYZ


def test_a_checkpoint_may_replace_its_own_start():
    require_run_outputs("a", "sub/a", "sub/./a", 3)
    assert os.listdir() == ["sub"]


def test_the_summary_says_what_the_file_stated(capsys):
    Path("ion").write_text(XYZ)
    assert main(["run", "ion"]) == 0
    assert "From input    charge 1, in bohr\n" in capsys.readouterr().out


def test_file_names_are_text_in_a_legend():
    names = ["cost_$5_and_$6", "_first", r"a\$b^{"]
    for name in names:
        Path(f"{name}.log").write_text(LOG)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert main(["plot", *names, "--reference", "-3", "--out", "a.svg"]) == 0
    assert all(f">{x}<" in Path("a.svg").read_text() for x in (*names, "reference"))


def test_a_contested_state_of_a_lattice_is_told_in_its_own_words():
    result = irl.solve(irl.Molecule.builtin("H2"))
    state = result.to_dict() | {"transition_dipole": None, "from_input": {}}
    state |= {"accuracy": 1e-3, "accuracy_met": False, "set_size": 1}
    lattice = replace(system_of(result.molecule), origin={LATTICE: True})
    text = printing.run_summary(state | {"states": [state]}, lattice)
    assert "NOT met" in text and "another state may lie lower" in text
    assert "Above the ground state" in text and "Ha" not in text and "FCI" not in text
